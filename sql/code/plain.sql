-- The shortest way to a commit. A transaction is plain if its statements call no function that might do more than read,
-- and its database has no code that they could set off unseen. It can then have changed nothing but rows, and has no
-- deferred trigger but the guard. The proxy judges the statements, and asks here about the database.

create or replace function pgchorus.has_deferrable_triggers() returns bool language sql stable
return exists (
    select from pg_trigger join pg_class c on c.oid = tgrelid where tgdeferrable and relnamespace <> 'pgchorus'::regnamespace);

-- A volatile function without arguments only tells the time, or gives a random value.
create or replace function pgchorus.is_plain_database() returns bool language plpgsql stable as $$
declare
    ours constant oid := 'pgchorus'::regnamespace;
begin
    return not pgchorus.routines_use_sequences()
        and not exists (
            select from pg_proc p join pg_language l on l.oid = prolang
            where p.oid >= 16384 and pronamespace <> ours and lanname not in ('c', 'internal')
                and pronamespace::regnamespace::text !~ '^pg_temp_')
        and not exists (
            select from pg_trigger join pg_class c on c.oid = tgrelid
            where (tgdeferrable or not tgisinternal) and relnamespace <> ours and relpersistence <> 't')
        and not exists (
            select from (
                select concat(ev_qual, ev_action) from pg_rewrite r join pg_class c on c.oid = ev_class
                    where r.oid >= 16384 and relnamespace <> ours
                union all select concat(polqual, polwithcheck) from pg_policy
                union all select adbin::text from pg_attrdef
                union all select conbin::text from pg_constraint
                union all select typdefaultbin::text from pg_type) _ (tree)
            join pg_proc p on p.oid = any (pgchorus.functions_in(tree))
            where tree is not null and provolatile = 'v' and pronargs > 0 and p.oid <> 'nextval'::regproc);
end $$;

-- Nobody has looked at a session's temporary objects. And an operator or a view can change a catalog without naming it.
create or replace function pgchorus.is_plain_session() returns bool language sql volatile
return pg_my_temp_schema() = 0 and current_setting('transaction_read_only') = 'off' and not pgchorus.has_untriggered();

create or replace function pgchorus.set_plain_watermark() returns text language sql volatile
return set_config('backtrace_functions', pgchorus.plain_watermark(), true);

-- Returns the records of a plain transaction, null if it has written nothing, or else an empty result, which asks for
-- pgchorus.extract_write_set.
create or replace function pgchorus.extract_plain(secret bytea, is_blind bool) returns bytea
language plpgsql security definer set enable_seqscan = off set enable_bitmapscan = off set debug_print_plan = off as $$
begin
    if pg_catalog.pg_current_xact_id_if_assigned() is null then
        perform pgchorus.forget_reads();
        return null;
    elsif not (pgchorus.authenticate(secret) and pgchorus.is_plain_session() and pgchorus.set_plain_watermark() is not null) then
        return '';
    elsif not (pgchorus.needs_snapshot(is_blind) or pgchorus.has_timeouts()) then
        return coalesce(few_rows, '') from pgchorus.few_rows();
    elsif pgchorus.is_serializable() then
        return '';
    end if;
    perform pgchorus.lift_timeouts();
    return coalesce(pgchorus.snapshot_record() operator(pg_catalog.||) few_rows, '') from pgchorus.few_rows();
end $$;
grant execute on function pgchorus.extract_plain to public;
