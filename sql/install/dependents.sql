-- The objects of users that are built on ours, which may be why an install has failed.
select distinct format('%s depends on %s', pg_describe_object(classid, objid, objsubid), needed.identity)
from pg_depend, pg_identify_object(refclassid, refobjid, 0) needed
where deptype = 'n' and refobjid >= 12000 and needed.schema = 'pgchorus'
    and pg_describe_object(classid, objid, 0) !~ 'pgchorus'
order by 1 limit 10
