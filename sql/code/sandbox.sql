-- Runs users' code in the node's own sessions: under their role, and so that it leaves nothing for a superuser to run
-- into.

-- Rises by two with each call, and by one with each command in between that writes anything, anywhere.
create or replace function pgchorus.command_id() returns bigint
language plpgsql set enable_seqscan = off set jit = off as $$
declare
    address tid;
    id bigint;
begin
    insert into pgchorus.command_probe default values returning ctid, cmin::text::bigint into address, id;
    delete from pgchorus.command_probe where ctid = address;
    return id;
end $$;

-- Removes what users' code can leave in one of the node's sessions without writing. A held cursor would run at the
-- commit, and a prepared statement could have taken the name of one of the node's.
create or replace function pgchorus.clean_session() returns void language plpgsql as $$
declare
    statement text;
begin
    foreach statement in array array(
        select format('close %I', name) from pg_cursors where is_holdable
        union all select format('deallocate %I', name) from pg_prepared_statements where from_sql)
    loop
        execute statement;
    end loop;
    unlisten *;
    perform pgchorus.local_pg_advisory_unlock_all();
end $$;

-- Those to large objects that code can make, and DDL itself does not. DROP OWNED notes what it has unlinked.
create or replace function pgchorus.sandboxed_changes(is_ddl bool) returns bigint language plpgsql as $$
begin
    return case when not is_ddl then pgchorus.large_object_changes()
        else pgchorus.large_object_writes() + pg_stat_get_xact_tuples_deleted('pg_largeobject_metadata'::regclass)
            - pg_stat_get_xact_tuples_inserted('pgchorus.large_object_tally'::regclass) end;
end $$;

-- Runs a statement, with up to four lists as its parameters, in which users' code may run under another role. Fails if
-- more than `commands` commands wrote. Afterwards the session's settings are as they began.
--
-- For DDL, `commands` is null. That gets no subtransaction, in which a new label of a new enum could not be used. So if
-- it fails, the caller has to clean the session, or end it.
create or replace function pgchorus.run_sandboxed(statement text, commands int,
    first text[] default null, second text[] default null, third text[] default null, fourth text[] default null)
returns void language plpgsql as $$
declare
    is_ours constant bool := pgchorus.mode() = 'apply';
    -- These are written without a command of their own.
    large_objects constant bigint := pgchorus.sandboxed_changes(commands is null);
    started constant bigint := pgchorus.command_id();
begin
    if commands is null then
        execute statement using first, second, third, fourth;
        -- No name may be looked up before this.
        reset all;
        set search_path = pg_catalog, pg_temp;
    else
        begin
            execute statement using first, second, third, fourth;
            reset all;
            set search_path = pg_catalog, pg_temp;
        exception when others or query_canceled or assert_failure then
            perform pgchorus.clean_session() where is_ours;
            raise;
        end;
    end if;
    perform pgchorus.clean_session() where is_ours;
    if pgchorus.command_id() - started - 2 > commands or pgchorus.sandboxed_changes(commands is null) <> large_objects then
        raise triggered_data_change_violation using message = 'the code of a table has written to the database';
    end if;
end $$;

-- Runs a statement in the sandbox as a role, with some settings. A security definer function is the one way to do so
-- that the role's own code cannot leave with RESET ROLE.
create or replace function pgchorus.run_as(role name, names text[], settings text[], statement text, commands int)
returns void language plpgsql as $$
declare
    wrapper constant text := 'pgchorus.definer_wrapper_' || pg_backend_pid()::text;
begin
    perform pgchorus.execute_internal(format($ddl$
        create function %1$s(names text[], settings text[], statement text) returns void
        language plpgsql security definer set check_function_bodies = off set row_security = on
        as 'begin perform pg_catalog.set_config(n, s, true) from rows from (pg_catalog.unnest($1), pg_catalog.unnest($2)) _ (n, s);
            execute $3; end'$ddl$, wrapper));
    perform pgchorus.restrict_function(wrapper::regproc, quote_ident(role)::regrole);
    perform pgchorus.run_sandboxed(format('select %s($1, $2, $3[1])', wrapper), commands, names, settings, array[statement]);
    perform pgchorus.execute_internal('drop function ' || wrapper);
end $$;

-- Planning any query on a table runs the constant calls in its expressions, so the owner has to. It reaches the rows
-- through a superuser's view, for which %s stands, and so whatever the privileges and policies. Returns that view.
create or replace function pgchorus.run_as_owner(relation_oid oid, statement text, commands int) returns text
language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
    view_name constant text := 'pgchorus.rows_' || pg_backend_pid()::text;
begin
    -- Computing a virtual column can fail, and its value is of no use here.
    perform pgchorus.execute_internal(format('create view %s as select %s from only %s', view_name, (
        select string_agg(concat(case attgenerated when 'v' then format('null::%s as ', format_type(atttypid, atttypmod)) end,
            quote_ident(attname)), ', ' order by attnum)
        from pg_attribute where attrelid = relation_oid and attnum > 0 and not attisdropped),
        pgchorus.qualified_name(relation_oid)));
    perform pgchorus.execute_internal(concat(
        (select pgchorus.revoke_statement(view_name, array_remove(pgchorus.grantees(relacl), relowner))
         from pg_class where oid = view_name::regclass and relacl is not null),
        format('grant select, delete on %s to %s', view_name, relation.relowner::regrole)));
    perform pgchorus.run_as(pg_get_userbyid(relation.relowner), '{search_path}',
        array[pgchorus.user_code_path(relation, pgchorus.expression_trees(relation_oid))],
        format(statement, view_name), commands);
    return view_name;
end $$;

-- The rows of a table that has users' code, none of which runs in the node's own sessions. All else is rolled back,
-- settings included.
create or replace function pgchorus.read_as_owner(relation oid, row_type anyelement) returns setof anyelement
language plpgsql as $$
declare
    is_read bool := false;
begin
    perform pgchorus.stub_routines(pgchorus.routines_of(relation)) where pgchorus.mode() = 'apply';
    perform pgchorus.run_as_owner(relation, 'declare "pgchorus rows" no scroll cursor for table %s', 0);
    return query execute 'fetch all from "pgchorus rows"';
    is_read := true;
    raise sqlstate 'CH003';
exception when sqlstate 'CH003' then
    if not is_read then
        raise;
    end if;
end $$;

-- What a superuser puts after FROM to read a relation.
create or replace function pgchorus.rows_of(relation oid) returns text language plpgsql stable as $$
begin
    return case when (select untrusted from pgchorus.relation r where relid = relation)
        then format('pgchorus.read_as_owner(%s, null::%s)', relation, pgchorus.qualified_name(relation))
        else 'only ' || pgchorus.qualified_name(relation) end;
end $$;

-- The statement must name everything in full. Nothing else is looked up before the path is restored.
create or replace function pgchorus.run_with_path(path text, statement text) returns void language plpgsql
set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
    perform set_config('search_path', path, true);
    execute statement;
end $$;

-- Runs a statement in which PostgreSQL rebuilds a relation's indexes, and so runs users' code as their owner. That code
-- is treated as if it ran inside DDL, and may write no rows.
create or replace function pgchorus.rebuild_indexes(relation oid, statement text) returns void language plpgsql as $$
declare
    trees constant text := pgchorus.expression_trees(relation);
    started constant bigint := pgchorus.command_id();
begin
    perform pgchorus.add_record('b', 'rebuild');
    perform pgchorus.run_with_path(
        case when pgchorus.runs_user_code(trees) then pgchorus.user_code_path(c, trees) else 'pg_catalog, pg_temp' end, statement)
    from pg_class c where oid = relation;
    delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'b' and subject = 'rebuild';
    if pgchorus.written_since(started) <> '{}' then
        raise insufficient_privilege using message = 'the function of an index may not write while that is built';
    end if;
end $$;

-- The same in the applier's session, which that code must leave as it found it.
create or replace function pgchorus.rebuild_as_replica(relation oid, statement text) returns void language plpgsql as $$
begin
    set local backtrace_functions = pgchorus_node;
    perform pgchorus.run_sandboxed(format('select pgchorus.rebuild_indexes(%s, %L)', relation, statement), null);
    perform pgchorus.discard_temporary();
end $$;
