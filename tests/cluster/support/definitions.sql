-- One row for each definition in the current schema, and for each that belongs to no schema. None shows an OID.
with here as (select to_regnamespace(current_schema)::oid as schema),
relation as (select c.* from pg_class c, here where relnamespace = schema)
select format('relation %s', (relname, relkind, relpersistence, relowner::regrole, relacl, reloptions, relispopulated,
    relrowsecurity, relforcerowsecurity, relreplident, relchecks, pg_get_expr(relpartbound, oid),
    pg_get_partkeydef(oid), pg_get_viewdef(oid), pg_get_indexdef(oid), obj_description(oid, 'pg_class')))
from relation
union all
select format('column %s', (relname, attnum, attname, attnotnull, attidentity, attgenerated, attstorage, attacl,
    attcollation::regcollation, pg_get_expr(adbin, adrelid), col_description(r.oid, attnum)))
from relation r join pg_attribute on attrelid = r.oid and attnum > 0 and not attisdropped
left join pg_attrdef on adrelid = attrelid and adnum = attnum
union all
select format('parent %s', (relname, inhparent::regclass)) from relation r join pg_inherits on inhrelid = r.oid
union all
select format('sequence %s', (relname, seqtypid::regtype, seqstart, seqincrement, seqmin, seqmax, seqcache, seqcycle))
from relation r join pg_sequence on seqrelid = r.oid
union all
select format('constraint %s', (conrelid::regclass, conname, contype, pg_get_constraintdef(oid)))
from pg_constraint, here where connamespace = schema
union all
select format('trigger %s', (pg_get_triggerdef(t.oid), tgenabled))
from relation r join pg_trigger t on tgrelid = r.oid and not tgisinternal
union all
select format('rule %s', (pg_get_ruledef(w.oid), ev_enabled))
from relation r join pg_rewrite w on ev_class = r.oid and rulename <> '_RETURN'
union all
select format('policy %s', (relname, polname, polcmd, polroles::regrole[], pg_get_expr(polqual, polrelid),
    pg_get_expr(polwithcheck, polrelid)))
from relation r join pg_policy on polrelid = r.oid
union all
select format('routine %s', (oid::regprocedure, proowner::regrole, proacl, proconfig, provolatile, md5(prosrc),
    pg_get_function_arguments(oid), pg_get_function_sqlbody(oid)))
from pg_proc, here where pronamespace = schema
union all
select format('type %s', (typname, typtype, typowner::regrole, typacl, typnotnull, typdefault,
    array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder)))
from pg_type t, here where typnamespace = schema
union all
select format('schema %s', (nspname, nspowner::regrole, nspacl)) from pg_namespace where nspname !~ '^pg_'
union all
select format('extension %s', (extname, extversion, extnamespace::regnamespace)) from pg_extension
union all
select format('event trigger %s', (evtname, evtevent, evtenabled, evtfoid::regproc)) from pg_event_trigger
union all
select format('role %s', (rolname, rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin, rolbypassrls,
    rolconnlimit, rolpassword, rolvaliduntil, shobj_description(oid, 'pg_authid')))
from pg_authid
union all
select format('member %s', (roleid::regrole, member::regrole, admin_option)) from pg_auth_members
union all
select format('database %s', (datname, datdba::regrole, encoding, datistemplate, datallowconn, datconnlimit,
    shobj_description(oid, 'pg_database'),
    array(select (grantee::regrole, privilege_type, is_grantable)::text
          from aclexplode(coalesce(datacl, acldefault('d', datdba))) order by 1)))
from pg_database
union all
select format('setting %s', (datname, setrole::regrole, setconfig))
from pg_db_role_setting left join pg_database d on d.oid = setdatabase
