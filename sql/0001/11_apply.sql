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
    complete bool;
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
        execute 'select pgchorus.apply_' || relation.relid || '($1, $2, $3, $4)' into complete using
            images[done + 1 : done + deleted],
            images[done + deleted + 1 : done + deleted + updated],
            images[done + deleted + updated + 1 : done + deleted + 2 * updated],
            images[done + deleted + 2 * updated + 1 : done + deleted + 2 * updated + inserted];
        if not complete then
            raise data_corrupted using
                message = format('a row of %s is missing or differs', relation.name), table = relation.name;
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

create function pgchorus.clear(name text) returns void language plpgsql as $$
declare
    relation constant pgchorus.relation := pgchorus.relation_named(name);
begin
    if relation.materialized then
        perform pgchorus.disguise(relation.relid, true);
    end if;
    execute format('delete from only %s', name);
    if relation.materialized then
        perform pgchorus.disguise(relation.relid, false);
    end if;
end $$;

-- Prepares a table for rows that it has turned down, and returns the SQL that undoes this before the commit.
-- The origin has checked those rows; a check that reads the clock or other tables may disagree here, and the owner,
-- as whom the table's own code runs, may be shut out by row security or by missing privileges.
create function pgchorus.force(name text) returns text language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = (pgchorus.relation_named(name)).relid);
    domain_checks constant oid[] := array(
        select oid from pg_constraint
        where conrelid = 0 and contype = 'c' and contypid in (select oid from pgchorus.column_types(relation.oid)));
    undo text;
begin
    -- Updates will be done as deletes and inserts, which a waiting READ COMMITTED statement could not follow.
    if relation.relkind = 'r' then
        execute format('lock table only %s in exclusive mode', name);
    end if;
    update pg_class set relchecks = 0, relforcerowsecurity = false, relacl = null where oid = relation.oid;
    update pg_constraint set contype = 't' where oid = any (domain_checks);
    undo := format($undo$
        update pg_class set relchecks = %s, relforcerowsecurity = %L, relacl = %L where oid = %s;
        update pg_constraint set contype = 'c' where oid = any (%L);$undo$,
        relation.relchecks, relation.relforcerowsecurity, relation.relacl, relation.oid, domain_checks);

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
    execute format('select unnest($1) except all select format(''%%s'', held.*) from only %s held limit 1', name)
    into missing using images;
    return missing;
end $$;

-- Runs DDL as the role that ran it on the origin. A security definer function is the one way to do so that the
-- role's own code, which the DDL may call, cannot leave with RESET ROLE.
create function pgchorus.replay(role text, names text[], settings text[], statement text) returns void
language plpgsql as $$
begin
    perform pgchorus.quietly(format($ddl$
        create function pgchorus.replay_as(names text[], settings text[], statement text) returns void
        language plpgsql security definer set check_function_bodies = off set row_security = on
        as 'begin perform pg_catalog.set_config(n, s, true) from rows from (pg_catalog.unnest($1), pg_catalog.unnest($2)) _ (n, s);
            execute $3; end';
        alter function pgchorus.replay_as owner to %I;
        -- Or the function itself would be among what DROP OWNED and REASSIGN OWNED find.
        delete from pg_shdepend where classid = 'pg_proc'::regclass and objid = 'pgchorus.replay_as'::regproc
            and dbid = (select oid from pg_database where datname = current_database())$ddl$, role));
    execute 'select pgchorus.replay_as($1, $2, $3)' using names, settings, statement;
    reset all;
    perform pgchorus.quietly('drop function pgchorus.replay_as');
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
