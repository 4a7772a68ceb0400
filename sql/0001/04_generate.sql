-- Writes the functions of one table: capture_N, its row trigger, and apply_N, which the applier calls.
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

-- The hash that identifies the row `side`: of its primary key, or else of its whole old image.
create function pgchorus.row_key(relation oid, side text) returns text language plpgsql stable as $$
declare
    primary_key pg_index;
begin
    select * into primary_key from pg_index where indrelid = relation and indisprimary;
    if not found then
        return case side when 'old' then 'hashtextextended(old_image collate "C", 0)' else 'null' end;
    end if;
    return pgchorus.hash_call(
        (select string_agg(term, ', ' order by place) from pgchorus.index_columns(primary_key, side)));
end $$;

-- The columns whose values hold the names of objects.
create function pgchorus.naming_columns(relation oid) returns setof pg_attribute language plpgsql stable rows 1 as $$
begin
    if exists (select from pgchorus.column_types(relation) t where pgchorus.names_an_object(t)) then
        return query select * from pg_attribute where attrelid = relation and attnum > 0
            and exists (select from pgchorus.types_within(array[atttypid]) t where pgchorus.names_an_object(t));
    end if;
end $$;

-- A statement that checks those names: all new ones, and the old ones by which the applier will find the row.
create function pgchorus.naming_statement(relation oid) returns text language plpgsql stable as $$
declare
    key constant int2vector := (select indkey from pg_index where indrelid = relation and indisprimary);
begin
    return (select format(E'    perform pgchorus.check_object_names(%s, new_image, concat_ws('','', %s), concat_ws('','', %s));\n',
            relation, string_agg(pgchorus.field('new', attname), ', '),
            coalesce(string_agg(pgchorus.field('old', attname), ', ') filter (where key is null or attnum = any (key)), 'null'))
        from pgchorus.naming_columns(relation) having count(*) > 0);
end $$;

-- Images are made by format(), because a table's owner can redefine the cast to text.
create function pgchorus.capture_source(relation oid, claim_statements text) returns text language plpgsql stable as $$
begin
    return format($body$
#variable_conflict use_column
declare
    operation constant text := tg_op;
    old_image text;
    new_image text;
    old_hash bigint;
    new_hash bigint;
    claims bytea := '';
begin
    if pgchorus.mode() <> '' then
        if current_setting('pgchorus.applying', true) not in ('', '%7$s') then
            raise triggered_data_change_violation using message = 'the code of another table has written to this one';
        end if;
        return null;
    end if;
    if operation <> 'INSERT' then
        old_image := format('%%s', old);
        old_hash := %2$s;
    end if;
    if operation <> 'DELETE' then
        new_image := format('%%s', new);
        new_hash := %3$s;
    end if;
%4$s%5$s    with _ as (insert into pgchorus.armed default values on conflict do nothing)
    insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, claims, sequences)
    values ('r', old_hash, new_hash, %1$L, old_image, new_image, claims, %6$L);
    return null;
end
$body$,
        pgchorus.qualified(relation), pgchorus.row_key(relation, 'old'), pgchorus.row_key(relation, 'new'),
        pgchorus.naming_statement(relation), claim_statements, pgchorus.default_sequences(relation), relation);
end $$;

-- Such a value travels as a name, which must lead every node to the same object.
create function pgchorus.check_object_names(relation oid, image text, new_names text, identifying_names text)
returns void language plpgsql as $$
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
    -- Fails for a name that is overloaded.
    if not (select untrusted from pgchorus.relation r where relid = relation) then
        execute format('select $1::%s', pgchorus.qualified(relation)) using image;
    end if;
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
    from pgchorus.index_columns(primary_key, null) c join pg_operator o on o.oid = c.operator_oid;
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

-- Takes the images to delete, to update from, to update to, and to insert. Returns whether every old row was there.
create function pgchorus.apply_source(relation oid) returns text language plpgsql stable as $$
declare
    deleted record := pgchorus.row_match(relation,
        'rows from (pg_catalog.unnest($1), pg_catalog.unnest(null::text[])) _ (old_image, new_image)');
    updated record := pgchorus.row_match(relation,
        'rows from (pg_catalog.unnest($2), pg_catalog.unnest($3)) _ (old_image, new_image)');
    stored text;
    new_values text;
    assignments text;
    same_identity text;
begin
    select string_agg(quote_ident(attname), ', ' order by attnum),
           string_agg(format('(change.new_row).%I', attname), ', ' order by attnum),
           string_agg(format('%1$I = (change.new_row).%1$I', attname), ', ' order by attnum)
               filter (where attidentity <> 'a'),
           -- UPDATE cannot set these, so a change to one is left for the applier's forced mode.
           string_agg(format(' and target.%1$I = (change.new_row).%1$I', attname), '' order by attnum)
               filter (where attidentity = 'a')
    into stored, new_values, assignments, same_identity
    from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped and attgenerated = '';

    return format($body$
#variable_conflict use_column
declare
    deleted bigint := 0;
    updated bigint := 0;
begin
    if pg_catalog.cardinality($1) > 0 then
        delete from only %1$s target using (%2$s offset 0) change where %3$s;
        get diagnostics deleted = row_count;
    end if;
    if pg_catalog.cardinality($2) > 0 then
        %4$s
    end if;
    if deleted <> pg_catalog.cardinality($1) or updated <> pg_catalog.cardinality($2) then
        return false;
    end if;
    if pg_catalog.cardinality($4) > 0 then
        insert into %1$s %5$s overriding system value
        select %6$s from (select image::%1$s as new_row from pg_catalog.unnest($4) image offset 0) change;
    end if;
    return true;
end
$body$,
        pgchorus.qualified(relation), deleted.query, deleted.condition,
        case when assignments is null then 'null;' else format(
            E'update only %s target set %s\n        from (%s offset 0) change where %s%s;\n'
            '        get diagnostics updated = row_count;',
            pgchorus.qualified(relation), assignments, updated.query, updated.condition, same_identity) end,
        '(' || stored || ')', new_values);
end $$;

-- The DDL that creates or replaces a relation's functions. `trees` are its expression trees.
create function pgchorus.function_definitions(relation pg_class, trees text) returns text language plpgsql stable as $$
declare
    define constant text := 'create or replace function pgchorus.%s returns %s language plpgsql security definer '
        'set search_path = %s %s as %L;';
    pins constant text := pgchorus.pin_clauses(relation.oid, trees is not null);
    untrusted constant bool := pgchorus.runs_user_code(trees);
    own_path constant text := 'pg_catalog, pg_temp';
    -- Another path would change how the names of objects are printed.
    path constant text := case when untrusted and not exists (select from pgchorus.naming_columns(relation.oid))
        then pgchorus.user_code_path(relation, trees) else own_path end;
    -- A plan made while the table was small must not go on scanning it once it has grown.
    planner constant text := case when exists (select from pg_index where indrelid = relation.oid and indisprimary)
        then ' set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off'
        else ' set plan_cache_mode = force_custom_plan' end;
    -- A check that writes must not do so again. Its error leads to the forced mode, which runs no checks.
    confinement constant text := case when untrusted then format(' set pgchorus.applying = %s', relation.oid) end;
    claims text;
    definitions text;
begin
    definitions := format(define, format('apply_%s(text[], text[], text[], text[])', relation.oid), 'bool',
        path, concat(pins, planner, confinement), pgchorus.apply_source(relation.oid));
    if relation.relkind = 'm' then
        return definitions;
    end if;

    claims := pgchorus.claim_statements(relation.oid);
    if untrusted then
        definitions := definitions || format(define,
            format('claims_%s(operation text, old record, new record)', relation.oid), 'bytea', path, pins,
            format(E'#variable_conflict use_column\ndeclare\n    claims bytea := '''';\nbegin\n%s%s    return claims;\nend',
                pgchorus.rehearsal(relation.oid), claims));
        claims := format(E'    claims := pgchorus.claims_%s(operation, old, new);\n', relation.oid);
    end if;
    return definitions || format(define, format('capture_%s()', relation.oid), 'trigger', own_path, pins,
        pgchorus.capture_source(relation.oid, claims));
end $$;
