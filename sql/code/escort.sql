-- Procedures and DO blocks that commit. Such a COMMIT never passes the proxy, so the guard does the extraction itself. It
-- hands the records over in notices, and waits for a verdict from the *escort*: a session that the node has opened
-- for this one call. src/proxy/escort.rs is the other side.

-- The texts of a statement and of the routines that it may reach by name. Only procedures can pass on the right to commit.
create or replace function pgchorus.reachable_sources(statement text, kinds "char"[]) returns setof text
language plpgsql stable as $$
begin
    return query
    with recursive routine as materialized (
        select lower(proname) as name, case when probin is null then lower(concat(prosrc, pg_get_function_sqlbody(oid), proconfig))
            when prokind = 'p' then 'commit;' else '' end collate "C" as source
        from pg_proc where oid >= 16384 and prokind = any (kinds) and pronamespace <> 'pgchorus'::regnamespace
    ), reached (source) as (
        select lower(statement) collate "C"
        union select routine.source from reached, routine
        where case when strpos(reached.source, name) = 0 then false when name !~ '^[a-z0-9_]+$' then true
            else reached.source ~ format('(?<![a-z0-9_])%s(?![a-z0-9_])', name) end)
    -- Leaves out the comments that cannot be the inside of a string.
    select regexp_replace(source, E'--[^\n''"$]*\n', ' ', 'g') from reached;
end $$;

create or replace function pgchorus.commit_pattern() returns text language sql immutable
return E'(commit|rollback)\\s*([;(]|--|/[*]|(and|work|transaction)\\M)';

create or replace function pgchorus.has_committing_procedures() returns bool language sql stable
return exists (select from pg_proc where oid >= 16384 and prokind = 'p' and (probin is not null or prosrc ~* pgchorus.commit_pattern()));

-- What makes no record, and so would commit unseen in a transaction that makes none otherwise.
create or replace function pgchorus.unrecorded_change_pattern() returns text language sql immutable
return concat_ws('|', E'\\m(create|alter|drop)\\s+(role|user|group|database)\\M',
    E'\\m(comment|label|grant|revoke)\\M[^;]*\\mon\\s+(role|database|parameter)[\\s"]',
    E'\\m(grant|revoke)\\M((?!\\son\\s)[^;])*\\m(to|from)\\M|\\m(setval|local_lo_unlink)\\M',
    E'\\mexplain\\M[^;]*\\m(create|into)\\M', pgchorus.catalog_write_pattern());

-- Whether a CALL or a DO block gets an escort. Any other runs inside a transaction block, where it cannot commit.
create or replace function pgchorus.needs_escort(statement text) returns bool language plpgsql stable as $$
begin
    if not exists (select from pgchorus.reachable_sources(statement, '{p}') source where source ~ pgchorus.commit_pattern()) then
        return false;
    end if;
    return not exists (
        select from pgchorus.reachable_sources(statement, '{p, f}') source
        where source ~ pgchorus.unrecorded_change_pattern() or source ~ 'reindex' and exists (table pgchorus.unfinished_index));
end $$;

create or replace function pgchorus.start_of(backend int) returns timestamptz language sql volatile
return (select backend_start from pg_stat_get_activity(backend));

-- The escort calls this. Returns the state of the roles, if the routine can put a statement together that changes them.
create or replace function pgchorus.begin_escort(client int, token text, lockings text, wants_dependencies bool, statement text)
returns text language plpgsql as $$
begin
    delete from pgchorus.escort where backend = client;
    insert into pgchorus.escort values (client, pgchorus.start_of(client), pg_backend_pid(), pgchorus.start_of(pg_backend_pid()),
        token, lockings::jsonb, wants_dependencies);
    return (select pgchorus.shared_state() from pgchorus.reachable_sources(statement, '{p, f}') source
            where source ~ E'execute|exec_query|language\\s+(?!plpgsql|sql)' limit 1);
end $$;

-- A process id can be given out again, so a row counts only while both its sessions last.
create or replace function pgchorus.own_escort() returns pgchorus.escort language plpgsql as $$
declare
    own constant pgchorus.escort := (select e from pgchorus.escort e where backend = pg_backend_pid());
begin
    if own is null then
        return null;
    end if;
    perform pg_stat_clear_snapshot();
    return case when (pgchorus.start_of(own.backend), pgchorus.start_of(own.escort)) = (own.backend_start, own.escort_start) then own end;
end $$;

-- The token tells these notices from those of the routine itself.
create or replace function pgchorus.tell_escort(escort pgchorus.escort, part text, content bytea) returns void
language plpgsql as $$
begin
    raise info using errcode = 'CH004', message = part, hint = escort.token,
        detail = translate(encode(content, 'base64'), E'\n', '');
end $$;

-- The escort gives its verdict by calling this: the guard reads the call in pg_stat_activity, which no snapshot hides.
-- A `version` of 0 says that there was nothing to replicate, and null that the transaction must fail. Returns whether it
-- has committed.
create or replace function pgchorus.give_verdict(transaction bigint, version bigint, follows bigint) returns bool
language plpgsql as $$
begin
    while pg_xact_status(transaction::text::xid8) = 'in progress' loop
        perform pg_sleep(0.001);
    end loop;
    return pg_xact_status(transaction::text::xid8) is not distinct from 'committed';
end $$;

create or replace function pgchorus.await_verdict(escort pgchorus.escort, out version bigint, out follows bigint)
language plpgsql as $$
declare
    opening constant text := format('select pgchorus.give_verdict(%s, ', pg_current_xact_id());
    asked_at constant timestamptz := clock_timestamp();
    said text;
begin
    loop
        perform pg_sleep(least(0.001 + extract(epoch from clock_timestamp() - asked_at) / 20, 0.02)), pg_stat_clear_snapshot();
        select query into said from pg_stat_get_activity(escort.escort) where backend_start = escort.escort_start;
        if not found then
            raise transaction_resolution_unknown using message = 'the node has lost track of this commit';
        end if;
        exit when starts_with(said, opening);
    end loop;
    select nullif(part[1], 'null'), nullif(part[2], 'null') into version, follows from regexp_match(said, E'(\\w+), (\\w+)[)]$') part;
end $$;

-- Does at a COMMIT what the proxy would have asked for just before it.
create or replace function pgchorus.hand_over(escort pgchorus.escort) returns void language plpgsql
set enable_bitmapscan = off set plan_cache_mode = force_generic_plan set debug_print_plan = off
set log_min_messages = error as $$
declare
    chunk bytea := pgchorus.extract_records(
        is_thorough => true, sets_event_triggers => false, may_hide_ddl => true, lockings => escort.lockings);
    verdict record;
begin
    perform pgchorus.tell_escort(escort, 'begin', '');
    loop
        perform pgchorus.tell_escort(escort, 'records', coalesce(chunk, ''));
        exit when coalesce(chunk, '') = '';
        chunk := pgchorus.read_chunk();
    end loop;
    perform pgchorus.tell_escort(escort, 'definitions', convert_to(pgchorus.definitions('{}')::text, 'UTF8'))
    where exists (select from pgchorus.capture where xid = pg_current_xact_id() and kind in ('d', 's', 'u'));
    perform pgchorus.tell_escort(escort, 'dependencies', pgchorus.describe_dependencies()) where escort.wants_dependencies;
    perform pgchorus.tell_escort(escort, 'commit', int8send(pg_current_xact_id()::text::bigint));

    verdict := pgchorus.await_verdict(escort);
    if verdict.version is null then
        raise transaction_rollback using message = 'pgchorus has ended this transaction';
    elsif verdict.version > 0 and pgchorus.skip_flush() then
        insert into pgchorus.version values (verdict.version, verdict.follows);
    end if;
end $$;

-- The guard of an escorted transaction calls this at the commit. Users' deferred triggers may queue more, so it puts
-- itself last until nothing has been written since its row was.
create or replace function pgchorus.commit_when_settled(escort pgchorus.escort, address tid) returns void
language plpgsql as $$
declare
    queued_at constant bigint := (select cmin::text::bigint from pgchorus.pending_guard where ctid = address);
    is_settled constant bool := pgchorus.command_id() = queued_at + 1 and pg_trigger_depth() = 1;
begin
    delete from pgchorus.pending_guard where ctid = address;
    if escort is null then
        raise transaction_rollback using message = 'pgchorus has ended this transaction';
    elsif is_settled then
        perform pgchorus.hand_over(escort);
    else
        set constraints pgchorus.guard deferred;
        insert into pgchorus.pending_guard (is_at_commit) values (true);
    end if;
end $$;

-- The statements that take back what a routine has done to the roles in a transaction that no guard saw, or null. The
-- node's own password may have been changed past the proxy on purpose.
create or replace function pgchorus.undo_of_roles(state_before jsonb) returns text language sql stable
return case when not exists (select from pgchorus.own_password(state_before) where is_changed or expires_sooner)
    then pgchorus.shared_difference(pgchorus.shared_state()::jsonb, state_before) end;
