-- Every write to a system catalog. PostgreSQL does not support these, so each says why no command will do, and
-- tests/cluster/scenarios/catalog.scenarios tries it on every major version. docs/security.md lists them for DBAs.
--
-- The first group leaves its changes in place. The second undoes them before anybody else can see them.

-- pg_trigger. As with those of a foreign key, this keeps our triggers out of dumps and out of DISABLE TRIGGER USER.
-- CREATE TRIGGER cannot make an internal one.
create or replace function pgchorus.make_triggers_internal(relation oid, names name[]) returns void
language plpgsql as $$
begin
    update pg_trigger set tgisinternal = true where tgrelid = relation and tgname = any (names);
end $$;

-- pg_depend. A generated function becomes a part of its table, so that it is dropped with it and pg_dump leaves it out.
-- No command makes a function depend on a table in that way.
create or replace function pgchorus.attach_function(routine oid, relation oid) returns void language plpgsql as $$
begin
    insert into pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
    select 'pg_proc'::regclass, routine, 0, 'pg_class'::regclass, relation, 0, 'i'
    where not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = routine and deptype = 'i');
end $$;

create or replace function pgchorus.detach_function(routine oid) returns void language plpgsql as $$
begin
    delete from pg_depend where classid = 'pg_proc'::regclass and objid = routine and deptype = 'i';
end $$;

-- pg_shdepend. A function of ours that runs as some role must not be among what DROP OWNED and REASSIGN OWNED find.
-- ALTER FUNCTION always records its owner there.
create or replace function pgchorus.hide_owner(routine oid) returns void language plpgsql as $$
begin
    delete from pg_shdepend where classid = 'pg_proc'::regclass and objid = routine
        and dbid = (select oid from pg_database where datname = current_database());
end $$;

-- pg_proc. Gives one of PostgreSQL's functions for advisory locks or large objects a body in SQL, or its own code back. The
-- planner puts such a body in the place of each call, in routines and views too. CREATE OR REPLACE would record
-- dependencies, which a built-in object must not have. Ours cannot run in a parallel query.
create or replace function pgchorus.redefine_builtin(routine oid, language name, source text) returns void
language plpgsql as $$
begin
    update pg_proc set prolang = (select oid from pg_language where lanname = language), prosrc = source,
        proparallel = case when language = 'internal' and proname ~ 'advisory' then 'r' else 'u' end
    where oid = routine;
end $$;

-- pg_constraint. Hides a table's foreign keys to other unlogged tables, and returns the SQL that undoes this before the
-- commit. Of two that refer to each other, neither could otherwise become logged first.
create or replace function pgchorus.hide_unlogged_references(relation oid) returns text language plpgsql as $$
declare
    undo text;
begin
    with hidden as (
        update pg_constraint k set contype = 't' from pg_class c
        where conrelid = relation and contype = 'f' and c.oid = confrelid and c.oid <> relation and relpersistence = 'u'
        returning k.oid)
    select string_agg(format('update pg_constraint set contype = ''f'' where oid = %s;', oid), '') into undo from hidden;
    return coalesce(undo, '');
end $$;

-- pg_db_role_setting. The statements that copy a row as it is, in the form of pgchorus.shared_fact. ALTER ROLE SET
-- would check each value again, on a server that may lack the locale or the library that it names, and a replica must
-- not fail.
create or replace view pgchorus.role_setting_fact (make, undo) as
select '["insert into pg_db_role_setting select "]' || place || to_jsonb(format(', %L', setconfig)),
    '["delete from pg_db_role_setting where (setdatabase, setrole) = ("]' || place || '")"'
from pg_db_role_setting left join pg_database d on d.oid = setdatabase, lateral (
    select jsonb_build_array(format('coalesce((select oid from pg_database where datname = %L), 0), ', datname))
        || case setrole when 0 then '["0"]' else jsonb_build_array(
            '(select oid from pg_authid where rolname = ', jsonb_build_array(setrole::bigint), ')') end) _ (place);

-- The statements that give this database the settings that it has here.
create or replace function pgchorus.copy_database_settings() returns text language sql stable
return concat(
    'delete from pg_db_role_setting using pg_database d where (setdatabase, setrole, datname) = (d.oid, 0, current_database())',
    (select format('; insert into pg_db_role_setting select oid, 0, %L from pg_database where datname = current_database()',
        setconfig)
     from pg_db_role_setting, pg_database d where (setdatabase, setrole, datname) = (d.oid, 0, current_database())));

-- pg_class, and each catalog that refers to a table there. Gives one of our own tables another OID.
-- A publication of all tables leaves out only those that are unlogged, or have an OID from before 16384, as the tables
-- of information_schema do. No command can choose an OID. The table must be from an earlier transaction, and the views
-- and functions that are bound to it must be defined again.
create or replace function pgchorus.renumber_table(old oid, new oid) returns void language plpgsql as $$
declare
    class constant oid := 'pg_class'::regclass;
begin
    execute format('lock table %s', old::regclass);
    -- One statement, so that the caches never see a part of the change.
    with attributes as (update pg_attribute set attrelid = new where attrelid = old),
        row_type as (update pg_type set typrelid = new where oid = (select reltype from pg_class where oid = old)),
        indexes as (update pg_index set indrelid = new where indrelid = old),
        constraints as (update pg_constraint set conrelid = new where conrelid = old),
        defaults as (update pg_attrdef set adrelid = new where adrelid = old),
        triggers as (update pg_trigger set tgrelid = new where tgrelid = old),
        statistics as (delete from pg_statistic where starelid = old),
        privileges as (update pg_init_privs set objoid = new where (classoid, objoid) = (class, old)),
        needs as (update pg_depend set objid = new where (classid, objid) = (class, old)),
        dependents as (update pg_depend set refobjid = new where (refclassid, refobjid) = (class, old)),
        roles as (update pg_shdepend set objid = new where (classid, objid) = (class, old)
            and dbid = (select oid from pg_database where datname = current_database()))
    update pg_class set oid = new where oid = old;
end $$;

-- pg_attribute. Gives the old rows of a table the value that a new column's default had on the origin, as with now().
-- ADD COLUMN computes it anew, and only pg_upgrade may call the function that sets it.
-- Returns whether the value was another.
create or replace function pgchorus.write_missing_value(relation oid, column_name name, value text) returns bool
language plpgsql as $$
begin
    update pg_attribute
    set atthasmissing = value is not null, attmissingval = array_in(textout(value), atttypid, atttypmod)
    where attrelid = relation and attname = column_name and attmissingval::text is distinct from value;
    return found;
end $$;

-- pg_constraint. From PostgreSQL 18 on, NOT NULL has a name. A dump leaves out one that it expects to be chosen again,
-- which it is not if another table has it too, as after LIKE. RENAME CONSTRAINT refuses one that is inherited.
create or replace function pgchorus.name_not_null(relation regclass, column_name name, name name) returns void
language plpgsql as $$
begin
    update pg_constraint set conname = name from pg_attribute
    where (conrelid, contype) = (relation, 'n') and (attrelid, attname) = (relation, column_name) and conkey = array[attnum]
        and conname <> name;
end $$;

-- pg_extension and pg_shdepend. A dump leaves each extension to the role that restores it, and no command gives one
-- away by itself. The role that initdb made is never recorded as an owner.
create or replace function pgchorus.set_extension_owner(name name, owner regrole) returns void language plpgsql as $$
declare
    database constant oid := (select oid from pg_database where datname = current_database());
    extension oid;
begin
    update pg_extension set extowner = owner where extname = name and extowner <> owner returning oid into extension;
    if found then
        delete from pg_shdepend where (dbid, classid, objid) = (database, 'pg_extension'::regclass, extension);
        insert into pg_shdepend (dbid, classid, objid, objsubid, refclassid, refobjid, deptype)
        select database, 'pg_extension'::regclass, extension, 0, 'pg_authid'::regclass, owner, 'o' where owner::oid >= 12000;
    end if;
end $$;

-- pg_index. Takes an index out of use until a REINDEX, if its code does not work on this node, or while a full copy loads
-- the tables that it may read. DROP INDEX CONCURRENTLY passes through that state, but no command stops there. A dropped
-- index would be missed by later DDL, and creating it again would run its constant calls as a superuser.
-- One that is neither kept up nor valid, but `is_live`, is as a failed CREATE INDEX CONCURRENTLY leaves it.
create or replace function pgchorus.set_index_state(index oid, is_kept_up bool, is_valid bool, is_live bool default false)
returns void language plpgsql as $$
begin
    update pg_index set indislive = is_kept_up or is_live, indisready = is_kept_up, indisvalid = is_valid where indexrelid = index;
    -- A table's cached indexes are only listed again when its own row changes.
    update pg_class set relkind = relkind where oid = (select indrelid from pg_index where indexrelid = index);
end $$;

-- pg_depend. An index is unfinished while it depends on the extension plpgsql. That mark goes when the index does, and
-- REINDEX CONCURRENTLY passes it on. ALTER INDEX DEPENDS ON EXTENSION would shut out readers.
create or replace function pgchorus.mark_unfinished(index oid, is_unfinished bool) returns void language plpgsql as $$
declare
    plpgsql constant oid := (select oid from pg_extension where extname = 'plpgsql');
begin
    delete from pg_depend where (classid, objid, refobjid, deptype) = ('pg_class'::regclass, index, plpgsql, 'x');
    insert into pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
    select 'pg_class'::regclass, index, 0, 'pg_extension'::regclass, plpgsql, 0, 'x' where is_unfinished;
end $$;

-- pg_class. Has this transaction see the file of an empty table in place of a table's own, and returns the SQL that undoes
-- this before the commit. No command makes an index without building it.
create or replace function pgchorus.borrow_file(relation oid, empty oid) returns text language plpgsql as $$
declare
    columns constant text := concat('relfilenode, reltablespace, relpages, reltuples, relallvisible',
        case when current_setting('server_version_num')::int >= 180000 then ', relallfrozen' end);
    own constant jsonb := (select to_jsonb(c) - 'relpartbound' from pg_class c where oid = relation);
begin
    update pg_class c set (relfilenode, reltablespace) = (e.relfilenode, e.reltablespace)
    from pg_class e where c.oid = relation and e.oid = empty;
    return format('update pg_class set (%1$s) = (select %1$s from jsonb_populate_record(null::pg_class, %2$L)) where oid = %3$s',
        columns, own, relation);
end $$;

-- The triggers and rules of users that would act in a replica's session. pg_cron's only tells its scheduler to read the
-- jobs again, which any change to their table's row in pg_class does too.
create or replace view pgchorus.replica_action (relation, catalog, object, firing) as
select tgrelid, tableoid, oid, tgenabled from pg_trigger
where tgenabled in ('A', 'R') and tgname !~ '^!pgchorus ' or tgname = 'cron_job_cache_invalidate'
union all select ev_class, tableoid, oid, ev_enabled from pg_rewrite where ev_enabled in ('A', 'R');

-- pg_trigger and pg_rewrite. Disables those of some tables, and returns the SQL that undoes this before the commit. What
-- they did on the origin comes in the write set. ALTER TABLE would shut out writers.
create or replace function pgchorus.suspend_actions(variadic relations oid[]) returns text language plpgsql as $$
declare
    undo text;
    reload text;
begin
    if not exists (select from pgchorus.replica_action where relation = any (relations)) then
        return '';
    end if;
    with action as (select * from pgchorus.replica_action where relation = any (relations)),
        triggers as (update pg_trigger t set tgenabled = 'D' from action where (t.tableoid, t.oid) = (catalog, object)),
        rules as (update pg_rewrite r set ev_enabled = 'D' from action where (r.tableoid, r.oid) = (catalog, object))
    select string_agg(format('update %s set %s = %L where oid = %s;', catalog::regclass,
               case catalog when 'pg_trigger'::regclass then 'tgenabled' else 'ev_enabled' end, firing, object), ''),
           format('update pg_class set relkind = relkind where oid = any (%L);', array_agg(relation))
    into undo, reload from action;
    -- A table's cached triggers and rules are only read again when its own row changes.
    execute reload;
    return undo || reload;
end $$;

-- pg_class. While this transaction writes rows into a materialized view, it sees it as a table; nobody else does.
-- The only command that fills one is REFRESH, which would compute the rows again. Logical decoding skips a table
-- with `relrewrite`, so subscribers get none of those rows, as they get none from REFRESH.
create or replace function pgchorus.switch_relkind(view_oid oid, as_table bool) returns void language plpgsql as $$
begin
    update pg_class
    set relkind = case when as_table then 'r' else 'm' end::"char", relhasrules = not as_table, relispopulated = true,
        relrewrite = case when as_table then oid else 0 end
    where oid = view_oid;
end $$;

-- pg_class. Lets TRUNCATE empty one table at a time: it looks for foreign keys only if a table has triggers. The
-- commands that would drop and add those keys check every row again.
create or replace function pgchorus.set_has_triggers(relation oid, has_triggers bool) returns void
language plpgsql as $$
begin
    update pg_class set relhastriggers = has_triggers where oid = relation;
end $$;

-- pg_class and pg_publication. These let a replica delete rows that the origin only updated or rewrote, from a table
-- whose publications forbid deletes. Each returns the SQL that undoes it. ALTER TABLE would shut out readers, and ALTER
-- PUBLICATION checks every table.
create or replace function pgchorus.identify_by_whole_row(relation oid) returns text language plpgsql as $$
declare
    identity constant "char" := (select relreplident from pg_class where oid = relation);
begin
    update pg_class set relreplident = 'f' where oid = relation;
    return format('update pg_class set relreplident = %L where oid = %s;', identity, relation);
end $$;

create or replace function pgchorus.unpublish_deletes(relation oid) returns text language plpgsql as $$
declare
    -- A table's cached publications are only read again when its own row changes.
    reload constant text := format('update pg_class set relkind = relkind where oid = %s;', relation);
    publications constant oid[] := array(select oid from pg_publication where pubdelete);
begin
    update pg_publication set pubdelete = false where oid = any (publications);
    execute reload;
    return format('update pg_publication set pubdelete = true where oid = any (%L); %s', publications, reload);
end $$;

-- pg_namespace. Lets a role use every schema, and returns the SQL that undoes this. REVOKE cannot put an access list
-- back as it was.
create or replace function pgchorus.open_schemas(role oid) returns text language plpgsql as $$
declare
    undo text;
begin
    with closed as (
        select oid, nspacl from pg_namespace where nspname !~ '^pg_' and not has_schema_privilege(role, oid, 'usage')
    ), opened as (
        update pg_namespace n set nspacl = array[makeaclitem(0, n.nspowner, 'USAGE', false)] from closed where n.oid = closed.oid
    )
    select string_agg(format('update pg_namespace set nspacl = %L where oid = %s;', nspacl, oid), '') into undo from closed;
    return coalesce(undo, '');
end $$;

-- pg_attribute. Has a table and its indexes compress every long value by one method, and returns the SQL that undoes this
-- before the commit. ALTER TABLE would shut out readers, and leave the method of an index as it is.
create or replace function pgchorus.impose_compression(relation oid, method text) returns text language plpgsql as $$
declare
    undo text;
begin
    with changed as (
        update pg_attribute a set attstorage = 'x', attcompression = left(method, 1)::"char"
        from pg_attribute was join pg_type t on t.oid = was.atttypid
        where (a.attrelid, a.attnum) = (was.attrelid, was.attnum) and typstorage <> 'p' and was.attlen = -1
            and was.attrelid = any (relation || array(select indexrelid from pg_index where indrelid = relation))
        returning was.attstorage, was.attcompression, a.attrelid, a.attnum)
    select string_agg(format('update pg_attribute set attstorage = %L, attcompression = %L where attrelid = %s and attnum = %s;',
        attstorage, attcompression, attrelid, attnum), '')
    into undo from changed;
    return coalesce(undo, '');
end $$;

-- pg_class, pg_attribute, pg_constraint and pg_type.
-- Prepares a table for rows that it has turned down, and returns the SQL that undoes this before the commit.
-- The origin has checked those rows; a check, partition key or generated column may come out differently here, and
-- the owner, as whom the table's own code runs, may be shut out by row security or by missing privileges.
-- No command suspends a check or a generated column. ALTER TABLE would shut out readers, and REVOKE cannot put an
-- access list back as it was.
create or replace function pgchorus.suspend_checks(name text) returns text language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = (pgchorus.relation_named(name)).relid);
    domain_checks constant oid[] := array(
        select oid from pg_constraint
        where conrelid = 0 and contype = 'c' and contypid in (select oid from pgchorus.column_types(relation.oid)));
    -- An outer join can put a null into any of these.
    not_null_domains constant oid[] := array(select oid from pgchorus.column_types(relation.oid) where typnotnull);
    generated constant name[] := pgchorus.stored_generated(relation.oid);
    not_valid_not_nulls constant int2[] := array(
        select conkey[1] from pg_constraint where conrelid = relation.oid and contype = 'n' and not convalidated);
    -- A publication finds a partition's rows through its ancestors, and a key of plain columns is the same everywhere.
    stays_partition constant bool := relation.relispartition and exists (select from pg_publication) and not exists (
        select from pg_partition_ancestors(relation.oid) join pg_partitioned_table on partrelid = relid
        where partexprs is not null);
    compression constant text := current_setting('pgchorus.compression', true);
    undo text;
begin
    -- Updates will be done as deletes and inserts, which a waiting READ COMMITTED statement could not follow.
    if relation.relkind = 'r' then
        execute format('lock table only %s in exclusive mode', name);
    end if;
    update pg_class set relchecks = 0, relispartition = stays_partition, relforcerowsecurity = false, relacl = null
    where oid = relation.oid;
    update pg_attribute set attnotnull = false where attrelid = relation.oid and attnum = any (not_valid_not_nulls);
    update pg_attribute set attgenerated = '' where attrelid = relation.oid and attname = any (generated);
    update pg_constraint set contype = 't' where oid = any (domain_checks);
    update pg_type set typnotnull = false where oid = any (not_null_domains);
    undo := format($undo$
        update pg_class set relchecks = %s, relispartition = %L, relforcerowsecurity = %L, relacl = %L where oid = %s;
        update pg_attribute set attnotnull = true where attrelid = %5$s and attnum = any (%L);
        update pg_attribute set attgenerated = 's' where attrelid = %5$s and attname = any (%7$L);
        update pg_constraint set contype = 'c' where oid = any (%L);
        update pg_type set typnotnull = true where oid = any (%L);$undo$,
        relation.relchecks, relation.relispartition, relation.relforcerowsecurity, relation.relacl, relation.oid,
        not_valid_not_nulls, generated, domain_checks, not_null_domains);
    undo := pgchorus.open_schemas(relation.relowner) || undo;
    if compression <> '' then
        undo := pgchorus.impose_compression(relation.oid, compression) || undo;
    end if;
    return pgchorus.allow_deletes(relation.oid) || undo;
end $$;

-- pg_proc. Gives those of some functions that users wrote a body that does nothing, and returns the SQL that undoes this
-- before the commit. PostgreSQL runs a call with constant arguments whenever it plans a query on a table or opens an
-- index. CREATE OR REPLACE would parse a body again in putting it back, and so run what is to be kept from running.
create or replace function pgchorus.stub_routines(routines oid[]) returns text language plpgsql as $$
declare
    undo text;
begin
    with stub as (
        select p.oid, prolang, prosrc, format('begin return %s; end -- pgchorus', case
            when proretset or prorettype = 'void'::regtype or proargmodes && '{o, b}' then ''
            -- The difference function of a range type may not return null.
            when prorettype = 'float8'::regtype then '0' else 'null' end) as body
        from pg_proc p join pg_language l on l.oid = prolang join pg_namespace n on n.oid = pronamespace
        where p.oid = any (routines) and p.oid >= 16384 and prokind = 'f' and lanname not in ('c', 'internal')
            and prorettype not in ('trigger'::regtype, 'event_trigger'::regtype) and nspname !~ '^(pgchorus$|pg_temp_)'
            and (pgchorus.is_ordinary(pg_get_userbyid(proowner))
                or not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid and deptype = 'e'))
    ), stubbed as (
        update pg_proc p set prolang = (select oid from pg_language where lanname = 'plpgsql'), prosrc = body
        from stub where p.oid = stub.oid and stub.prosrc <> body returning stub.*
    )
    -- DDL may replace a function meanwhile.
    select string_agg(format('update pg_proc set prolang = %s, prosrc = %L where oid = %s and prosrc = %L;',
        prolang, prosrc, oid, body), '')
    into undo from stubbed;
    return coalesce(undo, '');
end $$;

-- pg_proc and pg_constraint, during a full copy, while the node serves nobody.
-- A dump's script runs as a superuser, and would run users' code: PostgreSQL folds constant calls of immutable
-- functions, inlines those in SQL, and checks the domains within literals. It stores the outcome of none. So while the
-- script runs, such functions have stubs for bodies and domains have no checks. This follows each statement that makes
-- one. CREATE OR REPLACE would parse a body again in putting it back, and so run the very code that is to be kept from
-- running. Functions that extensions have written in SQL are only stubbed for a statement that has failed.
create or replace function pgchorus.stub_user_code(with_extensions bool default false) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    routine oid;
begin
    create temp table if not exists stubbed as select oid, prolang, prosecdef, proconfig, prosrc, prosqlbody from pg_proc limit 0;
    update pg_constraint set contype = 't' where conrelid = 0 and contype = 'c' and oid >= 16384;
    for routine in
        insert into pg_temp.stubbed
        select p.oid, prolang, prosecdef, proconfig, prosrc, prosqlbody from pg_proc p join pg_language l on l.oid = prolang
        where p.oid >= 16384 and lanname not in ('c', 'internal') and (provolatile = 'i' or lanname = 'sql' and prokind = 'f')
            and pronamespace <> 'pgchorus'::regnamespace and p.oid not in (select oid from pg_temp.stubbed)
            and (with_extensions and lanname = 'sql'
                or not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid and deptype = 'e'))
        returning oid
    loop
        perform pgchorus.write_stub(routine, returns_null => false);
    end loop;
end $$;

-- A partition key must not come out constant, as it would if the stub were inlined, or gave an operator a null.
create or replace function pgchorus.write_stub(routine oid, returns_null bool) returns void language plpgsql as $$
declare
    stub constant text := (
        select format('select %L::%s', case when typnotnull or not returns_null then pgchorus.dummy_value(t.oid) end,
            format_type(t.oid, -1))
        from pg_proc p join pg_type t on t.oid = prorettype where p.oid = routine);
begin
    update pg_proc set prolang = (select oid from pg_language where lanname = 'sql'), prosecdef = true, proconfig = null,
        prosqlbody = null, prosrc = stub
    where oid = routine;
end $$;

-- An expression can fail on a stub's value, as when it divides by it. Hardly any fails on a null.
create or replace function pgchorus.make_stubs_return_null(returns_null bool) returns void language plpgsql as $$
begin
    perform pgchorus.write_stub(oid, returns_null) from pg_temp.stubbed;
end $$;

create or replace function pgchorus.restore_user_code() returns void language plpgsql as $$
begin
    perform pgchorus.stub_user_code();
    update pg_proc p set (prolang, prosecdef, proconfig, prosrc, prosqlbody)
        = (m.prolang, m.prosecdef, m.proconfig, m.prosrc, m.prosqlbody)
    from pg_temp.stubbed m where p.oid = m.oid;
    update pg_constraint set contype = 'c' where conrelid = 0 and contype = 't';
    drop table pg_temp.stubbed;
end $$;

-- pg_proc, during a full copy too. With a count of 0, no call that leaves out arguments can mean the function.
-- CREATE OR REPLACE cannot take defaults away.
create or replace function pgchorus.set_default_count(routine regprocedure, count int) returns void language plpgsql as $$
begin
    update pg_proc set pronargdefaults = count where oid = routine;
end $$;
