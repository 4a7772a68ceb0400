-- Records DDL among the row changes. Only the outermost command is recorded: what it runs inside itself, such as an
-- extension's script, is run again by its replay. Whatever it computes is recorded as rows.

-- `id` is the command id at its start, and `captured` how many records the session had made by then.
create type pgchorus.command as (tag text, context jsonb, source text, id bigint, captured bigint);

-- Our own DDL is not. One command of a client's can lead to a dozen of ours, so for those the triggers return early.
create or replace function pgchorus.is_watched() returns bool language sql stable
return pgchorus.mode() <> 'housekeeping';
grant execute on function pgchorus.is_watched to public;

-- Who is running the command, and with what settings. The recorder runs as a superuser and could not see either, so
-- this runs just before it with the caller's rights. No code of the caller's comes between the two.
create or replace function pgchorus.record_caller() returns event_trigger language plpgsql as $$
begin
    if pgchorus.is_watched() then
        perform pg_catalog.set_config('pgchorus.caller', pgchorus.caller()::pg_catalog.text, true);
    else
        perform pg_catalog.set_config('pgchorus.caller', pg_catalog.jsonb_build_object('role', current_user)::pg_catalog.text, true);
    end if;
end $$;

create or replace function pgchorus.caller() returns jsonb language sql stable
return jsonb_build_object('role', current_user, 'settings', (
    select jsonb_object_agg(name, current_setting(name)) from unnest(array[
        'search_path', 'standard_conforming_strings', 'backslash_quote', 'array_nulls', 'transform_null_equals',
        'DateStyle', 'IntervalStyle', 'TimeZone', 'timezone_abbreviations', 'extra_float_digits', 'bytea_output',
        'lc_monetary', 'lc_numeric', 'lc_time', 'xmlbinary', 'xmloption', 'default_text_search_config',
        'default_tablespace', 'default_table_access_method', 'default_toast_compression']) name)
    || jsonb_build_object('pgchorus.route', coalesce(current_setting('pgchorus.route', true), ''))
    || jsonb_strip_nulls(jsonb_build_object('pgchorus.unbuilt_index_on', nullif(current_setting('pgchorus.unbuilt_index_on', true), ''))));
grant execute on function pgchorus.caller to public;

-- The custom settings that a command's functions may read. Its strings may be their names, or the ends of their names.
create or replace function pgchorus.settings_of_routines(source text) returns setof text language plpgsql stable as $$
begin
    return query
    with named as (select distinct word from pgchorus.routine_reference where word < 'sequence' or word > 'sequence'),
    quoted as (select distinct lower(m[1]) as word from regexp_matches(source, E'''([\\w.]{1,63})''', 'g') m)
    select word from (
        select word from named union all select word from quoted
        union all select named.word || quoted.word from named, quoted where named.word like '%.') _
    where word ~ E'^(?!pgchorus[.])\\w+[.][\\w.]+$'
        -- pg_settings lists those of loaded libraries, which a replica may lack or its role may not set.
        and case when current_setting(word, true) is not null then 'NO_SHOW_ALL' = any (pg_settings_get_flags(word)) end;
end $$;

-- What the proxy needs beside the text, to replay a command and to know what it depends on.
create or replace function pgchorus.ddl_context(caller jsonb, source text) returns jsonb language plpgsql as $$
begin
    return caller || jsonb_build_object(
        'settings', (
            select coalesce(jsonb_object_agg(name, value), '{}')
            from (select pgchorus.custom_settings(source)
                  union select pgchorus.settings_of_routines(source)
                  union select lower(m[1]) from regexp_matches(source, E'\\mset\\s+"?([\\w.]+)"?\\s+from\\s+current\\M', 'gi') m
                  except select lower(jsonb_object_keys(caller -> 'settings'))) _ (name),
                current_setting(name, true) value
            where value is not null) || (caller -> 'settings'),
        'since', pgchorus.visible_version(), 'session_user', session_user);
end $$;

-- These commands run a query, and are replayed without it.
create or replace function pgchorus.runs_query(tag text) returns bool language sql immutable
return tag in ('CREATE TABLE AS', 'SELECT INTO', 'CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW');

-- Each command in progress has a note: of kind e if DDL that now runs inside it is recorded by itself, and else b.
create or replace function pgchorus.is_enclosed() returns bool language plpgsql as $$
begin
    return exists (select from pgchorus.capture where xid = pg_current_xact_id() and kind = 'b');
end $$;

create or replace function pgchorus.open_command(tag text) returns void language plpgsql set lc_messages = 'C' as $$
declare
    caller constant jsonb := current_setting('pgchorus.caller');
    brief jsonb := jsonb_build_object('tag', tag, 'is_ordinary', pgchorus.is_ordinary(caller ->> 'role'));
    stack text;
    nested bool;
    source text;
begin
    if not pgchorus.is_watched() then
        perform pgchorus.refuse_inner_command() where pgchorus.is_enclosed();
        return;
    end if;
    get diagnostics stack = pg_context;
    -- The first three lines are this function, its call and the trigger.
    stack := array_to_string((string_to_array(stack, E'\n'))[4:], E'\n');
    nested := stack <> '';
    source := case when nested then pgchorus.with_sql_body(stack) else current_query() end;
    brief := brief || jsonb_build_object('nested', nested, 'stack_length', length(stack));
    if pgchorus.mode() = 'apply' then
        perform pgchorus.add_record('b', null, brief::text);
    elsif pgchorus.is_enclosed() then
        if pgchorus.is_replayed_apart(tag, stack) then
            perform pgchorus.add_record('j', tag, (pgchorus.ddl_context(caller, source) || brief)::text, source);
        end if;
        perform pgchorus.add_record('b', null, brief::text, source);
    else
        perform pgchorus.record_unseen_tables()
        where not nested and pg_current_xact_id_if_assigned() is not null and pg_stat_get_xact_tuples_inserted('pg_class'::regclass) > 0;
        perform pgchorus.check_catalog_writes(), pgchorus.count_unrecorded_drops(-1);
        perform pgchorus.record_shared_state();
        perform pgchorus.add_record(case when pgchorus.runs_query(tag) and tag !~ '^REFRESH' then 'e' else 'b' end::"char",
            pg_stat_get_xact_tuples_inserted('pgchorus.capture'::regclass)::text,
            (pgchorus.ddl_context(caller, source) || brief)::text, source);
        -- Nothing can be deferred while such a view's query runs, so the guard is queued beforehand.
        if tag like '% MATERIALIZED VIEW' then
            set constraints pgchorus.record_added immediate;
        end if;
    end if;
    perform pgchorus.hide_rows(table_name, caller ->> 'role')
    from jsonb_extract_path_text(caller, 'settings', 'pgchorus.unbuilt_index_on') table_name
    where tag = 'CREATE INDEX' and table_name is not null and (select count(*) from pgchorus.enclosing_command) = 1;
end $$;
call pgchorus.pin_settings('pgchorus.open_command');

-- REINDEX changes no definition. Among our own commands, one by an ordinary role can only come from its code.
create or replace function pgchorus.must_open(tag text) returns bool language sql stable
return tag <> 'REINDEX' and (pgchorus.is_watched() or pgchorus.is_ordinary(current_setting('pgchorus.caller')::jsonb ->> 'role'));

create or replace function pgchorus.command_starts() returns event_trigger language plpgsql security definer as $$
begin
    if pgchorus.must_open(tg_tag) then
        perform pgchorus.open_command(tg_tag);
    end if;
end $$;

-- Leaves a note of one object that a command made, changed or dropped, for the end of the outermost command.
create or replace function pgchorus.record_object(
    catalog oid, object oid, schema text, name text, dropped bool, relations oid[]
) returns void language plpgsql as $$
begin
    if schema = 'pgchorus' or catalog = 'pg_namespace'::regclass and name = 'pgchorus'
        or catalog = 'pg_proc'::regclass and exists (select from pg_depend
            where classid = catalog and objid = object and refclassid = 'pg_class'::regclass and deptype = 'i')
    then
        perform pgchorus.refuse('a change to the pgchorus schema', 'Leave that schema to pgchorus.');
    end if;
    if catalog = any ('{pg_proc, pg_class, pg_rewrite, pg_type, pg_operator, pg_cast}'::regclass[])
        and schema is distinct from 'pg_temp'
    then
        perform pgchorus.record_references(object);
    end if;
    insert into pgchorus.capture (kind, subject, old) values ('k', name,
        jsonb_build_object('schema', schema, 'relations', relations::bigint[],
            'object', case when not dropped and catalog <> 'pg_largeobject'::regclass then object::bigint end));
end $$;

-- Parts of a table, such as triggers, have no schema of their own. Their address starts with their table's.
create or replace function pgchorus.schema_of(schema text, type text, address text[]) returns text
language sql immutable
return regexp_replace(
    coalesce(schema, case when type in ('trigger', 'rule', 'policy', 'default value') then address[1] end),
    '^pg_(toast_)?temp_[0-9]+$', 'pg_temp');

-- The relations whose capture may have changed with a dropped object.
create or replace function pgchorus.dependents_of_dropped(type text, catalog oid, object oid, part int, address text[])
returns oid[] language plpgsql as $$
declare
    relations constant oid[] := array(select relid from pgchorus.relation where parts @> array[object]);
begin
    return relations || case
        when part > 0 then array(select pgchorus.affected_by(catalog, object))
        when type in ('trigger', 'default value') then array[to_regclass(format('%I.%I', address[1], address[2]))::oid]
    end;
end $$;

create or replace function pgchorus.objects_dropped() returns event_trigger language plpgsql security definer as $$
declare
    gone record;
    name text;
    relations oid[];
begin
    if pgchorus.mode() = 'housekeeping' then
        return;
    end if;
    for gone in
        select *, case when is_temporary then 'pg_temp' else pgchorus.schema_of(schema_name, object_type, address_names) end as schema
        from pg_event_trigger_dropped_objects()
        where object_type not in ('toast table', 'type') or original or normal
    loop
        if gone.classid = 'pg_largeobject'::regclass then
            perform pgchorus.tally_large_object_writes(1) where pgchorus.mode() = 'apply';
            continue;
        end if;
        continue when gone.schema = 'pgchorus' and gone.address_names[2] ~ '^(apply|capture|keys)_[0-9]';
        -- The replay does not name these, and so does not miss them.
        continue when gone.schema = 'pg_temp' and (not gone.original or tg_tag = 'DROP OWNED');
        if gone.classid = 'pg_class'::regclass and gone.objsubid = 0 then
            delete from pgchorus.relation r where relid = gone.objid returning r.name into name;
            perform pgchorus.add_record('x', name) where found;
            delete from pgchorus.sequence where relid = gone.objid;
        end if;
        relations := pgchorus.dependents_of_dropped(gone.object_type, gone.classid, gone.objid, gone.objsubid, gone.address_names);
        -- REINDEX CONCURRENTLY gives an index another OID.
        if tg_tag = 'DROP INDEX' and gone.original and gone.schema <> 'pg_temp' and relations = '{}' then
            relations := array(select relation from pgchorus.locked_relation where mode = 'AccessExclusiveLock');
        end if;
        perform pgchorus.record_object(gone.classid, gone.objid, gone.schema,
            coalesce(gone.object_name, gone.address_names[least(2, cardinality(gone.address_names))]), true, relations);
        perform pgchorus.refuse_built_in() where pgchorus.is_built_in(gone.objid) and pgchorus.mode() = '';
    end loop;

    -- The command has done its work. What users' own sql_drop triggers do next is no part of it.
    perform pgchorus.end_command(tg_tag);
    perform pgchorus.add_record('e', 'ended');
end $$;
call pgchorus.pin_settings('pgchorus.objects_dropped');

create or replace function pgchorus.table_rewritten() returns event_trigger language plpgsql security definer as $$
declare
    volatile_default constant int := 2;
    column_type constant int := 4;
    reason constant int := pg_event_trigger_table_rewrite_reason();
    rewritten constant oid := pg_event_trigger_table_rewrite_oid();
begin
    if pgchorus.mode() = '' and (
        reason & volatile_default <> 0
        -- Any rewrite stores the default of a new column in the rows, be it now().
        or exists (select from pgchorus.relation r, pg_class c where r.relid = rewritten and c.oid = rewritten and relnatts > columns)
        or reason & column_type <> 0 and exists (
            select from pgchorus.capture where xid = pg_current_xact_id() and kind = 'b' and new ~* E'\\musing\\M')
        -- Without USING, a cast converts the rows, and it may be a user's.
        or reason & column_type <> 0 and exists (
            select from pg_cast where oid >= 16384 and pgchorus.runs_user_code(':funcid ' || castfunc::text)))
    then
        perform pgchorus.add_record('w', rewritten::text);
    end if;
end $$;
call pgchorus.pin_settings('pgchorus.table_rewritten');

-- Closes the innermost command, and records it unless another encloses it.
create or replace function pgchorus.close_command(tag text) returns void language plpgsql as $$
declare
    command record;
    started record;
begin
    select ctid, cmin::text::bigint as command_id, subject, old, new into started from pgchorus.capture
    where xid = pg_current_xact_id() and kind in ('b', 'e') order by cmin::text::bigint desc limit 1;
    delete from pgchorus.capture where ctid = started.ctid;
    if started.subject = 'ended' then
        return;
    end if;
    perform pgchorus.reveal_rows() where tag = 'CREATE INDEX' and not pgchorus.is_enclosed();

    for command in
        select c.*, a.object_names from pg_event_trigger_ddl_commands() c
        left join lateral (select * from pg_identify_object_as_address(c.classid, c.objid, 0) where c.objid <> 0) a on true
    loop
        perform pgchorus.record_object(command.classid, command.objid,
            pgchorus.schema_of(command.schema_name, command.object_type, command.object_names),
            coalesce((select typname from pg_type where command.classid = 'pg_type'::regclass and oid = command.objid),
                command.object_names[least(2, cardinality(command.object_names))]),
            false,
            case when command.command_tag not in ('COMMENT', 'SECURITY LABEL', 'CREATE SCHEMA', 'CREATE EXTENSION')
                then array(select pgchorus.affected_by(command.classid, command.objid)) end);
    end loop;
    if pgchorus.is_enclosed() then
        perform pgchorus.check_inner_command(started.command_id) where (started.old::jsonb -> 'is_ordinary')::bool;
        perform pgchorus.record_reach(is_confined => false);
        return;
    end if;
    if tag like '% MATERIALIZED VIEW' then
        set constraints pgchorus.record_added deferred;
    end if;
    perform pgchorus.finish_command(row(tag, started.old::jsonb, started.new, started.command_id, started.subject::bigint));
    perform pgchorus.note_locked_catalogs(), pgchorus.count_unrecorded_drops(1) where pgchorus.mode() = '';
end $$;

-- A catalog row that was changed after the transaction's snapshot, and again by itself, shows in both its versions.
create or replace function pgchorus.fail_on_stale_snapshot() returns void language plpgsql as $$
begin
    raise serialization_failure using message = 'could not serialize access due to a concurrent change of the schema';
end $$;

create or replace function pgchorus.end_command(tag text) returns void language plpgsql as $$
begin
    if current_setting('transaction_isolation') = 'read committed' then
        perform pgchorus.close_command(tag);
        return;
    end if;
    begin
        perform pgchorus.close_command(tag);
    exception when cardinality_violation or unique_violation then
        perform pgchorus.fail_on_stale_snapshot();
    end;
end $$;
call pgchorus.pin_settings('pgchorus.end_command');

create or replace function pgchorus.command_ends() returns event_trigger language plpgsql security definer as $$
begin
    if pgchorus.is_watched() and tg_tag operator(pg_catalog.<>) 'REINDEX' then
        perform pgchorus.end_command(tg_tag);
    end if;
end $$;
