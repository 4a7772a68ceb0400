-- The full copy of one node to another. Most of these return statements to run.

create or replace function pgchorus.estimate_rows() returns bigint language sql stable
return (select coalesce(sum(greatest(reltuples::bigint, pg_stat_get_live_tuples(oid), 0)), 0)
        from pgchorus.relation join pg_class on oid = relid);

create or replace function pgchorus.create_database(database pg_database) returns text language sql stable
return (select concat(
    format('create database %I template template0 encoding %L lc_collate %L lc_ctype %L', database.datname,
        pg_encoding_to_char(database.encoding), database.datcollate, database.datctype),
    case database.datlocprovider
        when 'c' then ' locale_provider libc'
        when 'i' then format(' locale_provider icu icu_locale %L', coalesce(fields ->> 'daticulocale', fields ->> 'datlocale'))
        else format(' locale_provider builtin builtin_locale %L', fields ->> 'datlocale') end,
    ' icu_rules ' || quote_literal(fields ->> 'daticurules'),
    (select format(' tablespace %I', spcname) from pg_tablespace where oid = database.dattablespace))
    from to_jsonb(database) fields);

-- The statements that give bare roles and databases the properties that they have here.
-- A database that is not among `copied` was made past the proxy, and is left out.
create or replace function pgchorus.set_properties(copied text[]) returns text language sql stable
return (
    select pgchorus.shared_difference(state || '{"facts": []}', state || jsonb_build_object('facts', (
        select jsonb_agg(fact) from jsonb_array_elements(state -> 'facts') fact
        where not exists (
            select from pg_database, jsonb_array_elements_text(fact -> 'make') piece
            where datname <> all (copied || 'template0'::text) and (strpos(piece, format('database %I ', datname)) > 0
                or piece = format('comment on database %I', datname)
                or strpos(piece, format('datname = %L', datname)) > 0)))))
    from (select pgchorus.shared_state()::jsonb) _ (state));

create or replace function pgchorus.drop_databases() returns setof text language sql stable
begin atomic
    select statement from pg_database, lateral (values
        (1, case when datistemplate then format('alter database %I is_template false', datname) end),
        -- Not even FORCE drops a database that a subscriber is reading from.
        (2, (select format('alter database %I allow_connections false', datname) from pg_replication_slots
             where database = datname limit 1)),
        (3, format('select pg_terminate_backend(active_pid, 5000) from pg_replication_slots where database = %L', datname)),
        (4, format('drop database %I with (force)', datname))) _ (step, statement)
    where datname not in ('template0', current_database()) and statement is not null order by step;
end;

-- Leaves exactly the roles named, with no properties, and any that a later PostgreSQL than the donor's has built in.
create or replace function pgchorus.replace_roles(names text[]) returns setof text language sql stable
begin atomic
    select statement from (
        select 1, pgchorus.shared_difference(state, state || '{"facts": []}')
        from (select pgchorus.shared_state()::jsonb) _ (state)
        union all select 2, format('reassign owned by %1$I to current_user; drop role %1$I', rolname)
        from pg_authid where rolname <> all (names) and not starts_with(rolname, 'pg_')
        union all select 3, format('create role %I', name) from unnest(names) name
        where not exists (select from pg_authid where rolname = name)
    ) _ (step, statement) where statement is not null order by step;
end;

-- The tables of extensions come early, since the rest of the schema and of the rows may need what they hold: PostGIS
-- looks up a reference system to read a column's type or a value. That will not do if they name objects themselves.
create or replace function pgchorus.tables_to_copy() returns table (name text, images text, is_early bool)
language sql stable
begin atomic
    select name, pgchorus.images_of(name),
        exists (select from pg_depend where (classid, objid, deptype) = (c.tableoid, relid, 'e'))
            and not exists (select from pgchorus.naming_columns(relid))
    from pgchorus.relation join pg_class c on oid = relid where relispopulated order by 3 desc, 1;
end;

-- Makes the grants that roles have passed on. A dump does not always list one after those that it rests on, and grants
-- USAGE on a schema only to the roles that still have it. Each round reaches one grantor further.
create or replace function pgchorus.restore_grants(grantors text[], grants text[]) returns void language plpgsql as $$
declare
    grantor regrole;
    statement text;
    undo text;
begin
    for rounds_left in reverse (select count(distinct role) from unnest(grantors) role) .. 1 loop
        for grantor, statement in select * from unnest(grantors, grants) loop
            begin
                undo := case when statement ~ '^[A-Z, ]+ ON SCHEMA ' then '' else pgchorus.open_schemas(grantor) end;
                execute format('set local role %s; %s; reset role; %s', grantor, statement, undo);
            exception when insufficient_privilege then
                if rounds_left = 1 then
                    raise;
                end if;
            end;
        end loop;
    end loop;
end $$;

-- Some value of a type, as text, or null if none is found.
create or replace function pgchorus.dummy_value(type oid) returns text language plpgsql as $$
declare
    candidate text;
begin
    foreach candidate in array array(select enumlabel::text from pg_enum where enumtypid = pgchorus.base_type(type) limit 1)
        || array['1', 'epoch', 'allballs', '{1}', '{}', '(,)', '(1,1)', '0.0.0.0', '000000000000', repeat('0', 32)]
    loop
        begin
            execute format('select %L::%s', candidate, format_type(type, -1));
            return candidate;
        exception when others then
            null;
        end;
    end loop;
    return null;
end $$;

-- An extension's script may have filled a table, and a materialized view has yet to count as populated.
create or replace function pgchorus.begin_table(table_name text) returns void language plpgsql as $$
begin
    perform set_config('pgchorus.compression', '', false);
    perform pgchorus.clear_table(table_name) from pgchorus.relation_named(table_name) r
    where r.materialized or pg_relation_size(r.relid) > 0;
end $$;

create or replace function pgchorus.load_rows(name text, images text[]) returns void language plpgsql as $$
declare
    undo constant text := pgchorus.suspend_checks(name);
begin
    perform pgchorus.apply('{}', array[name], array[0, 0, cardinality(images)], images, '{}', '{}');
    execute undo;
end $$;

-- Users' code in an index may read other tables, whatever it claims, so such an index is built when all are loaded.
create or replace function pgchorus.postpone_indexes() returns void language plpgsql as $$
begin
    perform pgchorus.set_index_state(indexrelid, is_kept_up => false, is_valid => false)
    from pg_index join pgchorus.relation on relid = indrelid
    where untrusted and indisready and pgchorus.runs_user_code(concat(indexprs, indpred));
end $$;

-- This can fail. The other nodes may hold entries that its code no longer gives.
create or replace function pgchorus.build_index(name text) returns void language plpgsql as $$
declare
    index constant oid := name::regclass;
    relation constant oid := (select indrelid from pg_index where indexrelid = index);
    table_name constant text := pgchorus.qualified_name(relation);
    undo text;
begin
    begin
        undo := pgchorus.suspend_checks(table_name);
        perform pgchorus.rebuild_as_replica(relation, 'reindex index ' || name);
        execute undo;
    exception when undefined_table or undefined_function or undefined_object then
        -- From PostgreSQL 17 on, REINDEX gives the code no search path, whereas storing a row does.
        perform pgchorus.set_aside(table_name);
        perform pgchorus.set_index_state(index, is_kept_up => true, is_valid => false);
        perform pgchorus.put_back(table_name);
        perform pgchorus.set_index_state(index, is_kept_up => true, is_valid => true);
    end;
end $$;
call pgchorus.pin_settings('pgchorus.build_index');

-- The value that this node would draw next, which is past every value committed on any node.
create or replace function pgchorus.next_value(sequence pg_sequence) returns numeric language sql
return coalesce(pg_sequence_last_value(sequence.seqrelid)::numeric + sequence.seqincrement, pgchorus.high_water_mark(sequence));

-- A partition keeps the name of a foreign key that it had before it was attached. A dump gives it its parent's.
create or replace function pgchorus.name_inherited_key(partition regclass, parent_name name, name name) returns void
language plpgsql as $$
begin
    perform pgchorus.execute_internal(format('alter table %s rename constraint %I to %I', partition, k.conname, name))
    from pg_constraint k join pg_constraint parent on parent.oid = k.conparentid
    where k.conrelid = partition and parent.conrelid <> partition and parent.conname = parent_name
        and not exists (select from pg_constraint where conrelid = partition and conname = name);
end $$;

-- What neither the schema's dump nor the rows hold. The joiner may be of another release, so in format 1 these statements
-- keep to the names in format1.sql.
create or replace function pgchorus.copy_remainder() returns setof text language sql
begin atomic
    select statement from (
        select 0, case when pgchorus.is_dense(s) and pgchorus.cluster_format() >= 2
            then format('select pgchorus.follow_sequence(%L::regclass, %s)', pgchorus.qualified_name(seqrelid), pgchorus.high_water_mark(s))
            else format('select pgchorus.align(%L::regclass, %s)', pgchorus.qualified_name(seqrelid), pgchorus.next_value(s)) end
        from pg_sequence s join pg_class c on c.oid = seqrelid where pgchorus.is_replicated(c)
        union all select 0, format('select pgchorus.name_not_null(%L, %L, %L)', pgchorus.qualified_name(conrelid), attname, conname)
        from pg_constraint join pg_attribute on (attrelid, attnum) = (conrelid, conkey[1]) join pg_class c on c.oid = conrelid
        where contype = 'n' and conrelid >= 16384 and relpersistence <> 't' and pgchorus.cluster_format() >= 2
        union all select (select count(*) from pg_partition_ancestors(k.conrelid)),
            format('select pgchorus.name_inherited_key(%L, %L, %L)',
                pgchorus.qualified_name(k.conrelid), parent.conname, k.conname)
        from pg_constraint k join pg_constraint parent on parent.oid = k.conparentid join pg_class c on c.oid = k.conrelid
        where k.contype = 'f' and parent.conrelid <> k.conrelid and relpersistence <> 't' and pgchorus.cluster_format() >= 2
        union all select 0, format('select pgchorus.set_extension_owner(%L, %L)', extname, extowner::regrole)
        from pg_extension where oid >= 16384 and pgchorus.cluster_format() >= 2
        union all select 0, format('select pgchorus.restore_standard_schema_privileges(%L)',
            (select jsonb_agg(p) from pgchorus.standard_schema_privilege p))
        where pgchorus.cluster_format() >= 2
        union all select 0, 'drop schema public' where to_regnamespace('public') is null
    ) _ (depth, statement) order by depth;
end;
