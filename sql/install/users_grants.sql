-- What superusers have granted and revoked on our objects since the last install, as statements that do so again if the
-- object is still there. Nothing is opened to PUBLIC again, unless it is there for monitoring.
select format('do %L', format(
    'begin %s; exception when undefined_table or undefined_column or undefined_function or undefined_object then null; end',
    format(case when is_granted then 'grant %s %s to %s%s' else 'revoke %s %s from %s cascade' end,
        privilege, target, case grantee when 0 then 'public' else grantee::regrole::text end,
        case when is_grantable then ' with grant option' end)))
from (
    select tableoid, oid, 0, 'on schema pgchorus', nspacl from pg_namespace where nspname = 'pgchorus'
    union all select tableoid, oid, 0, 'on table ' || oid::regclass, relacl from pg_class
        where relnamespace = 'pgchorus'::regnamespace
    union all select c.tableoid, oid, attnum, format('(%I) on table %s', attname, oid::regclass), attacl
        from pg_class c join pg_attribute on attrelid = oid where relnamespace = 'pgchorus'::regnamespace and attnum > 0
    union all select tableoid, oid, 0, 'on routine ' || oid::regprocedure, proacl from pg_proc
        where pronamespace = 'pgchorus'::regnamespace and proname !~ '_[0-9]+$'
) ours (classid, objid, part, target, acl)
left join pg_init_privs on (classoid, objoid, objsubid) = (classid, objid, part),
lateral (
    (select true, grantee, privilege_type, is_grantable from aclexplode(acl)
     except select true, grantee, privilege_type, is_grantable from aclexplode(initprivs))
    union all
    (select false, grantee, privilege_type, false from aclexplode(initprivs)
     except select false, grantee, privilege_type, false from aclexplode(acl))
) change (is_granted, grantee, privilege, is_grantable)
where not (is_granted and grantee = 0) or 'pg_monitor'::regrole in (select grantee from aclexplode(initprivs))
