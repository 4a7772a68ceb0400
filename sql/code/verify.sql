-- Digests by which `pgchorus verify` compares nodes. Nothing in them may depend on an OID.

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
        from string_to_table(pgchorus.set_properties(array(select datname::text from pg_database)), E';\n') line
        where with_roles and line !~ '^(re)?set role'
    ) _ (label, definition) group by label;
end;

-- With no bucket, a digest of each bucket's rows. With one, a digest of each row in it, labelled by its key.
create or replace function pgchorus.row_digests(table_name text, bucket text) returns table (label text, digest text)
language plpgsql stable as $$
declare
    relation constant oid := (select relid from pgchorus.relation where name = table_name);
    key_value constant text := coalesce((
        select format('row(%s)', string_agg(value, ', ' order by place))
        from pg_index i, pgchorus.index_columns(i, 'source') where indrelid = relation and indisprimary having count(*) > 0),
        'source.*');
begin
    if (select relispopulated from pg_class where oid = relation) then
        return query execute format($query$
            select case when $1 is null then bucket else left(key, 200) end, count(*) || ' ' || sum(hash::numeric)
            from (select format('%%s', %s) collate "C", hashtextextended(format('%%s', source.*) collate "C", 0)
                  from %s source) _ (key, hash),
                lateral (select (hashtextextended(key, 0) & 4095)::text) b (bucket)
            where $1 is null or bucket = $1 group by 1$query$, key_value, pgchorus.rows_of(relation)) using bucket;
    end if;
end $$;

create or replace function pgchorus.table_digests() returns table (label text, digest text)
language plpgsql stable as $$
declare
    relation oid;
begin
    foreach relation in array array(select relid from pgchorus.relation join pg_class on oid = relid where relispopulated) loop
        label := (select name from pgchorus.relation r where relid = relation);
        execute format($query$
            select concat(count(*), ' ', sum(hashtextextended(format('%%s', source.*) collate "C", 0)::numeric))
            from %s source$query$, pgchorus.rows_of(relation)) into digest;
        return next;
    end loop;
end $$;
