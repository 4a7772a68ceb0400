-- The code of users that a table can run: in checks, domains, indexes, statistics and generated columns. It runs as the
-- table's owner, and leaves nothing behind for a superuser to run into.

-- The expression trees that PostgreSQL evaluates when a row is stored in a table, or in part when it plans a query.
create function pgchorus.expression_trees(relation oid) returns text language plpgsql stable as $$
declare
    types constant oid[] := array(select oid from pgchorus.column_types(relation));
begin
    return (select string_agg(tree, ' ') from (
        select conbin::text from pg_constraint where conrelid = relation
        union all select conbin::text from pg_constraint where contypid = any (types)
        union all select nullif(concat(indexprs, indpred), '') from pg_index where indrelid = relation
        union all select stxexprs::text from pg_statistic_ext where stxrelid = relation
        union all select adbin::text from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
            where adrelid = relation and attgenerated <> ''
        union all select partexprs::text from pg_partitioned_table
            where partrelid in (select relid from pg_partition_ancestors(relation))
        union all select ':funcid ' || rngsubdiff::oid from pg_range where rngsubdiff <> 0 and rngtypid = any (types)
    ) _ (tree));
end $$;

create function pgchorus.functions_in(trees text) returns oid[] language sql immutable
return array(select m[1]::oid from regexp_matches(trees, E':(?:op)?funcid (\\d+)', 'g') m);

-- Whether those trees can run anything but immutable built-in code. If so, they run as the table's owner.
create function pgchorus.runs_user_code(trees text) returns bool language plpgsql stable as $$
begin
    if trees is null then
        return false;
    end if;
    return trees ~ '[{](COERCETODOMAIN|COERCEVIAIO|JSON[A-Z]*) ' or exists (
        -- The planner may swap an operator for its negator or commutator.
        select from regexp_matches(trees, E':opno (\\d+)', 'g') m join pg_operator o on o.oid = m[1]::oid
        where pgchorus.is_ordinary(pg_get_userbyid(oprowner))
    ) or exists (
        select from pg_proc p join pg_language l on l.oid = p.prolang
        where p.oid = any (pgchorus.functions_in(trees))
            and not (p.provolatile = 'i' and (p.oid < 16384 or l.lanname in ('c', 'internal'))));
end $$;

-- Whether a table's claims would have to name a type, function or field of a user's. A transaction that cannot see the
-- table yet can make such a name mean something else, so a superuser must never look it up.
create function pgchorus.claims_name_objects(relation oid) returns bool language plpgsql stable as $$
begin
    return exists (
        select from pg_index, concat(indexprs, indpred) trees
        where indrelid = relation and (indisunique or indisexclusion) and (trees ~ '[{]FIELDSELECT ' or exists (
            select from regexp_matches(trees, E':(?!vartype)(?:\\w*type|\\w*typeid|funcid|opno) (\\d+)', 'g') m
            where m[1]::oid >= 16384)))
    or exists (
        select from (
            select (select atttypid from pg_attribute where attrelid = conrelid and attnum = k.child),
                   (select atttypid from pg_attribute where attrelid = confrelid and attnum = k.parent)
            from pg_constraint, unnest(conkey, confkey) k (child, parent) where conrelid = relation and contype = 'f' offset 0
        ) _ (own_type, parent_type)
        where own_type <> parent_type and pgchorus.base_type(parent_type) >= 16384)
    or pgchorus.reading_statements(relation) is not null;
end $$;

-- Functions often call each other by bare names, which the client's search_path would have resolved.
create function pgchorus.user_code_path(relation pg_class, trees text) returns text language plpgsql stable as $$
begin
    return concat_ws(', ', 'pg_catalog', relation.relnamespace::regnamespace,
        (select string_agg(distinct pronamespace::regnamespace::text, ', ') from pg_proc
         where oid = any (pgchorus.functions_in(trees)) and oid >= 16384),
        'public', 'pg_temp');
end $$;

-- A condition that never holds, but has users' code compute the index entries of the row `new`. Null if there is no such code.
create function pgchorus.index_rehearsal(relation oid) returns text language plpgsql stable as $$
begin
    return (select string_agg(condition, ' or ' order by condition) from (
        select pgchorus.over_new_row(relation,
            format('pg_catalog.num_nulls(%s) < 0', coalesce(pg_get_expr(indexprs, relation), '0')), pg_get_expr(indpred, relation))
        from pg_index where indrelid = relation and pgchorus.runs_user_code(concat(indexprs, indpred))) _ (condition));
end $$;

-- The applier must compute index entries, and generated columns unless it is forced. These statements compute them
-- as it will, so that a function which depends on the session fails on the origin, where that does no harm.
create function pgchorus.rehearsal(relation oid) returns text language plpgsql stable as $$
declare
    conditions constant text := (select string_agg(condition, ' or ' order by condition) from (
        select pgchorus.index_rehearsal(relation)
        union all
        select pgchorus.over_new_row(relation, format('not pg_catalog.record_image_eq(row(%I), row((%s)::%s))',
            attname, pg_get_expr(adbin, relation), format_type(atttypid, atttypmod)), null)
        from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
        where adrelid = relation and attname = any (pgchorus.user_generated(relation))
    ) _ (condition));
begin
    if conditions is null then
        return '';
    end if;
    return format($body$
    begin
        if operation <> 'DELETE' and (%s) then
            raise 'A generated column comes out differently.';
        end if;
    exception when others then
        raise feature_not_supported using
            message = 'a row whose index entries or generated columns depend on the session cannot be replicated',
            detail = sqlerrm,
            hint = 'Make the function truly immutable, with SET clauses, and let the table''s owner call it.';
    end;
$body$, conditions);
end $$;

-- Rises by two with each call, and by one with each command in between that writes anything, anywhere.
create function pgchorus.command_id() returns bigint language plpgsql set enable_seqscan = off set jit = off as $$
declare
    address tid;
    id bigint;
begin
    insert into pgchorus.tick default values returning ctid, cmin::text::bigint into address, id;
    delete from pgchorus.tick where ctid = address;
    return id;
end $$;

-- Removes what users' code can leave in one of the node's sessions without writing. A held cursor would run at the
-- commit, and a prepared statement could have taken the name of one of the node's.
create function pgchorus.clean_session() returns void language plpgsql as $$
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
    perform pg_advisory_unlock_all();
end $$;

-- Runs a statement, with up to four lists as its parameters, in which users' code may run under another role. Fails if
-- more than `commands` commands wrote, unless that is null. Afterwards the session's settings are those of its login.
create function pgchorus.supervise(statement text, commands int,
    first text[] default null, second text[] default null, third text[] default null, fourth text[] default null)
returns void language plpgsql as $$
declare
    is_ours constant bool := pgchorus.mode() = 'apply';
    -- These are written without a command of their own.
    large_objects constant bigint := pgchorus.large_object_changes();
    started constant bigint := pgchorus.command_id();
begin
    begin
        execute statement using first, second, third, fourth;
        -- No name may be looked up before this.
        reset all;
        set local search_path = pg_catalog, pg_temp;
    exception when others or query_canceled or assert_failure then
        perform pgchorus.clean_session() where is_ours;
        raise;
    end;
    perform pgchorus.clean_session() where is_ours;
    if pgchorus.command_id() - started - 2 > commands or pgchorus.large_object_changes() <> large_objects then
        raise triggered_data_change_violation using message = 'the code of a table has written to the database';
    end if;
end $$;

-- Supervises a statement that runs as a role, with some settings. A security definer function is the one way to do so
-- that the role's own code cannot leave with RESET ROLE.
create function pgchorus.run_as(role name, names text[], settings text[], statement text, commands int) returns void
language plpgsql as $$
declare
    deputy constant text := 'pgchorus.deputy_' || pg_backend_pid();
begin
    perform pgchorus.quietly(format($ddl$
        create function %1$s(names text[], settings text[], statement text) returns void
        language plpgsql security definer set check_function_bodies = off set row_security = on
        as 'begin perform pg_catalog.set_config(n, s, true) from rows from (pg_catalog.unnest($1), pg_catalog.unnest($2)) _ (n, s);
            execute $3; end';
        alter function %1$s owner to %2$I;
        update pg_proc set proacl = array[makeaclitem(10, 10, 'EXECUTE', false)] where oid = %1$L::regproc;
        -- Or the function itself would be among what DROP OWNED and REASSIGN OWNED find.
        delete from pg_shdepend where classid = 'pg_proc'::regclass and objid = %1$L::regproc
            and dbid = (select oid from pg_database where datname = current_database())$ddl$, deputy, role));
    perform pgchorus.supervise(format('select %s($1, $2, $3[1])', deputy), commands, names, settings, array[statement]);
    perform pgchorus.quietly('drop function ' || deputy);
end $$;

-- Planning any query on a table runs the constant calls in its expressions, so the owner has to. It reaches the rows
-- through a superuser's view, for which %s stands, and so whatever the privileges and policies. Returns that view.
create function pgchorus.run_as_owner(relation_oid oid, statement text, commands int) returns text language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
    view_name constant text := 'pgchorus.rows_' || pg_backend_pid();
begin
    perform pgchorus.quietly(format($ddl$
        create view %1$s as table only %2$s;
        update pg_class
        set relacl = array[makeaclitem(%3$s, relowner, 'SELECT', false), makeaclitem(%3$s, relowner, 'DELETE', false)]
        where oid = %1$L::regclass$ddl$, view_name, pgchorus.qualified(relation_oid), relation.relowner));
    perform pgchorus.run_as(pg_get_userbyid(relation.relowner), '{search_path}',
        array[pgchorus.user_code_path(relation, pgchorus.expression_trees(relation_oid))],
        format(statement, view_name), commands);
    return view_name;
end $$;

-- The rows of a table that has users' code. All else is rolled back, settings included.
create function pgchorus.read_as_owner(relation oid, row_type anyelement) returns setof anyelement language plpgsql as $$
declare
    is_read bool := false;
begin
    perform pgchorus.run_as_owner(relation, 'declare "pgchorus rows" no scroll cursor for table %s', 0);
    return query execute 'fetch all from "pgchorus rows"';
    is_read := true;
    raise sqlstate 'CH003';
exception when sqlstate 'CH003' then
    if not is_read then
        raise;
    end if;
end $$;

-- Rehearses the rows that a relation already holds, and the planning of a query on it, as a replica or a full copy
-- would meet them. Those may use every schema, whereas a dump that is being restored grants that only at its end.
create function pgchorus.rehearse(relation oid) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    is_rehearsed bool := false;
begin
    if not (select relkind in ('r', 'm') and relispopulated from pg_class where oid = relation)
        or not pgchorus.runs_user_code(pgchorus.expression_trees(relation))
    then
        return;
    end if;
    begin
        perform set_config(setting, value, true) from pgchorus.pin;
        perform pgchorus.run_as_owner(relation,
            'select from %s new where ' || replace(coalesce(pgchorus.index_rehearsal(relation), 'false'), '%', '%%'), 0);
        is_rehearsed := true;
        raise sqlstate 'CH003';
    exception when insufficient_privilege then
        null;
    when transaction_rollback or lock_not_available then
        raise;
    when others or assert_failure then
        if not is_rehearsed then
            raise feature_not_supported using
                message = format('code in the indexes or statistics of %s that depends on the session cannot be replicated',
                    pgchorus.qualified(relation)),
                detail = sqlerrm, hint = 'Make the function truly immutable, with SET clauses.';
        end if;
    end;
end $$;

-- What a superuser puts after FROM to read a relation.
create function pgchorus.rows_of(relation oid) returns text language plpgsql stable as $$
begin
    return case when (select untrusted from pgchorus.relation r where relid = relation)
        then format('pgchorus.read_as_owner(%s, null::%s)', relation, pgchorus.qualified(relation))
        else 'only ' || pgchorus.qualified(relation) end;
end $$;

-- The statement must name everything in full. Nothing else is looked up before the path is restored.
create function pgchorus.run_with_path(path text, statement text) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform set_config('search_path', path, true);
    execute statement;
end $$;

-- Runs a statement in which PostgreSQL rebuilds a relation's indexes, and so runs users' code as their owner. That code
-- is treated as if it ran inside DDL, and may write no rows.
create function pgchorus.rebuild(relation oid, statement text) returns void language plpgsql as $$
declare
    trees constant text := pgchorus.expression_trees(relation);
    started constant bigint := pgchorus.command_id();
begin
    perform pgchorus.note('b', 'rebuild');
    perform pgchorus.run_with_path(
        case when pgchorus.runs_user_code(trees) then pgchorus.user_code_path(c, trees) else 'pg_catalog, pg_temp' end, statement)
    from pg_class c where oid = relation;
    delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'b' and subject = 'rebuild';
    if pgchorus.written_since(started) <> '{}' then
        raise insufficient_privilege using message = 'the function of an index may not write while that is built';
    end if;
end $$;
