-- Notices changes to a database's catalogs that no recorded command has made, from what they leave in the transaction.

-- A statement that writes to a catalog keeps this lock until the commit. Most of PostgreSQL's own commands give it up
-- at once. Statistics are each node's own, and large objects and the shared catalogs are checked by themselves.
create or replace function pgchorus.locked_catalogs() returns oid[] language plpgsql as $$
begin
    return array(
        select relation from pg_locks
        where pid = pg_backend_pid() and mode = 'RowExclusiveLock' and relation < 16384 and database <> 0
            and (select relkind = 'r' and relname !~ '^pg_(statistic(_ext_data)?|largeobject.*)$'
                 from pg_class where oid = relation));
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
    written constant regclass := (
        select min(catalog) from unnest(pgchorus.locked_catalogs()) catalog
        where catalog <> all (coalesce(noted, '{}')) and pgchorus.catalog_changes(catalog) > 0);
begin
    -- RESET ALL wipes out the note. The trial of that DDL still sees what else has been written.
    if written is not null and (noted is not null
        or not exists (select from pgchorus.capture where xid = pg_current_xact_id() and kind = 'd'))
    then
        perform pgchorus.refuse(format('a write to the system catalog %s', written), 'Use a DDL command.');
    end if;
end $$;

-- From PostgreSQL 17 on, a superuser can turn event triggers off. If they are on again by the commit, a trial tells
-- whether the other nodes define all that the transaction has written in the same way.
create or replace function pgchorus.check_unrecorded_ddl() returns void language plpgsql as $$
begin
    if not exists (
        select from unnest('{pg_class, pg_attribute, pg_type, pg_proc, pg_constraint, pg_depend}'::regclass[]) catalog
        where pgchorus.catalog_changes(catalog) > 0)
    then
        return;
    elsif exists (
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
