-- Captures TRUNCATE, and repeats it on replicas.

-- One TRUNCATE empties all its tables at once, but fires their triggers one by one, with users' triggers between.
-- So the tables are noted before, and the first trigger to run afterwards records them together. The depth tells
-- them from those of a TRUNCATE inside a user's trigger.
create or replace function pgchorus.capture_truncate() returns trigger language plpgsql security definer as $$
declare
    me constant xid8 := pg_current_xact_id();
    tables text[];
    restarted oid;
begin
    if pgchorus.mode() = 'apply' or pgchorus.is_repairing() then
        return null;
    elsif tg_when = 'BEFORE' then
        perform pgchorus.add_record('p', pgchorus.qualified_name(tg_relid), pg_trigger_depth()::text);
        return null;
    end if;

    with emptied as (
        delete from pgchorus.capture c where xid = me and kind = 'p' and c.old = pg_trigger_depth()::text returning subject)
    select array_agg(subject) into tables from emptied;
    if tables is null then
        return null;
    end if;
    perform pgchorus.dry_run(relid) from pgchorus.relation where name = any (tables) and untrusted;
    perform pgchorus.add_operation('truncate', jsonb_build_object('tables', tables));
    perform pgchorus.add_record('x', unnest(tables));

    -- RESTART IDENTITY.
    for restarted in
        select distinct relation from pgchorus.locked_relation join pg_sequence s on seqrelid = relation
        where mode = 'AccessExclusiveLock' and case when relkind = 'S' then pgchorus.high_water_mark(s) = seqstart end
    loop
        perform pgchorus.align_sequence(restarted);
        perform pgchorus.add_operation('restart_sequence', jsonb_build_object('sequence', pgchorus.qualified_name(restarted)));
    end loop;
    return null;
end $$;
call pgchorus.pin_settings('pgchorus.capture_truncate');

-- Each table's code needs its own search path, so tables that have any are truncated one by one.
create or replace function pgchorus.truncate_tables(names text[]) returns void language plpgsql as $$
declare
    tables constant oid[] := array(select (pgchorus.relation_named(name)).relid from unnest(names) name);
    undo constant text := pgchorus.suspend_actions(variadic tables);
    relation oid;
begin
    set local backtrace_functions = pgchorus_node;
    if not exists (select from pgchorus.relation where relid = any (tables) and untrusted) then
        execute format('truncate only %s cascade', array_to_string(names, ', only '));
    else
        foreach relation in array tables loop
            execute format('lock table only %s', pgchorus.qualified_name(relation));
            perform pgchorus.set_has_triggers(relation, false);
            perform pgchorus.rebuild_as_replica(relation, 'truncate only ' || pgchorus.qualified_name(relation));
            perform pgchorus.set_has_triggers(relation, true);
        end loop;
    end if;
    execute undo;
end $$;
