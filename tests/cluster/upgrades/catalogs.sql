-- One line for each fact that the catalogs hold in or about the schema pgchorus. It names nothing internal, and shows
-- no OID but those in generated names and bodies.
with relation as (select * from pg_class where relnamespace = 'pgchorus'::regnamespace),
routine as (select * from pg_proc where pronamespace = 'pgchorus'::regnamespace),
trigger as (
    select * from pg_trigger
    where tgrelid in (select oid from relation) and not tgisinternal or tgfoid in (select oid from routine)),
-- Whatever is in the schema, is part of something in it, or calls it.
object (classid, objid) as (
    select 'pg_namespace'::regclass::oid, 'pgchorus'::regnamespace::oid
    union select classid, objid from pg_depend
          where refclassid = 'pg_namespace'::regclass and refobjid = 'pgchorus'::regnamespace
    union select classid, objid from pg_depend
          where refclassid = 'pg_class'::regclass and refobjid in (select oid from relation)
    union select 'pg_trigger'::regclass, oid from trigger
    union select 'pg_event_trigger'::regclass, oid from pg_event_trigger),
fact (line) as (
    select format('schema %s', (nspowner::regrole, array(select unnest(nspacl)::text order by 1)))
    from pg_namespace where nspname = 'pgchorus'
    union all
    select format('object %s', (pg_describe_object(classid, objid, 0),
        (select description from pg_description where classoid = classid and objoid = objid and objsubid = 0)))
    from object
    union all
    select format('relation %s', (relname, relkind, relpersistence, relowner::regrole, reloptions, relrowsecurity,
        relforcerowsecurity, relreplident, pg_get_viewdef(oid),
        array(select unnest(coalesce(relacl, acldefault('r', relowner)))::text order by 1)))
    from relation
    union all
    select format('column %s', (relname, rank() over (partition by attrelid order by attnum), attname,
        format_type(atttypid, atttypmod), attnotnull, attidentity, attgenerated, attstorage, attcompression,
        attcollation::regcollation, array(select option from unnest(attoptions) option where option !~ '^pg_'),
        pg_get_expr(adbin, adrelid), array(select unnest(attacl)::text order by 1)))
    from relation r join pg_attribute on attrelid = r.oid and attnum > 0 and not attisdropped
    left join pg_attrdef on adrelid = attrelid and adnum = attnum
    union all
    select format('index %s', (pg_get_indexdef(indexrelid), indisvalid, indisreplident))
    from pg_index where indrelid in (select oid from relation)
    union all
    select format('sequence %s', (relname, seqtypid::regtype, seqstart, seqincrement, seqmin, seqmax, seqcache, seqcycle))
    from relation r join pg_sequence on seqrelid = r.oid
    union all
    select format('constraint %s', (conrelid::regclass, contypid::regtype, conname, pg_get_constraintdef(oid)))
    from pg_constraint where connamespace = 'pgchorus'::regnamespace
    union all
    select format('policy %s', p) from pg_policies p where schemaname = 'pgchorus'
    union all
    select format('type %s', (typname, typtype, typowner::regrole, typbasetype::regtype, typnotnull, typdefault,
        array(select unnest(coalesce(typacl, acldefault('T', typowner)))::text order by 1),
        array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder)))
    from pg_type t where typnamespace = 'pgchorus'::regnamespace
    union all
    select format('routine %s', (oid::regprocedure, proowner::regrole,
        array(select unnest(coalesce(proacl, acldefault('f', proowner)))::text order by 1)))
    from routine
    union all
    -- This includes the settings, the volatility and SECURITY DEFINER.
    select pg_get_functiondef(oid) from routine where prokind <> 'a'
    union all
    select format('trigger %s', (pg_get_triggerdef(oid), tgenabled, tgisinternal)) from trigger
    union all
    select format('event trigger %s', (evtname, evtevent, evtowner::regrole, evtfoid::regproc, evtenabled, evttags))
    from pg_event_trigger
    union all
    -- Membership of an extension is among these.
    select format('dependency %s', (pg_describe_object(classid, objid, objsubid), deptype,
        pg_describe_object(refclassid, refobjid, refobjsubid)))
    from pg_depend where (classid, objid) in (table object)
    union all
    select format('dependent %s', (pg_describe_object(classid, objid, objsubid), deptype,
        pg_describe_object(refclassid, refobjid, refobjsubid)))
    from pg_depend where (refclassid, refobjid) in (table object)
    union all
    select format('dependency on a role %s', (pg_describe_object(classid, objid, objsubid), deptype, refobjid::regrole))
    from pg_shdepend
    where dbid = (select oid from pg_database where datname = current_database()) and (classid, objid) in (table object)
    union all
    select format('initial privileges %s', (pg_describe_object(classoid, objoid, objsubid), privtype,
        array(select unnest(initprivs)::text order by 1)))
    from pg_init_privs where (classoid, objoid) in (table object))
-- A TOAST table is named after the OID that its table was made with.
select json_agg(regexp_replace(line, 'pg_toast_[0-9]+', 'pg_toast', 'g')) from fact
