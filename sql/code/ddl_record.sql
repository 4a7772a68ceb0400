-- The end of an outermost DDL command: refresh what it touched, then record it and what it computed.

-- What a command touched. `objects` are those that still exist, and `known` the relations as they were recorded before
-- it.
create type pgchorus.affected_objects as (
    notes int, names text[], temporary_names text[], schemas text[], objects oid[], relations oid[], known pgchorus.relation[]);

create or replace function pgchorus.column_definition(a pg_attribute) returns text language plpgsql stable as $$
begin
    return concat(format('%I %s', a.attname, format_type(a.atttypid, a.atttypmod)), pgchorus.options_clause(a.attfdwoptions),
        pgchorus.collate_clause(a.attcollation));
end $$;

-- CREATE TABLE AS and its kin are replayed without their query.
create or replace function pgchorus.empty_definition(relation_oid oid) returns text language plpgsql stable as $$
declare
    relation constant pg_class := (select c from pg_class c where oid = relation_oid);
    names text;
    definitions text;
    storage text;
begin
    select string_agg(quote_ident(attname), ', ' order by attnum),
           string_agg(pgchorus.column_definition(a), ', ' order by attnum)
    into names, definitions
    from pg_attribute a where attrelid = relation_oid and attnum > 0;

    storage := concat(
        (select format(' using %I', amname) from pg_am where oid = relation.relam),
        (select ' with (' || string_agg(format('%s%I = %L', prefix, option_name, option_value), ', ') || ')'
         from (select '', relation.reloptions
               union all select 'toast.', reloptions from pg_class where oid = relation.reltoastrelid) _ (prefix, options),
             pg_options_to_table(options)),
        (select format(' tablespace %I', spcname) from pg_tablespace where oid = relation.reltablespace));
    return case relation.relkind
        when 'r' then format('create table %s (%s)%s', pgchorus.qualified_name(relation_oid), definitions, storage)
        else format('create materialized view %s %s%s as %s with no data', pgchorus.qualified_name(relation_oid),
            '(' || names || ')', storage, rtrim(pg_get_viewdef(relation_oid), ';')) end;
end $$;

-- ADD COLUMN evaluates a stable default, such as now(), once, and keeps the result in the catalog for the old rows.
create or replace function pgchorus.record_missing_values(known pgchorus.relation) returns void language plpgsql as $$
begin
    perform pgchorus.add_operation('set_missing_value',
        jsonb_build_object('table', pgchorus.qualified_name(attrelid), 'column', attname, 'value', attmissingval::text))
    from pg_attribute where attrelid = known.relid and attnum > known.columns and not attisdropped;
end $$;

-- Takes the notes that record_object has left.
create or replace function pgchorus.collect_affected() returns pgchorus.affected_objects language plpgsql as $$
declare
    affected pgchorus.affected_objects;
begin
    with object as (
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'k' returning subject, old::jsonb as detail)
    select count(*), array_agg(distinct subject) filter (where subject is not null),
           array_agg(subject) filter (where detail ->> 'schema' = 'pg_temp'),
           array_agg(distinct detail ->> 'schema') filter (where detail ->> 'schema' is not null),
           array_agg((detail ->> 'object')::oid) filter (where detail ->> 'object' is not null),
           array(select distinct r::oid from object, jsonb_array_elements_text(nullif(detail -> 'relations', 'null')) r
                 where r is not null order by 1)
    into affected.notes, affected.names, affected.temporary_names, affected.schemas, affected.objects, affected.relations from object;
    affected.known := array(select r from pgchorus.relation r where relid = any (affected.relations));
    return affected;
end $$;

-- When a row type gains or loses a field, its values compare otherwise, and PostgreSQL leaves their indexes as they
-- were. Which rows such an index then finds depends on its history, which differs between nodes.
create or replace function pgchorus.reindex_row_types(relation oid) returns void language plpgsql as $$
declare
    stale oid;
begin
    foreach stale in array array(
        select indexrelid from pg_index where indrelid = relation and indisvalid and exists (
            select from pgchorus.types_within(array(
                select atttypid from pg_attribute where attrelid = relation and attnum > 0
                    and (attnum = any (indkey) or concat(indexprs, indpred) ~ format(':varattno (0|%s) ', attnum))
                union all select refobjid from pg_depend
                where (classid, objid, refclassid) = ('pg_class'::regclass, indexrelid, 'pg_type'::regclass))) t
            join pg_attribute field on attrelid = t.typrelid
            where case when age(field.xmin) <= 0 then pgchorus.is_own_write(field.xmin) end)
        order by indexrelid)
    loop
        begin
            perform pgchorus.execute_internal(format('select pgchorus.rebuild_indexes(%s, %L)',
                relation, 'reindex index ' || pgchorus.qualified_name(stale)));
        exception when integrity_constraint_violation or data_exception or program_limit_exceeded or undefined_function then
            raise feature_not_supported using
                message = format('a change to a row type that breaks the index %s cannot be replicated',
                    pgchorus.qualified_name(stale)),
                detail = sqlerrm, hint = 'Drop that index first.';
        end;
    end loop;
end $$;

create or replace function pgchorus.concerns_routines(tag text) returns bool language sql immutable
return split_part(tag, ' ', -1) in ('EXTENSION', 'FUNCTION', 'PROCEDURE', 'ROUTINE');

create or replace function pgchorus.refresh_affected(command pgchorus.command, affected pgchorus.affected_objects)
returns void language plpgsql as $$
declare
    relation oid;
begin
    -- The usual index changes nothing of its table's capture.
    if command.tag = 'CREATE INDEX' and affected.notes = 1
        and exists (select from pg_index i where indexrelid = affected.objects[1] and not pgchorus.shapes_capture(i))
    then
        perform pgchorus.check_comparable(oid) from pg_class c
        where oid = any (affected.relations) and pgchorus.is_replicated(c) and pgchorus.mode() = '';
        return;
    end if;
    -- These change what rows mean, or which are valid, without locking the tables that hold them.
    if command.tag in ('ALTER DOMAIN', 'CREATE FUNCTION') or command.tag = 'ALTER TYPE' and command.source !~* E'\\madd\\s+value\\M' then
        for relation in select relid from unnest(affected.known) where not materialized loop
            execute format('lock table only %s in share mode', relation::regclass);
        end loop;
    end if;
    -- Unlogged tables become logged one by one, so a referenced table, being older, goes first.
    foreach relation in array affected.relations loop
        perform pgchorus.refresh(relation);
    end loop;
    -- A node of release 0.1.0 would not refuse what this may.
    foreach relation in array array(
        select relid from unnest(affected.known) k join pgchorus.relation r using (relid)
        where (r.shape <> k.shape or command.tag = 'ALTER TYPE') and pgchorus.cluster_format() >= 2)
    loop
        perform pgchorus.reindex_row_types(relation);
    end loop;
    perform pgchorus.place_stand_ins() where command.tag like '% EXTENSION';
    if pgchorus.concerns_routines(command.tag) and pgchorus.note_foreign_libraries() then
        perform pgchorus.ensure_triggers(c) from (
            select c from pg_class c join pg_trigger on tgrelid = c.oid
            where tgname = '!pgchorus inserts' and tgisinternal order by c.oid) _;
    end if;
end $$;

-- Drops what has been captured since a command id, and returns the tables that were written to.
create or replace function pgchorus.written_since(started bigint) returns oid[] language plpgsql as $$
declare
    written oid[];
begin
    with captured as (
        delete from pgchorus.capture
        where xid = pg_current_xact_id() and kind in ('r', 'i', 'g') and cmin::text::bigint > started
        returning subject)
    select array(select relid from pgchorus.relation where name in (select subject from captured)) into written;
    return written;
end $$;

-- The tables whose rows a replay cannot be trusted to reproduce, and which are therefore sent whole.
create or replace function pgchorus.computed_by(command pgchorus.command, affected pgchorus.affected_objects)
returns oid[] language plpgsql as $$
declare
    computed oid[];
begin
    with rewritten as (delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'w' returning subject)
    select array(select subject::oid from rewritten) into computed;
    -- The counter spares most commands a look at all the rows that their transaction has changed.
    if pg_stat_get_xact_tuples_inserted('pgchorus.capture'::regclass) > command.captured + affected.notes + 1 then
        -- The replay may or may not write them again.
        computed := computed || pgchorus.written_since(command.id);
    end if;
    if command.tag like '% EXTENSION' then
        computed := computed || array(select unnest(affected.relations) except select relid from unnest(affected.known));
    end if;
    -- A column that becomes a reg* type, or ceases to be one, turns OIDs into names or back, even with no rewrite.
    computed := computed || array(
        select relid from unnest(affected.known) k join pgchorus.relation r using (relid)
        where r.shape <> k.shape and (r.names_objects or k.names_objects) and command.source ~* E'\\mtype\\M');
    -- XML that becomes a string shows the declaration that it came with, which only its origin has kept.
    computed := computed || array(
        select relid from unnest(affected.known) k join pgchorus.relation r using (relid) join pg_attribute on attrelid = relid
        where attnum = any (k.xml_columns) and attnum <> all (r.xml_columns) and not attisdropped);
    -- A user's function may give a replica no value, or a wrong one, for a new column that has to be checked.
    computed := computed || array(
        select relid from unnest(affected.known) k join pg_attribute on attrelid = relid and attnum > k.columns
        join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
        where attgenerated = '' and pgchorus.runs_user_code(adbin)
            and (attnotnull or exists (select from pg_constraint where conrelid = relid and attnum = any (conkey))));
    -- If a new check fails in the replay, the rows are set aside meanwhile, which works only while they keep their
    -- shape.
    return computed || array(
        select relid from unnest(affected.known) k join pgchorus.relation r using (relid) join pg_constraint c on conrelid = relid
        where r.shape <> k.shape and contype = 'c' and age(c.xmin) <= 0
            and (pgchorus.runs_user_code(conbin) or conbin::text like '%SQLVALUEFUNCTION%'));
end $$;

-- The indexes and the own sequences of some tables, in the order of their making. PostgreSQL may have chosen their
-- names.
create or replace function pgchorus.owned_relations(tables oid[]) returns text[]
language plpgsql stable set enable_seqscan = off as $$
begin
    return array(select pgchorus.qualified_name(oid) from pg_class
        where oid = any (array(
                select indexrelid from pg_index where indrelid = any (tables)
                union all select objid from pg_depend
                where refclassid = 'pg_class'::regclass and refobjid = any (tables) and classid = 'pg_class'::regclass))
            -- A failed REINDEX CONCURRENTLY leaves these on one node.
            and relkind in ('i', 'I', 'S') and relname !~ '_cc(new|old)[0-9]*$'
        order by oid);
end $$;

-- In choosing a name, PostgreSQL avoids those of uncommitted transactions too, and each node has its own.
create or replace function pgchorus.record_chosen_names(relations oid[]) returns void language plpgsql as $$
declare
    tables constant oid[] := array(
        select oid from pg_class where oid = any (relations) and relkind in ('r', 'p', 'm') and relpersistence <> 't');
    names constant text[] := pgchorus.owned_relations(tables);
begin
    if names <> '{}' then
        perform pgchorus.add_operation('rename_owned_relations',
            jsonb_build_object('tables', array(select pgchorus.qualified_name(unnest(tables))), 'names', names));
    end if;
end $$;

-- Beside its schemas, a command depends on every type within its tables' columns: one that gained a check meanwhile
-- would leave a table with users' code that it does not know of.
create or replace function pgchorus.record_ddl(
    command pgchorus.command, affected pgchorus.affected_objects, replay jsonb
) returns void language plpgsql as $$
declare
    types constant text[] := array(
        select distinct typname from unnest(affected.relations) relation, pgchorus.column_types(relation)
        where oid >= 16384 and typtype in ('c', 'd'));
begin
    perform pgchorus.add_record('d', command.tag,
        (command.context || jsonb_build_object('defines', affected.names, 'schemas', affected.schemas || types) || replay
            || jsonb_build_object('settings', command.context -> 'settings' || jsonb_build_object(
                'pgchorus.seconds_on_origin', extract(epoch from clock_timestamp() - statement_timestamp())::text)))::text,
        command.source);
end $$;

-- Records a command whose query has filled one relation.
create or replace function pgchorus.record_result(command pgchorus.command, affected pgchorus.affected_objects)
returns void language plpgsql as $$
declare
    filled constant oid := affected.objects[1];
    populated constant bool := (select relispopulated from pg_class where oid = filled);
begin
    perform pgchorus.record_ddl(command, affected, jsonb_build_object('instead', case
        when command.tag <> 'REFRESH MATERIALIZED VIEW' then pgchorus.empty_definition(filled)
        when populated then ''
        else format('refresh materialized view %s with no data', pgchorus.qualified_name(filled)) end));
    perform pgchorus.capture_contents(filled) where populated;
end $$;

-- What a failed REINDEX CONCURRENTLY has left behind is on one node alone, and its owner is told to drop it.
create or replace function pgchorus.drop_index_statement() returns text language plpgsql as $$
begin
    return (select format('drop index if exists %s cascade', string_agg(object_identity, ', '))
            from pg_event_trigger_dropped_objects() where original);
end $$;

-- Records a command that is replayed as it was written.
create or replace function pgchorus.record_statement(
    command pgchorus.command, affected pgchorus.affected_objects, computed oid[]
) returns void language plpgsql as $$
declare
    inner_commands pgchorus.command[];
begin
    if command.tag in ('ALTER SEQUENCE', 'ALTER TABLE') then
        perform pgchorus.add_operation('clamp_sequence',
            jsonb_build_object('sequence', pgchorus.qualified_name(seqrelid), 'low', seqmin, 'high', seqmax))
        from pg_sequence join pgchorus.sequence on relid = seqrelid where seqrelid = any (affected.relations);
    end if;
    -- Only where the code, or its search path, may be new, since this reads every row.
    perform pgchorus.dry_run(relid) from pgchorus.relation r left join unnest(affected.known) k using (relid)
    where relid = any (affected.relations) and relid <> all (computed) and r.untrusted
        -- Each node will try an index that is only declared.
        and not exists (select from pgchorus.unfinished_index where indexrelid = affected.objects[1])
        and (command.tag ~ ' (FUNCTION|ROUTINE)$' or (r.parts <@ k.parts and r.name = k.name) is not true);
    perform pgchorus.record_ddl(command, affected, pgchorus.results_of(command, affected) || jsonb_build_object(
        'instead', case command.tag when 'DROP INDEX' then pgchorus.drop_index_statement()
            when 'IMPORT FOREIGN SCHEMA' then pgchorus.imported_definitions(affected.objects) end,
        'temporary', pgchorus.temporary_names(command),
        'temporary_relations', pgchorus.temporary_relations(command),
        'replaced', array(select name from unnest(affected.known) where relid = any (computed)
                          union select name from pgchorus.relation
                          where relid = any (computed) and relid <> all (affected.relations)),
        'kept', array(select name from unnest(affected.known) k join pgchorus.relation r using (relid, name, shape)
                      where relid <> all (computed) and not r.materialized)));
    with apart as (
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'j' returning cmin::text::bigint as id, subject, old, new)
    select array_agg(row(subject, old::jsonb, new, id, null)::pgchorus.command order by id) into inner_commands from apart;
    perform pgchorus.check_replayable(c, affected), pgchorus.record_ddl(c, affected, '{}') from unnest(inner_commands) c;
    if command.tag in ('CREATE TABLE', 'ALTER TABLE', 'CREATE INDEX', 'CREATE SCHEMA') then
        perform pgchorus.record_chosen_names(affected.relations);
    end if;
    perform pgchorus.check_login_triggers() where pgchorus.concerns_routines(command.tag);
    perform pgchorus.record_shared_state(replayed => true);
    perform pgchorus.record_database_settings() where command.tag in ('CREATE EXTENSION', 'ALTER EXTENSION');
    perform pgchorus.check_altered_columns(k, command.source ~* E'\\mtype\\M') from unnest(affected.known) k
    where command.tag in ('ALTER TABLE', 'ALTER TYPE') and relid <> all (computed);
    perform pgchorus.record_missing_values(k) from unnest(affected.known) k;
    perform pgchorus.capture_contents(relid) from pgchorus.relation r join pg_class c on c.oid = relid
    where relid = any (computed) and c.relispopulated;
end $$;

create or replace function pgchorus.finish_command(command pgchorus.command) returns void language plpgsql as $$
declare
    affected constant pgchorus.affected_objects := pgchorus.collect_affected();
    is_local constant bool := affected.schemas <@ '{pg_temp}'
        or affected.notes = 0 and command.tag ~ '^(CREATE|DROP) ' and command.tag <> 'DROP OWNED';
begin
    perform pgchorus.refresh_affected(command, affected);
    perform pgchorus.publish_routine_summary();
    if pgchorus.mode() = 'apply' then
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'x';
    elsif is_local then
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind in ('w', 'j');
        -- Commands inside this one have left their reach. Without other DDL, the guard would take that for a write.
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'a'
            and not exists (select from pgchorus.capture where xid = pg_current_xact_id() and kind = 'd');
        -- Nothing to replay. But where one string holds several commands, the proxy finds each by counting them.
        perform pgchorus.record_ddl(command, affected, '{"local": true}') where (command.context -> 'nested')::bool;
        return;
    elsif pgchorus.is_built_on_temporary() then
        perform pgchorus.refuse('a permanent object that depends on a temporary one', 'Make both permanent, or both temporary.');
    elsif pgchorus.runs_query(command.tag) then
        perform pgchorus.check_dumpable(command, affected);
        perform pgchorus.record_result(command, affected);
    else
        perform pgchorus.check_replayable(command, affected), pgchorus.check_dumpable(command, affected);
        perform pgchorus.record_statement(command, affected, pgchorus.computed_by(command, affected));
    end if;
    perform pgchorus.record_reach(is_confined => command.tag ~ '^(CREATE|ALTER|DROP) (TABLE|INDEX|SEQUENCE)$');
end $$;
