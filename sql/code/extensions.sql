-- What particular extensions need, since they would write past the proxy or past all triggers.

-- pg_cron would have a new job connect to the server, past the proxy.
create or replace function pgchorus.route_job() returns trigger language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    if new.nodeport = current_setting('port')::int then
        new.nodeport := coalesce(nullif(current_setting('pgchorus.port', true), '')::int, new.nodeport);
    end if;
    return new;
end $$;

-- These functions of extensions change rows past all triggers. One statement gives each a body in SQL, and one takes it back.
create or replace view pgchorus.extension_stand_in (is_in_place, make, undo) as
select prosrc = body, format('%s sql as %L', head, body), format('%s c as %L, %L', head, '$libdir/' || extname, symbol)
from (values
    ('pg_cron', 'unschedule', '{bigint}'::regtype[], 'cron_unschedule', 'select pgchorus.unschedule($1, null)'),
    ('pg_cron', 'unschedule', '{name, text}', 'cron_unschedule_named', 'select pgchorus.unschedule(null, $1)'),
    ('pg_surgery', 'heap_force_kill', '{regclass}', 'heap_force_kill', 'select pgchorus.refuse_surgery()'),
    ('pg_surgery', 'heap_force_freeze', '{regclass}', 'heap_force_freeze', 'select pgchorus.refuse_surgery()')
) stand_in (extname, name, first_types, symbol, body)
join pg_extension e using (extname)
join pg_proc p on proname = name and proargtypes[0] = any (first_types) and prosrc in (symbol, body)
join pg_depend on (classid, objid, refclassid, refobjid, deptype) = (p.tableoid, p.oid, e.tableoid, e.oid, 'e'),
    format('create or replace function %s.%I(%s) returns %s strict language', pronamespace::regnamespace, proname,
        pg_get_function_arguments(p.oid), prorettype::regtype) head;

create or replace function pgchorus.place_stand_ins() returns void language plpgsql as $$
begin
    perform pgchorus.execute_internal(make) from pgchorus.extension_stand_in where not is_in_place;
end $$;

create or replace function pgchorus.refuse_surgery() returns void language plpgsql as $$
begin
    perform pgchorus.refuse('a change by pg_surgery', 'Run `pgchorus rebuild` on the node that is damaged.');
end $$;

-- A role needs no privilege to delete a job of its own.
create or replace function pgchorus.unschedule(job_id bigint, job_name text) returns bool
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    chosen constant bigint := (
        select min(jobid) from cron.job where jobid = job_id or jobname = job_name and username = current_user);
begin
    if chosen is null then
        raise internal_error using message = 'could not find valid entry for job ' || coalesce(job_id::text, quote_literal(job_name));
    elsif has_table_privilege('cron.job', 'delete') then
        delete from cron.job where jobid = chosen;
    elsif not pgchorus.delete_own_job(chosen) then
        raise insufficient_privilege using message = 'permission denied for table job';
    end if;
    return true;
end $$;
grant execute on function pgchorus.unschedule to public;

create or replace function pgchorus.delete_own_job(job_id bigint) returns bool
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    -- Without the extension, the table could be anybody's.
    if not exists (select from pg_extension where extname = 'pg_cron') then
        return false;
    end if;
    delete from cron.job where jobid = job_id and pgchorus.acts_for(username);
    return found;
end $$;
grant execute on function pgchorus.delete_own_job to public;
