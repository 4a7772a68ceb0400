-- Transactions that commit on one site first, and may have to be undone.

create or replace function pgchorus.record_aborted(transactions json) returns void language plpgsql as $$
begin
    insert into pgchorus.dead select id, node, role, to_timestamp(epoch_seconds), reason
    from json_to_recordset(transactions) _ (id text, node text, role text, epoch_seconds float8, reason text)
    on conflict do nothing;
end $$;

-- The session's own role, even inside a security definer function. Users' code in the node's sessions acts for nobody.
create or replace function pgchorus.acting_role() returns name language sql stable
return case when pgchorus.mode() = '' then coalesce(nullif(current_setting('role'), 'none')::name, session_user) end;

create or replace function pgchorus.acts_for(role text) returns bool language sql stable security definer
set search_path = pg_catalog, pg_temp
return exists (select from pg_roles where rolname = pgchorus.acting_role() and rolsuper
    or rolname = role and pg_has_role(pgchorus.acting_role(), oid, 'usage'));
grant execute on function pgchorus.acts_for to public;

-- Follows the extraction. For each table that the transaction has touched, it tells how that was searched, and its
-- counters. The statistics can include those of a transaction that has just failed, which only makes this one seem to
-- have read more.
create or replace function pgchorus.describe_dependencies() returns bytea language plpgsql as $$
begin
    perform pg_stat_force_next_flush();
    return convert_to(jsonb_build_object(
        'commit', coalesce(current_setting('pgchorus.commit', true), ''),
        'role', pgchorus.acting_role(),
        'tables', (
            select coalesce(jsonb_object_agg(name, jsonb_build_object(
                'is_scanned', is_queried or pg_stat_get_xact_numscans(relid) + other_searches > 0,
                'key_searches', key_searches, 'rows_found', rows_found,
                'counters', case when exists (select from pgchorus.counter) then pgchorus.counters_of(relid) else '[]' end)), '{}')
            from (select relation, bool_or(mode in ('AccessShareLock', 'RowShareLock')) as is_queried from pg_locks
                  where pid = pg_backend_pid() and relation >= 16384 and mode <> 'SIReadLock' group by relation) held,
            lateral (select relid, name from pgchorus.relation where relid = held.relation offset 0) r,
            lateral (select coalesce(sum(pg_stat_get_xact_numscans(indexrelid)) filter (where not indisprimary), 0),
                            coalesce(sum(pg_stat_get_xact_numscans(indexrelid)) filter (where indisprimary), 0),
                            -- A bitmap scan counts its rows on the table.
                            coalesce(sum(pg_stat_get_xact_tuples_fetched(indexrelid)), 0) + pg_stat_get_xact_tuples_fetched(relid)
                     from pg_index where indrelid = relid) _ (other_searches, key_searches, rows_found)))::text, 'UTF8');
end $$;

create or replace function pgchorus.dependencies(secret bytea) returns bytea language plpgsql security definer
set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan
set debug_print_plan = off as $$
begin
    perform pgchorus.authenticate(secret);
    return pgchorus.describe_dependencies();
end $$;
grant execute on function pgchorus.dependencies to public;

-- Like fate, but waits while the answer is undecided.
create or replace function pgchorus.await_fate(id text, patience interval default null) returns text language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    deadline constant timestamptz := clock_timestamp() + patience;
    fate text;
begin
    loop
        fate := pgchorus.fate(id);
        exit when fate is distinct from 'undecided' or clock_timestamp() >= deadline;
    end loop;
    return fate;
end $$;
grant execute on function pgchorus.await_fate to public;

-- The proxy is asked first, and lists a transaction until the table does, so none falls between the two.
create or replace function pgchorus.tentative_transactions()
returns table (id text, node text, role text, committed_at timestamptz, state text, reason text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    listed constant json := pgchorus.ask_proxy('tentative', '');
begin
    return query
    with every (id, node, role, committed_at, state, reason) as materialized (
        select d.id, d.node, d.role, d.committed_at, 'aborted', d.reason from pgchorus.dead d
        union all
        select l.id, l.node, l.role, to_timestamp(l.epoch_seconds), l.state, null
        from json_to_recordset(listed) l (id text, node text, role text, epoch_seconds float8, state text)
        where not exists (select from pgchorus.dead d where d.id = l.id))
    select * from every e
    where e.role in (select r.role from (select distinct a.role from every a offset 0) r where pgchorus.acts_for(r.role))
    order by e.committed_at;
end $$;
grant execute on function pgchorus.tentative_transactions to public;

create or replace view pgchorus.tentative as select * from pgchorus.tentative_transactions();
grant select on pgchorus.tentative to public;

-- An image shows the whole row, so it takes the right to read all of its table.
create or replace view pgchorus.aborted_rows with (security_barrier) as
select id, relation, case when old is null then 'insert' when new is null then 'delete' else 'update' end as operation,
    old as old_row, new as new_row
from pgchorus.dead join pgchorus.dead_row using (id) left join pgchorus.relation r on r.name = relation
where pgchorus.acts_for(role)
    and coalesce(has_table_privilege(relid, 'select') and not row_security_active(relid), pgchorus.acts_for(null));
grant select on pgchorus.aborted_rows to public;

create or replace function pgchorus.delete_aborted(ids text[]) returns void language plpgsql as $$
begin
    delete from pgchorus.dead where id = any (ids);
    delete from pgchorus.dead_row where id = any (ids);
end $$;

-- Takes an aborted transaction off the list, on every site. Returns whether it was on it.
create or replace function pgchorus.dismiss(id text) returns bool language plpgsql security definer
set search_path = pg_catalog, pg_temp set standard_conforming_strings = on as $$
begin
    if not exists (select from pgchorus.dead d where d.id = dismiss.id and pgchorus.acts_for(role)) then
        return false;
    end if;
    perform pgchorus.delete_aborted(array[id]);
    perform pgchorus.add_operation('delete_aborted', jsonb_build_object('ids', array[id]));
    return true;
end $$;
grant execute on function pgchorus.dismiss to public;

-- The statements that put the list, and the counters, into a full copy. They keep to the names in format1.sql.
create or replace function pgchorus.copy_tentative() returns setof text language plpgsql stable as $$
begin
    return query select format('insert into pgchorus.dead select (%L::pgchorus.dead).*', d) from pgchorus.dead d;
    return query select format('insert into pgchorus.dead_row values (%L, %L, %L, %L)', id, relation, old, new) from pgchorus.dead_row;
    return query select format('select pgchorus.set_counter(%L, %L, true)', pgchorus.qualified_name(relation), column_name)
        from pgchorus.counters;
end $$;
