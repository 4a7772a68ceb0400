-- What the applier calls, as a superuser, with session_replication_role set to replica.

-- A materialized view takes no DML. While this transaction writes to one, it sees it as a table; nobody else does.
create function pgchorus.disguise(view_oid oid, as_table bool) returns void language plpgsql as $$
begin
    update pg_class
    set relkind = case when as_table then 'r' else 'm' end::"char", relhasrules = not as_table, relispopulated = true
    where oid = view_oid;
end $$;

create function pgchorus.relation_named(wanted text) returns pgchorus.relation language plpgsql stable as $$
declare
    relation constant pgchorus.relation := (select r from pgchorus.relation r where name = wanted);
begin
    if relation.relid is null then
        raise data_corrupted using message = format('table %s is missing', wanted);
    end if;
    return relation;
end $$;

-- For each table, `counts` has how many rows to delete, update and insert, and `images` has the rows themselves:
-- those deleted, the updated ones before and after, and those inserted. `versions` are recorded first, so that
-- applying them twice fails before it does anything.
create function pgchorus.apply(versions bigint[], tables text[], counts int[], images text[],
    sequences text[], frontiers text[]) returns void language plpgsql as $$
declare
    relation pgchorus.relation;
    deleted int;
    updated int;
    inserted int;
    done int := 0;
    gone text[];
    before text[];
    after text[];
    added text[];
    call text;
begin
    insert into pgchorus.version select unnest(versions);
    for place in 1 .. cardinality(tables) loop
        relation := pgchorus.relation_named(tables[place]);
        deleted := counts[3 * place - 2];
        updated := counts[3 * place - 1];
        inserted := counts[3 * place];
        if relation.materialized then
            perform pgchorus.disguise(relation.relid, true);
        end if;
        call := format('select pgchorus.apply_%s($1, $2, $3, $4) or pgchorus.mismatch(%L)', relation.relid, relation.name);
        gone := images[done + 1 : done + deleted];
        before := images[done + deleted + 1 : done + deleted + updated];
        after := images[done + deleted + updated + 1 : done + deleted + 2 * updated];
        added := images[done + deleted + 2 * updated + 1 : done + deleted + 2 * updated + inserted];
        if relation.untrusted then
            -- A check that writes must not do so again. The error leads to the forced mode, which runs no checks.
            set local backtrace_functions = pgchorus_apply;
            perform pgchorus.supervise(call, least(deleted, 1) + least(updated, 1) + least(inserted, 1),
                gone, before, after, added);
        else
            execute call using gone, before, after, added;
        end if;
        if relation.materialized then
            perform pgchorus.disguise(relation.relid, false);
        end if;
        done := done + deleted + 2 * updated + inserted;
    end loop;
    for place in 1 .. cardinality(sequences) loop
        perform pgchorus.align(to_regclass(sequences[place]), frontiers[place]::numeric);
    end loop;
end $$;

-- It may follow users' code, and so its search path.
create function pgchorus.mismatch(name text) returns bool language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    raise data_corrupted using message = format('a row of %s is missing or differs', name), table = name;
end $$;

-- A statement that does what apply does for these tables, but can be prepared. It takes the versions, sequences and
-- frontiers, and then four lists of images for each table. Null if any table needs more care than that.
create function pgchorus.shortcut(tables text[]) returns text language plpgsql stable as $$
begin
    return (
        select 'select pgchorus.apply($1, ''{}'', null, null, $2, $3)' || string_agg(
            format(', pgchorus.apply_%s($%s, $%s, $%s, $%s) or pgchorus.mismatch(%L)',
                relid, 4 * place, 4 * place + 1, 4 * place + 2, 4 * place + 3, name), '' order by place)
        from unnest(tables) with ordinality _ (wanted, place), pgchorus.relation_named(wanted)
        having not bool_or(materialized or untrusted));
end $$;

-- The COPY that inserts a table's images, if that comes to the same as its own function does. Pins the settings for it.
create function pgchorus.prepare_copy(name text) returns text language plpgsql as $$
declare
    relation constant pgchorus.relation := pgchorus.relation_named(name);
begin
    perform set_config(setting, value, true) from pgchorus.pin;
    set local backtrace_functions = pgchorus_apply;
    return (select format('copy %s from stdin (format csv)', name) from pg_attribute
            where attrelid = relation.relid and attnum > 0 and not attisdropped
            having bool_and(attgenerated = '') and not relation.materialized and not relation.untrusted);
end $$;

create function pgchorus.clear(name text) returns void language plpgsql set backtrace_functions = pgchorus_apply as $$
declare
    relation constant pgchorus.relation := pgchorus.relation_named(name);
begin
    if relation.materialized then
        perform pgchorus.disguise(relation.relid, true);
    end if;
    if relation.untrusted then
        perform pgchorus.quietly('drop view ' || pgchorus.run_as_owner(relation.relid, 'delete from %s', 1));
    else
        execute format('delete from only %s', name);
    end if;
    if relation.materialized then
        perform pgchorus.disguise(relation.relid, false);
    end if;
end $$;

-- Prepares a table for rows that it has turned down, and returns the SQL that undoes this before the commit.
-- The origin has checked those rows; a check, partition key or generated column may come out differently here, and
-- the owner, as whom the table's own code runs, may be shut out by row security or by missing privileges.
create function pgchorus.force(name text) returns text language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = (pgchorus.relation_named(name)).relid);
    domain_checks constant oid[] := array(
        select oid from pg_constraint
        where conrelid = 0 and contype = 'c' and contypid in (select oid from pgchorus.column_types(relation.oid)));
    generated constant name[] := pgchorus.user_generated(relation.oid);
    undo text;
begin
    -- Updates will be done as deletes and inserts, which a waiting READ COMMITTED statement could not follow.
    if relation.relkind = 'r' then
        execute format('lock table only %s in exclusive mode', name);
    end if;
    update pg_class set relchecks = 0, relispartition = false, relforcerowsecurity = false, relacl = null where oid = relation.oid;
    update pg_attribute set attgenerated = '' where attrelid = relation.oid and attname = any (generated);
    update pg_constraint set contype = 't' where oid = any (domain_checks);
    undo := format($undo$
        update pg_class set relchecks = %s, relispartition = %L, relforcerowsecurity = %L, relacl = %L where oid = %s;
        update pg_attribute set attgenerated = 's' where attrelid = %5$s and attname = any (%L);
        update pg_constraint set contype = 'c' where oid = any (%L);$undo$,
        relation.relchecks, relation.relispartition, relation.relforcerowsecurity, relation.relacl, relation.oid,
        generated, domain_checks);

    with closed as (
        select oid, nspacl from pg_namespace
        where nspname !~ '^pg_' and not has_schema_privilege(relation.relowner, oid, 'usage')
    ), opened as (
        update pg_namespace n set nspacl = array[makeaclitem(0, n.nspowner, 'USAGE', false)] from closed where n.oid = closed.oid
    )
    select concat(undo, string_agg(format('update pg_namespace set nspacl = %L where oid = %s;', nspacl, oid), ''))
    into undo from closed;
    return undo;
end $$;

-- The first of some old images that a table does not hold, for the report of a divergence.
create function pgchorus.first_missing(name text, images text[]) returns text language plpgsql as $$
declare
    missing text;
begin
    execute format('select unnest($1) except all select format(''%%s'', held.*) from %s held limit 1',
        pgchorus.rows_of(name::regclass))
    into missing using images;
    return missing;
end $$;

-- Runs DDL as the role that ran it on the origin. Its code may write only to the tables that are about to be `replaced`.
create function pgchorus.replay(role text, names text[], settings text[], statement text, replaced text[] default '{}')
returns void language plpgsql as $$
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
create function pgchorus.discard_temporary() returns void language plpgsql as $$
begin
    if pg_my_temp_schema() <> 0 then
        discard temp;
    end if;
end $$;

-- Each table's code needs its own search path, so tables that have any are truncated one by one. PostgreSQL looks for
-- the foreign keys that would forbid this only if a table has triggers.
create function pgchorus.replay_truncate(statement text) returns void language plpgsql as $$
declare
    tables constant oid[] := array(
        select (pgchorus.relation_named(m[1])).relid from regexp_matches(statement, 'only ((?:"[^"]*"|[^ ,"])+)', 'g') m);
    relation oid;
begin
    set local backtrace_functions = pgchorus_node;
    if not exists (select from pgchorus.relation where relid = any (tables) and untrusted) then
        execute statement;
        return;
    end if;
    foreach relation in array tables loop
        execute format('lock table only %s', pgchorus.qualified(relation));
        update pg_class set relhastriggers = false where oid = relation;
        set local backtrace_functions = pgchorus_node;
        perform pgchorus.supervise(
            format('select pgchorus.rebuild(%s, %L)', relation, 'truncate only ' || pgchorus.qualified(relation)), null);
        update pg_class set relhastriggers = true where oid = relation;
    end loop;
    perform pgchorus.discard_temporary();
end $$;

-- Takes the rows out of a table, and keeps them among the captured ones.
create function pgchorus.set_aside(name text) returns void language plpgsql as $$
begin
    perform pgchorus.reload(name::regclass);
    perform pgchorus.clear(name);
end $$;

create function pgchorus.put_back(name text) returns void language plpgsql as $$
declare
    images text[];
begin
    for images in
        with taken as (delete from pgchorus.capture where xid = pg_current_xact_id() and subject = name returning kind, new)
        select array_agg(new) from (select new, row_number() over () / 1000 from taken where kind = 'r') _ (new, chunk)
        group by chunk
    loop
        perform pgchorus.load(name, images);
    end loop;
end $$;

-- The origin has checked the rows, but a check that reads the clock or a volatile default can fail here. Then the
-- command runs on empty tables. The rows of those `replaced` come with the write set.
create function pgchorus.force_replay(role text, names text[], settings text[], statement text, kept text[], replaced text[])
returns void language plpgsql as $$
begin
    perform pgchorus.replay(role, names, settings, statement, replaced);
exception when integrity_constraint_violation or data_exception or plpgsql_error then
    perform pgchorus.clear(unnest(replaced));
    perform pgchorus.set_aside(unnest(kept));
    perform pgchorus.replay(role, names, settings, statement, replaced);
    perform pgchorus.put_back(unnest(kept));
end $$;

-- The origin could not see this node's temporary objects, so any that stand in the way of its DDL lose, as locks do.
-- Given the error that the DDL ran into, returns whether it is worth another try.
create function pgchorus.clear_obstacles(code text, problem text) returns bool language plpgsql as $$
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
        perform pgchorus.quietly(drops);
        return true;
    end if;
    -- Those of a dropped role in another database can only be reached by ending the sessions there.
    return code = '2BP01' and 0 < (
        select count(pg_terminate_backend(pid, 1000)) from pg_stat_activity
        where backend_type = 'client backend' and application_name <> 'pgchorus' and strpos(words, ' in database ' || datname || ' ') > 0);
end $$;

-- Gives the indexes and sequences that a replay has just made the names that they have on the origin.
create function pgchorus.match_names(tables regclass[], wanted text[]) returns void language plpgsql as $$
declare
    held constant text[] := pgchorus.accessories(tables::oid[]);
begin
    perform pgchorus.quietly(format('alter table %s rename to %I', stray, (parse_ident(missing))[2]))
    from unnest(array(select name from unnest(held) name where name <> all (wanted)),
                array(select name from unnest(wanted) name where name <> all (held))) _ (stray, missing)
    where stray is not null and missing is not null;
end $$;

create function pgchorus.set_missing_value(name text, column_name text, value text) returns void language plpgsql as $$
declare
    undo text;
begin
    -- Reading the value runs its domain's checks.
    if exists (select from pgchorus.column_types(name::regclass) where typtype = 'd') then
        undo := pgchorus.force(name);
    end if;
    update pg_attribute set atthasmissing = value is not null, attmissingval = array_in(textout(value), atttypid, atttypmod)
    where attrelid = name::regclass and attname = column_name;
    if undo is not null then
        execute undo;
    end if;
end $$;
