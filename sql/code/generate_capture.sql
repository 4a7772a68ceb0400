-- Writes capture_N, the trigger function that records the changed rows of table N.

-- An expression for the image of a row. A table's owner can redefine the cast to text, and format() would look up each
-- column's output function again for every row.
create or replace function pgchorus.image_of(whole_row text) returns text language sql immutable
return 'pg_catalog.textin(pg_catalog.record_out(' || whole_row || '))';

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

-- An expression for the further keys of the rows `old` and `new` of an operation, or null if it has none.
create or replace function pgchorus.keys_expression(keys pgchorus.certification_key[], operation text) returns text
language plpgsql stable as $$
begin
    return (
        select string_agg(format('coalesce(%s, '''')', case operation
            when 'UPDATE' then format('case when %s then %s end', pgchorus.change_condition(key), expression) else expression end),
            ' || ')
        from unnest(keys) key where operation <> case side when 'new' then 'DELETE' else 'INSERT' end);
end $$;

-- What the parts of a capture function need to know of their table. The keys and `read_back` are expressions.
create type pgchorus.captured_table as (
    name text, old_key text, new_key text, keys pgchorus.certification_key[], sequences text, read_back text);

-- Records the row of a statement that has changed exactly one.
create or replace function pgchorus.lone_row_source(operation text, captured pgchorus.captured_table) returns text
language plpgsql stable as $$
declare
    has_old constant bool := operation <> 'INSERT';
    has_new constant bool := operation <> 'DELETE';
begin
    return format($body$
        insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, keys, sequences)
        select 'r', %s, %s, %L, %s, %s, %s, %L from %s
        where not exists (select from %s offset 1)%s;$body$,
        coalesce(case when has_old then captured.old_key end, 'null'),
        coalesce(case when has_new then captured.new_key end, 'null'),
        captured.name,
        case when has_old then pgchorus.image_of('old.*') else 'null' end,
        case when has_new then pgchorus.image_of('new.*') else 'null' end,
        coalesce(pgchorus.keys_expression(captured.keys, operation), 'null'),
        captured.sequences,
        concat_ws(', ', case when has_old then 'deleted old' end, case when has_new then 'inserted new' end),
        case when has_new then 'inserted' else 'deleted' end,
        case when has_new then ' and (' || captured.read_back || ') is not true' end);
end $$;

-- Opens a loop over a statement's rows, which adds each to the run. The two transition tables of an update hold their
-- rows in the same order.
create or replace function pgchorus.row_loop_source(operation text, captured pgchorus.captured_table) returns text
language plpgsql stable as $$
declare
    own_key constant text := 'decode(''6b0000000000000000'', ''hex'') || int8send(';
    keys constant text := nullif(concat_ws(' || ',
        case when operation <> 'INSERT' then own_key || captured.old_key || ')' end,
        case when operation <> 'DELETE' then own_key || captured.new_key || ')' end,
        pgchorus.keys_expression(captured.keys, operation)), '');
    checked constant text := case when operation <> 'DELETE' then ' where (' || captured.read_back || ') is not true' end;
    side constant text := case operation when 'INSERT' then 'new' else 'old' end;
    keeping_keys constant text := case when keys is not null then E'\n                run_keys := array_append(run_keys, keys);' end;
begin
    if operation <> 'UPDATE' then
        return format($loop$
            for %1$s_image, keys in select %2$s, %3$s from %4$s %1$s%5$s loop
                %1$s_images := array_append(%1$s_images, %1$s_image);
                run_bytes := run_bytes + octet_length(%1$s_image);%6$s$loop$,
            side, pgchorus.image_of(side || '.*'), coalesce(keys, 'null::bytea'),
            case side when 'new' then 'inserted' else 'deleted' end, checked, keeping_keys);
    end if;
    return format($loop$
            open old_rows no scroll for select * from deleted;
            for new in select * from inserted new%s loop
                fetch old_rows into old;
                old_image := %s;
                new_image := %s;
                keys := %s;
                old_images := array_append(old_images, old_image);
                new_images := array_append(new_images, new_image);
                run_bytes := run_bytes + octet_length(old_image) + octet_length(new_image);%s$loop$,
        checked, pgchorus.image_of('old'), pgchorus.image_of('new'), coalesce(keys, 'null'), keeping_keys);
end $$;

-- Captures all that one statement has done by an operation: a lone row by itself, and several in runs, which cost
-- a fraction as much.
create or replace function pgchorus.statement_source(operation text, captured pgchorus.captured_table) returns text
language plpgsql stable as $$
begin
    return format($body$%1$s
        if found then
            return null;
        elsif exists (select from %2$s) then
            run_bytes := 0;%3$s
                if run_bytes > 250000 then
                    perform %4$s;
                    select 0, null, null, null into run_bytes, old_images, new_images, run_keys;
                end if;
            end loop;
            perform %4$s where run_bytes > 0;%5$s
        end if;$body$,
        pgchorus.lone_row_source(operation, captured),
        case operation when 'DELETE' then 'deleted' else 'inserted' end,
        pgchorus.row_loop_source(operation, captured),
        format('pgchorus.add_run_record(%L, old_images, new_images, run_keys, %L)', captured.name, captured.sequences),
        case operation when 'UPDATE' then E'\n            close old_rows;' end);
end $$;

create or replace function pgchorus.add_run_record(name text, old_images text[], new_images text[], keys bytea[], sequences text)
returns void language plpgsql as $$
begin
    insert into pgchorus.capture (kind, subject, old, new, keys, sequences)
    select 'i', name, array_to_string(old_images, ''), array_to_string(new_images, ''), string_agg(key, ''), sequences
    from unnest(keys) key;
end $$;

-- Code in C can stop a statement once it has returned enough rows, and then no statement trigger fires. PostGIS does so, and
-- PL/Python and PL/Perl let any function. Only libraries that come with PostgreSQL are known not to.
-- Returns whether the database has any other.
create or replace function pgchorus.note_foreign_libraries() returns bool language plpgsql as $$
declare
    c_language constant oid := 13;
    has_any constant bool := exists (
        select from pg_proc where oid >= 16384 and prolang = c_language and substring(probin from '[^/]*$') <> all (
        '{_int, amcheck, bloom, btree_gin, btree_gist, citext, cube, dblink, dict_int, earthdistance, file_fdw, fuzzystrmatch,
          hstore, isn, lo, ltree, moddatetime, pg_buffercache, pg_prewarm, pg_stat_statements, pg_trgm, pgcrypto, pgstattuple,
          postgres_fdw, seg, tablefunc, tsm_system_rows, unaccent, uuid-ossp}'));
begin
    update pgchorus.routine_summary set may_cut_statements_short = has_any where may_cut_statements_short <> has_any;
    return has_any;
end $$;

-- Whether statement triggers may capture a table's changes. They would miss those that a statement on its parent makes,
-- and take those of its children for its own. They fire after users' row triggers, whose own doings must come later among
-- the records. Older minor releases leave rows out of a transition table when a MERGE and a CTE both write.
create or replace function pgchorus.is_captured_by_statement(relation pg_class, delegated bool) returns bool
language plpgsql stable as $$
declare
    old_releases constant int4multirange := '{[150000,150018), [160000,160014), [170000,170010), [180000,180004)}';
begin
    return not (delegated or current_setting('server_version_num')::int <@ old_releases
        or relation.relhassubclass or exists (select from pg_inherits where inhrelid = relation.oid)
        or exists (select from pg_trigger where tgrelid = relation.oid and not tgisinternal)
        or exists (select from pgchorus.naming_columns(relation.oid))
        or (select may_cut_statements_short from pgchorus.routine_summary));
end $$;

-- The triggers that fire under session_replication_role = replica, and so perhaps for the applier, are those with an
-- argument.
create or replace function pgchorus.capture_source(
    relation pg_class, delegated bool, keys pgchorus.certification_key[], key_statements text
) returns text language plpgsql stable as $$
declare
    captured constant pgchorus.captured_table := row(pgchorus.qualified_name(relation.oid),
        pgchorus.row_key(relation.oid, 'old'), pgchorus.row_key(relation.oid, 'new'), keys,
        pgchorus.default_sequences(relation.oid), pgchorus.read_back_call(relation.oid));
    by_statement text;
begin
    -- Whether or not those triggers are there, so that adding one of the user's own regenerates nothing.
    select '    if ' || string_agg(format(E'tg_name = ''!pgchorus %ss'' then%s\n        return null;\n', lower(operation),
        pgchorus.statement_source(operation, captured)), '    elsif ') || E'    end if;\n'
    into by_statement from unnest('{UPDATE, INSERT, DELETE}'::text[]) operation where not delegated;

    return format($body$
#variable_conflict use_column
declare
    operation alias for tg_op;
    keys bytea;
    old_rows refcursor;
    old_image text;
    new_image text;
    old_images text[];
    new_images text[];
    run_keys bytea[];
    run_bytes bigint;
begin
    if current_setting('session_replication_role') = 'replica' then
        if tg_nargs > 0 and (current_setting('backtrace_functions') = 'pgchorus_apply' or pgchorus.is_repairing()) then
            return null;
        end if;
    end if;
%s%s%s%s    insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, keys, sequences)
    values ('r', %s, %s, %L, %s, %s, keys, %L);
    return null;
end
$body$,
        case when not delegated then pgchorus.type_statement(relation.oid, keys) end, by_statement,
        pgchorus.naming_statement(relation.oid), key_statements,
        coalesce(captured.old_key, 'null'), coalesce(captured.new_key, 'null'), captured.name,
        pgchorus.image_of('old'), pgchorus.image_of('new'), captured.sequences);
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
