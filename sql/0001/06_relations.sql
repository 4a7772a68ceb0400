-- Keeps each relation's capture in step with its definition.

create function pgchorus.is_replicated(relation pg_class) returns bool language sql stable
return relation.relkind in ('r', 'm', 'S') and relation.relpersistence <> 't' and relation.oid >= 16384
    and relation.relnamespace <> 'pgchorus'::regnamespace;

-- One TRUNCATE empties all its tables at once, but fires their triggers one by one, with users' triggers between.
-- So the tables are noted before, and the first trigger to run afterwards records them together.
create function pgchorus.capture_truncate() returns trigger language plpgsql security definer as $$
declare
    me constant xid8 := pg_current_xact_id();
    tables text;
    restarted oid;
begin
    if pgchorus.mode() <> '' then
        return null;
    elsif tg_when = 'BEFORE' then
        perform pgchorus.note('p', pgchorus.qualified(tg_relid));
        return null;
    end if;

    with emptied as (delete from pgchorus.capture where xid = me and kind = 'p' returning subject)
    select string_agg('only ' || subject, ', ') into tables from emptied;
    if tables is null then
        return null;
    end if;
    perform pgchorus.note('t', tables);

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
create function pgchorus.ensure_triggers(relation oid) returns void language plpgsql as $$
declare
    wanted record;
begin
    for wanted in
        select * from (values
            ('!pgchorus rows', 'after insert or update or delete', 'row', 'capture_' || relation),
            ('!pgchorus before truncate', 'before truncate', 'statement', 'capture_truncate'),
            ('!pgchorus after truncate', 'after truncate', 'statement', 'capture_truncate')
        ) _ (name, events, level, routine)
        where not exists (select from pg_trigger where tgrelid = relation and tgname = name and tgenabled = 'A'
            and tgfoid = format('pgchorus.%s', routine)::regproc)
    loop
        perform pgchorus.quietly(format($ddl$
            drop trigger if exists %1$I on %2$s;
            create trigger %1$I %3$s on %2$s for each %4$s execute function pgchorus.%5$s();
            update pg_trigger set tgisinternal = true where tgrelid = %6$s and tgname = %1$L;
            alter table %2$s enable always trigger %1$I$ddl$,
            wanted.name, relation::regclass, wanted.events, wanted.level, wanted.routine, relation));
    end loop;
end $$;

-- The applier relies on session_replication_role to keep users' triggers and rules from acting a second time.
create function pgchorus.check_acts_once(relation oid) returns void language plpgsql as $$
begin
    if exists (select from pg_trigger where tgrelid = relation and tgenabled in ('A', 'R') and not (tgisinternal and
               tgname in ('!pgchorus rows', '!pgchorus before truncate', '!pgchorus after truncate')))
        or exists (select from pg_rewrite where ev_class = relation and ev_enabled in ('A', 'R'))
    then
        perform pgchorus.refuse(format('an ALWAYS or REPLICA trigger or rule on %s', relation::regclass),
            'Use plain ENABLE. What it writes on the node where it fires is replicated.');
    end if;
end $$;

-- Brings one relation's capture up to date.
create function pgchorus.refresh(relation_oid oid) returns void language plpgsql as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
    known constant pgchorus.relation := (select r from pgchorus.relation r where relid = relation_oid);
    definitions text;
    new_fingerprint bytea;
begin
    if pgchorus.is_replicated(relation) is not true then
        return;
    end if;
    -- A crash would empty it on one node alone.
    if (select relpersistence = 'u' from pg_class where oid = relation_oid) then
        perform pgchorus.quietly(format('alter %s %s set logged',
            case relation.relkind when 'S' then 'sequence' else 'table' end, relation_oid::regclass));
    end if;
    if relation.relkind = 'S' then
        perform pgchorus.interleave(relation_oid);
        return;
    end if;

    definitions := pgchorus.function_definitions(relation);
    -- Cached plans depend on the columns' types, which the definitions need not mention.
    new_fingerprint := sha256(convert_to(concat(definitions, (
        select string_agg(concat_ws(' ', attnum, atttypid, atttypmod, attcollation), ',' order by attnum)
        from pg_attribute where attrelid = relation_oid and attnum > 0)), 'UTF8'));

    if new_fingerprint is distinct from known.fingerprint then
        -- Rows captured by the old code have the old name and keys, so their transactions must end first.
        if relation.relkind = 'r' then
            execute format('lock table only %s in share mode', relation_oid::regclass);
        end if;
        if known.name is not null then
            perform pgchorus.note('x', known.name);
        end if;
        perform pgchorus.quietly(definitions);
        -- As parts of the table they are dropped with it, and pg_dump leaves them out.
        insert into pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
        select 'pg_proc'::regclass, p.oid, 0, 'pg_class'::regclass, relation_oid, 0, 'i' from pg_proc p
        where p.pronamespace = 'pgchorus'::regnamespace
            and p.proname = any (array['apply_' || relation_oid, 'capture_' || relation_oid, 'claims_' || relation_oid]::name[])
            and not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid and deptype = 'i');

        delete from pgchorus.relation where relid = relation_oid;
        insert into pgchorus.relation (relid, name, materialized, columns, fingerprint, parts)
        values (relation_oid, pgchorus.qualified(relation_oid), relation.relkind = 'm', relation.relnatts, new_fingerprint,
            array(select indexrelid from pg_index where indrelid = relation_oid
                  union select oid from pg_constraint where conrelid = relation_oid
                  union select tgconstraint from pg_trigger where tgrelid = relation_oid and tgconstraint <> 0
                  union select relid from pg_partition_ancestors(relation_oid)));
    end if;

    if relation.relkind = 'r' then
        perform pgchorus.ensure_triggers(relation_oid);
        perform pgchorus.check_acts_once(relation_oid);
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
            -- A composite type is built on its relation.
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
        union all select ev_class from pg_rewrite where r.classid = 'pg_rewrite'::regclass and oid = r.objid
        union all select relid from pgchorus.relation where r.objid = object and parts @> array[object]
    ) _ (relation)
    where relation <> 0;
end $$;

-- Records a relation's whole contents, for when DDL has computed them.
create function pgchorus.reload(relation oid) returns void language plpgsql set row_security = off as $$
begin
    perform pgchorus.note('c', pgchorus.qualified(relation));
    execute format($insert$
        insert into pgchorus.capture (kind, subject, new) select 'r', $1, format('%%s', source.*) from only %s source
    $insert$, relation::regclass) using pgchorus.qualified(relation);
end $$;

create function pgchorus.note_mentions(routine_oid oid) returns void language plpgsql as $$
declare
    body constant text := (select concat(prosrc, pg_get_function_sqlbody(oid)) from pg_proc
                           where oid = routine_oid and pronamespace <> 'pgchorus'::regnamespace);
begin
    delete from pgchorus.mention where routine = routine_oid;
    insert into pgchorus.mention (routine, word)
    select routine_oid, 'sequence' where body ~* '(next|set)val'
    union select routine_oid, pgchorus.custom_settings(body);
end $$;

-- PostgreSQL cannot list custom settings, so those that matter are found by the calls that read them.
create function pgchorus.custom_settings(source text) returns setof text language sql immutable
begin atomic
    select lower(m[1]) from regexp_matches(source, E'current_setting\\s*\\(\\s*''+(\\w+\\.[\\w.]+)''', 'gi') m
    where lower(m[1]) not like 'pgchorus.%';
end;

-- Starts capture on a relation that the database already holds. Given none, it looks through the routines.
create function pgchorus.adopt(relation oid) returns void language plpgsql set pgchorus.mode = housekeeping as $$
begin
    perform pgchorus.refresh(relation) where relation is not null;
    perform pgchorus.note_mentions(oid) from pg_proc
    where relation is null and oid >= 16384 and pronamespace <> 'pgchorus'::regnamespace;
    delete from pgchorus.capture where xid = pg_current_xact_id();
end $$;
