-- A held cursor runs its query at the commit, after the extraction. The guard notices if that writes rows, but roles and
-- large objects have no triggers. So a cursor of our own queues a check, which fires once all cursors are filled.

create or replace function pgchorus.watch_held_cursors() returns void language plpgsql as $$
begin
    if current_setting('transaction_read_only') = 'off' and exists (
        select from pg_cursors where is_holdable and creation_time >= now()
        having count(*) > 0 and every(name <> 'pgchorus watch'))
    then
        execute format('declare "pgchorus watch" no scroll cursor with hold for select pgchorus.queue_cursor_check(%s)',
            pgchorus.shared_changes() + pgchorus.large_object_changes());
    end if;
end $$;

create or replace function pgchorus.queue_cursor_check(changes bigint) returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
begin
    set constraints pgchorus.check_held_cursors deferred;
    insert into pgchorus.pending_cursor_check values (changes);
end $$;

create or replace function pgchorus.check_held_cursors() returns trigger language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
begin
    delete from pgchorus.pending_cursor_check where ctid = new.ctid;
    execute 'close "pgchorus watch"';
    if pgchorus.shared_changes() + pgchorus.large_object_changes() <> new.changes then
        -- Having been filled, they would outlive the transaction.
        execute (select string_agg(format('close %I', name), '; ') from pg_cursors where is_holdable and creation_time >= now());
        perform pgchorus.refuse('a change to a role or a large object by a held cursor', 'Make it in a query of its own.');
    end if;
    return null;
end $$;

create constraint trigger check_held_cursors after insert on pgchorus.pending_cursor_check
deferrable initially deferred for each row execute function pgchorus.check_held_cursors();
alter table pgchorus.pending_cursor_check enable always trigger check_held_cursors;
