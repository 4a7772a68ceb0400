-- Keeps each relation's capture in step with its definition.

create or replace function pgchorus.is_replicated(relation pg_class) returns bool language sql stable
return relation.relkind in ('r', 'p', 'm', 'S') and relation.relpersistence <> 't' and relation.oid >= 16384
    and relation.relnamespace <> 'pgchorus'::regnamespace;

-- Puts back any trigger that is missing or switched off. The name sorts first, so they fire first.
-- A partitioned table holds no rows, but its own AFTER TRUNCATE triggers fire before those of its partitions.
-- Replica sessions have a row trigger of their own, so that only they pay for the condition which spares the applier.
-- Statement triggers serve both kinds, since a session can change its kind between a row and the statement's end.
create or replace function pgchorus.ensure_triggers(relation pg_class) returns void language plpgsql as $$
declare
    holds_rows constant bool := relation.relkind = 'r';
    by_statement constant bool := holds_rows and pgchorus.is_captured_by_statement(relation,
        (select delegated from pgchorus.relation r where relid = relation.oid));
    by_row constant bool := holds_rows and not by_statement;
    capture constant text := 'capture_' || relation.oid::text;
    on_insert constant int := 4;
    creations text;
    enablings text;
    names name[];
begin
    select string_agg(concat(
               case when t.oid is not null then format('drop trigger %I on %s; ', name, relation.oid::regclass) end,
               case when is_wanted then format('create trigger %I %s on %s %s execute function pgchorus.%s(%s);',
                   name, events, relation.oid::regclass, level, routine,
                   case when routine = capture and firing <> 'O' then 'replica' end) end), ' '),
           string_agg(format('enable %s trigger %I', case firing when 'A' then 'always' when 'R' then 'replica' end, name), ', ')
               filter (where is_wanted),
           array_agg(name)
    into creations, enablings, names
    from (values
        ('!pgchorus inserts'::name, by_statement, 'A'::"char", 'after insert', 'referencing new table as inserted', capture),
        ('!pgchorus updates', by_statement, 'A', 'after update', 'referencing old table as deleted new table as inserted', capture),
        ('!pgchorus deletes', by_statement, 'A', 'after delete', 'referencing old table as deleted', capture),
        ('!pgchorus rows', by_row, 'O', 'after insert or update or delete', 'for each row', capture),
        ('!pgchorus replica', by_row, 'R', 'after insert or update or delete',
            $when$for each row when (current_setting('backtrace_functions') <> 'pgchorus_apply')$when$, capture),
        ('!pgchorus jobs', pgchorus.qualified_name(relation.oid) = 'cron.job'
            and exists (select from pg_extension where extname = 'pg_cron'), 'O', 'before insert', 'for each row', 'route_job'),
        ('!pgchorus before truncate', holds_rows, 'A', 'before truncate', '', 'capture_truncate'),
        ('!pgchorus after truncate', true, 'A', 'after truncate', '', 'capture_truncate')
    ) _ (name, is_wanted, firing, events, level, routine)
    left join pg_trigger t on tgrelid = relation.oid and tgname = name
    where case when is_wanted
        then (tgenabled = firing and tgfoid = to_regproc('pgchorus.' || routine)
            and (tgtype & on_insert <> 0) = (events like '%insert%')) is not true
        else t.oid is not null end;

    -- A temporary child is never certified. This row is what fails a transaction that has chosen by an old snapshot.
    if names is not null or relation.relhassubclass then
        update pgchorus.relation set relid = relid where relid = relation.oid;
    elsif current_setting('transaction_isolation') <> 'read committed' then
        perform from pgchorus.relation r where relid = relation.oid for share;
    end if;
    if names is not null then
        perform pgchorus.execute_internal(creations);
        perform pgchorus.make_triggers_internal(relation.oid, names);
        perform pgchorus.execute_internal(format('alter table only %s %s', relation.oid::regclass, enablings)) where enablings is not null;
    end if;
end $$;

-- One of our triggers under another name would capture each row twice. And replicas would take a user's under one of our
-- names for ours, and let it fire.
create or replace function pgchorus.check_acts_once(relation oid) returns void language plpgsql as $$
begin
    if exists (select from pg_trigger where tgrelid = relation
               and (tgname ~ '^!pgchorus ' or tgfoid = to_regproc('pgchorus.capture_' || relation::text))
               and not (tgisinternal and tgname ~ '^!pgchorus (inserts|updates|deletes|rows|replica|jobs|(before|after) truncate)$'))
    then
        perform pgchorus.refuse(format('this change to the triggers of %s', relation::regclass),
            'Leave the triggers of pgchorus, and their names, to it.');
    elsif exists (select from pg_trigger where tgrelid = relation and tgenabled in ('A', 'R') and not tgisinternal
                  union all select from pg_rewrite where ev_class = relation and ev_enabled in ('A', 'R'))
        and pgchorus.cluster_format() < 2
    then
        perform pgchorus.refuse(format('an ALWAYS or REPLICA trigger or rule on %s', relation::regclass), 'Upgrade every node first.');
    end if;
end $$;

-- Refuses a table whose rows could not be read back, or would depend on OIDs, which differ between nodes.
create or replace function pgchorus.check_portable(relation oid) returns void language plpgsql as $$
begin
    if exists (select from pgchorus.column_types(relation) where typcategory = 'Z' and typname <> 'char'
               or typname = 'gtsvector')
    then
        perform pgchorus.refuse('a column of a type that has no input', 'Cast it to text.');
    elsif exists (select from pg_cast join pg_class c on c.reltype = casttarget
                  where castsource = 'text'::regtype and c.oid = relation)
    then
        perform pgchorus.refuse('a cast from text to a row type', 'Call the conversion function by name.');
    elsif exists (select from pg_attrdef where adrelid = relation and adbin::text like '%:varattno -%') then
        perform pgchorus.refuse('a column generated from tableoid', 'Select tableoid in the query instead.');
    elsif exists (
        select from pg_partitioned_table p where partrelid = relation and partstrat = 'h' and (
            exists (select from pg_opclass where oid = any (partclass) and opcintype = 'anyenum'::regtype)
            or exists (select from pgchorus.types_within(array(
                    select atttypid from pg_attribute where attrelid = relation and attnum = any (partattrs))) t
                where t.typtype = 'e' or pgchorus.names_an_object(t))))
    then
        perform pgchorus.refuse('hash partitioning by an enum or a reg* type', 'Partition by LIST.');
    end if;
end $$;

-- PostgreSQL indexes an array, a row or a range whatever is inside it, and fails only when two entries agree up to a part
-- that has no order. Whether it meets two such depends on dead entries and free space, which differ between nodes.
create or replace function pgchorus.check_comparable(relation oid) returns void language plpgsql as $$
begin
    perform pgchorus.refuse(format('an index on values that hold the unordered type %s', t.oid::regtype),
        'Index only the fields that can be sorted.')
    from (select i, place from pg_index i, unnest(indclass) with ordinality _ (opclass, place) join pg_opclass c on c.oid = opclass
          where indrelid = relation and opcdefault and opcintype = any ('{anyarray, record, anyrange, anymultirange}'::regtype[])
          offset 0) container,
        pgchorus.index_columns(i, null, with_terms => false) key, pgchorus.types_within(array[key.type]) t
    where key.place = container.place and not pgchorus.stores_hashes(i) and t.typtype = 'b' and pgchorus.is_leaf(t)
        and not exists (
            select from pg_opclass join pg_am m on m.oid = opcmethod
            where amname = 'btree' and opcdefault and (opcintype = t.oid or exists (
                select from pg_cast where (castsource, casttarget, castmethod, castcontext) = (t.oid, opcintype, 'b', 'i'))));
end $$;

-- The columns of a relation, and of the row types within them.
create or replace function pgchorus.row_shape(relation oid) returns text language plpgsql stable as $$
declare
    rows_within constant oid[] := relation || array(select typrelid from pgchorus.column_types(relation) where typrelid <> 0);
begin
    return md5(array(select (attrelid, attnum, atttypid, atttypmod, attcollation) from pg_attribute
                     where attrelid = any (rows_within) and attnum > 0 order by attrelid, attnum)::text);
end $$;

create or replace function pgchorus.generated_functions(relation oid) returns setof oid
language plpgsql stable rows 2 as $$
begin
    return query select objid from pg_depend
    where refclassid = 'pg_class'::regclass and refobjid = relation and classid = 'pg_proc'::regclass and deptype = 'i';
end $$;

create or replace function pgchorus.drop_generated_function(routine oid) returns void language plpgsql as $$
begin
    perform pgchorus.detach_function(routine);
    perform pgchorus.execute_internal('drop function ' || routine::regprocedure::text);
end $$;

-- Makes the functions that have just been defined parts of their relation, and drops any that it no longer needs.
create or replace function pgchorus.adopt_functions(relation pg_class, untrusted bool, delegated bool) returns void
language plpgsql as $$
declare
    superuser constant oid := (select nspowner from pg_namespace where nspname = 'pgchorus');
    unneeded oid[] := array(select pgchorus.generated_functions(relation.oid));
    routine oid;
    runs_as_owner bool;
begin
    for routine, runs_as_owner in
        select format('pgchorus.%s_%s', kind, relation.oid)::regproc::oid, as_owner from (values
            ('apply', true, untrusted),
            ('capture', relation.relkind = 'r', false),
            ('keys', relation.relkind = 'r' and delegated, true)
        ) _ (kind, is_defined, as_owner) where is_defined
    loop
        perform pgchorus.restrict_function(routine, case when runs_as_owner then relation.relowner else superuser end);
        perform pgchorus.attach_function(routine, relation.oid);
        unneeded := array_remove(unneeded, routine);
    end loop;
    perform pgchorus.drop_generated_function(unnest(unneeded));
end $$;

create or replace function pgchorus.shapes_capture(index pg_index) returns bool language sql immutable
return index.indisunique or index.indisexclusion or index.indexprs is not null or index.indpred is not null;

-- Replaces a relation's functions, if its definition now calls for others. One that `is_accepted` already is never
-- refused.
create or replace function pgchorus.regenerate(relation pg_class, is_accepted bool) returns void language plpgsql as $$
declare
    known constant pgchorus.relation := (select r from pgchorus.relation r where relid = relation.oid);
    trees constant text := pgchorus.expression_trees(relation.oid);
    definitions text;
    fresh pgchorus.relation;
begin
    fresh.relid := relation.oid;
    fresh.name := pgchorus.qualified_name(relation.oid);
    fresh.materialized := relation.relkind = 'm';
    fresh.untrusted := pgchorus.runs_user_code(trees);
    fresh.delegated := fresh.untrusted or pgchorus.keys_name_objects(relation.oid)
        or pgchorus.reads_back_as_owner(relation.oid);
    definitions := pgchorus.function_definitions(relation, trees, fresh.untrusted, fresh.delegated);
    fresh.columns := relation.relnatts;
    fresh.names_objects := exists (select from pgchorus.naming_columns(relation.oid));
    fresh.xml_columns := pgchorus.xml_columns(relation.oid);
    fresh.shape := pgchorus.row_shape(relation.oid);
    fresh.fingerprint := sha256(convert_to(
        concat(definitions, fresh.shape, case when fresh.delegated then relation.relowner end), 'UTF8'));
    fresh.parts := array(
        -- Leaving the other indexes out lets a restore build several on one table at once.
        select indexrelid from pg_index i where indrelid = relation.oid and pgchorus.shapes_capture(i)
        union select oid from pg_constraint where conrelid = relation.oid
        union select oid from pg_statistic_ext where stxrelid = relation.oid
        union select tgconstraint from pg_trigger where tgrelid = relation.oid and tgconstraint <> 0
        union select relid from pg_partition_ancestors(relation.oid) order by 1);

    -- Two commands can hold locks on one table at once. The second must build on what the first has made.
    if fresh is distinct from known and known.relid is not null then
        perform from pgchorus.relation r where relid = relation.oid and r is not distinct from known for update;
        if not found then
            perform pgchorus.regenerate(relation, is_accepted);
            return;
        end if;
    end if;
    if fresh.fingerprint is distinct from known.fingerprint then
        perform pgchorus.check_portable(relation.oid) where not is_accepted;
        -- Rows captured by the old code have the old name and keys, so their transactions must end first.
        if relation.relkind = 'r' then
            execute format('lock table only %s in share mode', fresh.name);
        end if;
        perform pgchorus.add_record('x', known.name) where known.name is not null;
        perform pgchorus.execute_internal(definitions);
        perform pgchorus.adopt_functions(relation, fresh.untrusted, fresh.delegated);
    end if;
    if fresh is distinct from known then
        delete from pgchorus.relation where relid = relation.oid;
        insert into pgchorus.relation select fresh.*;
    end if;
end $$;

-- A crash would empty an unlogged relation on one node alone.
create or replace function pgchorus.ensure_logged(relation pg_class) returns void language plpgsql as $$
declare
    statement constant text := format('alter %s %s set logged',
        case relation.relkind when 'S' then 'sequence' else 'table' end, pgchorus.qualified_name(relation.oid));
    undo text;
begin
    if relation.relpersistence = 'u' and relation.relkind <> 'p' then
        undo := pgchorus.hide_unlogged_references(relation.oid);
        perform pgchorus.execute_internal(format('select pgchorus.rebuild_indexes(%s, %L)', relation.oid, statement));
        execute undo;
        if pgchorus.mode() = '' and not exists (
            select from pg_depend where (classid, objid, refclassid) = ('pg_class'::regclass, relation.oid, classid)
                and relation.relkind = 'S')
        then
            raise warning 'UNLOGGED is ignored, since a crash would empty the relation on one node alone';
        end if;
    end if;
end $$;

-- Brings one relation's capture up to date.
create or replace function pgchorus.refresh(relation_oid oid) returns void language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
begin
    if pgchorus.is_replicated(relation) is not true then
        return;
    end if;
    perform pgchorus.ensure_logged(relation);
    case relation.relkind
        when 'S' then perform pgchorus.interleave_sequence(relation_oid);
        when 'p' then perform pgchorus.check_portable(relation_oid);
        else perform pgchorus.regenerate(relation, is_accepted => false);
    end case;
    perform pgchorus.check_comparable(relation_oid) where pgchorus.mode() = '';
    if relation.relkind in ('r', 'p') then
        perform pgchorus.ensure_triggers(relation);
        perform pgchorus.check_acts_once(relation_oid);
    end if;
end $$;

-- Follows REASSIGN OWNED, which does not say what it has changed.
create or replace function pgchorus.refresh_owners() returns void language plpgsql as $$
begin
    perform pgchorus.refresh(relid) from (
        select relid from pgchorus.relation join pg_class c on c.oid = relid
        join pg_proc on proname = (case when materialized then 'apply_' else 'keys_' end || relid::text)::name
        where delegated and pronamespace = 'pgchorus'::regnamespace and proowner <> relowner order by relid) _;
    if pgchorus.mode() = 'apply' then
        delete from pgchorus.capture where xid = pg_current_xact_id();
    end if;
    perform pgchorus.record_reach(is_confined => false);
end $$;
call pgchorus.pin_settings('pgchorus.refresh_owners');

-- The relations whose capture may change with an object: those built on it, and the other end of their foreign keys.
create or replace function pgchorus.affected_by(catalog oid, object oid) returns setof oid language plpgsql stable as $$
begin
    return query
    with recursive dependent (classid, objid) as (
        select catalog, object
        union
        select d.classid, d.objid from dependent r, lateral (
            select classid, objid from pg_depend
            where refclassid = r.classid and refobjid = r.objid
                and classid not in ('pg_trigger'::regclass, 'pg_policy'::regclass, 'pg_rewrite'::regclass)
                and not (classid = 'pg_proc'::regclass and deptype = 'i')
            union all
            -- A composite type and its relation are built on each other.
            select 'pg_type'::regclass, reltype from pg_class
            where r.classid = 'pg_class'::regclass and oid = r.objid and relkind = 'c'
            union all
            select 'pg_class'::regclass, typrelid from pg_type
            where r.classid = 'pg_type'::regclass and oid = r.objid and typrelid <> 0
            union all
            select 'pg_type'::regclass, contypid from pg_constraint
            where r.classid = 'pg_constraint'::regclass and oid = r.objid and contypid <> 0
        ) d
    )
    select distinct relation from dependent r, lateral (
        select r.objid where r.classid = 'pg_class'::regclass
        union all select inhparent from pg_inherits join pg_class p on p.oid = inhparent
            where r.classid = 'pg_class'::regclass and inhrelid = r.objid and relkind = 'r'
        union all select indrelid from pg_index where r.classid = 'pg_class'::regclass and indexrelid = r.objid
        -- The referenced table's keys depend on the constraint, but on nothing else of the referencing table.
        union all select unnest(array[conrelid, case when age(xmin) <= 0 then confrelid end]) from pg_constraint
            where r.classid = 'pg_constraint'::regclass and oid = r.objid
        union all select adrelid from pg_attrdef where r.classid = 'pg_attrdef'::regclass and oid = r.objid
        union all select tgrelid from pg_trigger where r.classid = 'pg_trigger'::regclass and oid = r.objid
        union all select stxrelid from pg_statistic_ext where r.classid = 'pg_statistic_ext'::regclass and oid = r.objid
        union all select ev_class from pg_rewrite where r.classid = 'pg_rewrite'::regclass and oid = r.objid
        union all select relid from pgchorus.relation where r.objid = object and parts @> array[object]
    ) _ (relation)
    where relation <> 0;
end $$;

-- Records a relation's whole contents, for when DDL has computed them.
create or replace function pgchorus.capture_contents(relation oid) returns void
language plpgsql set row_security = off as $$
begin
    if (select relkind = 'r' from pg_class where oid = relation) then
        execute format('lock table only %s in exclusive mode', relation::regclass);
    end if;
    perform pgchorus.check_rows_read_back(relation, null) where pgchorus.mode() = '';
    perform pgchorus.add_record('c', pgchorus.qualified_name(relation));
    execute format($insert$
        insert into pgchorus.capture (kind, subject, new) select 'r', $1, %s from %s source
    $insert$, pgchorus.image_call(relation, 'source'), pgchorus.rows_of(relation)) using pgchorus.qualified_name(relation);
    perform pgchorus.add_record('z', pgchorus.qualified_name(relation));
end $$;

-- Accepts a relation that the database already holds, or refuses it unless it `is_accepted` already. Its capture is left
-- for pgchorus.renew_relations, since one transaction could not lock thousands of tables.
create or replace function pgchorus.adopt_relation(relation_oid oid, is_accepted bool) returns void language plpgsql
set backtrace_functions = pgchorus_housekeeping as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
begin
    perform pgchorus.ensure_logged(relation);
    if relation.relkind = 'S' then
        perform pgchorus.interleave_sequence(relation_oid, is_copied => is_accepted);
    else
        perform pgchorus.check_portable(relation_oid), pgchorus.check_comparable(relation_oid),
            pgchorus.check_acts_once(relation_oid), pgchorus.dry_run(relation_oid)
        where not is_accepted;
        insert into pgchorus.stale_relation values (relation_oid) on conflict do nothing;
    end if;
    delete from pgchorus.capture where xid = pg_current_xact_id();
end $$;
call pgchorus.pin_settings('pgchorus.adopt_relation');
