-- Notices changes to the catalogs that no recorded command has made, from what they leave in the transaction.

-- Statistics are each node's own, and the pages of large objects and the shared catalogs are checked by themselves.
create or replace function pgchorus.holds_definitions(relation pg_class) returns bool language sql stable
return relation.oid < 16384 and relation.relkind = 'r' and not relation.relisshared
    and relation.relnamespace <> 'pgchorus'::regnamespace and relation.relname !~ '^pg_(statistic(_ext_data)?|largeobject)$';

create or replace function pgchorus.has_changed_definitions() returns bool language plpgsql as $$
begin
    return exists (
        select from pg_class c where oid < 16384 and pgchorus.holds_definitions(c) and pgchorus.catalog_changes(oid) > 0);
end $$;

-- A statement that writes to a catalog keeps this lock until the commit. Most of PostgreSQL's own commands give it up
-- at once. DROP EVENT TRIGGER, which no trigger sees, leaves one on what it has dropped.
create or replace function pgchorus.locked_catalogs() returns oid[] language plpgsql as $$
begin
    return array(
        select relation from pg_locks
        where pid = pg_backend_pid() and mode = 'RowExclusiveLock' and relation < 16384 and database <> 0
            and (select pgchorus.holds_definitions(c) from pg_class c where oid = relation)
        union all
        select classid from pg_locks
        where pg_stat_get_xact_tuples_deleted('pg_event_trigger'::regclass) > 0
            and pid = pg_backend_pid() and mode = 'AccessExclusiveLock' and classid = 'pg_event_trigger'::regclass);
end $$;

-- Follows each recorded command, which accounts for the locks that it has left.
create or replace function pgchorus.note_locked_catalogs() returns void language plpgsql as $$
begin
    perform set_config('pgchorus.locked_catalogs', pgchorus.locked_catalogs()::text, true);
end $$;

-- Comes before each command, and before the commit.
create or replace function pgchorus.check_catalog_writes() returns void language plpgsql as $$
declare
    noted constant oid[] := nullif(current_setting('pgchorus.locked_catalogs', true), '');
    locked constant oid[] := pgchorus.locked_catalogs();
    written constant regclass := (
        select min(catalog) from unnest(locked) catalog
        where catalog <> all (coalesce(noted, '{}')) and pgchorus.catalog_changes(catalog) > 0);
begin
    -- RESET ALL wipes out the note. The trial of that DDL still sees what else has been written.
    if written is not null and (noted is not null
        or not exists (select from pgchorus.capture where xid = pg_current_xact_id() and kind = 'd'))
    then
        perform pgchorus.refuse(format('a write to the system catalog %s', written), 'Use a DDL command.');
    elsif not locked::regclass[] <@ '{pg_depend, pg_trigger}' then
        perform pgchorus.widen_reach();
    end if;
end $$;

-- REASSIGN OWNED and the commands on event triggers fire none. The proxy has those recorded that it sees, but a routine
-- can put one together. These counters move then.
create or replace function pgchorus.may_have_run_silent_ddl() returns bool language sql volatile
return pgchorus.catalog_changes('pg_event_trigger') + pg_stat_get_xact_tuples_updated('pg_shdepend'::regclass)
    + pg_stat_get_xact_tuples_deleted('pg_shdepend'::regclass) > 0;
grant execute on function pgchorus.may_have_run_silent_ddl to public;

-- From PostgreSQL 17 on, a superuser can turn event triggers off. A trial can compare what DDL has written meanwhile,
-- but not what it has dropped, nor our own triggers. So this counts the rows that dropping and disabling change, less
-- those of recorded commands: it is called with -1 at the start of each, and with 1 at its end.
create or replace function pgchorus.count_unrecorded_drops(direction int default 0) returns bigint language plpgsql as $$
declare
    recorded constant bigint := coalesce(nullif(current_setting('pgchorus.recorded_drops', true), ''), '0');
    drops bigint;
begin
    if current_setting('event_triggers', true) is null then
        return 0;
    end if;
    select sum(pg_stat_get_xact_tuples_deleted(oid)) + pg_stat_get_xact_tuples_updated('pg_attribute'::regclass)
        + pg_stat_get_xact_tuples_updated('pg_trigger'::regclass)
    into drops from pg_class c where oid < 16384 and pgchorus.holds_definitions(c);
    -- Or the next transaction would start with this one's counts.
    perform pg_stat_force_next_flush() where drops > 0;
    perform set_config('pgchorus.recorded_drops', (recorded + direction * drops)::text, true);
    return drops - recorded;
end $$;

-- DISCARD TEMP, CLUSTER and failed commands count as unrecorded drops too. So those are only held against a transaction
-- that `sets_event_triggers`, or may have called a routine that does.
create or replace function pgchorus.check_unrecorded_ddl(sets_event_triggers bool) returns void language plpgsql as $$
begin
    if not pgchorus.has_changed_definitions() then
        return;
    elsif (sets_event_triggers or exists (select from pgchorus.routine_reference where word = 'event_triggers'))
        and pgchorus.count_unrecorded_drops() > 0
        or exists (
            select from pg_locks l join pgchorus.relation r on r.relid = l.relation
            where pid = pg_backend_pid() and mode = 'AccessExclusiveLock'
                and not exists (select from pg_class where oid = r.relid))
    then
        perform pgchorus.refuse('a change of the schema with event_triggers off', 'Set event_triggers to on.');
    elsif not exists (select from pgchorus.capture
                      where xid = pg_current_xact_id() and kind = 'd' and old::jsonb -> 'local' is null)
        and pgchorus.definitions('{}') <> '{}'
    then
        perform pgchorus.add_record('u', null);
    end if;
end $$;
