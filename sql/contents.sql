-- Something that a user has put in this database, if there is anything.
select what from (
    select 1, 'table ' || oid::regclass from pg_class
    where oid >= 16384 and relkind in ('r', 'p', 'm') and relpersistence <> 't'
        and relnamespace is distinct from to_regnamespace('pgchorus')
    union all
    select 2, pg_describe_object(classid, objid, 0) from pg_depend d join pg_namespace n on n.oid = refobjid
    where refclassid = 'pg_namespace'::regclass and objid >= 16384 and nspname !~ '^pg_|^pgchorus$'
    union all
    select 3, 'large object ' || oid::text from pg_largeobject_metadata
) _ (rank, what)
order by rank limit 1
