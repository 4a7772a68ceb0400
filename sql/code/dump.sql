-- What pg_dump leaves out of a schema, or gets wrong. A full copy amends the dump with these.

-- How to declare a column in one more parent of its table. PostgreSQL 15 lets a child generate what no parent does.
create or replace function pgchorus.parent_column(inherited pg_attribute) returns text language sql stable
return concat(
    format('%I %s', inherited.attname, format_type(inherited.atttypid, inherited.atttypmod)),
    pgchorus.collate_clause(inherited.attcollation),
    (select format(' GENERATED ALWAYS AS (%s) %s', pg_get_expr(adbin, adrelid),
        case attgenerated when 's' then 'STORED' else 'VIRTUAL' end)
     from (select inhparent, inhseqno from pg_inherits where inhrelid = inherited.attrelid
           union all select inherited.attrelid, null where current_setting('server_version_num')::int >= 160000) _
     join pg_attribute on (attrelid, attname) = (inhparent, inherited.attname)
     join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
     where attgenerated <> '' order by inhseqno limit 1));

-- The lasting tables that inherit, foreign ones included.
create or replace view pgchorus.child_table as
select oid from pg_class c
where not relispartition and relpersistence <> 't' and exists (select from pg_inherits where inhrelid = c.oid);

-- The tables whose columns are in another order than inheriting them afresh would give, with all those columns.
create or replace view pgchorus.reordered_child as
select pgchorus.qualified_name(attrelid) as name, string_agg(pgchorus.parent_column(a), ', ' order by attnum) as columns
from pg_attribute a, lateral (
    select min(array[inhseqno, attnum]) from pg_inherits join pg_attribute on attrelid = inhparent
    where inhrelid = a.attrelid and attname = a.attname) _ (inherited_place)
where attrelid in (table pgchorus.child_table) and attnum > 0 and not attisdropped
group by attrelid having array_agg(attnum order by attnum) <> array_agg(attnum order by inherited_place, attnum);

-- The statements for the indexes that pg_dump leaves out because they are unfinished, or out of use on this node.
create or replace function pgchorus.undumped_indexes() returns text language sql stable
return (
    select coalesce(string_agg(statement || E';\n', '' order by indexrelid, step), '')
    from pg_index join pgchorus.relation r on relid = indrelid join pg_class c on c.oid = indexrelid,
        pgchorus.qualified_name(indexrelid) index_name, unnest(array[
        coalesce((select format('ALTER TABLE ONLY %s ADD CONSTRAINT %I %s', r.name, conname, pg_get_constraintdef(oid))
                  from pg_constraint where conindid = indexrelid and conrelid = indrelid and contype in ('p', 'u', 'x')),
            pg_get_indexdef(indexrelid)),
        (select format('ALTER INDEX %s ATTACH PARTITION %s', pgchorus.qualified_name(inhparent), index_name)
         from pg_inherits where inhrelid = indexrelid),
        (select format('ALTER INDEX %s SET TABLESPACE %I', index_name, spcname) from pg_tablespace where oid = reltablespace),
        format('COMMENT ON INDEX %s IS ', index_name) || quote_literal(obj_description(indexrelid, 'pg_class')),
        (select format('select pgchorus.leave_unbuilt(%L)', name) from pgchorus.unfinished_index u where u.indexrelid = c.oid)
        ]) with ordinality _ (statement, step)
    where not indisvalid and relname !~ '_cc(new|old)[0-9]*$' and statement is not null);

-- A dump adds a constraint that is NOT VALID to the children too, though on those that came later it is valid.
create or replace function pgchorus.undumped_validations() returns text language sql stable
return (
    select coalesce(string_agg(format(E'ALTER TABLE %s VALIDATE CONSTRAINT %I;\n', pgchorus.qualified_name(conrelid),
        conname), ''), '')
    from pg_constraint k join pg_class c on c.oid = conrelid
    where contype in ('c', 'n') and convalidated and relpersistence <> 't' and exists (
        select from pg_inherits join pg_constraint on conrelid = inhparent
        where inhrelid = k.conrelid and conname = k.conname and not convalidated
            and to_jsonb(pg_constraint) -> 'conenforced' is distinct from 'false'));

-- Before PostgreSQL 18, a child's column can take nulls where its parent's does not. A dump has it inherit NOT NULL.
create or replace function pgchorus.undumped_nullability() returns text language sql stable
return (
    select coalesce(string_agg(
        format(E'ALTER TABLE ONLY %s ALTER %I DROP NOT NULL;\n', pgchorus.qualified_name(attrelid), attname), ''), '')
    from pg_attribute
    where attrelid in (table pgchorus.child_table) and attinhcount > 0 and not attnotnull and not attisdropped
        and attname in (select attname from pg_inherits join pg_attribute on attrelid = inhparent where attnotnull));

-- A dump has no comment on what PostgreSQL makes by itself, and leaves an extension the one that it comes with.
create or replace function pgchorus.undumped_comments() returns text language sql stable
return (
    select coalesce(string_agg(format(E'COMMENT ON %s IS %L;\n', object, description), ''), '')
    from (select 'EXTENSION ' || quote_ident(extname), obj_description(oid, 'pg_extension') from pg_extension where oid >= 16384
          union all select kind || pgchorus.identity_of(classoid, objoid), description
          from pg_description join (
              select 'CONSTRAINT ', tableoid, oid, connamespace from pg_constraint where contype = 'c' and not conislocal
              union all select 'TYPE ', tableoid, oid, typnamespace from pg_type
              where typrelid <> 0 or typelem <> 0 or typtype = 'm') _ (kind, classoid, objoid, schema) using (classoid, objoid)
          where objoid >= 16384 and schema::regnamespace::text !~ '^(pgchorus$|pg_temp_)') _ (object, description));

-- A dump gives the sequence of an identity column the type of that column.
create or replace function pgchorus.undumped_sequence_types() returns text language sql stable
return (
    select coalesce(string_agg(format(E'ALTER SEQUENCE %s AS %s MINVALUE %s MAXVALUE %s;\n',
        pgchorus.qualified_name(seqrelid), seqtypid::regtype, seqmin, seqmax), ''), '')
    from pg_sequence join pg_class c on c.oid = seqrelid
    join pg_depend on (classid, objid, deptype) = (c.tableoid, seqrelid, 'i')
    join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
    where seqtypid <> atttypid and relpersistence <> 't');

-- A dump makes each extension in the default version of the server that restores it. These are how it begins to, and
-- how it should.
create or replace view pgchorus.extension_version (dumped, exact) as
select opening || 'SCHEMA ', opening || format('VERSION %L SCHEMA ', version)
from pg_available_extension_versions, format(E'\nCREATE EXTENSION IF NOT EXISTS %I WITH ', name) opening
where installed;

-- Each of these views has statements to add to a dump: `before` and `after` the one that starts with `opening`, and
-- `last` at its end.

-- The constructors of a range type keep their names when that is renamed or moved, but a dump makes them anew.
create or replace view pgchorus.renamed_constructor (opening, after) as
select format('CREATE TYPE %s AS RANGE ', pgchorus.identity_of('pg_type', rngtypid)), string_agg(concat(
    case when proname <> made.typname then
        format('ALTER FUNCTION %s.%I(%s) RENAME TO %I;', t.typnamespace::regnamespace, made.typname, arguments, proname) end,
    case when pronamespace <> t.typnamespace then format('ALTER FUNCTION %s.%I(%s) SET SCHEMA %s;',
        t.typnamespace::regnamespace, proname, arguments, pronamespace::regnamespace) end), '')
from pg_range join pg_type t on t.oid = rngtypid join pg_type made on made.oid in (rngtypid, rngmultitypid)
join pg_depend on (classid, refobjid, deptype) = ('pg_proc'::regclass, made.oid, 'i') join pg_proc p on p.oid = objid,
    pg_get_function_identity_arguments(p.oid) arguments
where (proname, pronamespace) <> (made.typname, t.typnamespace) group by 1;

create or replace view pgchorus.dumped_function as
select oid, proname, pronamespace, provolatile, pronargdefaults, pgchorus.identity_of('pg_proc', oid) as identity,
    format('CREATE FUNCTION %s.%I(%s) ', pronamespace::regnamespace, proname, pg_get_function_arguments(oid)) as opening
from pg_proc p
where oid >= 16384 and prokind = 'f' and pronamespace::regnamespace::text !~ '^(pgchorus$|pg_temp_)'
    and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'));

-- A function can cease to be immutable after an index, a generated column or a partition key was built on it.
create or replace view pgchorus.lapsed_function (opening, after, last) as
select opening, format('ALTER FUNCTION %s IMMUTABLE;', identity),
    format('ALTER FUNCTION %s %s;', identity, case provolatile when 's' then 'STABLE' else 'VOLATILE' end)
from pgchorus.dumped_function f
where provolatile <> 'i' and exists (
    select from pg_depend
    where (refclassid, refobjid) = ('pg_proc'::regclass, f.oid) and (classid = 'pg_class'::regclass or exists (
        select from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
        where (d.tableoid, d.oid) = (classid, objid) and attgenerated <> '')));

-- An overload with defaults, which nothing uses, can make the calls in older definitions ambiguous.
-- A joiner of release 0.1.0 lacks pgchorus.set_default_count.
create or replace view pgchorus.unused_overload (opening, after, last) as
select opening, format('select pgchorus.set_default_count(%L, 0);', identity),
    format('select pgchorus.set_default_count(%L, %s);', identity, pronargdefaults)
from pgchorus.dumped_function f
where pgchorus.cluster_format() >= 2 and pronargdefaults > 0 and (
    select bool_and(p.oid <> f.oid) from pg_proc p join pg_depend on (refclassid, refobjid) = (p.tableoid, p.oid)
    where (p.proname, p.pronamespace) = (f.proname, f.pronamespace));

-- The columns of the tables that inherit or are inherited from, each with its default or its generation expression.
create or replace view pgchorus.family_column as
select attrelid, attname, attgenerated <> '' as is_generated, pg_get_expr(adbin, adrelid) as value,
    format('ALTER TABLE ONLY %s ALTER %I', pgchorus.qualified_name(attrelid), attname) as command
from pg_attribute left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
where attnum > 0 and not attisdropped and attidentity = '' and attrelid in (
    select unnest(array[inhrelid, inhparent]) from pg_inherits join pgchorus.relation on relid = inhrelid
    join pg_class c on c.oid = relid where not relispartition);

-- A dump does not know that, from PostgreSQL 17 on, a child's generation expression can part from its parent's.
create or replace view pgchorus.reexpressed_column as
select * from pgchorus.family_column
where is_generated and current_setting('server_version_num')::int >= 170000 and attname in (
    select attname from pgchorus.family_column where is_generated group by attname having count(distinct value) > 1);

-- No table can be made from parents whose expressions for a column differ, as they may for only a part of the restore.
create or replace view pgchorus.conflicting_default (opening, before, last) as
select format('CREATE TABLE %s (', pgchorus.qualified_name(inhrelid)),
    string_agg(command || case when is_generated then ' SET EXPRESSION AS (NULL);' else ' DROP DEFAULT;' end, ''),
    concat(string_agg(command || ' SET DEFAULT ' || value || ';', '') filter (where not is_generated))
from (select * from pgchorus.family_column where not is_generated union all table pgchorus.reexpressed_column) _
join pg_inherits on inhparent = attrelid join pgchorus.relation on relid = inhrelid
group by inhrelid, attname having count(*) > 1;

-- A new domain takes the default that its base type has by then, though this one has none.
create or replace view pgchorus.defaultless_domain (opening, after) as
select format('CREATE DOMAIN %s AS ', identity), format('ALTER DOMAIN %s DROP DEFAULT;', identity)
from pg_type t join pg_type base on base.oid = t.typbasetype, pgchorus.identity_of('pg_type', t.oid) identity
where t.typdefault is null and base.typdefault is not null;

-- A dump takes for granted the privileges that the schema public began with, even if that now has another name.
create or replace view pgchorus.renamed_public (opening, after) as
select format('CREATE SCHEMA %I', nspname), format('GRANT %s ON SCHEMA %I TO PUBLIC;', privilege_type, nspname)
from pg_namespace n join pg_init_privs on (classoid, objoid) = (n.tableoid, n.oid), aclexplode(initprivs)
where n.oid = 2200 and nspname <> 'public' and grantee = 0;

create or replace view pgchorus.dump_amendment (opening, before, after, last) as
select opening, '', after, '' from pgchorus.renamed_constructor
union all select opening, '', after, '' from pgchorus.defaultless_domain
union all select opening, '', after, '' from pgchorus.renamed_public
union all select opening, '', after, last from pgchorus.lapsed_function
union all select opening, '', after, last from pgchorus.unused_overload
union all select opening, before, '', last from pgchorus.conflicting_default
union all select format('CREATE TABLE %s (', pgchorus.qualified_name(attrelid)), '', '',
    format('%s SET EXPRESSION AS (%s);', command, value) from pgchorus.reexpressed_column
union all select format('CREATE TABLE %s (', name), '', '', format('ALTER TABLE ONLY %s REPLICA IDENTITY NOTHING;', name)
from pgchorus.relation join pg_class c on c.oid = relid where relreplident <> pgchorus.replica_identity(c);

-- The objects whose definitions use an `=` that is not PostgreSQL's own, each with a schema of such an operator.
create or replace view pgchorus.equality_user as
select distinct split_part(pgchorus.identity_of(catalog, object), '(', 1) as name, oprnamespace::regnamespace::text as schema
from pg_operator o join pg_depend used on (refclassid, refobjid) = (o.tableoid, o.oid), lateral (
    select used.classid, used.objid
    union all select refclassid, refobjid from pg_depend
    where (classid, objid) = (used.classid, used.objid) and deptype in ('a', 'i')) _ (catalog, object)
where oprname = '=' and o.oid >= 16384
    and not exists (select from pg_depend where (classid, objid, deptype) = (catalog, object, 'e'));

-- A dump has no privileges on information_schema. Each is in the words that GRANT and REVOKE have in common.
create or replace view pgchorus.standard_schema_privilege as
select object, privilege_type, case grantee when 0 then 'public' else grantee::regrole::text end as grantee, is_grantable
from (select oid, 'schema ' || nspname, nspowner, coalesce(nspacl, acldefault('n', nspowner)) from pg_namespace
      union all select relnamespace, 'table ' || oid::regclass::text, relowner, relacl from pg_class where oid < 16384
      union all select pronamespace, 'function ' || oid::regprocedure::text, proowner,
          coalesce(proacl, acldefault('f', proowner))
      from pg_proc where oid < 16384) _ (schema, object, owner, acl), aclexplode(nullif(acl, '{}'))
where schema = to_regnamespace('information_schema') and grantee <> owner;

-- Leaves exactly the rows of that view that another node has.
create or replace function pgchorus.restore_standard_schema_privileges(privileges jsonb) returns void
language plpgsql as $$
declare
    statement text;
begin
    foreach statement in array array(
        with wanted as (select * from jsonb_populate_recordset(null::pgchorus.standard_schema_privilege, privileges))
        select format('revoke %s on %s from %s', privilege_type, object, grantee)
        from (table pgchorus.standard_schema_privilege except table wanted) _
        union all select format('grant %s on %s to %s%s', privilege_type, object, grantee,
            case when is_grantable then ' with grant option' end)
        from (table wanted except table pgchorus.standard_schema_privilege) _)
    loop
        execute statement;
    end loop;
end $$;
