-- What an install and a switch of formats call. Both queue the renewal of generated functions, which is done in many
-- transactions, so that it needs few locks at a time and goes on after a crash.

-- All that an install makes, without the parts of those, such as indexes.
create or replace view pgchorus.own_object (classid, objid, owner, acl) as
select tableoid, oid, nspowner, nspacl from pg_namespace where nspname = 'pgchorus'
union all select tableoid, oid, relowner, relacl from pg_class
    where relnamespace = 'pgchorus'::regnamespace and relkind in ('r', 'v')
union all select t.tableoid, t.oid, typowner, typacl from pg_type t join pg_class c on c.oid = typrelid
    where typnamespace = 'pgchorus'::regnamespace and relkind = 'c'
union all select tableoid, oid, evtowner, null from pg_event_trigger where evtname ~ '^[!~]pgchorus '
union all select tableoid, oid, proowner, proacl from pg_proc
    where pronamespace = 'pgchorus'::regnamespace and proname !~ '_[0-9]+$';

create or replace function pgchorus.switch_format(new_format int) returns void language plpgsql as $$
begin
    insert into pgchorus.stale_relation select relid from pgchorus.rekeyed_relations(new_format) on conflict do nothing;
    update pgchorus.node set cluster_format = new_format where cluster_format < new_format;
end $$;

-- New code may set up a function differently, even if it generates the same text.
create or replace function pgchorus.mark_all_stale() returns void language sql
begin atomic
    update pgchorus.relation set fingerprint = '';
    insert into pgchorus.stale_relation
    select oid from pg_class c where relkind <> 'S' and pgchorus.is_replicated(c) on conflict do nothing;
end;

-- Returns how many relations are left. It refuses none, since the other nodes have them too.
create or replace function pgchorus.renew_relations(batch_size int) returns bigint language plpgsql
set backtrace_functions = pgchorus_housekeeping as $$
declare
    batch constant oid[] := array(select relid from pgchorus.stale_relation order by relid limit batch_size);
    relation pg_class;
begin
    for relation in select * from pg_class where oid = any (batch) order by oid loop
        perform pgchorus.regenerate(relation, is_accepted => true) where relation.relkind <> 'p';
        perform pgchorus.ensure_triggers(relation) where relation.relkind <> 'm';
    end loop;
    delete from pgchorus.stale_relation where relid = any (batch);
    delete from pgchorus.capture where xid = pg_current_xact_id();
    return (select count(*) from pgchorus.stale_relation);
end $$;
call pgchorus.pin_settings('pgchorus.renew_relations');
