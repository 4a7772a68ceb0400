-- Digests by which `pgchorus verify` compares nodes. Nothing in them may depend on an OID.

create or replace function pgchorus.shared_definitions() returns text[] language sql stable
return string_to_array(pgchorus.set_properties(array(select datname::text from pg_database)), E';\n');

-- What has been granted or revoked on the objects of PostgreSQL itself and of extensions.
create or replace view pgchorus.changed_privilege as
select catalog, object, concat(is_granted, grantee::regrole, privilege_type, is_grantable) as change
from (select tableoid, oid, pronamespace, proowner, 'f'::"char", proacl from pg_proc where proacl is not null
      union all select tableoid, oid, relnamespace, relowner, case relkind when 'S' then 's' else 'r' end::"char", relacl
      from pg_class where relacl is not null) _ (catalog, object, schema, owner, kind, acl)
left join pg_init_privs on (classoid, objoid, objsubid) = (catalog, object, 0),
lateral (
    select bool_and(is_held), grantee, privilege_type, is_grantable from (
        select true, * from aclexplode(nullif(acl, '{}'))
        union all select false, * from aclexplode(nullif(coalesce(initprivs, acldefault(kind, owner)), '{}'))) _ (is_held)
    where grantee <> owner group by 2, 3, 4 having bool_and(is_held) = bool_or(is_held)) g (is_granted)
where schema::regnamespace::text not in ('pgchorus', 'information_schema')
    and (object < 16384 or exists (select from pg_depend where (classid, objid, deptype) = (catalog, object, 'e')));

-- Every object of this database, by its kind and name.
create or replace function pgchorus.definition_digests(with_roles bool) returns table (label text, digest text)
language sql stable
begin atomic
    select label, md5(string_agg(definition, ';' order by definition collate "C")) from (
        select substring(label from ': (.*)'), catalog::text || definition
        from (select distinct catalog, classid, objid, objsubid, definition from pgchorus.catalog_row
              where not pgchorus.is_built_in(objid) or classid = 'pg_largeobject'::regclass) _,
            pgchorus.row_label(catalog, classid, objid, objsubid) label
        where label is not null and definition is not null
        union all select 'privileges on ' || pg_describe_object(catalog, object, 0), change from pgchorus.changed_privilege
        union all select distinct 'privileges on ' || object, p::text from pgchorus.standard_schema_privilege p
        union all select 'large object ' || oid::text, pgchorus.privileges(lomacl, 'L', lomowner) from pg_largeobject_metadata
        union all select 'large object ' || loid::text, pageno::text || md5(data) from pg_largeobject
        union all select 'encoding and locale', row(encoding, datlocprovider, datcollate, datctype)::text
        from pg_database where datname = current_database()
        union all select 'roles and database settings', unnest(pgchorus.shared_definitions()) where with_roles
    ) _ (label, definition) group by label;
end;

-- What release 0.1.0 has in place of pgchorus.normalized.
create or replace function pgchorus.bare(definition text) returns text language sql immutable
return regexp_replace(definition, E'::[a-z ]+(\\[\\])?|[()\\s]', '', 'g');

-- Fewer definitions, as release 0.1.0 gives them.
create or replace function pgchorus.schema_digests(with_roles bool) returns table (label text, digest text)
language sql stable
begin atomic
    with schema as (select * from pg_namespace where nspname !~ '^pg_|^(pgchorus|information_schema)$'),
    relation as (select c.*, c.oid::regclass::text as name from pg_class c join schema s on s.oid = relnamespace)
    select label, md5(string_agg(definition, ';' order by definition collate "C")) from (
        select 'schema ' || oid::regnamespace, concat(nspowner::regrole, pgchorus.sorted(coalesce(nspacl, acldefault('n', nspowner))))
        from schema
        union all select 'relation ' || name, concat_ws(' ', relkind, relowner::regrole, relrowsecurity, relforcerowsecurity,
            relispopulated, pg_get_expr(relpartbound, oid),
            pgchorus.sorted(coalesce(relacl, acldefault(case relkind when 'S' then 's' else 'r' end::"char", relowner))),
            (select string_agg(concat_ws(' ', attname, format_type(atttypid, atttypmod), attnotnull, attidentity,
                    attgenerated, attcollation::regcollation, nullif(pgchorus.bare(pg_get_expr(adbin, adrelid)), 'NULL')),
                ',' order by attnum)
             from pg_attribute left join pg_attrdef on adrelid = attrelid and adnum = attnum
             where attrelid = r.oid and attnum > 0 and not attisdropped and relkind not in ('i', 'I')),
            pgchorus.bare(case when relkind in ('i', 'I') then pg_get_indexdef(oid) end),
            (select concat_ws(' ', seqtypid::regtype, seqincrement, seqstart, seqmin, seqmax, seqcycle)
             from pg_sequence where seqrelid = r.oid))
        from relation r
        union all select format('constraint %I on %s', conname, name), pgchorus.bare(pg_get_constraintdef(k.oid))
        from pg_constraint k join relation r on r.oid = conrelid where conparentid = 0
        union all select format('trigger %I on %s', tgname, name), tgenabled::text || pgchorus.bare(pg_get_triggerdef(t.oid))
        from pg_trigger t join relation r on r.oid = tgrelid where not tgisinternal
        union all select format('rule %I on %s', rulename, name), pgchorus.bare(regexp_replace(pg_get_ruledef(w.oid), E' AS \\S+', '', 'g'))
        from pg_rewrite w join relation r on r.oid = ev_class
        union all select format('policy %I on %s', polname, name), concat_ws(' ', polcmd, polpermissive, polroles::regrole[],
            pgchorus.bare(pg_get_expr(polqual, polrelid)), pgchorus.bare(pg_get_expr(polwithcheck, polrelid)))
        from pg_policy join relation r on r.oid = polrelid
        union all select 'routine ' || p.oid::regprocedure, concat_ws(' ', prosrc, prorettype::regtype, proowner::regrole,
            prosecdef, provolatile, proconfig, pgchorus.sorted(coalesce(proacl, acldefault('f', proowner))))
        from pg_proc p join schema s on s.oid = pronamespace
        where not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid and deptype = 'e')
        union all select 'type ' || t.oid::regtype, concat_ws(' ', typtype, typbasetype::regtype, typnotnull,
            (select string_agg(enumlabel, ',' order by enumsortorder) from pg_enum where enumtypid = t.oid),
            (select string_agg(pgchorus.bare(pg_get_constraintdef(oid)), ',' order by conname) from pg_constraint
             where conrelid = 0 and contypid = t.oid))
        from pg_type t join schema s on s.oid = typnamespace where typtype in ('d', 'e', 'r')
        union all select format('extension %I', extname), extversion from pg_extension
        union all select distinct 'roles and database settings', line
        from unnest(pgchorus.shared_definitions()) line where with_roles and line !~ '^(re)?set role'
    ) _ (label, definition) group by label;
end;

-- The image of the row `source`. Release 0.1.0 computes virtual columns for it, which can fail.
create or replace function pgchorus.digested_image(relation oid) returns text language sql stable
return case when pgchorus.cluster_format() < 2 then $$format('%s', source.*)$$ else pgchorus.image_call(relation, 'source') end;

-- With no bucket, a digest of each bucket's rows. With one, a digest of each row in it, labelled by its key.
create or replace function pgchorus.row_digests(table_name text, bucket text) returns table (label text, digest text)
language plpgsql stable as $$
declare
    relation constant oid := (select relid from pgchorus.relation where name = table_name);
    key_value constant text := coalesce((
        select format($key$format('%%s', row(%s))$key$, string_agg(value, ', ' order by place))
        from pg_index i, pgchorus.index_columns(i, 'source') where indrelid = relation and indisprimary having count(*) > 0),
        pgchorus.digested_image(relation));
begin
    if (select relispopulated from pg_class where oid = relation) then
        return query execute format($query$
            select case when $1 is null then bucket else left(key, 200) end, concat(count(*), ' ', sum(hash::numeric))
            from (select %s collate "C", hashtextextended(%s collate "C", 0)
                  from %s source) _ (key, hash),
                lateral (select (hashtextextended(key, 0) & 4095)::text) b (bucket)
            where $1 is null or bucket = $1 group by 1$query$,
            key_value, pgchorus.digested_image(relation), pgchorus.rows_of(relation)) using bucket;
    end if;
end $$;

create or replace function pgchorus.table_names() returns table (label text, digest text) language sql stable
begin atomic
    select name, text '' as digest from pgchorus.relation join pg_class on oid = relid where relispopulated;
end;

-- Of some tables, or of all.
create or replace function pgchorus.table_digests(names text[] default null) returns table (label text, digest text)
language plpgsql stable as $$
declare
    relation oid;
begin
    foreach relation in array array(
        select relid from pgchorus.relation join pg_class on oid = relid where relispopulated and (names is null or name = any (names)))
    loop
        label := (select name from pgchorus.relation r where relid = relation);
        execute format($query$
            select concat(count(*), ' ', sum(hashtextextended(%s collate "C", 0)::numeric))
            from %s source$query$, pgchorus.digested_image(relation), pgchorus.rows_of(relation)) into digest;
        return next;
    end loop;
end $$;

-- The indexes that amcheck can compare with their tables.
create or replace view pgchorus.checkable_index as
select pgchorus.qualified_name(indexrelid) as name
from pg_index join pgchorus.relation on relid = indrelid join pg_class c on c.oid = indexrelid
where relkind = 'i' and relam = (select oid from pg_am where amname = 'btree') and indisvalid;

-- Fails if an index is out of order, or lacks a row of its table. The caller rolls back. It needs only amcheck's
-- library, since an extension on one node would be a difference.
create or replace function pgchorus.check_index(name text) returns void language plpgsql as $$
begin
    perform pgchorus.execute_internal($ddl$
        create function pg_temp.bt_index_check(regclass, bool) returns void language c strict as '$libdir/amcheck'$ddl$);
    perform pgchorus.rebuild_as_replica(indrelid, format('select pg_temp.bt_index_check(%s, true)', indexrelid))
    from pg_index where indexrelid = to_regclass(name);
end $$;
call pgchorus.pin_settings('pgchorus.check_index');
