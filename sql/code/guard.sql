-- The database's own defence: a transaction whose changes the proxy has not extracted cannot commit.
-- A direct connection, or a commit point that the proxy missed, then costs an error and never a divergence.

-- Changes with each record that the transaction makes.
create or replace function pgchorus.capture_watermark() returns text language sql volatile
return 'pgchorus_' || pg_stat_get_xact_tuples_inserted('pgchorus.capture'::regclass)::text;
grant execute on function pgchorus.capture_watermark to public;

-- The extraction leaves its watermark in the setting that cannot be forged, which is far cheaper than a row.
create or replace function pgchorus.set_watermark() returns text language sql volatile
return set_config('backtrace_functions', pgchorus.capture_watermark(), true);

create or replace function pgchorus.is_extracted() returns bool language sql volatile
return current_setting('backtrace_functions') = pgchorus.capture_watermark();
grant execute on function pgchorus.is_extracted to public;

-- The extraction of a plain transaction fires no triggers, and leaves this watermark instead.
create or replace function pgchorus.plain_watermark() returns text language sql volatile
return 'pgchorus_plain_' || pg_stat_get_xact_tuples_inserted('pgchorus.capture'::regclass)::text;

create or replace function pgchorus.awaits_version() returns bool language sql volatile
return current_setting('backtrace_functions') = pgchorus.plain_watermark();

create or replace function pgchorus.queue_guard() returns void language plpgsql as $$
begin
    insert into pgchorus.pending_guard default values on conflict do nothing;
end $$;

create or replace function pgchorus.add_record(kind "char", subject text, old text default null, new text default null)
returns void language plpgsql as $$
begin
    insert into pgchorus.capture (kind, subject, old, new) values (kind, subject, old, new);
end $$;

-- Records a step that is neither rows nor a client's DDL. `Operation`, in src/writeset, lists the names and their
-- fields.
create or replace function pgchorus.add_operation(name text, fields jsonb default null) returns void
language plpgsql as $$
begin
    perform pgchorus.add_record('g', null, null, jsonb_build_object(name, fields)::text);
end $$;

-- The proxy ends the COMMIT of a plain transaction with a comment: its version, and the one before its group.
create or replace function pgchorus.number_in_comment(place_from_end int) returns bigint language sql volatile
return split_part(current_query(), ' ', -place_from_end)::bigint;

-- The cluster's log has made this commit durable, so PostgreSQL need not wait for its own.
create or replace function pgchorus.skip_flush() returns bool language sql volatile
return set_config('synchronous_commit', 'off', true) is not null;

-- Each record queues this. In a plain transaction it runs at the commit, where the first call records the version. That
-- saves the proxy a call. In any other it normally runs during the extraction, and then has nothing to do.
create or replace function pgchorus.record_added() returns trigger language plpgsql security definer as $$
begin
    if pgchorus.awaits_version() then
        if pgchorus.set_watermark() is not null and pgchorus.skip_flush() then
            insert into pgchorus.version values (pgchorus.number_in_comment(2), pgchorus.number_in_comment(1));
        end if;
    elsif pgchorus.is_extracted() then
        return null;
    elsif pgchorus.mode() operator(pg_catalog.=) '' then
        perform pgchorus.queue_guard();
    end if;
    return null;
end $$;

create constraint trigger record_added after insert on pgchorus.capture
deferrable initially deferred for each row execute function pgchorus.record_added();
alter table pgchorus.capture enable always trigger record_added;

-- Runs at commit, but also when a client says SET CONSTRAINTS ALL IMMEDIATE. To tell which, it queues itself again:
-- if that call runs at once, constraints are immediate, and it only has to put itself off until the commit.
-- Rows are found by their addresses, since under SERIALIZABLE an index scan would tie transactions to each other.
create or replace function pgchorus.guard() returns trigger language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
as $$
declare
    probe_address tid;
    escort pgchorus.escort;
begin
    if new.is_at_commit then
        perform pgchorus.commit_when_settled(pgchorus.own_escort(), new.ctid);
        return null;
    end if;
    delete from pgchorus.pending_guard where ctid = new.ctid;
    if new.probe or not found or pgchorus.is_extracted() then
        return null;
    end if;

    insert into pgchorus.pending_guard (probe) values (true) returning ctid into probe_address;
    delete from pgchorus.pending_guard where ctid = probe_address;
    if not found then
        set constraints pgchorus.guard deferred;
        perform pgchorus.queue_guard();
    elsif exists (select from pgchorus.capture where xid = pg_current_xact_id()) then
        escort := pgchorus.own_escort();
        -- With a watermark, these records have come after an extraction.
        if escort is not null and current_setting('backtrace_functions') !~ '^pgchorus_' then
            insert into pgchorus.pending_guard (is_at_commit) values (true);
            return null;
        end if;
        raise feature_not_supported using
            message = 'a write that bypasses pgchorus cannot be replicated',
            hint = 'Connect to the pgchorus proxy instead of this server.',
            schema = 'pgchorus', constraint = 'guard';
    end if;
    return null;
end $$;

create constraint trigger guard after insert on pgchorus.pending_guard
deferrable initially deferred for each row execute function pgchorus.guard();
alter table pgchorus.pending_guard enable always trigger guard;

-- A superuser's script that empties every table it finds must not empty ours: the node would lose its place, or a
-- transaction its records. Our own statements are known by the function of ours that is further up the call stack.
create or replace function pgchorus.protect_table() returns trigger language plpgsql security definer
set search_path = pg_catalog, pg_temp set lc_messages = 'C' as $$
declare
    -- A function's name stays quoted there if quote_all_identifiers was on when the session first called it.
    our_frame constant text := E'\n[^\n"]* (pgchorus[.]\\w+|"pgchorus"[.]"\\w+")[(][^\n]*[)] ';
    stack text;
begin
    get diagnostics stack = pg_context;
    if pgchorus.mode() = '' and (tg_op = 'TRUNCATE' or stack !~ our_frame) then
        perform pgchorus.refuse(format('a change to the table pgchorus.%I', tg_table_name),
            'Leave that schema to pgchorus.');
    end if;
    return null;
end $$;

-- Row security keeps the members of pg_write_all_data out of our unlogged tables. At the OIDs of the others it does not
-- hold, so this stands in for it. A WHEN clause would cost more than the call, since it is parsed for each statement.
create or replace function pgchorus.turn_away() returns trigger language plpgsql as $$
begin
    if pg_catalog.has_parameter_privilege('backtrace_functions'::pg_catalog.text, 'set'::pg_catalog.text) then
        return null;
    end if;
    raise insufficient_privilege using message = 'permission denied for a table of pgchorus';
end $$;

do $$
declare
    relation regclass;
    is_logged bool;
    -- Every commit inserts into these.
    busy constant regclass[] := '{pgchorus.capture, pgchorus.pending_guard, pgchorus.version}';
begin
    for relation, is_logged in
        select oid, relpersistence = 'p' from pg_class where relnamespace = 'pgchorus'::regnamespace and relkind = 'r'
    loop
        execute format('create trigger protect before %2$s update or delete or truncate on %1$s
                        execute function pgchorus.protect_table();
                        alter table %1$s enable always trigger protect',
            relation, case when relation <> all (busy) then 'insert or' end);
        continue when not is_logged;
        execute format($ddl$
            create trigger admit before insert or update or delete on %1$s execute function pgchorus.turn_away();
            alter table %1$s enable always trigger admit$ddl$, relation);
    end loop;
end $$;
