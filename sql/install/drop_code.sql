-- The statements that drop the code of an earlier install, in an order that needs no CASCADE. What this transaction has
-- defined stays. So does whatever anything else depends on, such as a trigger on a user's table or a user's view, and
-- that is replaced where it stands.
with recursive member (classid, objid) as (
    select classid, objid from pg_depend
    where refclassid = 'pg_extension'::regclass and deptype = 'e'
        and refobjid = (select oid from pg_extension where extname = 'plpgsql')
), old (classid, objid) as materialized (
    select classid, objid from (
        select tableoid, oid, xmin from pg_proc where pronamespace = 'pgchorus'::regnamespace
        union all select c.tableoid, c.oid, r.xmin from pg_class c join pg_rewrite r on ev_class = c.oid
            where relnamespace = 'pgchorus'::regnamespace
        union all select t.tableoid, t.oid, t.xmin from pg_type t join pg_class c on c.oid = typrelid
            where typnamespace = 'pgchorus'::regnamespace and relkind = 'c'
        union all select tableoid, oid, xmin from pg_event_trigger where evtname ~ '^[!~]pgchorus '
        union all select t.tableoid, t.oid, t.xmin from pg_trigger t join pg_class c on c.oid = tgrelid
            where relnamespace = 'pgchorus'::regnamespace
    ) _ (classid, objid, writer)
    where writer <> pg_current_xact_id()::xid
        and (classid = 'pg_trigger'::regclass or (classid, objid) in (table member))
), part (classid, objid, whole) as (
    -- A view has a rule and a row type, for example.
    select classid, objid, array[classid, objid] from old
    union select d.classid, d.objid, whole from part p
    join pg_depend d on (refclassid, refobjid, deptype) = (p.classid, p.objid, 'i')
), dependency (dependent, needed) as materialized (
    select distinct dependent.whole, needed.whole from part needed
    join pg_depend d on (refclassid, refobjid) = (needed.classid, needed.objid) and deptype <> 'i'
    left join part dependent on (dependent.classid, dependent.objid) = (d.classid, d.objid)
    where dependent.whole is distinct from needed.whole
), kept (whole) as (
    select needed from dependency where dependent is null
    union select needed from dependency join kept on whole = dependent
), layer (whole, depth) as (
    select array[classid, objid], 0 from old
    union select needed, depth + 1 from dependency join layer on whole = dependent
)
select concat(
    case when o.type <> 'trigger' then format('alter extension plpgsql drop %s %s; ', o.type, o.identity) end,
    format('drop %s %s', o.type, o.identity))
from (select whole, max(depth) as depth from layer where whole not in (table kept) group by whole) _,
    pg_identify_object(whole[1], whole[2], 0) o
-- Event triggers go first, or they would call what has been dropped.
order by o.type <> 'event trigger', depth
