-- Refuses DDL whose replay on another node would not do the same.

-- This session's temporary objects.
create or replace view pgchorus.temporary_object as
select classid, objid, case classid
    when 'pg_type'::regclass then (select typname::text from pg_type where oid = objid)
    else (pg_identify_object_as_address(classid, objid, 0)).object_names[2] end as name
from pg_depend where refclassid = 'pg_namespace'::regclass and refobjid = pg_my_temp_schema();

-- The temporary objects that a command could use without leaving a dependency on them. It may name none of these.
create or replace function pgchorus.temporary_names(command pgchorus.command) returns text[] language plpgsql as $$
begin
    return array(select name from pgchorus.temporary_object
        where name is not null and (classid <> 'pg_class'::regclass or command.tag in ('GRANT', 'REVOKE', 'ALTER EXTENSION')
            or command.source ~* E'\\mlike\\M|%\\s*type\\M'));
end $$;

-- Those that a bare name in GRANT or REVOKE is sure to mean: they come first in a path that does not place them.
create or replace function pgchorus.temporary_relations(command pgchorus.command) returns text[] language plpgsql as $$
begin
    return array(select name from pgchorus.temporary_object
        where classid = 'pg_class'::regclass and command.context #>> '{settings, search_path}' !~* 'pg_temp');
end $$;

create or replace function pgchorus.is_built_on_temporary() returns bool language plpgsql as $$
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

-- A call stack quotes each statement and escapes nothing, so a quoted name can look like the end of one.
create or replace function pgchorus.has_false_frame(stack text) returns bool language sql immutable
return regexp_count(stack, E'"\nPL/pgSQL function ')
    > regexp_count(stack, E'(^|\n)(SQL|PL/pgSQL) (statement|expression|assignment) "');

create or replace function pgchorus.check_replayable(command pgchorus.command, affected pgchorus.affected_objects)
returns void language plpgsql as $$
declare
    nested constant bool := (command.context -> 'nested')::bool;
begin
    if 'pg_temp' = any (affected.schemas) and (command.tag !~ '^DROP (TABLE|VIEW|SEQUENCE|INDEX)$' or pgchorus.cluster_format() < 2) then
        perform pgchorus.refuse('one command on both temporary and permanent objects', 'Use one command for each.');
    elsif nested and command.source !~ '^SQL statement "' then
        perform pgchorus.refuse('DDL inside a function whose text cannot be found', 'Write the function in PL/pgSQL.');
    elsif nested and pgchorus.has_false_frame(command.source) then
        perform pgchorus.refuse('DDL in a routine that quotes a call stack', 'Send it as a statement of its own.');
    elsif command.tag = 'CREATE CAST' and exists (
        select from pg_cast join pg_type t on t.oid = casttarget where castsource = 'text'::regtype and t.typtype = 'c')
    then
        perform pgchorus.refuse('a cast from text to a row type', 'Call the conversion function by name.');
    end if;
end $$;

-- Whether one of some objects rests on a routine that rests on it in turn. A dump breaks such a loop only at a plain
-- default, a constraint, a trigger or a rule, and so those are not followed.
create or replace function pgchorus.rests_on_itself(objects oid[]) returns bool language plpgsql stable as $$
begin
    return exists (
        with recursive reached (start, classid, objid, has_passed_routine) as (
            select object, catalog::oid, object, false
            from unnest(objects) object, unnest('{pg_proc, pg_class, pg_type}'::regclass[]) catalog
            union
            select start, next.classid, next.objid, has_passed_routine or exists (
                select from pg_proc p where (p.tableoid, p.oid) = (next.classid, next.objid) and probin is null
                    and prolang <> (select oid from pg_language where lanname = 'internal'))
            from reached r, lateral (
                select refclassid, refobjid from pg_depend d
                where (d.classid, d.objid) = (r.classid, r.objid) and deptype in ('n', 'i') and refobjid >= 16384
                union all
                select 'pg_class'::regclass, typrelid from pg_type
                where (tableoid, oid) = (r.classid, r.objid) and typrelid <> 0
                union all
                select d.tableoid, d.oid from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
                where r.classid = 'pg_class'::regclass and adrelid = r.objid and attgenerated <> ''
            ) next (classid, objid))
        select from reached where has_passed_routine and objid = start);
end $$;

-- What initdb has made, and so a full copy makes again. A dump does know what has become of the schema public.
create or replace function pgchorus.is_built_in(object oid) returns bool language sql immutable
return object between 1 and 16383 and object <> 2200;

create or replace function pgchorus.refuse_built_in() returns void language sql
return pgchorus.refuse('a change to what is a part of PostgreSQL itself', 'Use a schema and objects of your own.');

-- A full copy takes its definitions from pg_dump. So this refuses what a dump would leave out, or could not restore.
create or replace function pgchorus.check_dumpable(command pgchorus.command, affected pgchorus.affected_objects)
returns void language plpgsql as $$
begin
    if command.tag like '% EXTENSION' then
        perform pgchorus.refuse('ALTER EXTENSION with ADD or DROP', 'Do that in an update script of the extension.')
        where command.source ~* E'\\malter\\s+extension\\s+\\S+\\s+(add|drop)\\M';
    elsif affected.schemas && '{pg_catalog, information_schema}' and command.tag !~ '^(DROP|COMMENT)'
        -- Old dumps set the owner of PL/pgSQL.
        or command.tag like 'ALTER %' and not (command.tag = 'ALTER LANGUAGE' and command.source !~* E'\\mrename\\M')
            and exists (select from unnest(affected.objects) o where pgchorus.is_built_in(o))
    then
        perform pgchorus.refuse_built_in();
    elsif command.tag = 'GRANT' then
        perform pgchorus.refuse('a grant on information_schema that is for a column, or passed on',
            'Grant it on the whole object, as a superuser.')
        where exists (
            select from pg_class c where oid < 16384 and relnamespace = to_regnamespace('information_schema') and (
                age(xmin) <= 0 and exists (select from aclexplode(nullif(relacl, '{}')) where grantor <> relowner)
                or exists (select from pg_attribute where attrelid = c.oid and attacl is not null and age(xmin) <= 0)));
    elsif command.tag ~ '^(CREATE (FUNCTION|PROCEDURE)|ALTER (TABLE|DOMAIN|TYPE))' and pgchorus.rests_on_itself(affected.objects)
    then
        perform pgchorus.refuse('a routine that depends on itself', 'Write its body as a string, after AS.');
    elsif exists (
        select from unnest(affected.known) k join pgchorus.relation r using (relid)
        join pg_depend on (classid, objid, deptype) = ('pg_class'::regclass, relid, 'e')
        where (r.name, r.shape) <> (k.name, k.shape))
    then
        perform pgchorus.refuse('a change to the name or the columns of an extension''s table', 'Use a table of your own.');
    end if;
end $$;

create or replace view pgchorus.enclosing_command with (security_invoker) as
select old::jsonb as context, command_id
from (select *, cmin::text::bigint as command_id from pgchorus.capture where xid = pg_current_xact_id() and kind = 'b' offset 0) _;

create or replace function pgchorus.refuse_inner_command() returns void language sql
return pgchorus.refuse('DDL by an ordinary role in the middle of another command', 'Run it before or after that command.');

-- Capture is only brought up to date when the outermost command ends. Until then, an ordinary role must not change what
-- a table's triggers are, or what the names in them mean.
create or replace function pgchorus.check_inner_command(started bigint) returns void language plpgsql as $$
begin
    if exists (select from pgchorus.capture where xid = pg_current_xact_id() and cmin::text::bigint > started
               and case when kind = 'k' then old::jsonb ->> 'schema' is distinct from 'pg_temp' end)
        and not exists (select from pgchorus.enclosing_command where context ->> 'tag' like '% EXTENSION')
    then
        perform pgchorus.refuse_inner_command();
    end if;
end $$;

-- For DDL inside another command: whether that one's replay would not repeat it, since users' event triggers do not fire there.
create or replace function pgchorus.is_replayed_apart(tag text, stack text) returns bool language plpgsql as $$
declare
    enclosing constant jsonb := (select context from pgchorus.enclosing_command order by command_id desc limit 1);
    own_frames constant text := left(stack, length(stack) - coalesce((enclosing ->> 'stack_length')::int, 0));
    is_by_trigger constant bool := exists (
        select from pg_event_trigger join pg_proc p on p.oid = evtfoid
        where pronamespace <> 'pgchorus'::regnamespace and strpos(own_frames, quote_ident(proname) || '() line ') > 0);
begin
    -- PostgreSQL reports nothing of it, so it cannot be recorded. CONCURRENTLY runs some of its own.
    if exists (select from pgchorus.enclosing_command where context ->> 'tag' = 'REFRESH MATERIALIZED VIEW')
        and own_frames !~ '^SQL statement "(CREATE TEMP|ALTER|DROP) TABLE pg_temp_[0-9]+[.][^;]*$'
    then
        perform pgchorus.refuse('DDL in the query of a materialized view', 'Run it before the refresh.');
    elsif is_by_trigger and (pgchorus.runs_query(tag) or pgchorus.cluster_format() < 2) then
        perform pgchorus.refuse(tag || ' by an event trigger in the middle of another command', 'Run it on ddl_command_end.');
    end if;
    return is_by_trigger;
end $$;
