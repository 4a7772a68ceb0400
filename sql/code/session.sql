-- What all the other files use.
--
-- Functions that a client can reach pin their search_path or qualify every name. The rest run under those.
-- A backslash only ever appears in an E'' string, since bodies are parsed under the client's settings.
-- A function in SQL that cannot be inlined, as one with a subquery, is planned again for each statement that calls it.
-- So those that run often are in PL/pgSQL.
-- A number is cast before it is joined to text, since a user's implicit cast would make that ambiguous.

grant usage on schema pgchorus to public;

-- The settings that decide how a value is written as text, and the built-in types that heed each.
create or replace view pgchorus.pinned_setting (setting, value, types) as values
    ('DateStyle', 'ISO, YMD', '{date, time, timetz, timestamp, timestamptz}'::regtype[]),
    ('TimeZone', 'UTC', '{timestamptz}'),
    ('IntervalStyle', 'postgres', '{interval}'),
    ('extra_float_digits', '3', '{float4, float8, point, line, lseg, box, path, polygon, circle}'),
    ('bytea_output', 'hex', '{bytea}'),
    ('lc_monetary', 'C', '{money}'),
    ('xmloption', 'content', '{xml}'),
    ('quote_all_identifiers', 'off',
        '{regclass, regcollation, regconfig, regdictionary, regnamespace, regoper, regoperator, regproc,
          regprocedure, regrole, regtype}'),
    ('standard_conforming_strings', 'on', '{}');

-- For the entry points that turn values or definitions into text, or text into values. None of the caller's settings
-- then changes that text, spoils a plan, or has one printed.
create or replace procedure pgchorus.pin_settings(routine regproc) language plpgsql as $$
begin
    execute format('alter function %s set search_path = pg_catalog, pg_temp set jit = off set array_nulls = on
        set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_mergejoin = off
        set gin_fuzzy_search_limit = 0 set debug_print_plan = off %s',
        routine, (select string_agg(format(' set %s = %L', setting, value), '') from pgchorus.pinned_setting));
end $$;

-- What a session is doing for pgchorus is kept in backtrace_functions. Anyone could set a custom setting, whereas this
-- takes a superuser, and does nothing unless it names a C function. Users' code can still RESET ALL, so the value that
-- the node logs in with grants the least.
--
--   pgchorus_node          the node's own session, whose DDL is not recorded
--   pgchorus_apply         the same, while it writes rows that are not to be captured
--   pgchorus_housekeeping  our own DDL, in any session

-- A superuser's way to change one server by hand.
create or replace function pgchorus.is_repairing() returns bool language sql stable
return current_setting('pgchorus.mode', true) is not distinct from 'housekeeping'
    and current_setting('session_replication_role') = 'replica' and current_setting('is_superuser') = 'on'
    and current_setting('backtrace_functions') = '';
grant execute on function pgchorus.is_repairing to public;

-- 'apply' in the node's sessions, 'housekeeping' in our own DDL, and otherwise ''.
create or replace function pgchorus.mode() returns text language sql stable
return case
    when current_setting('backtrace_functions') in ('pgchorus_node', 'pgchorus_apply') then 'apply'
    when current_setting('backtrace_functions') = 'pgchorus_housekeeping' or pgchorus.is_repairing() then 'housekeeping'
    else '' end;
grant execute on function pgchorus.mode to public;

create or replace function pgchorus.is_ordinary(role name) returns bool language sql stable
return not has_parameter_privilege(role, 'backtrace_functions', 'set');

create or replace function pgchorus.execute_as_replica(statements text) returns void language plpgsql
set session_replication_role = replica as $$
begin
    execute statements;
end $$;

-- Runs our own DDL, unseen by event triggers: ours and the users'. Only session_replication_role stops the latter,
-- but changing it discards every plan that the session has cached, so it is left alone unless there are any.
create or replace function pgchorus.execute_internal(statements text) returns void language plpgsql
set backtrace_functions = pgchorus_housekeeping set check_function_bodies = off set client_min_messages = error
as $$
begin
    if exists (select from pg_event_trigger where evtname !~ '^[!~]pgchorus ') then
        perform pgchorus.execute_as_replica(statements);
    else
        execute statements;
    end if;
end $$;

create or replace function pgchorus.refuse(what text, hint text) returns void language plpgsql as $$
begin
    raise feature_not_supported using message = what || ' cannot be replicated', hint = hint;
end $$;

-- Reads the catalog as it is now, which a query in an older snapshot would not.
create or replace function pgchorus.qualified_name(relation oid) returns text language sql stable
return (pg_identify_object('pg_class'::regclass, relation, 0)).identity;

-- The permanent relations of users on which this transaction holds a lock.
create or replace view pgchorus.locked_relation as
select l.relation, l.mode, c.relkind
from pg_locks l join pg_class c on c.oid = l.relation
where l.pid = pg_backend_pid() and l.relation >= 16384 and c.relpersistence <> 't'
    and c.relnamespace <> 'pgchorus'::regnamespace;

-- The command that takes every privilege on an object from PUBLIC and from some roles.
create or replace function pgchorus.revoke_statement(object text, roles oid[]) returns text language plpgsql stable as $$
begin
    return format('revoke all on %s from %s cascade;', object,
        concat_ws(', ', 'public',
            (select string_agg(distinct role::regrole::text, ', ') from unnest(roles) role where role <> 0)));
end $$;

create or replace function pgchorus.grantees(acl aclitem[]) returns oid[] language plpgsql stable as $$
begin
    return array(select grantee from aclexplode(acl));
end $$;

-- Gives a function an owner, as whom it runs. No ordinary role may then call it, whatever the default privileges.
create or replace function pgchorus.restrict_function(routine_oid oid, owner regrole) returns void
language plpgsql as $$
declare
    routine constant pg_proc := (select p from pg_proc p where oid = routine_oid);
    object constant text := 'function ' || routine_oid::regprocedure::text;
    superuser constant regrole := (select nspowner from pg_namespace where nspname = 'pgchorus');
    holder regrole := routine.proowner;
    statements text;
begin
    if cardinality(routine.proacl) is distinct from 0 then
        -- REVOKE only removes what the present owner has granted.
        statements := concat(case when holder <> superuser then format('alter %s owner to %s;', object, superuser) end,
            pgchorus.revoke_statement(object, pgchorus.grantees(routine.proacl) || superuser::oid));
        holder := superuser;
    end if;
    if holder <> owner then
        statements := concat(statements, format('alter %s owner to %s', object, owner));
    end if;
    if statements is not null then
        perform pgchorus.execute_internal(statements);
        perform pgchorus.hide_owner(routine_oid);
    end if;
end $$;
