-- CONCURRENTLY. src/session/staged.rs has the stages.
--
-- An index is first *declared*: one short transaction puts it into the catalog of every node, empty and invalid. Each node
-- then builds it with REINDEX CONCURRENTLY, and a second short transaction *finishes* it. Until then a node may give up its
-- build, and does so sooner than refuse a certified row.

create or replace view pgchorus.unfinished_index as
select indexrelid, indrelid, indisready, indisvalid, pgchorus.qualified_name(indexrelid) as name
from pg_depend join pg_index on indexrelid = objid
where (classid, refclassid, deptype) = ('pg_class'::regclass, 'pg_extension'::regclass, 'x')
    and refobjid = (select oid from pg_extension where extname = 'plpgsql');

-- What a failed REINDEX CONCURRENTLY has left on this node.
create or replace view pgchorus.leftover_index as
select indrelid, pgchorus.qualified_name(indexrelid) as name
from pg_index join pg_class c on c.oid = indexrelid
where not indisvalid and relname ~ '_cc(new|old)[0-9]*$' and indexrelid not in (select indexrelid from pgchorus.unfinished_index);

create or replace function pgchorus.leave_unbuilt(index regclass) returns void language plpgsql as $$
begin
    perform pgchorus.set_index_state(index, is_kept_up => false, is_valid => false, is_live => true);
    perform pgchorus.mark_unfinished(index, true);
end $$;

-- Comes at the start of a CREATE INDEX that is only to declare its index. The table then seems empty until the end.
create or replace function pgchorus.hide_rows(table_name text, role name) returns void language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = to_regclass(table_name));
    stand_in constant text := 'pgchorus.no_rows_' || pg_backend_pid()::text;
begin
    if (relation.relkind = 'r' and pgchorus.is_replicated(relation) and pg_has_role(role, relation.relowner, 'usage')) is not true then
        return;
    elsif pgchorus.cluster_format() < 2 then
        raise warning 'CONCURRENTLY is ignored until every node has been upgraded';
        return;
    end if;
    execute format('lock table only %s in share mode', table_name);
    perform pgchorus.execute_internal(format('create table %s () using %I', stand_in, (select amname from pg_am where oid = relation.relam)));
    perform pgchorus.add_record('h', relation.oid::text, stand_in, pgchorus.borrow_file(relation.oid, stand_in::regclass));
end $$;

create or replace function pgchorus.reveal_rows() returns void language plpgsql as $$
declare
    hidden record;
begin
    delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'h'
    returning subject::oid as relation, old as stand_in, new as undo into hidden;
    if not found then
        return;
    elsif pg_relation_size(hidden.stand_in) > 0 or pg_relation_filenode(hidden.stand_in) <> pg_relation_filenode(hidden.relation) then
        perform pgchorus.refuse('a write to a table by the definition of its own index', 'Leave out CONCURRENTLY.');
    end if;
    execute hidden.undo;
    perform pgchorus.execute_internal('drop table ' || hidden.stand_in);
    perform pgchorus.leave_unbuilt(objid), set_config('pgchorus.declared_index', objid::text, false)
    from pg_event_trigger_ddl_commands() join pg_index on indexrelid = objid where indrelid = hidden.relation;
end $$;

-- What the proxy needs to know of the tables that a statement names. Its `indexes` are those that this session has just
-- declared, or has rebuilt on this node alone.
create or replace function pgchorus.describe_tables(tables jsonb, role name) returns bytea language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    declared constant text := current_setting('pgchorus.declared_index', true);
begin
    perform set_config('pgchorus.declared_index', '', false);
    return convert_to(jsonb_build_object('tables', tables,
        'indexes', array(
            select i.name from pgchorus.unfinished_index i join pg_class c on c.oid = indrelid
            where tables ? pgchorus.qualified_name(indrelid) and pg_has_role(role, relowner, 'usage')
                and (indisvalid or indexrelid::text = declared)
                and not current_setting('transaction_read_only')::bool),
        'settings', (select jsonb_object_agg(name, current_setting(name)) from unnest(
            '{lock_timeout, statement_timeout, maintenance_work_mem, max_parallel_maintenance_workers}'::text[]) name))::text, 'UTF8');
end $$;
grant execute on function pgchorus.describe_tables to public;

create or replace function pgchorus.describe_targets(names text[]) returns bytea language sql
return pgchorus.describe_tables(convert_from(pgchorus.tables_named(names), 'UTF8')::jsonb, current_user);
grant execute on function pgchorus.describe_targets to public;

-- Waits for the transactions that hold a lock on some tables now, without standing in anybody's way. A few rounds catch a
-- quiet moment. One that waits for an advisory lock may be waiting for the caller's client.
create or replace function pgchorus.await_lockers(tables text[], with_readers bool) returns void language plpgsql as $$
declare
    relations constant oid[] := array(select to_regclass(unnest(tables)));
    database_oid constant oid := (select oid from pg_database where datname = current_database());
    patience constant interval := nullif(current_setting('lock_timeout'), '0');
    began_at timestamptz;
    awaited text[];
begin
    for round in 1 .. 3 loop
        began_at := clock_timestamp();
        awaited := null;
        loop
            with held as materialized (table pg_locks)
            select array_agg(virtualtransaction) into awaited from held
            where database = database_oid and relation = any (relations) and granted
                and mode not in ('SIReadLock', 'ShareUpdateExclusiveLock')
                and (with_readers or mode not in ('AccessShareLock', 'RowShareLock'))
                and (awaited is null or virtualtransaction = any (awaited))
                and not exists (select from held w where w.pid = held.pid and w.locktype = 'advisory' and not w.granted);
            exit when awaited is null;
            if clock_timestamp() > began_at + patience then
                raise lock_not_available using message = 'canceling statement due to lock timeout';
            end if;
            perform pg_sleep(0.01);
        end loop;
        exit when clock_timestamp() < began_at + interval '100 ms';
    end loop;
end $$;

-- Readies a session of the node's for building an index, and returns the statement, or null if it needs no build.
create or replace function pgchorus.prepare_build(index_name text) returns text language plpgsql as $$
declare
    relation constant pg_class := (
        select c from pgchorus.unfinished_index join pg_class c on c.oid = indrelid where name = index_name and not indisready);
    trees constant text := pgchorus.expression_trees(relation.oid);
begin
    perform set_config(setting, value, false) from pgchorus.pinned_setting;
    perform set_config('row_security', 'on', false), set_config('default_transaction_read_only', 'on', false);
    perform set_config('search_path', pgchorus.user_code_path(relation, trees), false) where pgchorus.runs_user_code(trees);
    return case when relation.oid is not null then 'reindex index concurrently ' || index_name end;
end $$;

-- Makes an index valid. A node that has no build of it, as after an absence, builds it now and holds up writers meanwhile.
create or replace function pgchorus.finish_index(index_name text) returns void language plpgsql as $$
declare
    index pg_index := (select i from pg_index i where indexrelid = index_name::regclass);
begin
    -- A row that is on its way from such a node may not fit the index.
    execute format('lock table only %s in %s mode', index.indrelid::regclass,
        case when pgchorus.shapes_capture(index) then 'share' else 'share update exclusive' end);
    index := (select i from pg_index i where indexrelid = index_name::regclass);
    perform pgchorus.rebuild_indexes(index.indrelid, 'reindex index ' || index_name) where not index.indisready;
    perform pgchorus.set_index_state(index.indexrelid, is_kept_up => true, is_valid => true);
    perform pgchorus.mark_unfinished(index.indexrelid, false);
    perform pgchorus.refresh(index.indrelid) where pgchorus.shapes_capture(index);
end $$;
call pgchorus.pin_settings('pgchorus.finish_index');

-- The same in a client's session, from where it travels as DDL. The names are a JSON array, in UTF-8.
create or replace function pgchorus.finish_indexes(secret bytea, names bytea) returns void language plpgsql security definer as $$
declare
    name text;
begin
    perform pgchorus.authenticate(secret), pgchorus.check_catalog_writes();
    for name in select jsonb_array_elements_text(convert_from(names, 'UTF8')::jsonb) loop
        perform pgchorus.finish_index(name);
        perform pgchorus.add_record('d', 'ALTER INDEX', jsonb_build_object('role', current_user, 'settings', '{}'::jsonb,
            'since', pgchorus.visible_version(), 'nested', false, 'defines', (parse_ident(name))[2:],
            'instead', format('select pgchorus.finish_index(%L)', name))::text, '');
    end loop;
    perform pgchorus.record_reach(is_confined => false), pgchorus.note_locked_catalogs();
end $$;
call pgchorus.pin_settings('pgchorus.finish_indexes');
grant execute on function pgchorus.finish_indexes to public;

-- A REINDEX that the proxy has not seen makes an index valid on this node alone.
create or replace function pgchorus.check_unfinished_indexes() returns void language plpgsql as $$
begin
    perform pgchorus.refuse('a REINDEX of an invalid index inside a routine', 'Run it as a statement of its own.')
    from pgchorus.unfinished_index join pg_index i using (indexrelid) where i.indisvalid and pgchorus.is_own_write(i.xmin);
end $$;

-- The applier calls this when one of some tables has turned down a row. Returns whether it has found anything to give up.
create or replace function pgchorus.abandon_builds(tables text[]) returns bool language plpgsql as $$
declare
    relations constant oid[] := array(
        select relid from pgchorus.relation where name = any (tables) and not materialized and relid in (
            select indrelid from pgchorus.unfinished_index where indisready union select indrelid from pgchorus.leftover_index));
begin
    perform pgchorus.execute_internal('lock table only ' || pgchorus.qualified_name(unnest(relations)));
    perform pgchorus.execute_internal('drop index ' || name) from pgchorus.leftover_index where indrelid = any (relations);
    perform pgchorus.leave_unbuilt(indexrelid) from pgchorus.unfinished_index where indrelid = any (relations);
    return relations <> '{}';
end $$;

-- Comes just before the statement, with its caller's rights. `names` are those of its tables.
--
-- A partition that is detached concurrently keeps its bounds as a check. That is added without a scan, and validated by
-- the next transaction.
create or replace function pgchorus.prepare_concurrently(action text, names text[]) returns void language plpgsql as $$
declare
    relations constant pg_catalog.regclass[] := array(select pg_catalog.to_regclass(pg_catalog.unnest(names)));
    bounds pg_catalog.text;
begin
    if action = 'CREATE INDEX' then
        perform pg_catalog.set_config('pgchorus.unbuilt_index_on', pgchorus.qualified_name(relations[1]), true);
    elsif action = 'ALTER TABLE' and relations[1] is not null then
        execute pg_catalog.format('lock table only %s', relations[1]);
        -- Under other settings, a constant may not read back as it was.
        perform pg_catalog.set_config('DateStyle', 'ISO', true), pg_catalog.set_config('extra_float_digits', '3', true);
        bounds := pg_catalog.pg_get_partition_constraintdef(relations[2]);
        -- A hash names its parent by OID.
        if bounds ~ 'satisfies_hash_partition' is not false or exists (
            select from pg_catalog.pg_constraint where conrelid = relations[2] and pg_catalog.pg_get_expr(conbin, conrelid) = bounds)
        then
            null;
        elsif (select pg_catalog.pg_has_role(relowner, 'usage') from pg_catalog.pg_class where oid = relations[2]) then
            execute pg_catalog.format('alter table %s add check (%s) not valid', relations[2], bounds);
            perform pg_catalog.set_config('pgchorus.validation', (
                select pg_catalog.format('alter table %s validate constraint %I', relations[2], conname)
                from pg_catalog.pg_constraint where conrelid = relations[2] order by pg_catalog.age(xmin), oid desc limit 1), false);
        else
            raise warning 'table % does not keep its bounds as a check, since only its owner can add one', relations[2];
        end if;
    end if;
end $$;
grant execute on function pgchorus.prepare_concurrently, pgchorus.qualified_name to public;

create or replace function pgchorus.validate_bounds() returns void language plpgsql as $$
begin
    execute coalesce(pg_catalog.current_setting('pgchorus.validation', true), '');
    perform pg_catalog.set_config('pgchorus.validation', '', false);
end $$;
grant execute on function pgchorus.validate_bounds to public;
