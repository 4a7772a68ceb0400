-- Replays DDL on a replica, and mends what comes out differently from its origin.

-- Runs DDL as the role that ran it on the origin. Its code may write only to the tables that are about to be
-- `replaced`.
create or replace function pgchorus.replay_ddl(
    role text, names text[], settings text[], statement text, replaced text[] default '{}'
) returns void language plpgsql as $$
declare
    writable constant oid[] := array(select relid from pgchorus.relation where name = any (replaced));
    started constant bigint := pgchorus.command_id();
begin
    set local backtrace_functions = pgchorus_node;
    perform pgchorus.run_as(role, names, settings, statement, null);
    perform pgchorus.discard_temporary();
    if not pgchorus.written_since(started) <@ writable then
        raise triggered_data_change_violation using message = 'DDL has written to a table that it left alone on its origin';
    end if;
end $$;

-- Fails if a temporary table has queued a trigger, which the commit would run as a superuser.
create or replace function pgchorus.discard_temporary() returns void language plpgsql as $$
begin
    if pg_my_temp_schema() <> 0 then
        discard temp;
    end if;
end $$;

-- Takes the rows out of a table, and keeps them among the captured ones.
create or replace function pgchorus.set_aside(name text) returns void language plpgsql as $$
begin
    perform pgchorus.capture_contents(name::regclass);
    perform pgchorus.clear_table(name);
end $$;
call pgchorus.pin_settings('pgchorus.set_aside');

create or replace function pgchorus.put_back(name text) returns void language plpgsql as $$
declare
    images text[];
begin
    for images in
        with taken as (delete from pgchorus.capture where xid = pg_current_xact_id() and subject = name returning kind, new)
        select array_agg(new) from (select new, row_number() over () / 1000 from taken where kind = 'r') _ (new, chunk)
        group by chunk
    loop
        perform pgchorus.load_rows(name, images);
    end loop;
end $$;

-- The origin has checked the rows, but a check that reads the clock or a volatile default can fail here. Then the
-- command runs on empty tables. The rows of those `replaced` come with the write set.
--
-- The statement that stands for CREATE TABLE AS spells out types and functions which its role reached through a view,
-- and may have no right to name. It runs no query, and is known by coming without its session's settings.
create or replace function pgchorus.force_replay_ddl(
    role text, names text[], settings text[], statement text, kept text[], replaced text[]
) returns void language plpgsql as $$
declare
    undo text := '';
begin
    if 'TimeZone' <> all (names) then
        undo := pgchorus.open_schemas(quote_ident(role)::regrole);
    end if;
    perform pgchorus.replay_ddl(role, names, settings, statement, replaced);
    execute undo;
exception when integrity_constraint_violation or data_exception or plpgsql_error or triggered_data_change_violation then
    perform pgchorus.clear_table(unnest(replaced));
    perform pgchorus.set_aside(unnest(kept));
    perform pgchorus.replay_ddl(role, names, settings, statement, replaced);
    perform pgchorus.put_back(unnest(kept));
end $$;

-- The origin could not see this node's temporary objects, so any that stand in the way of its DDL lose, as locks do.
-- Given the error that the DDL ran into, returns whether it is worth another try.
create or replace function pgchorus.drop_blocking_temporaries(code text, problem text) returns bool
language plpgsql as $$
declare
    words constant text := translate(problem, E'\n', ' ') || ' ';
    drops text;
begin
    with temporary as (
        select objid, o.*, strpos(words, o.identity || ' ') > 0 or strpos(words, '"' || o.name || '.') > 0 as is_named
        from pg_namespace n join pg_depend on refclassid = 'pg_namespace'::regclass and refobjid = n.oid,
            pg_identify_object(classid, objid, 0) o
        where nspname ~ '^pg_temp_')
    select string_agg(format('drop %s if exists %s cascade', replace(type, 'composite ', ''), identity), '; ') into drops
    from temporary
    where is_named
        -- PostgreSQL does not say which table of another session it would have had to alter or to scan.
        or code = '0A000' and not exists (select from temporary where is_named) and (
            exists (select from pg_inherits join pg_class p on p.oid = inhparent where inhrelid = objid and relpersistence <> 't')
            or exists (select from pgchorus.column_types(objid) t where t.typtype = 'd' and t.oid >= 16384));
    if drops is not null then
        perform pgchorus.execute_internal(drops);
        return true;
    end if;
    -- Those of a dropped role in another database can only be reached by ending the sessions there.
    return code = '2BP01' and 0 < (
        select count(pg_terminate_backend(pid, 1000)) from pg_stat_activity
        where backend_type = 'client backend' and application_name !~ '^pgchorus [0-9]+$'
            and strpos(words, ' in database ' || datname || ' ') > 0);
end $$;

-- Gives the indexes and sequences that a replay has just made the names that they have on the origin.
create or replace function pgchorus.rename_owned_relations(tables regclass[], wanted text[]) returns void
language plpgsql as $$
declare
    held constant text[] := pgchorus.owned_relations(tables::oid[]);
begin
    perform pgchorus.execute_internal(format('alter table %s rename to %I', stray, (parse_ident(missing))[2]))
    from unnest(array(select name from unnest(held) name where name <> all (wanted)
                      and pgchorus.is_own_write((select xmin from pg_class where oid = name::regclass))),
                array(select name from unnest(wanted) name where name <> all (held))) _ (stray, missing)
    where stray is not null and missing is not null;
end $$;

-- Follows the replay of ADD COLUMN. An index that the same command has built holds this node's own value of the
-- default.
create or replace function pgchorus.store_missing_value(name text, column_name text, value text) returns void
language plpgsql as $$
declare
    relation constant oid := name::regclass;
    number constant int2 := (select attnum from pg_attribute where attrelid = relation and attname = column_name);
    undo text;
    has_changed bool;
begin
    -- Reading the value runs its domain's checks.
    if exists (select from pgchorus.column_types(relation) where typtype = 'd') then
        undo := pgchorus.suspend_checks(name);
    end if;
    has_changed := pgchorus.write_missing_value(relation, column_name, value);
    perform pgchorus.rebuild_as_replica(relation, 'reindex index ' || pgchorus.qualified_name(indexrelid))
    from unnest(array(
        select indexrelid from pg_index where has_changed and indrelid = relation
            and (number = any (indkey) or concat(indexprs, indpred) ~ format(':varattno (0|%s) ', number)))) indexrelid;
    if undo is not null then
        execute undo;
    end if;
end $$;
call pgchorus.pin_settings('pgchorus.store_missing_value');
