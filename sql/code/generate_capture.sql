-- Writes capture_N, the trigger function that records the changed rows of table N.

-- The sequences that an insert draws from by default, which for a partition includes its ancestors'.
create or replace function pgchorus.default_sequences(relation oid) returns text language plpgsql stable as $$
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
create or replace function pgchorus.row_key(relation oid, side text) returns text language plpgsql stable as $$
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

-- A statement that checks those names: all new ones, and the old ones by which the applier will find the row.
create or replace function pgchorus.naming_statement(relation oid) returns text language plpgsql stable as $$
declare
    key constant int2vector := (select indkey from pg_index where indrelid = relation and indisprimary);
begin
    return (select format(E'    perform pgchorus.check_object_names(concat_ws('','', %s), concat_ws('','', %s));\n',
            string_agg(pgchorus.field('new', attname), ', '),
            coalesce(string_agg(pgchorus.field('old', attname), ', ') filter (where key is null or attnum = any (key)), 'null'))
        from pgchorus.naming_columns(relation) having count(*) > 0);
end $$;

-- Users' code can write to a table in the middle of ALTER COLUMN TYPE, before its capture has been generated anew.
-- A key that computes something would then call the new type's casts, so this statement stops it.
create or replace function pgchorus.type_statement(relation oid, keys pgchorus.certification_key[]) returns text
language plpgsql stable as $$
begin
    return (
        select format(E'    if %s then\n        perform pgchorus.refuse(%L, %L);\n    end if;\n',
            string_agg(format('pg_typeof(%s) <> %L::oid', pgchorus.field('new', attname), atttypid), ' or ' order by attnum),
            'a write to a table while its columns change their types', 'Write to it before or after the command.')
        from pg_attribute
        where attrelid = relation and attname in (select unnest(columns) from unnest(keys) where expression ~ '^[(]select |::')
        having count(*) > 0);
end $$;

-- Captures what one statement has inserted: the first rows one by one, and any more in runs, at a tenth of the cost.
create or replace function pgchorus.insertion_source(
    name text, key text, keys pgchorus.certification_key[], sequences text, read_back text
) returns text language plpgsql stable as $$
declare
    other_keys constant text := (
        select string_agg(format('coalesce(%s, '''')', expression), ' || ') from unnest(keys) where side = 'new');
begin
    return format($body$
    if tg_level = 'STATEMENT' then%6$s
        insert into pgchorus.capture (kind, new_key, subject, new, keys, sequences)
        select 'r', %2$s, %1$L, format('%%s', new.*), %3$s, %5$L from inserted new limit 16;
        get diagnostics run_rows = row_count;
        if run_rows = 16 then
            run_rows := 0;
            run_bytes := 0;
            for new_image, keys in select format('%%s', new.*), %4$s from (select * from inserted offset 16) new loop
                run_rows := run_rows + 1;
                run_images[run_rows] := new_image;
                run_keys[run_rows] := keys;
                run_bytes := run_bytes + octet_length(new_image);
                if run_bytes > 250000 then
                    perform pgchorus.add_run_record(%1$L, run_images, run_keys, %5$L);
                    select 0, 0, null, null into run_rows, run_bytes, run_images, run_keys;
                end if;
            end loop;
            perform pgchorus.add_run_record(%1$L, run_images, run_keys, %5$L) where run_rows > 0;
        end if;
        return null;
    end if;
$body$,
        name, coalesce(key, 'null'), coalesce(other_keys, 'null'),
        coalesce(nullif(concat_ws(' || ', 'decode(''6b0000000000000000'', ''hex'') || int8send(' || key || ')', other_keys), ''),
            'null::bytea'),
        sequences, E'\n        perform from inserted new where ' || read_back || ';');
end $$;

create or replace function pgchorus.add_run_record(name text, images text[], keys bytea[], sequences text) returns void
language plpgsql as $$
begin
    insert into pgchorus.capture (kind, subject, new, keys, sequences)
    select 'i', name, array_to_string(images, ''), string_agg(key, ''), sequences from unnest(keys) key;
end $$;

-- Code in C can stop an INSERT once it has returned enough rows, and then no statement trigger fires. PostGIS does so, and
-- PL/Python and PL/Perl let any function. Only libraries that come with PostgreSQL are known not to.
create or replace function pgchorus.may_cut_statements_short() returns bool language plpgsql stable as $$
begin
    return exists (select from pg_proc where oid >= 16384 and probin is not null and substring(probin from '[^/]*$') <> all (
        '{_int, amcheck, bloom, btree_gin, btree_gist, citext, cube, dblink, dict_int, earthdistance, file_fdw, fuzzystrmatch,
          hstore, isn, lo, ltree, moddatetime, pg_buffercache, pg_prewarm, pg_stat_statements, pg_trgm, pgcrypto, pgstattuple,
          postgres_fdw, seg, tablefunc, tsm_system_rows, unaccent, uuid-ossp}'));
end $$;

-- Whether a statement trigger may capture a table's inserts. It would miss rows that are routed to a partition, and it
-- fires after users' row triggers, whose own doings must come later among the records. Older minor releases leave rows
-- out of the transition table when a MERGE and a CTE both insert.
create or replace function pgchorus.inserts_by_statement(relation pg_class, delegated bool) returns bool
language plpgsql stable as $$
declare
    old_releases constant int4multirange := '{[150000,150018), [160000,160014), [170000,170010), [180000,180004)}';
begin
    return not (relation.relispartition or delegated or current_setting('server_version_num')::int <@ old_releases
        or exists (select from pg_trigger where tgrelid = relation.oid and not tgisinternal)
        or exists (select from pgchorus.naming_columns(relation.oid)) or pgchorus.may_cut_statements_short());
end $$;

-- Images are made by format(), because a table's owner can redefine the cast to text. The triggers that fire under
-- session_replication_role = replica, and so perhaps for the applier, are those with an argument.
create or replace function pgchorus.capture_source(
    relation pg_class, delegated bool, keys pgchorus.certification_key[], key_statements text
) returns text language plpgsql stable as $$
declare
    name constant text := pgchorus.qualified_name(relation.oid);
    new_key constant text := pgchorus.row_key(relation.oid, 'new');
    sequences constant text := pgchorus.default_sequences(relation.oid);
begin
    return format($body$
#variable_conflict use_column
declare
    operation alias for tg_op;
    new_image text;
    keys bytea;
    run_rows int;
    run_bytes bigint;
    run_images text[];
    run_keys bytea[];
begin
    if tg_nargs > 0 then
        if current_setting('session_replication_role') = 'replica'
            and (current_setting('backtrace_functions') = 'pgchorus_apply' or pgchorus.is_repairing())
        then
            return null;
        end if;
    end if;
%7$s%8$s
%4$s%5$s    insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, keys, sequences)
    values ('r', %2$s, %3$s, %1$L, nullif(format('%%s', old), ''), nullif(format('%%s', new), ''), keys, %6$L);
    return null;
end
$body$,
        name, coalesce(pgchorus.row_key(relation.oid, 'old'), 'null'), coalesce(new_key, 'null'),
        pgchorus.naming_statement(relation.oid), key_statements, sequences,
        case when not delegated then pgchorus.type_statement(relation.oid, keys) end,
        -- Whether or not the trigger is there, so that adding one of the user's own regenerates nothing.
        case when not delegated then
            pgchorus.insertion_source(name, new_key, keys, sequences, pgchorus.read_back_call(relation.oid)) end);
end $$;

-- Such a value travels as a name, which must lead every node to the same object.
create or replace function pgchorus.check_object_names(new_names text, identifying_names text) returns void
language plpgsql as $$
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
    perform pgchorus.record_shared_state();
    perform pgchorus.add_record('o', null);
end $$;
