-- A login trigger fires, and commits, before the proxy can speak to the session. So the guard fails any write that it
-- makes, and with that the login. The node's own sessions are replicas', in which it does not fire.

-- Refuses a login trigger that would shut everybody out, or change a role on one node, as far as its text and that of
-- the routines that it names show.
create or replace function pgchorus.check_login_triggers() returns void language plpgsql as $$
declare
    writes constant text := pgchorus.untriggered_write_pattern() || '|' ||
        E'\\m(insert\\s+into|delete\\s+from|merge\\s+into|truncate\\s|update(\\s+\\S+){1,4}\\s+set\\M|create(\\s+\\w+)?\\s+table)';
    culprit name;
begin
    with recursive reached (trigger, routine) as (
        select evtname, evtfoid from pg_event_trigger where evtevent = 'login' and evtenabled <> 'D'
        union
        select trigger, callee.oid
        from reached, regexp_matches(pgchorus.routine_body(routine), E'(?:"([^"]+)"|(\\w+))\\s*[(]', 'g') call
        join pg_proc callee on proname = coalesce(call[1], lower(call[2]))::name
        where callee.oid >= 16384 and pronamespace <> 'pgchorus'::regnamespace
    )
    select trigger into culprit from reached where pgchorus.routine_body(routine) ~* writes;
    if found then
        perform pgchorus.refuse(format('a write by the login trigger %I', culprit),
            'A login trigger may read, change settings and raise errors. Record logins with RAISE LOG.');
    end if;
end $$;

-- Without its comments and its messages.
create or replace function pgchorus.routine_body(routine oid) returns text language sql stable
return (select regexp_replace(coalesce(pg_get_function_sqlbody(oid), prosrc),
            E'--[^\\n]*|\\mraise\\s+(\\w+\\s+)?(''[^'']*'')+', '', 'gi')
        from pg_proc where oid = routine);
