-- What superusers have granted to roles of their own on our tables, views and functions, as statements that grant it
-- again if the object is still there. The code decides what PUBLIC and pg_monitor have.
select format('do %L', format('begin if %s is not null then grant %s on %s to %s%s; end if; end',
    lookup, privilege_type, object, grantee::regrole, case when is_grantable then ' with grant option' end))
from (
    select format('to_regclass(%L)', oid::regclass), 'table ' || oid::regclass, relowner, relacl
    from pg_class where relnamespace = 'pgchorus'::regnamespace
    union all
    select format('to_regproc(%L)', 'pgchorus.' || proname), format('routine pgchorus.%I', proname), proowner, proacl
    from pg_proc p where pronamespace = 'pgchorus'::regnamespace
        and exists (select from pg_depend where classid = p.tableoid and objid = p.oid and deptype = 'e')
) _ (lookup, object, owner, acl), aclexplode(acl)
where grantee not in (0, owner, 'pg_monitor'::regrole)
