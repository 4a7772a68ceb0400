-- Writes the functions of one table: capture_N, which its triggers call, and apply_N, which the applier calls.
-- Generated code has cached plans, and pins only the settings that the table's types heed.

create function pgchorus.column_types(relation oid) returns setof pg_type language plpgsql stable rows 5 as $$
begin
    return query select * from pgchorus.types_within(array(
        select atttypid from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped));
end $$;

create function pgchorus.pin_clauses(relation oid, every_pin bool) returns text language plpgsql stable as $$
declare
    held constant pg_type[] := array(select pgchorus.column_types(relation));
begin
    return coalesce((select string_agg(format(' set %s = %L', setting, value), '') from pgchorus.pin
        where every_pin or exists (select from unnest(held) t
            where t.oid = any (types) or t.oid >= 16384 and t.typtype = 'b' and pgchorus.is_leaf(t))), '');
end $$;

-- The sequences that an insert draws from by default, which for a partition includes its ancestors'.
create function pgchorus.default_sequences(relation oid) returns text language plpgsql stable as $$
declare
    lineage constant oid[] := relation || array(select relid::oid from pg_partition_ancestors(relation));
begin
    return (select string_agg(oid::text, ',' order by oid) from pg_class where relkind = 'S' and oid = any (array(
        select d.refobjid from pg_attrdef a
        join pg_depend d on d.classid = 'pg_attrdef'::regclass and d.objid = a.oid and d.refclassid = 'pg_class'::regclass
        where a.adrelid = any (lineage)
        union
        select objid from pg_depend
        where refclassid = 'pg_class'::regclass and refobjid = any (lineage) and classid = 'pg_class'::regclass)));
end $$;

-- The hash of the primary key of the row `side`, or null if there is no such key.
create function pgchorus.row_key(relation oid, side text) returns text language plpgsql stable as $$
declare
    primary_key pg_index;
begin
    select * into primary_key from pg_index where indrelid = relation and indisprimary;
    if not found then
        return null;
    end if;
    return pgchorus.hash_call(
        (select string_agg(term, ', ' order by place) from pgchorus.index_columns(primary_key, side)));
end $$;

-- The columns whose values hold the names of objects.
create function pgchorus.naming_columns(relation oid) returns setof pg_attribute language plpgsql stable rows 1 as $$
begin
    if exists (select from pg_attribute, lateral (select t from pg_type t where t.oid = atttypid offset 0) _
               where attrelid = relation and attnum > 0 and (pgchorus.names_an_object(t) or not pgchorus.is_leaf(t)))
    then
        return query select * from pg_attribute where attrelid = relation and attnum > 0
            and exists (select from pgchorus.types_within(array[atttypid]) t where pgchorus.names_an_object(t));
    end if;
end $$;

-- A statement that checks those names: all new ones, and the old ones by which the applier will find the row.
create function pgchorus.naming_statement(relation oid) returns text language plpgsql stable as $$
declare
    key constant int2vector := (select indkey from pg_index where indrelid = relation and indisprimary);
begin
    return (select format(E'    perform pgchorus.check_object_names(concat_ws('','', %s), concat_ws('','', %s));\n',
            string_agg(pgchorus.field('new', attname), ', '),
            coalesce(string_agg(pgchorus.field('old', attname), ', ') filter (where key is null or attnum = any (key)), 'null'))
        from pgchorus.naming_columns(relation) having count(*) > 0);
end $$;

-- Statements that read back the values which may fail to: an overloaded name, or the privileges of a dropped role.
create function pgchorus.reading_statements(relation oid) returns text language plpgsql stable as $$
begin
    return (
        select string_agg(format($body$
    if pg_catalog.num_nulls(%1$s) = 0 then
        perform pg_catalog.format('%%s', %1$s)::%2$s;
    end if;
$body$, pgchorus.field('new', attname), format_type(pgchorus.base_type(atttypid), -1)), '' order by attnum)
        from pgchorus.naming_columns(relation) where exists (
            select from pgchorus.types_within(array[atttypid]) where oid = any ('{regproc, regoper, aclitem}'::regtype[])));
end $$;

-- Users' code can write to a table in the middle of ALTER COLUMN TYPE, before its capture has been generated anew.
-- A claim that computes something would then call the new type's casts, so this statement stops it.
create function pgchorus.type_statement(relation oid, claims pgchorus.claim[]) returns text language plpgsql stable as $$
begin
    return (
        select format(E'    if %s then\n        perform pgchorus.refuse(%L, %L);\n    end if;\n',
            string_agg(format('pg_typeof(%s) <> %L::oid', pgchorus.field('new', attname), atttypid), ' or ' order by attnum),
            'a write to a table while its columns change their types', 'Write to it before or after the command.')
        from pg_attribute
        where attrelid = relation and attname in (select unnest(columns) from unnest(claims) where expression ~ '^[(]select |::')
        having count(*) > 0);
end $$;

-- Captures what one statement has inserted: the first rows one by one, and any more in runs, at a tenth of the cost.
create function pgchorus.insertion_source(name text, key text, claims pgchorus.claim[], sequences text) returns text
language plpgsql stable as $$
declare
    claimed constant text := (
        select string_agg(format('coalesce(%s, '''')', expression), ' || ') from unnest(claims) where side = 'new');
begin
    return format($body$
    if tg_level = 'STATEMENT' then
        insert into pgchorus.capture (kind, new_key, subject, new, claims, sequences)
        select 'r', %2$s, %1$L, format('%%s', new.*), %3$s, %5$L from inserted new limit 16;
        get diagnostics run_rows = row_count;
        if run_rows = 16 then
            run_rows := 0;
            run_bytes := 0;
            for new_image, claims in select format('%%s', new.*), %4$s from (select * from inserted offset 16) new loop
                run_rows := run_rows + 1;
                run_images[run_rows] := new_image;
                run_claims[run_rows] := claims;
                run_bytes := run_bytes + octet_length(new_image);
                if run_bytes > 250000 then
                    perform pgchorus.note_run(%1$L, run_images, run_claims, %5$L);
                    select 0, 0, null, null into run_rows, run_bytes, run_images, run_claims;
                end if;
            end loop;
            perform pgchorus.note_run(%1$L, run_images, run_claims, %5$L) where run_rows > 0;
        end if;
        return null;
    end if;
$body$,
        name, coalesce(key, 'null'), coalesce(claimed, 'null'),
        coalesce(nullif(concat_ws(' || ', 'decode(''6b0000000000000000'', ''hex'') || int8send(' || key || ')', claimed), ''),
            'null::bytea'),
        sequences);
end $$;

create function pgchorus.note_run(name text, images text[], claims bytea[], sequences text) returns void
language plpgsql as $$
begin
    insert into pgchorus.capture (kind, subject, new, claims, sequences)
    select 'i', name, array_to_string(images, ''), string_agg(claim, ''), sequences from unnest(claims) claim;
end $$;

-- Whether a statement trigger may capture a table's inserts. It would miss rows that are routed to a partition, and it
-- fires after users' row triggers, whose own doings must come later among the records. Older minor releases leave rows
-- out of the transition table when a MERGE and a CTE both insert.
create function pgchorus.inserts_by_statement(relation pg_class, delegated bool) returns bool language plpgsql stable as $$
declare
    old_releases constant int4multirange := '{[150000,150018), [160000,160014), [170000,170010), [180000,180004)}';
begin
    return not (relation.relispartition or delegated or current_setting('server_version_num')::int <@ old_releases
        or exists (select from pg_trigger where tgrelid = relation.oid and not tgisinternal)
        or exists (select from pgchorus.naming_columns(relation.oid)));
end $$;

-- Images are made by format(), because a table's owner can redefine the cast to text. The triggers that fire under
-- session_replication_role = replica, and so perhaps for the applier, are those with an argument.
create function pgchorus.capture_source(relation pg_class, delegated bool, claims pgchorus.claim[], claim_statements text)
returns text language plpgsql stable as $$
declare
    name constant text := pgchorus.qualified(relation.oid);
    new_key constant text := pgchorus.row_key(relation.oid, 'new');
    sequences constant text := pgchorus.default_sequences(relation.oid);
begin
    return format($body$
#variable_conflict use_column
declare
    operation alias for tg_op;
    new_image text;
    claims bytea;
    run_rows int;
    run_bytes bigint;
    run_images text[];
    run_claims bytea[];
begin
    if tg_nargs > 0 then
        if current_setting('session_replication_role') = 'replica'
            and (current_setting('backtrace_functions') = 'pgchorus_apply' or pgchorus.is_repairing())
        then
            return null;
        end if;
    end if;
%7$s%8$s
%4$s%5$s    insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, claims, sequences)
    values ('r', %2$s, %3$s, %1$L, nullif(format('%%s', old), ''), nullif(format('%%s', new), ''), claims, %6$L);
    return null;
end
$body$,
        name, coalesce(pgchorus.row_key(relation.oid, 'old'), 'null'), coalesce(new_key, 'null'),
        pgchorus.naming_statement(relation.oid), claim_statements, sequences,
        case when not delegated then pgchorus.type_statement(relation.oid, claims) end,
        -- Whether or not the trigger is there, so that adding one of the user's own regenerates nothing.
        case when not delegated then pgchorus.insertion_source(name, new_key, claims, sequences) end);
end $$;

-- Such a value travels as a name, which must lead every node to the same object.
create function pgchorus.check_object_names(new_names text, identifying_names text) returns void language plpgsql as $$
begin
    if pg_my_temp_schema() <> 0 and exists (
        select from pgchorus.temporary_object
        where quote_ident(name) = any (regexp_split_to_array(replace(new_names, 'pg_temp.', ''), '[][{}(),]')))
    then
        perform pgchorus.refuse('a reference to a temporary object', 'Store its name as text.');
    elsif identifying_names ~ '(^|[{(,])[0-9]{5,}($|[}),])' then
        perform pgchorus.refuse('a change to a row that is known by the OID of a dropped object',
            'Give the table a primary key of other columns, or use TRUNCATE.');
    end if;
    perform pgchorus.note_shared_state();
    perform pgchorus.note('o', null);
end $$;

-- A query for the rows of a table that equal the old images in `source`, as `target`; and the condition to join it on.
-- With a primary key that is an index lookup. Without one, the nth copy of an image takes the nth equal row.
create function pgchorus.row_match(relation oid, source text, out query text, out condition text)
language plpgsql stable as $$
declare
    name constant text := pgchorus.qualified(relation);
    primary_key pg_index;
begin
    select * into primary_key from pg_index where indrelid = relation and indisprimary;
    if not found then
        query := format($q$
            select held.place, wanted.new_image::%1$s as new_row
            from (select *, row_number() over (partition by old_image collate "C") as nth from %2$s) wanted
            join (select place, image, row_number() over (partition by image collate "C") as nth
                  from (select ctid, pg_catalog.format('%%s', held.*) from only %1$s held) held (place, image)
                  where image in (select old_image from %2$s)) held
            on held.image = wanted.old_image and held.nth = wanted.nth$q$, name, source);
        condition := 'target.ctid = change.place';
        return;
    end if;

    query := format('select old_image, old_image::%1$s as old_row, new_image::%1$s as new_row from %2$s', name, source);
    select string_agg(format('target.%1$s::%2$s operator(%3$s.%4$s) (change.old_row).%1$s::%2$s',
               c.value, format_type(pgchorus.base_type(c.type), -1), o.oprnamespace::regnamespace, o.oprname),
               ' and ' order by c.place)
    into condition
    from pgchorus.index_columns(primary_key, null, with_terms => false) c join pg_operator o on o.oid = c.operator_oid;
    -- A reg* value whose object is gone prints as an OID, which differs between nodes.
    if not exists (select from pgchorus.naming_columns(relation)) then
        condition := condition || ' and pg_catalog.format(''%s'', target.*) = change.old_image';
    end if;
    -- Until a deferrable key is checked, it too can have equal rows.
    if not primary_key.indimmediate then
        query := format($q$
            select (select ctid from only %s target where %s offset change.nth - 1 limit 1) as place, new_row
            from (select *, row_number() over (partition by old_image collate "C") as nth from (%s) _) change$q$,
            name, condition, query);
        condition := 'target.ctid = change.place';
    end if;
end $$;

-- The stored columns that users' code generates. That code may have been replaced since a row was written.
create function pgchorus.user_generated(relation oid) returns name[] language plpgsql stable as $$
begin
    return array(select attname from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
        where adrelid = relation and case when attgenerated = 's' then pgchorus.runs_user_code(adbin) end order by attnum);
end $$;

-- Inserts the images in $4, with their own values for the columns in `generated`.
create function pgchorus.insert_statement(relation oid, generated name[]) returns text language plpgsql stable as $$
begin
    return (
        select format(E'insert into %1$s as target %2$s overriding system value\n        select %3$s from '
                '(select image::%1$s as new_row from pg_catalog.unnest($4) image offset 0) change',
            pgchorus.qualified(relation), '(' || string_agg(quote_ident(attname), ', ' order by attnum) || ')',
            string_agg(format('(change.new_row).%I', attname), ', ' order by attnum))
        from pg_attribute
        where attrelid = relation and attnum > 0 and not attisdropped and (attgenerated = '' or attname = any (generated)));
end $$;

-- Takes the images to delete, to update from, to update to, and to insert. Returns whether every old row was there,
-- and every column that users' code generates came out as in its image. The forced mode makes those plain columns.
create function pgchorus.apply_source(relation oid) returns text language plpgsql stable as $$
declare
    deleted record := pgchorus.row_match(relation,
        'rows from (pg_catalog.unnest($1), pg_catalog.unnest(null::text[])) _ (old_image, new_image)');
    updated record := pgchorus.row_match(relation,
        'rows from (pg_catalog.unnest($2), pg_catalog.unnest($3)) _ (old_image, new_image)');
    generated constant name[] := pgchorus.user_generated(relation);
    inserting text := pgchorus.insert_statement(relation, '{}');
    updating text;
    assignments text;
    same_identity text;
begin
    select string_agg(format('%1$I = (change.new_row).%1$I', attname), ', ' order by attnum)
               filter (where attidentity <> 'a'),
           -- UPDATE cannot set these, so a change to one is left for the applier's forced mode.
           string_agg(format(' and target.%1$I = (change.new_row).%1$I', attname), '' order by attnum)
               filter (where attidentity = 'a')
    into assignments, same_identity
    from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped and attgenerated = '';

    updating := format(E'update only %s target set %s\n        from (%s offset 0) change where %s%s',
        pgchorus.qualified(relation), assignments, updated.query, updated.condition, same_identity);
    if generated = '{}' then
        updating := updating || E';\n        get diagnostics updated = row_count';
    else
        updating := format($body$with stored (is_same) as (%s returning %s)
        select pg_catalog.count(*) into updated from stored where is_same$body$, updating, (
            select string_agg(format('pg_catalog.record_image_eq(row(target.%1$I), row((change.new_row).%1$I))', name), ' and ')
            from unnest(generated) name));
        inserting := format($body$if (select attgenerated = '' from pg_catalog.pg_attribute where attrelid = %s and attname = %L) then
            %s;
            return true;
        end if;
        with stored as (%s returning pg_catalog.format('%%s', target.*))
        select pg_catalog.count(*) into strays from (table stored except all select pg_catalog.unnest($4)) _;
        return strays = 0$body$, relation, generated[1], pgchorus.insert_statement(relation, generated), inserting);
    end if;

    return format($body$
#variable_conflict use_column
declare
    deleted bigint := 0;
    updated bigint := 0;
    strays bigint;
begin
    if pg_catalog.cardinality($1) > 0 then
        delete from only %1$s target using (%2$s offset 0) change where %3$s;
        get diagnostics deleted = row_count;
    end if;
    if pg_catalog.cardinality($2) > 0 then
        %4$s;
    end if;
    if deleted <> pg_catalog.cardinality($1) or updated <> pg_catalog.cardinality($2) then
        return false;
    end if;
    if pg_catalog.cardinality($4) > 0 then
        %5$s;
    end if;
    return true;
end
$body$,
        pgchorus.qualified(relation), deleted.query, deleted.condition,
        case when assignments is null then 'null' else updating end, inserting);
end $$;

-- The DDL that creates or replaces a relation's functions. `trees` are its expression trees.
create function pgchorus.function_definitions(relation pg_class, trees text, untrusted bool, delegated bool) returns text
language plpgsql stable as $$
declare
    define constant text := 'create or replace function pgchorus.%s returns %s language plpgsql security definer '
        'set search_path = %s %s as %L;';
    pins constant text := pgchorus.pin_clauses(relation.oid, trees is not null);
    own_path constant text := 'pg_catalog, pg_temp';
    -- Another path would change how the names of objects are printed.
    path constant text := case when untrusted and not exists (select from pgchorus.naming_columns(relation.oid))
        then pgchorus.user_code_path(relation, trees) else own_path end;
    -- A plan made while the table was small must not go on scanning it once it has grown.
    planner constant text := case when exists (select from pg_index where indrelid = relation.oid and indisprimary)
        then ' set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off'
        else ' set plan_cache_mode = force_custom_plan' end;
    -- Only a superuser's function can set this for itself.
    uncaptured constant text := case when not untrusted then ' set backtrace_functions = pgchorus_apply' end;
    -- A client may have plans sent to it, and one made for a particular row would show columns that it may not read.
    discreet constant text := pins || ' set debug_print_plan = off';
    claims pgchorus.claim[];
    statements text;
    definitions text;
begin
    definitions := format(define, format('apply_%s(text[], text[], text[], text[])', relation.oid), 'bool',
        path, concat(pins, planner, uncaptured), pgchorus.apply_source(relation.oid));
    if relation.relkind = 'm' then
        return definitions;
    end if;

    claims := pgchorus.claims_of(relation.oid);
    statements := (select string_agg(pgchorus.claim_statement(claim), '') from unnest(claims) claim);
    if delegated then
        definitions := definitions || format(define,
            format('claims_%s(operation text, old record, new record)', relation.oid), 'bytea', path, discreet,
            format(E'#variable_conflict use_column\ndeclare\n    claims bytea := '''';\nbegin\n%s%s%s    return claims;\nend',
                pgchorus.rehearsal(relation.oid), pgchorus.reading_statements(relation.oid), statements));
        -- Only a rollback undoes a plain SET, by which the owner's code could choose what the rest of the trigger calls.
        statements := format($body$
    begin
        set local transaction_read_only = on;
        claims := pgchorus.claims_%s(operation, old, new);
        raise sqlstate 'CH002';
    exception when sqlstate 'CH002' then
        if claims is null then
            raise;
        end if;
    end;
$body$, relation.oid);
    end if;
    return definitions || format(define, format('capture_%s()', relation.oid), 'trigger', own_path, discreet,
        pgchorus.capture_source(relation, delegated, claims, statements));
end $$;
