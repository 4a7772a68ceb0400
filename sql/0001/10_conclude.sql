-- The end of an outermost DDL command: refresh what it touched, then record it and what it computed.

-- What a command touched. `objects` are those that still exist, and `known` the relations as they were recorded before it.
create type pgchorus.reach as (notes int, names text[], schemas text[], objects oid[], relations oid[], known pgchorus.relation[]);

-- This session's temporary objects.
create view pgchorus.temporary_object as
select classid, objid, case classid
    when 'pg_type'::regclass then (select typname::text from pg_type where oid = objid)
    else (pg_identify_object_as_address(classid, objid, 0)).object_names[2] end as name
from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = pg_my_temp_schema();

-- CREATE TABLE AS and its kin are replayed without their query.
create function pgchorus.empty_definition(relation_oid oid) returns text language plpgsql stable as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
    names text;
    definitions text;
    storage text;
begin
    select string_agg(quote_ident(attname), ', ' order by attnum),
           string_agg(format('%I %s%s', attname, format_type(atttypid, atttypmod), pgchorus.collate_clause(attcollation)),
               ', ' order by attnum)
    into names, definitions
    from pg_attribute where attrelid = relation_oid and attnum > 0;

    storage := concat(
        (select format(' using %I', amname) from pg_am where oid = relation.relam),
        (select ' with (' || string_agg(format('%s%I = %L', prefix, option_name, option_value), ', ') || ')'
         from (select '', relation.reloptions
               union all select 'toast.', reloptions from pg_class where oid = relation.reltoastrelid) _ (prefix, options),
             pg_options_to_table(options)),
        (select format(' tablespace %I', spcname) from pg_tablespace where oid = relation.reltablespace));
    return case relation.relkind
        when 'r' then format('create table %s (%s)%s', pgchorus.qualified(relation_oid), definitions, storage)
        else format('create materialized view %s %s%s as %s with no data', pgchorus.qualified(relation_oid),
            '(' || names || ')', storage, rtrim(pg_get_viewdef(relation_oid), ';')) end;
end $$;

-- ADD COLUMN evaluates a stable default, such as now(), once, and keeps the result in the catalog for the old rows.
create function pgchorus.note_missing_values(known pgchorus.relation) returns void language plpgsql as $$
begin
    perform pgchorus.note('g', null, null,
        format('select pgchorus.set_missing_value(%L, %L, %L)', pgchorus.qualified(attrelid), attname, attmissingval))
    from pg_attribute where attrelid = known.relid and attnum > known.columns and not attisdropped;
end $$;

-- The temporary objects that a command could use without leaving a dependency on them. It may name none of these.
create function pgchorus.temporary_names(command pgchorus.command) returns text[] language plpgsql as $$
begin
    return array(select name from pgchorus.temporary_object
        where name is not null and (classid <> 'pg_class'::regclass or command.tag in ('GRANT', 'REVOKE', 'ALTER EXTENSION')
            or command.source ~* E'\\mlike\\M|%\\s*type\\M'));
end $$;

-- Those that a bare name in GRANT or REVOKE is sure to mean: they come first in a path that does not place them.
create function pgchorus.temporary_relations(command pgchorus.command) returns text[] language plpgsql as $$
begin
    return array(select name from pgchorus.temporary_object
        where classid = 'pg_class'::regclass and command.circumstances #>> '{settings, search_path}' !~* 'pg_temp');
end $$;

create function pgchorus.is_built_on_temporary() returns bool language plpgsql as $$
begin
    return pg_my_temp_schema() <> 0 and exists (
        with temporary (classid, objid) as (
            select classid, objid from pgchorus.temporary_object
            union all select 'pg_type'::regclass, unnest(array[t.oid, t.typarray]) from pgchorus.temporary_object o
                join pg_class c on c.oid = o.objid join pg_type t on t.oid = c.reltype)
        select from temporary t join pg_depend d on d.refclassid = t.classid and d.refobjid = t.objid and d.deptype <> 'i',
            pg_identify_object(d.classid, d.objid, 0) o, pg_identify_object_as_address(d.classid, d.objid, 0) a
        where pgchorus.schema_of(o.schema, o.type, a.object_names) is distinct from 'pg_temp');
end $$;

-- The parser turns 'now' into a constant as soon as it knows that a time is meant, and that is what gets stored.
create function pgchorus.freezes_moment(source text, objects oid[]) returns bool language plpgsql as $$
begin
    if source !~* E'[''$][^''a-z]*\\m(now|today|tomorrow|yesterday)\\M(?!\\s*[(])[^''a-z]*([''$]|[a-z/_]+'')' then
        return false;
    end if;
    return exists (
        select from pgchorus.types_within(array(
            select m[1]::oid from (
                select xmin, adbin::text from pg_attrdef where adrelid = any (objects)
                union all select xmin, conbin::text from pg_constraint where conrelid = any (objects) or contypid = any (objects)
                union all select xmin, concat(indexprs, indpred) from pg_index where indexrelid = any (objects)
                union all select xmin, concat(ev_qual, ev_action) from pg_rewrite where ev_class = any (objects) or oid = any (objects)
                union all select xmin, concat(polqual, polwithcheck) from pg_policy where oid = any (objects)
                union all select xmin, tgqual::text from pg_trigger where oid = any (objects)
                union all select xmin, typdefaultbin::text from pg_type where oid = any (objects)
                union all select xmin, concat(proargdefaults, prosqlbody) from pg_proc where oid = any (objects)
            ) _ (writer, tree), regexp_matches(tree, E':consttype (\\d+) [^}]*:constisnull false', 'g') m
            where age(writer) <= 0))
        where typcategory = 'D');
end $$;

-- A call stack quotes each statement and escapes nothing, so a quoted name can look like the end of one.
create function pgchorus.has_false_frame(stack text) returns bool language sql immutable
return regexp_count(stack, E'"\nPL/pgSQL function ')
    > regexp_count(stack, E'(^|\n)(SQL|PL/pgSQL) (statement|expression|assignment) "');

create function pgchorus.check_replayable(command pgchorus.command, reach pgchorus.reach) returns void
language plpgsql as $$
declare
    nested constant bool := (command.circumstances -> 'nested')::bool;
begin
    if 'pg_temp' = any (reach.schemas) then
        perform pgchorus.refuse('one command on both temporary and permanent objects', 'Use one command for each.');
    elsif command.tag = 'IMPORT FOREIGN SCHEMA' then
        perform pgchorus.refuse(command.tag, 'Use CREATE FOREIGN TABLE.');
    elsif nested and command.source !~ '^SQL statement "' then
        perform pgchorus.refuse('DDL inside a function that is not PL/pgSQL', 'Write the function in PL/pgSQL.');
    elsif nested and pgchorus.has_false_frame(command.source) then
        perform pgchorus.refuse('DDL in a routine that quotes a call stack', 'Send it as a statement of its own.');
    elsif pgchorus.freezes_moment(command.source, reach.objects || reach.relations) then
        perform pgchorus.refuse('DDL with ''now'', ''today'', ''tomorrow'' or ''yesterday'' as a constant',
            'Use now() or CURRENT_DATE for the time of each use, or write out a fixed date.');
    elsif command.tag = 'CREATE CAST' and exists (
        select from pg_cast join pg_type t on t.oid = casttarget where castsource = 'text'::regtype and t.typtype = 'c')
    then
        perform pgchorus.refuse('a cast from text to a row type', 'Call the conversion function by name.');
    end if;
end $$;

create view pgchorus.enclosing_command with (security_invoker) as
select old::jsonb as circumstances, new as source
from (select * from pgchorus.capture where xid = pg_current_xact_id() and kind = 'b' offset 0) _;

create function pgchorus.refuse_inner_command() returns void language sql
return pgchorus.refuse('DDL by an ordinary role in the middle of another command', 'Run it before or after that command.');

-- Capture is only brought up to date when the outermost command ends. Until then, an ordinary role must not change what
-- a table's triggers are, or what the names in them mean.
create function pgchorus.check_inner_reach(started bigint) returns void language plpgsql as $$
begin
    if exists (select from pgchorus.capture where xid = pg_current_xact_id() and cmin::text::bigint > started
               and case when kind = 'k' then old::jsonb ->> 'schema' is distinct from 'pg_temp' end)
        and not exists (select from pgchorus.enclosing_command where circumstances ->> 'tag' like '% EXTENSION')
    then
        perform pgchorus.refuse_inner_command();
    end if;
end $$;

-- Refuses DDL inside another command whose replay would not repeat it.
create function pgchorus.check_enclosed(stack text) returns void language plpgsql as $$
begin
    -- Users' event triggers do not fire in a replay.
    if exists (select from pg_event_trigger join pg_proc p on p.oid = evtfoid
               where pronamespace <> 'pgchorus'::regnamespace and strpos(stack, quote_ident(proname) || '() line ') > 0)
    then
        perform pgchorus.refuse('DDL by an event trigger in the middle of another command',
            'Run it on ddl_command_end, and not for the script of an extension.');
    -- PostgreSQL reports nothing of it, so it cannot be recorded either. CONCURRENTLY runs some of its own.
    elsif exists (
        select from pgchorus.enclosing_command
        where circumstances ->> 'tag' = 'REFRESH MATERIALIZED VIEW'
            and case when (circumstances -> 'nested')::bool then left(stack, -length(source)) else stack end
                !~ '^SQL statement "(CREATE TEMP|ALTER|DROP) TABLE pg_temp_[0-9]+[.][^;]*$')
    then
        perform pgchorus.refuse('DDL in the query of a materialized view', 'Run it before the refresh.');
    end if;
end $$;

-- Takes the notes that note_object has left.
create function pgchorus.take_reach() returns pgchorus.reach language plpgsql as $$
declare
    reach pgchorus.reach;
begin
    with object as (
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'k' returning subject, old::jsonb as detail)
    select count(*), array_agg(distinct subject) filter (where subject is not null),
           array_agg(distinct detail ->> 'schema') filter (where detail ->> 'schema' is not null),
           array_agg((detail ->> 'object')::oid) filter (where detail ->> 'object' is not null),
           array(select distinct r::oid from object, jsonb_array_elements_text(nullif(detail -> 'relations', 'null')) r
                 where r is not null order by 1)
    into reach.notes, reach.names, reach.schemas, reach.objects, reach.relations from object;
    reach.known := array(select r from pgchorus.relation r where relid = any (reach.relations));
    return reach;
end $$;

create function pgchorus.refresh_reach(command pgchorus.command, reach pgchorus.reach) returns void language plpgsql as $$
declare
    relation oid;
begin
    -- These change what rows mean, or which are valid, without locking the tables that hold them.
    if command.tag in ('ALTER DOMAIN', 'CREATE FUNCTION') or command.tag = 'ALTER TYPE' and command.source !~* E'\\madd\\s+value\\M' then
        for relation in select relid from unnest(reach.known) where not materialized loop
            execute format('lock table only %s in share mode', relation::regclass);
        end loop;
    end if;
    -- Unlogged tables become logged one by one, so a referenced table, being older, goes first.
    foreach relation in array reach.relations loop
        perform pgchorus.refresh(relation);
    end loop;
end $$;

-- Drops what has been captured since a command id, and returns the tables that were written to.
create function pgchorus.written_since(started bigint) returns oid[] language plpgsql as $$
declare
    written oid[];
begin
    with captured as (
        delete from pgchorus.capture
        where xid = pg_current_xact_id() and kind in ('r', 'i', 't', 'g') and cmin::text::bigint > started
        returning subject)
    select array(select relid from pgchorus.relation where name in (select subject from captured)) into written;
    return written;
end $$;

-- The tables whose rows a replay cannot be trusted to reproduce, and which are therefore sent whole.
create function pgchorus.computed_by(command pgchorus.command, reach pgchorus.reach) returns oid[] language plpgsql as $$
declare
    computed oid[];
begin
    with rewritten as (delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'w' returning subject)
    select array(select subject::oid from rewritten) into computed;
    -- The counter spares most commands a look at all the rows that their transaction has changed.
    if pg_stat_get_xact_tuples_inserted('pgchorus.capture'::regclass) > command.captured + reach.notes + 1 then
        -- The replay may or may not write them again.
        computed := computed || pgchorus.written_since(command.id);
    end if;
    if command.tag like '% EXTENSION' then
        computed := computed || array(select unnest(reach.relations) except select relid from unnest(reach.known));
    end if;
    -- If a new check fails in the replay, the rows are set aside meanwhile, which works only while they keep their shape.
    return computed || array(
        select relid from unnest(reach.known) k join pgchorus.relation r using (relid) join pg_constraint c on conrelid = relid
        where r.shape <> k.shape and contype = 'c' and age(c.xmin) <= 0
            and (pgchorus.runs_user_code(conbin) or conbin::text like '%SQLVALUEFUNCTION%'));
end $$;

-- The indexes and the own sequences of some tables, in the order of their making. PostgreSQL may have chosen their names.
create function pgchorus.accessories(tables oid[]) returns text[] language plpgsql stable as $$
begin
    return array(select pgchorus.qualified(oid) from pg_class
        where oid = any (array(
                select indexrelid from pg_index where indrelid = any (tables)
                union all select objid from pg_depend
                where refclassid = 'pg_class'::regclass and refobjid = any (tables) and classid = 'pg_class'::regclass))
            -- A failed REINDEX CONCURRENTLY leaves these on one node.
            and relkind in ('i', 'I', 'S') and relname !~ '_cc(new|old)[0-9]*$'
        order by oid);
end $$;

-- In choosing a name, PostgreSQL avoids those of uncommitted transactions too, and each node has its own.
create function pgchorus.note_chosen_names(relations oid[]) returns void language plpgsql as $$
declare
    tables constant oid[] := array(select oid from pg_class where oid = any (relations) and relkind in ('r', 'p', 'm'));
    names constant text[] := pgchorus.accessories(tables);
begin
    if names <> '{}' then
        perform pgchorus.note('g', null, null,
            format('select pgchorus.match_names(%L, %L)', array(select pgchorus.qualified(unnest(tables))), names));
    end if;
end $$;

-- Beside its schemas, a command depends on every type within its tables' columns: one that gained a check meanwhile
-- would leave a table with users' code that it does not know of.
create function pgchorus.note_command(command pgchorus.command, reach pgchorus.reach, replay jsonb) returns void
language plpgsql as $$
declare
    types constant text[] := array(
        select distinct typname from unnest(reach.relations) relation, pgchorus.column_types(relation)
        where oid >= 16384 and typtype in ('c', 'd'));
begin
    perform pgchorus.note('d', command.tag,
        (command.circumstances || jsonb_build_object('defines', reach.names, 'schemas', reach.schemas || types) || replay)::text,
        command.source);
end $$;

-- Records a command whose query has filled one relation.
create function pgchorus.record_result(command pgchorus.command, reach pgchorus.reach) returns void language plpgsql as $$
declare
    filled constant oid := reach.objects[1];
    populated constant bool := (select relispopulated from pg_class where oid = filled);
begin
    perform pgchorus.note_command(command, reach, jsonb_build_object('instead', case
        when command.tag <> 'REFRESH MATERIALIZED VIEW' then pgchorus.empty_definition(filled)
        when populated then ''
        else format('refresh materialized view %s with no data', pgchorus.qualified(filled)) end));
    perform pgchorus.reload(filled) where populated;
end $$;

-- Records a command that is replayed as it was written.
create function pgchorus.record_statement(command pgchorus.command, reach pgchorus.reach, computed oid[]) returns void
language plpgsql as $$
begin
    if command.tag in ('ALTER SEQUENCE', 'ALTER TABLE') then
        perform pgchorus.note('g', null, null,
            format('select pgchorus.confine(%L, %s, %s)', pgchorus.qualified(seqrelid), seqmin, seqmax))
        from pg_sequence where seqrelid = any (reach.relations);
    end if;
    -- Only where the code, or its search path, may be new, since this reads every row.
    perform pgchorus.rehearse(relid) from pgchorus.relation r left join unnest(reach.known) k using (relid)
    where relid = any (reach.relations) and relid <> all (computed) and r.untrusted
        and (command.tag ~ ' (FUNCTION|ROUTINE)$' or (r.parts <@ k.parts and r.name = k.name) is not true);
    perform pgchorus.note_command(command, reach, jsonb_build_object(
        'temporary', pgchorus.temporary_names(command),
        'temporary_relations', pgchorus.temporary_relations(command),
        'replaced', array(select name from unnest(reach.known) where relid = any (computed)
                          union select name from pgchorus.relation
                          where relid = any (computed) and relid <> all (reach.relations)),
        'kept', array(select name from unnest(reach.known) k join pgchorus.relation r using (relid, name, shape)
                      where relid <> all (computed) and not r.materialized)));
    if command.tag in ('CREATE TABLE', 'ALTER TABLE', 'CREATE INDEX', 'CREATE SCHEMA') then
        perform pgchorus.note_chosen_names(reach.relations);
    end if;
    perform pgchorus.note_shared_state(replayed => true);
    perform pgchorus.note_missing_values(k) from unnest(reach.known) k;
    perform pgchorus.reload(relid) from pgchorus.relation r join pg_class c on c.oid = relid
    where relid = any (computed) and c.relispopulated;
end $$;

create function pgchorus.conclude(command pgchorus.command) returns void language plpgsql as $$
declare
    reach constant pgchorus.reach := pgchorus.take_reach();
begin
    perform pgchorus.refresh_reach(command, reach);
    if pgchorus.mode() = 'apply' then
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'x';
    elsif reach.schemas <@ '{pg_temp}' or reach.notes = 0 and command.tag ~ '^(CREATE|DROP) ' and command.tag <> 'DROP OWNED' then
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'w';
        -- Nothing to replay. But where one string holds several commands, the proxy finds each by counting them.
        perform pgchorus.note_command(command, reach, '{"local": true}') where (command.circumstances -> 'nested')::bool;
    elsif pgchorus.is_built_on_temporary() then
        perform pgchorus.refuse('a permanent object that depends on a temporary one', 'Make both permanent, or both temporary.');
    elsif pgchorus.runs_query(command.tag) then
        perform pgchorus.record_result(command, reach);
    else
        perform pgchorus.check_replayable(command, reach);
        perform pgchorus.record_statement(command, reach, pgchorus.computed_by(command, reach));
    end if;
end $$;

-- A catalog row that was changed after the snapshot, and again by the command, shows in both its versions.
create function pgchorus.conclude_in_snapshot(command pgchorus.command) returns void language plpgsql as $$
begin
    perform pgchorus.conclude(command);
exception when cardinality_violation then
    raise serialization_failure using message = 'could not serialize access due to a concurrent change of the schema';
end $$;
