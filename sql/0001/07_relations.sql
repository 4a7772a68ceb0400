-- Keeps each relation's capture in step with its definition.

create function pgchorus.is_replicated(relation pg_class) returns bool language sql stable
return relation.relkind in ('r', 'p', 'm', 'S') and relation.relpersistence <> 't' and relation.oid >= 16384
    and relation.relnamespace <> 'pgchorus'::regnamespace;

-- One TRUNCATE empties all its tables at once, but fires their triggers one by one, with users' triggers between.
-- So the tables are noted before, and the first trigger to run afterwards records them together. The depth tells
-- them from those of a TRUNCATE inside a user's trigger.
create function pgchorus.capture_truncate() returns trigger language plpgsql security definer as $$
declare
    me constant xid8 := pg_current_xact_id();
    tables text[];
    restarted oid;
begin
    if pgchorus.mode() = 'apply' or pgchorus.is_repairing() then
        return null;
    elsif tg_when = 'BEFORE' then
        perform pgchorus.note('p', pgchorus.qualified(tg_relid), pg_trigger_depth()::text);
        return null;
    end if;

    with emptied as (
        delete from pgchorus.capture c where xid = me and kind = 'p' and c.old = pg_trigger_depth()::text returning subject)
    select array_agg(subject) into tables from emptied;
    if tables is null then
        return null;
    end if;
    perform pgchorus.rehearse(relid) from pgchorus.relation where name = any (tables) and untrusted;
    perform pgchorus.note('t', 'only ' || array_to_string(tables, ', only '));
    perform pgchorus.note('x', unnest(tables));

    -- RESTART IDENTITY.
    for restarted in
        select distinct relation from pgchorus.locked join pg_sequence s on seqrelid = relation
        where mode = 'AccessExclusiveLock' and case when relkind = 'S' then pgchorus.frontier(s) = seqstart end
    loop
        perform pgchorus.align(restarted);
        perform pgchorus.note('g', null, null, format('alter sequence %s restart', pgchorus.qualified(restarted)));
    end loop;
    return null;
end $$;

-- Puts back any trigger that is missing or switched off. They are marked internal, as those of a foreign key are,
-- which keeps them out of dumps and out of DISABLE TRIGGER USER. The name sorts first, so they fire first.
-- A partitioned table holds no rows, but its own AFTER TRUNCATE triggers fire before those of its partitions.
-- Replica sessions have a row trigger of their own, so that only they pay for the condition which spares the applier.
-- The statement trigger serves both kinds, since a session can change its kind between a row and the statement's end.
create function pgchorus.ensure_triggers(relation pg_class) returns void language plpgsql as $$
declare
    holds_rows constant bool := relation.relkind = 'r';
    by_statement constant bool := holds_rows and pgchorus.inserts_by_statement(relation,
        (select delegated from pgchorus.relation r where relid = relation.oid));
    row_events constant text := case when by_statement then 'after update or delete' else 'after insert or update or delete' end;
    capture constant text := 'capture_' || relation.oid;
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
        ('!pgchorus rows'::name, holds_rows, 'O'::"char", row_events, 'for each row', capture),
        ('!pgchorus inserts', by_statement, 'A', 'after insert', 'referencing new table as inserted', capture),
        ('!pgchorus replica', holds_rows, 'R', row_events,
            $when$for each row when (current_setting('backtrace_functions') <> 'pgchorus_apply')$when$, capture),
        ('!pgchorus before truncate', holds_rows, 'A', 'before truncate', '', 'capture_truncate'),
        ('!pgchorus after truncate', true, 'A', 'after truncate', '', 'capture_truncate')
    ) _ (name, is_wanted, firing, events, level, routine)
    left join pg_trigger t on tgrelid = relation.oid and tgname = name
    where case when is_wanted
        then (tgenabled = firing and tgfoid = to_regproc('pgchorus.' || routine)
            and (tgtype & on_insert <> 0) = (events like '%insert%')) is not true
        else t.oid is not null end;

    if names is not null then
        perform pgchorus.quietly(creations);
        update pg_trigger set tgisinternal = true where tgrelid = relation.oid and tgname = any (names);
        perform pgchorus.quietly(format('alter table only %s %s', relation.oid::regclass, enablings)) where enablings is not null;
    end if;
end $$;

-- The applier relies on session_replication_role to keep users' triggers and rules from acting a second time. And one
-- of ours under another name would capture each row twice.
create function pgchorus.check_acts_once(relation oid) returns void language plpgsql as $$
begin
    if exists (select from pg_trigger where tgrelid = relation
               and (tgenabled in ('A', 'R') or tgfoid = to_regproc('pgchorus.capture_' || relation))
               and not (tgisinternal and tgname ~ '^!pgchorus (rows|inserts|replica|before truncate|after truncate)$'))
        or exists (select from pg_rewrite where ev_class = relation and ev_enabled in ('A', 'R'))
    then
        perform pgchorus.refuse(format('an ALWAYS or REPLICA trigger or rule on %s', relation::regclass),
            'Use plain ENABLE. What it writes on the node where it fires is replicated.');
    end if;
end $$;

-- Refuses a table whose rows could not be read back, or would depend on OIDs, which differ between nodes.
create function pgchorus.check_portable(relation oid) returns void language plpgsql as $$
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

-- The columns of a relation, and of the row types within them.
create function pgchorus.shape(relation oid) returns text language plpgsql stable as $$
declare
    rows_within constant oid[] := relation || array(select typrelid from pgchorus.column_types(relation) where typrelid <> 0);
begin
    return md5(array(select (attrelid, attnum, atttypid, atttypmod, attcollation) from pg_attribute
                     where attrelid = any (rows_within) and attnum > 0 order by attrelid, attnum)::text);
end $$;

-- Makes a relation's functions parts of it, so that they are dropped with it and pg_dump leaves them out. No role
-- may call them, whatever the default privileges, and commands on what a role owns pass them by.
create function pgchorus.attach_functions(relation pg_class, untrusted bool, delegated bool) returns void
language plpgsql as $$
declare
    routines constant oid[] := array(select oid from pg_proc where pronamespace = 'pgchorus'::regnamespace
        and proname = any (array['apply_' || relation.oid, 'capture_' || relation.oid, 'claims_' || relation.oid]::name[]));
begin
    update pg_proc p set proacl = array[makeaclitem(nspowner, nspowner, 'EXECUTE', false)],
        proowner = case when untrusted and proname ~ '^apply' or delegated and proname ~ '^claims'
            then relation.relowner else nspowner end
    from pg_namespace where nspname = 'pgchorus' and p.oid = any (routines);
    delete from pg_shdepend where classid = 'pg_proc'::regclass and objid = any (routines)
        and dbid = (select oid from pg_database where datname = current_database());
    insert into pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
    select 'pg_proc'::regclass, routine, 0, 'pg_class'::regclass, relation.oid, 0, 'i' from unnest(routines) routine
    where not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = routine and deptype = 'i');
end $$;

-- Replaces a relation's functions, if its definition now calls for others.
create function pgchorus.regenerate(relation pg_class) returns void language plpgsql as $$
declare
    known constant pgchorus.relation := (select r from pgchorus.relation r where relid = relation.oid);
    trees constant text := pgchorus.expression_trees(relation.oid);
    definitions text;
    fresh pgchorus.relation;
begin
    fresh.relid := relation.oid;
    fresh.name := pgchorus.qualified(relation.oid);
    fresh.materialized := relation.relkind = 'm';
    fresh.untrusted := pgchorus.runs_user_code(trees);
    fresh.delegated := fresh.untrusted or pgchorus.claims_name_objects(relation.oid);
    definitions := pgchorus.function_definitions(relation, trees, fresh.untrusted, fresh.delegated);
    fresh.columns := relation.relnatts;
    fresh.shape := pgchorus.shape(relation.oid);
    fresh.fingerprint := sha256(convert_to(
        concat(definitions, fresh.shape, case when fresh.delegated then relation.relowner end), 'UTF8'));
    fresh.parts := array(
        select indexrelid from pg_index where indrelid = relation.oid
        union select oid from pg_constraint where conrelid = relation.oid
        union select oid from pg_statistic_ext where stxrelid = relation.oid
        union select tgconstraint from pg_trigger where tgrelid = relation.oid and tgconstraint <> 0
        union select relid from pg_partition_ancestors(relation.oid) order by 1);

    if fresh.fingerprint is distinct from known.fingerprint then
        perform pgchorus.check_portable(relation.oid);
        -- Rows captured by the old code have the old name and keys, so their transactions must end first.
        if relation.relkind = 'r' then
            execute format('lock table only %s in share mode', fresh.name);
        end if;
        perform pgchorus.note('x', known.name) where known.name is not null;
        perform pgchorus.quietly(definitions);
        perform pgchorus.attach_functions(relation, fresh.untrusted, fresh.delegated);
    end if;
    if fresh is distinct from known then
        delete from pgchorus.relation where relid = relation.oid;
        insert into pgchorus.relation select fresh.*;
    end if;
end $$;

-- Brings one relation's capture up to date.
create function pgchorus.refresh(relation_oid oid) returns void language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
begin
    if pgchorus.is_replicated(relation) is not true then
        return;
    end if;
    -- A crash would empty it on one node alone.
    if relation.relpersistence = 'u' and relation.relkind <> 'p' then
        perform pgchorus.quietly(format('select pgchorus.rebuild(%s, %L)', relation_oid, format('alter %s %s set logged',
            case relation.relkind when 'S' then 'sequence' else 'table' end, pgchorus.qualified(relation_oid))));
    end if;
    case relation.relkind
        when 'S' then perform pgchorus.interleave(relation_oid);
        when 'p' then perform pgchorus.check_portable(relation_oid);
        else perform pgchorus.regenerate(relation);
    end case;
    if relation.relkind in ('r', 'p') then
        perform pgchorus.ensure_triggers(relation);
        perform pgchorus.check_acts_once(relation_oid);
    end if;
end $$;

-- Follows REASSIGN OWNED, which does not say what it has changed.
create function pgchorus.follow_owners() returns void language plpgsql as $$
begin
    perform pgchorus.refresh(relid) from (
        select relid from pgchorus.relation join pg_class c on c.oid = relid
        join pg_proc on proname = (case when materialized then 'apply_' else 'claims_' end || relid)::name
        where delegated and pronamespace = 'pgchorus'::regnamespace and proowner <> relowner order by relid) _;
    if pgchorus.mode() = 'apply' then
        delete from pgchorus.capture where xid = pg_current_xact_id();
    end if;
end $$;

-- The relations whose capture may change with an object: those built on it, and the other end of their foreign keys.
create function pgchorus.affected_by(catalog oid, object oid) returns setof oid language plpgsql stable as $$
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
        union all select indrelid from pg_index where r.classid = 'pg_class'::regclass and indexrelid = r.objid
        union all select unnest(array[conrelid, confrelid]) from pg_constraint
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
create function pgchorus.reload(relation oid) returns void language plpgsql set row_security = off as $$
begin
    if (select relkind = 'r' from pg_class where oid = relation) then
        execute format('lock table only %s in exclusive mode', relation::regclass);
    end if;
    perform pgchorus.rehearse(relation) where pgchorus.mode() = '';
    perform pgchorus.note('c', pgchorus.qualified(relation));
    execute format($insert$
        insert into pgchorus.capture (kind, subject, new) select 'r', $1, format('%%s', source.*) from %s source
    $insert$, pgchorus.rows_of(relation)) using pgchorus.qualified(relation);
    perform pgchorus.note('z', pgchorus.qualified(relation));
end $$;

-- nextval usually leaves no trace in its transaction, so one that a routine may have called has to be looked for.
-- Every commit asks this, so the answer is the function's very body.
create function pgchorus.routines_draw() returns bool language sql stable as 'select false';

-- A view counts as a routine here.
create function pgchorus.note_mentions(routine_oid oid) returns void language plpgsql as $$
declare
    body constant text := coalesce(
        (select concat(prosrc, pg_get_function_sqlbody(oid)) from pg_proc
         where oid = routine_oid and pronamespace <> 'pgchorus'::regnamespace),
        (select pg_get_viewdef(oid) from pg_class where oid = routine_oid and relkind = 'v'));
    draws constant bool := body ~* '(next|set)val';
    drew constant bool := exists (select from pgchorus.mention where word = 'sequence' and routine = routine_oid);
begin
    delete from pgchorus.mention where routine = routine_oid;
    insert into pgchorus.mention (routine, word)
    select routine_oid, 'sequence' where draws
    union select routine_oid, pgchorus.custom_settings(body);
    if draws or drew then
        -- The lock lets the next statement see what others have changed meanwhile.
        perform from pg_proc where oid = 'pgchorus.routines_draw'::regproc for update;
        update pg_proc set prosrc = 'select ' || exists (select from pgchorus.mention where word = 'sequence')
        where oid = 'pgchorus.routines_draw'::regproc;
    end if;
end $$;

-- PostgreSQL cannot list custom settings, so those that matter are found by the calls that read them.
create function pgchorus.custom_settings(source text) returns setof text language sql immutable
begin atomic
    select lower(m[1]) from regexp_matches(source, E'current_setting\\s*\\(\\s*''+(\\w+\\.[\\w.]+)''', 'gi') m
    where lower(m[1]) not like 'pgchorus.%';
end;

-- Starts capture on a relation that the database already holds. Given none, it looks through the routines.
create function pgchorus.adopt(relation oid) returns void language plpgsql
set backtrace_functions = pgchorus_housekeeping as $$
begin
    perform pgchorus.refresh(relation), pgchorus.rehearse(relation) where relation is not null;
    perform pgchorus.note_mentions(oid) from pg_proc
    where relation is null and oid >= 16384 and pronamespace <> 'pgchorus'::regnamespace;
    perform pgchorus.note_mentions(oid) from pg_class
    where relation is null and oid >= 16384 and relkind = 'v' and relnamespace <> 'pgchorus'::regnamespace;
    delete from pgchorus.capture where xid = pg_current_xact_id();
end $$;
