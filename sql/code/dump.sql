-- What pg_dump leaves out of a schema, or gets wrong. A full copy amends the dump with these.

-- The tables that inherit, but not as partitions, with all their columns.
create or replace function pgchorus.child_tables() returns table (name text, columns text) language sql stable
begin atomic
    select r.name, string_agg(
        format('%I %s%s', attname, format_type(atttypid, atttypmod), pgchorus.collate_clause(attcollation)), ', ' order by attnum)
    from pgchorus.relation r join pg_class c on c.oid = relid join pg_attribute on attrelid = relid
    where attnum > 0 and not attisdropped and not relispartition and exists (select from pg_inherits where inhrelid = relid)
    group by r.name;
end;

-- The statements for the indexes that pg_dump leaves out because they are out of use on this node.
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
        format('COMMENT ON INDEX %s IS ', index_name) || quote_literal(obj_description(indexrelid, 'pg_class'))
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

-- A dump makes each extension in its newest version. These are how it begins to, and how it should.
create or replace view pgchorus.outdated_extension (dumped, exact) as
select opening || 'SCHEMA ', opening || format('VERSION %L SCHEMA ', version)
from pg_available_extension_versions v join pg_available_extensions e using (name),
    format(E'\nCREATE EXTENSION IF NOT EXISTS %I WITH ', name) opening
where v.installed and version <> default_version;

-- The constructors of a range type keep their names when that is renamed or moved, but a dump makes them anew. For each
-- type, how the dump begins to make it, and the statements that have to follow.
create or replace view pgchorus.renamed_constructor (opening, statements) as
select format('CREATE TYPE %s AS RANGE ', pgchorus.identity_of('pg_type', rngtypid)), string_agg(concat(
    case when proname <> made.typname then
        format('ALTER FUNCTION %s.%I(%s) RENAME TO %I;', t.typnamespace::regnamespace, made.typname, arguments, proname) end,
    case when pronamespace <> t.typnamespace then format('ALTER FUNCTION %s.%I(%s) SET SCHEMA %s;',
        t.typnamespace::regnamespace, proname, arguments, pronamespace::regnamespace) end), '')
from pg_range join pg_type t on t.oid = rngtypid join pg_type made on made.oid in (rngtypid, rngmultitypid)
join pg_depend on (classid, refobjid, deptype) = ('pg_proc'::regclass, made.oid, 'i') join pg_proc p on p.oid = objid,
    pg_get_function_identity_arguments(p.oid) arguments
where (proname, pronamespace) <> (made.typname, t.typnamespace) group by 1;

-- A function can cease to be immutable after an index, a generated column or a partition key was built on it. For each,
-- how the dump begins to make it, the statement that has to follow, and one for the end of the dump.
create or replace view pgchorus.lapsed_function (opening, statement, undo) as
select format('CREATE FUNCTION %s.%I(%s) ', pronamespace::regnamespace, proname, pg_get_function_arguments(oid)),
    format('ALTER FUNCTION %s IMMUTABLE', pgchorus.identity_of('pg_proc', oid)),
    format(E'ALTER FUNCTION %s %s;\n', pgchorus.identity_of('pg_proc', oid),
        case provolatile when 's' then 'STABLE' else 'VOLATILE' end)
from pg_proc p
where oid >= 16384 and provolatile <> 'i' and pronamespace::regnamespace::text !~ '^(pgchorus$|pg_temp_)' and exists (
    select from pg_depend where (refclassid, refobjid) = (p.tableoid, p.oid) and (classid = 'pg_class'::regclass or exists (
        select from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
        where (d.tableoid, d.oid) = (classid, objid) and attgenerated <> '')));

-- The objects whose definitions use an `=` that is not PostgreSQL's own, each with a schema of such an operator.
create or replace view pgchorus.equality_user as
select distinct split_part(pgchorus.identity_of(catalog, object), '(', 1) as name, oprnamespace::regnamespace::text as schema
from pg_operator o join pg_depend used on (refclassid, refobjid) = (o.tableoid, o.oid), lateral (
    select used.classid, used.objid
    union all select refclassid, refobjid from pg_depend
    where (classid, objid) = (used.classid, used.objid) and deptype in ('a', 'i')) _ (catalog, object)
where oprname = '=' and o.oid >= 16384
    and not exists (select from pg_depend where (classid, objid, deptype) = (catalog, object, 'e'));
