-- The end of an outermost DDL command: refresh what it touched, then record it and what it computed.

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
    if exists (select from pgchorus.column_types(relation_oid) where typnamespace = pg_my_temp_schema()) then
        perform pgchorus.refuse('a column of a temporary type', 'Use a permanent type.');
    end if;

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

create function pgchorus.check_replayable(tag text, circumstances jsonb, source text, schemas text[]) returns void
language plpgsql as $$
begin
    if 'pg_temp' = any (schemas) then
        perform pgchorus.refuse('one command on both temporary and permanent objects', 'Use one command for each.');
    elsif tag = 'IMPORT FOREIGN SCHEMA' then
        perform pgchorus.refuse(tag, 'Use CREATE FOREIGN TABLE.');
    elsif (circumstances ->> 'nested')::bool and source !~ '^SQL statement "' then
        perform pgchorus.refuse('DDL inside a function that is not PL/pgSQL', 'Write the function in PL/pgSQL.');
    elsif tag = 'CREATE CAST' and exists (
        select from pg_cast join pg_type t on t.oid = casttarget where castsource = 'text'::regtype and t.typtype = 'c')
    then
        perform pgchorus.refuse('a cast from text to a row type', 'Call the conversion function by name.');
    end if;
end $$;

-- Drops the rows that were captured while a command ran, and returns their tables. Its replay may or may not write
-- them again, so those tables are sent whole.
create function pgchorus.written_since(command_id bigint) returns oid[] language plpgsql as $$
declare
    written oid[];
begin
    with captured as (
        delete from pgchorus.capture where xid = pg_current_xact_id() and kind = 'r' and cmin::text::bigint > command_id
        returning subject)
    select array(select relid from pgchorus.relation where name in (select subject from captured)) into written;
    return written;
end $$;

create function pgchorus.conclude(tag text, circumstances jsonb, source text, command_id bigint, captured_before bigint)
returns void language plpgsql as $$
declare
    me constant xid8 := pg_current_xact_id();
    from_query constant bool := tag in ('CREATE TABLE AS', 'SELECT INTO', 'CREATE MATERIALIZED VIEW');
    objects int;
    names text[];
    schemas text[];
    subject_relation oid;
    relations oid[];
    known pgchorus.relation[];
    computed oid[];
    populated bool;
    relation oid;
begin
    with object as (delete from pgchorus.capture where xid = me and kind = 'k' returning subject, old::jsonb as detail)
    select count(*), array_agg(distinct subject) filter (where subject is not null),
           array_agg(distinct detail ->> 'schema') filter (where detail ->> 'schema' is not null),
           max((detail ->> 'relation')::bigint) filter (where not (detail ->> 'dropped')::bool),
           array(select distinct r::oid from object, jsonb_array_elements_text(nullif(detail -> 'relations', 'null')) r
                 where r is not null order by 1)
    into objects, names, schemas, subject_relation, relations from object;
    with rewritten as (delete from pgchorus.capture where xid = me and kind = 'w' returning subject)
    select array(select subject::oid from rewritten) into computed;
    known := array(select r from pgchorus.relation r where relid = any (relations));

    -- These change what rows mean, or which are valid, without locking the tables that hold them.
    if tag in ('ALTER DOMAIN', 'CREATE FUNCTION') or tag = 'ALTER TYPE' and source !~* E'\\madd\\s+value\\M' then
        for relation in select relid from unnest(known) where not materialized loop
            execute format('lock table only %s in share mode', relation::regclass);
        end loop;
    end if;
    -- Unlogged tables become logged one by one, so a referenced table, being older, goes first.
    foreach relation in array relations loop
        perform pgchorus.refresh(relation);
    end loop;

    if pgchorus.mode() = 'apply' then
        delete from pgchorus.capture where xid = me;
        return;
    end if;
    if schemas <@ '{pg_temp}' or objects = 0 and tag ~ '^(CREATE|DROP) ' and tag <> 'DROP OWNED' then
        -- Nothing to replay. But where one string holds several commands, the proxy finds each by counting them.
        if (circumstances ->> 'nested')::bool then
            perform pgchorus.note('d', tag, (circumstances || '{"local": true}')::text, source);
        end if;
        return;
    end if;
    if not from_query and tag <> 'REFRESH MATERIALIZED VIEW' then
        perform pgchorus.check_replayable(tag, circumstances, source, schemas);
        if pg_stat_get_xact_tuples_inserted('pgchorus.capture'::regclass) > captured_before + objects + 1 then
            computed := computed || pgchorus.written_since(command_id);
        end if;
    end if;

    if tag in ('ALTER SEQUENCE', 'ALTER TABLE') then
        perform pgchorus.note('g', null, null,
            format('select pgchorus.confine(%L, %s, %s)', pgchorus.qualified(seqrelid), seqmin, seqmax))
        from pg_sequence where seqrelid = any (relations);
    end if;
    populated := (select relispopulated from pg_class where oid = subject_relation);
    perform pgchorus.note('d', tag, (circumstances || jsonb_build_object(
        'defines', names,
        'schemas', schemas,
        'instead', case when from_query then pgchorus.empty_definition(subject_relation)
            when tag = 'REFRESH MATERIALIZED VIEW' and populated then ''
            when tag = 'REFRESH MATERIALIZED VIEW'
                then format('refresh materialized view %s with no data', pgchorus.qualified(subject_relation)) end))::text,
        source);
    perform pgchorus.note_missing_values(k) from unnest(known) k;

    if (from_query or tag = 'REFRESH MATERIALIZED VIEW') and populated then
        computed := computed || subject_relation;
    elsif tag like '% EXTENSION' then
        computed := computed || array(select unnest(relations) except select relid from unnest(known));
    end if;
    perform pgchorus.reload(relid) from pgchorus.relation r join pg_class c on c.oid = relid
    where relid = any (computed) and c.relispopulated;
end $$;
