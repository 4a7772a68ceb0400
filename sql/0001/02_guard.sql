-- The database's own defence: a transaction whose changes the proxy has not taken cannot commit.
-- A direct connection, or a commit point that the proxy missed, then costs an error and never a divergence.

-- Changes with each record that the transaction makes.
create function pgchorus.receipt() returns text language sql volatile
return 'pgchorus_' || pg_stat_get_xact_tuples_inserted('pgchorus.capture'::regclass)::text;

-- The take leaves its receipt in the setting that cannot be forged, which is far cheaper than a row.
create function pgchorus.leave_receipt() returns text language sql volatile
return set_config('backtrace_functions', pgchorus.receipt(), true);

create function pgchorus.is_taken() returns bool language sql volatile
return current_setting('backtrace_functions') = pgchorus.receipt();

create function pgchorus.arm() returns void language plpgsql as $$
begin
    insert into pgchorus.armed default values on conflict do nothing;
end $$;

create function pgchorus.note(kind "char", subject text, old text default null, new text default null)
returns void language plpgsql as $$
begin
    insert into pgchorus.capture (kind, subject, old, new) values (kind, subject, old, new);
end $$;

-- Each record queues this. It normally runs during the take, and then has nothing to do.
create function pgchorus.watch() returns trigger language plpgsql security definer as $$
begin
    if pgchorus.is_taken() then
        return null;
    elsif pgchorus.mode() operator(pg_catalog.=) '' then
        perform pgchorus.arm();
    end if;
    return null;
end $$;

create constraint trigger watch after insert on pgchorus.capture
deferrable initially deferred for each row execute function pgchorus.watch();
alter table pgchorus.capture enable always trigger watch;

-- Runs at commit, but also when a client says SET CONSTRAINTS ALL IMMEDIATE. To tell which, it queues itself again:
-- if that call runs at once, constraints are immediate, and it only has to put itself off until the commit.
-- Rows are found by their addresses, since under SERIALIZABLE an index scan would tie transactions to each other.
create function pgchorus.guard() returns trigger language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
as $$
declare
    probe_address tid;
begin
    delete from pgchorus.armed where ctid = new.ctid;
    if new.probe or not found or pgchorus.is_taken() then
        return null;
    end if;

    insert into pgchorus.armed (probe) values (true) returning ctid into probe_address;
    delete from pgchorus.armed where ctid = probe_address;
    if not found then
        set constraints pgchorus.guard deferred;
        perform pgchorus.arm();
    elsif exists (select from pgchorus.capture where xid = pg_current_xact_id()) then
        raise feature_not_supported using
            message = 'a write that bypasses pgchorus cannot be replicated',
            hint = 'Connect to the pgchorus proxy instead of this server.',
            schema = 'pgchorus', constraint = 'guard';
    end if;
    return null;
end $$;

create constraint trigger guard after insert on pgchorus.armed
deferrable initially deferred for each row execute function pgchorus.guard();
alter table pgchorus.armed enable always trigger guard;
