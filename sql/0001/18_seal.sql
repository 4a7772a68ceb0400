-- Closes the schema to ordinary roles, hides it from pg_dump, and turns on the event triggers.

do $$
declare
    pins constant text := (select string_agg(format(' set %s = %L', setting, value), '') from pgchorus.pin);
    routine regproc;
begin
    -- The entry points that turn values or definitions into text, or text into values.
    foreach routine in array '{pgchorus.capture_truncate, pgchorus.command_starts, pgchorus.command_ends,
        pgchorus.objects_dropped, pgchorus.table_rewritten, pgchorus.record_command, pgchorus.shared_state,
        pgchorus.first_missing, pgchorus.set_missing_value, pgchorus.set_aside, pgchorus.follow_owners, pgchorus.adopt}'::regproc[]
    loop
        execute format('alter function %s set search_path = pg_catalog, pg_temp set jit = off set array_nulls = on
            set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_mergejoin = off
            set gin_fuzzy_search_limit = 0 set debug_print_plan = off %s', routine, pins);
    end loop;
    -- A client may have plans sent to it, and one made for a particular call would show the secret.
    for routine in select oid from pg_proc where pronamespace = 'pgchorus'::regnamespace and proargnames[1] = 'secret' loop
        execute format('alter function %s set debug_print_plan = off', routine);
    end loop;
end $$;

-- An adopted database may have default privileges that have just given these away.
do $$
declare
    holder text;
begin
    for holder in
        select 'public'
        union select grantee::regrole::text from pg_default_acl, aclexplode(defaclacl) where grantee not in (0, defaclrole)
            and defaclrole = (select oid from pg_roles where rolname = current_user)
    loop
        execute format('revoke all on schema pgchorus from %1$s; revoke all on all functions in schema pgchorus from %1$s;
            revoke all on all tables in schema pgchorus from %1$s', holder);
    end loop;
end $$;
-- With no policies, this also keeps out the members of pg_read_all_data and pg_write_all_data.
alter table pgchorus.node enable row level security;
alter table pgchorus.version enable row level security;
alter table pgchorus.capture enable row level security;
alter table pgchorus.armed enable row level security;
alter table pgchorus.relation enable row level security;
alter table pgchorus.sequence enable row level security;
alter table pgchorus.tick enable row level security;
alter table pgchorus.mention enable row level security;
grant usage on schema pgchorus to public;
grant execute on function
    pgchorus.take, pgchorus.routines_draw, pgchorus.has_timeouts, pgchorus.glance, pgchorus.glance_suffices, pgchorus.is_taken,
    pgchorus.receipt, pgchorus.has_untriggered, pgchorus.changes, pgchorus.shared_changes, pgchorus.large_object_changes,
    pgchorus.collect, pgchorus.page, pgchorus.mark, pgchorus.realign,
    pgchorus.announce, pgchorus.record_command, pgchorus.caller, pgchorus.mode, pgchorus.is_repairing, pgchorus.introduce,
    pgchorus.tables_named, pgchorus.table_families, pgchorus.fail, pgchorus.greet, pgchorus.fate
to public;
grant execute on function
    pgchorus.terms, pgchorus.await_fate, pgchorus.tentative_transactions, pgchorus.dismiss, pgchorus.acts_for,
    pgchorus.declare_counter, pgchorus.counter_obstacle
to public;
grant select on pgchorus.tentative, pgchorus.aborted_rows, pgchorus.counters to public;
grant execute on function pgchorus.report to pg_monitor;
grant select on pgchorus.status, pgchorus.conflicts to pg_monitor;
alter table pgchorus.answer enable row level security;

-- Event triggers fire in the order of their names, which puts users' own outside these.
create event trigger "~pgchorus caller" on ddl_command_start execute function pgchorus.note_caller();
create event trigger "~pgchorus start" on ddl_command_start execute function pgchorus.command_starts();
create event trigger "!pgchorus rewrite" on table_rewrite execute function pgchorus.table_rewritten();
create event trigger "!pgchorus drop" on sql_drop execute function pgchorus.objects_dropped();
create event trigger "!pgchorus end" on ddl_command_end execute function pgchorus.command_ends();

-- pg_dump leaves out what belongs to a built-in extension, so a plain dump restores anywhere.
do $$
declare
    object text;
begin
    for object in
        select 'schema pgchorus'
        union all select format('event trigger %I', evtname) from pg_event_trigger where evtname ~ '^[!~]pgchorus '
        union all select distinct concat_ws(' ', o.type, o.identity) from pg_depend, pg_identify_object(classid, objid, 0) o
        where refclassid = 'pg_namespace'::regclass and refobjid = 'pgchorus'::regnamespace and o.type <> 'rule'
    loop
        execute 'alter extension plpgsql add ' || object;
        if object like 'event trigger %' then
            execute format('alter %s enable always', object);
        end if;
    end loop;
end $$;
