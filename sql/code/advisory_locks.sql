-- Advisory locks that hold across the cluster. A session takes PostgreSQL's own lock first, and then asks its proxy for
-- the cluster's. So its server still orders the sessions of one node, and knows which locks each holds.

-- The proxy sets this at login, which RESET ALL does not undo.
create or replace function pgchorus.is_proxied() returns bool language sql stable
return current_setting('pgchorus.proxied', true) is not distinct from 'on' and pgchorus.mode() = '';

-- PostgreSQL's advisory lock functions, and the names of their code.
create or replace view pgchorus.advisory_function (oid, name, arguments, result, symbol) as
select oid, proname, oidvectortypes(proargtypes), prorettype::regtype,
    proname || case pronargs when 0 then '' when 1 then '_int8' else '_int4' end
from pg_proc where oid < 16384 and proname ~ '^pg_(try_)?advisory_';

-- Each gets a twin, which acts on this server alone.
do $$
declare
    original record;
begin
    for original in table pgchorus.advisory_function loop
        execute format('create or replace function pgchorus.%I(%s) returns %s language internal strict as %L',
            'local_' || original.name, original.arguments, original.result, original.symbol);
    end loop;
end $$;

-- Whether the node's own session holds this lock. That is how it answers, since no snapshot can hide a lock.
create or replace function pgchorus.is_signalled(key bigint) returns bool language plpgsql as $$
begin
    if not pgchorus.local_pg_try_advisory_lock_shared(key) then
        return true;
    end if;
    return not pgchorus.local_pg_advisory_unlock_shared(key);
end $$;

-- Returns whether the lock was granted. `Signal`, in src/proxy/locks.rs, lists the answers.
create or replace function pgchorus.await_cluster_lock(request text) returns bool language plpgsql as $$
declare
    number constant bigint := ('x' || right(gen_random_uuid()::text, 12) || '0')::bit(52)::bigint << 10;
    deadline timestamptz := clock_timestamp() + interval '30 s';
begin
    raise info using errcode = 'CH001', message = 'lock', detail = number::text || ' ' || request;
    while clock_timestamp() < deadline loop
        perform pg_sleep(0.001);
        if pgchorus.is_signalled(number) then
            -- A wait like any other: pg_locks shows it, and lock_timeout ends it.
            perform pgchorus.local_pg_advisory_lock_shared(number), pgchorus.local_pg_advisory_unlock_shared(number);
            deadline := clock_timestamp() + interval '30 s';
        end if;
        if pgchorus.is_signalled(number + 1) then
            return true;
        elsif pgchorus.is_signalled(number + 2) then
            return false;
        elsif pgchorus.is_signalled(number + 3) then
            raise deadlock_detected using message = 'deadlock detected',
                detail = 'Sessions on different nodes wait for each other''s advisory locks.';
        elsif pgchorus.is_signalled(number + 4) then
            raise read_only_sql_transaction using message = 'this node cannot reach a majority of the cluster',
                hint = 'Take the advisory lock on another node.';
        end if;
    end loop;
    raise object_not_in_prerequisite_state using message = 'the proxy did not answer';
exception when others or query_canceled then
    -- It may have been stopped while it was looking at one.
    perform pgchorus.local_pg_advisory_unlock_shared(key) from pg_locks, generate_series(number, number + 4) key
    where pid = pg_backend_pid() and locktype = 'advisory' and granted and (classid::bigint << 32 | objid::bigint) = key;
    raise;
end $$;

-- Stands in for the function `name`, whose key is the first `arity` numbers.
create or replace function pgchorus.advisory(name text, arity int, first bigint, second bigint) returns bool
language plpgsql strict security definer set search_path = pg_catalog, pg_temp as $$
declare
    arguments constant text := (array['()', '($1)', '($1::int, $2::int)'])[arity + 1];
    local_call constant text := format('select pgchorus.%I%s::text <> %L', 'local_' || name, arguments, 'false');
    has_succeeded bool := false;
begin
    if name like '%unlock%' or not pgchorus.is_proxied() then
        execute local_call into has_succeeded using first, second;
        if has_succeeded and pgchorus.is_proxied() then
            raise info using errcode = 'CH001', message = 'unlock', detail = '0 ';
        end if;
        return has_succeeded;
    end if;

    begin
        execute local_call into has_succeeded using first, second;
        if has_succeeded and not pgchorus.await_cluster_lock(concat_ws(' ', name, arity,
            case arity when 1 then first else first << 32 | (second & 4294967295) end,
            pg_current_xact_id_if_assigned() is not null))
        then
            raise sqlstate 'CH003';
        end if;
        return has_succeeded;
    exception when others or query_canceled then
        -- A transaction's lock has gone with this block.
        if has_succeeded and name not like '%xact%' then
            execute format('select pgchorus.%I%s', 'local_pg_advisory_unlock' || coalesce(substring(name from '_shared$'), ''),
                arguments) using first, second;
        end if;
        if has_succeeded then
            raise info using errcode = 'CH001', message = 'withdraw', detail = '0 ';
        end if;
        if sqlstate = 'CH003' then
            return false;
        end if;
        raise;
    end;
end $$;
grant execute on function pgchorus.advisory to public;

-- For those that return nothing.
create or replace function pgchorus.advisory_void(name text, arity int, first bigint, second bigint) returns void
language plpgsql strict as $$
begin
    perform pgchorus.advisory(name, arity, first, second);
end $$;
grant execute on function pgchorus.advisory_void to public;

-- The advisory locks that a backend holds.
create or replace function pgchorus.advisory_locks_of(backend int) returns table (key bigint, is_pair bool, is_shared bool)
language sql
begin atomic
    select classid::bigint << 32 | objid::bigint, objsubid = 2, mode = 'ShareLock'
    from pg_locks where pid = backend and locktype = 'advisory' and granted;
end;

select pgchorus.redefine_builtin(oid, 'sql', format('select pgchorus.%s(%L, %s)',
    case result when 'void'::regtype then 'advisory_void' else 'advisory' end, name,
    case arguments when '' then '0, 0, 0' when 'bigint' then '1, $1, 0' else '2, $1, $2' end))
from pgchorus.advisory_function;
