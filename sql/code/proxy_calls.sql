-- What the proxy calls inside a client's transaction. It uses the protocol's FunctionCall message, which no
-- prepared statement, search_path or client encoding can affect, and passes a secret that the client never sees.

-- It never changes while a client is connected, so plans may hold it as a constant.
create or replace function pgchorus.secret_hash() returns bytea language plpgsql immutable set jit = off as $$
begin
    return (select secret_hash from pgchorus.node);
end $$;

create or replace function pgchorus.deny() returns bool language plpgsql as $$
begin
    raise insufficient_privilege using message = 'only the pgchorus proxy may call this function';
end $$;

create or replace function pgchorus.authenticate(offered bytea) returns bool language sql volatile
return case when sha256(offered) = pgchorus.secret_hash() then true else pgchorus.deny() end;

create or replace function pgchorus.is_serializable() returns bool language sql stable
return current_setting('transaction_isolation') = 'serializable';

-- The greatest version that is visible together with all before it.
create or replace function pgchorus.visible_version() returns bigint language plpgsql as $$
declare
    latest pgchorus.version;
begin
    -- Reading the table would tie all serializable transactions to each other. The proxy has a bound for them.
    if pgchorus.is_serializable() then
        return 0;
    end if;
    select * into latest from pgchorus.version order by version desc limit 1;
    if latest.version - latest.follows > 1 then
        if latest.version - latest.follows > (
            select count(*) from pgchorus.version where version between latest.follows + 1 and latest.version)
        then
            return latest.follows;
        end if;
    end if;
    return coalesce(latest.version, 0);
end $$;

create or replace function pgchorus.record_version(secret bytea, version bigint, follows bigint) returns void
language plpgsql security definer set debug_print_plan = off as $$
begin
    if pgchorus.authenticate(secret) and pgchorus.skip_flush() then
        insert into pgchorus.version values (version, follows);
    end if;
end $$;
grant execute on function pgchorus.record_version to public;

-- Follows a statement that may have called setval, before the next can draw a value that is another node's.
create or replace function pgchorus.align_used_sequences(secret bytea) returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp
set debug_print_plan = off as $$
begin
    perform pgchorus.authenticate(secret);
    if current_setting('transaction_read_only') = 'off' then
        perform pgchorus.align_sequence(unnest(pgchorus.used_sequences()));
    end if;
end $$;
grant execute on function pgchorus.align_used_sequences to public;

create or replace function pgchorus.record_untriggered_ddl_as(secret bytea, caller jsonb, source text) returns void
language plpgsql security definer as $$
begin
    perform pgchorus.authenticate(secret);
    if exists (select from pg_event_trigger where (evtname ~ '^[!~]pgchorus ') <> (evtenabled in ('A', 'R'))
               and evtname !~ '^[!~]pgchorus ')
        or (select count(*) from pg_event_trigger where evtname ~ '^[!~]pgchorus ' and evtenabled = 'A') <> 5
    then
        perform pgchorus.refuse('this change to an event trigger',
            'Leave those of pgchorus alone, and use plain ENABLE for your own.');
    end if;
    perform pgchorus.check_login_triggers();
    perform pgchorus.record_shared_state();
    perform pgchorus.add_record('d', 'SILENT', (pgchorus.ddl_context(caller, source) || '{"nested": false}')::text, source);
    perform pgchorus.refresh_owners();
    perform pgchorus.add_operation('refresh_owners');
    perform pgchorus.note_locked_catalogs();
end $$;
call pgchorus.pin_settings('pgchorus.record_untriggered_ddl_as');
grant execute on function pgchorus.record_untriggered_ddl_as to public;

-- Follows DDL that fires no event trigger.
create or replace function pgchorus.record_untriggered_ddl(secret bytea, source text) returns void language sql
set debug_print_plan = off
return pgchorus.record_untriggered_ddl_as(secret, pgchorus.caller(), source);
grant execute on function pgchorus.record_untriggered_ddl to public;

-- The commands that mark the indexes by which a table, or each of its partitions, is clustered here.
create or replace function pgchorus.clustering_statements(relation regclass) returns setof text language sql stable
begin atomic
    select format('alter table only %s cluster on %I', t.oid::regclass, i.relname)
    from pg_index join pg_class t on t.oid = indrelid join pg_class i on i.oid = indexrelid
    where indisclustered and indrelid = any (relation || array(select relid from pg_partition_tree(relation)))
        and t.oid >= 16384 and t.relpersistence <> 't' and pg_has_role(t.relowner, 'usage')
        and not current_setting('transaction_read_only')::bool
    order by t.oid;
end;
grant execute on function pgchorus.clustering_statements to public;

-- Follows CLUSTER with USING. The order of the rows is each node's own, but the mark on the index is a definition.
create or replace function pgchorus.record_clustering(name text) returns void language plpgsql as $$
declare
    statement pg_catalog.text;
begin
    foreach statement in array array(select pgchorus.clustering_statements(pg_catalog.to_regclass(name))) loop
        execute statement;
    end loop;
end $$;
grant execute on function pgchorus.record_clustering to public;

-- pgchorus.definitions for a transaction that has been extracted. Both lists are JSON, in UTF-8.
create or replace function pgchorus.describe_definitions(secret bytea, labels bytea) returns bytea
language plpgsql security definer set search_path = pg_catalog, pg_temp set debug_print_plan = off as $$
begin
    perform pgchorus.authenticate(secret);
    return convert_to(
        pgchorus.definitions(array(select jsonb_array_elements_text(convert_from(labels, 'UTF8')::jsonb)))::text, 'UTF8');
end $$;
grant execute on function pgchorus.describe_definitions to public;

-- Describes the session for a command that the applier will run on its behalf, and reads names in its encoding.
create or replace function pgchorus.describe_session(texts text[]) returns bytea language sql stable
return convert_to(jsonb_build_object('role', current_user, 'texts', texts,
    'read_only', current_setting('transaction_read_only')::bool)::text, 'UTF8');
grant execute on function pgchorus.describe_session to public;

-- The replicated tables behind some names, as the session resolves them, with their partitions and children. A star stands
-- for them all.
create or replace function pgchorus.tables_named(names text[]) returns bytea language plpgsql stable as $$
declare
    name pg_catalog.text;
    relations pg_catalog.oid[];
begin
    if pg_catalog.array_position(names, '*') is not null then
        return pgchorus.table_families(array(select oid from pg_catalog.pg_class));
    end if;
    foreach name in array names loop
        begin
            relations := pg_catalog.array_append(relations, pg_catalog.to_regclass(name)::pg_catalog.oid);
        exception when others then
            null; -- The statement itself will report a bad name.
        end;
    end loop;
    return pgchorus.table_families(relations);
end $$;
grant execute on function pgchorus.tables_named to public;

create or replace function pgchorus.table_families(relations oid[]) returns bytea language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan as $$
begin
    return (
        with recursive named (relid) as (
            select coalesce((select indrelid from pg_index where indexrelid = r), r) from unnest(relations) r
        ), family (relid) as (
            select relid from named
            union select inhrelid from family join pg_inherits on inhparent = relid
        )
        select convert_to(coalesce(jsonb_agg(name), '[]')::text, 'UTF8')
        from pgchorus.relation where relid = any (array(table family)));
end $$;
grant execute on function pgchorus.table_families to public;

-- The session's channels, as a JSON array.
create or replace function pgchorus.listening_channels() returns bytea language sql stable
return convert_to(to_jsonb(array(select pg_listening_channels()))::text, 'UTF8');
grant execute on function pgchorus.listening_channels to public;

-- Fails if PostgreSQL has meanwhile chosen this serializable transaction to be rolled back, as any read of a row then does.
create or replace function pgchorus.check_serializable() returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
begin
    perform from pgchorus.capture where xid = pg_current_xact_id_if_assigned() and old_key is not distinct from old_key limit 1;
end $$;
grant execute on function pgchorus.check_serializable to public;

-- Called at login. Defines the proxy's settings, so that SHOW can later read them without taking a snapshot.
create or replace function pgchorus.session_info() returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    return (select encode(convert_to(jsonb_build_object(
        'database', current_database(),
        'consistency', coalesce(current_setting('pgchorus.consistency', true), set_config('pgchorus.consistency', 'fresh', false)),
        'route', coalesce(current_setting('pgchorus.route', true), set_config('pgchorus.route', 'local', false)),
        'has_event_triggers', current_setting('event_triggers', true) is distinct from 'off',
        'checks_connection', current_setting('client_connection_check_interval') <> '0',
        'functions', (select jsonb_object_agg(name, ('pgchorus.' || name)::regproc::oid::bigint) from unnest(array[
            'extract_plain', 'extract_write_set', 'next_chunk', 'dependencies', 'record_version', 'align_used_sequences',
            'record_untriggered_ddl', 'record_clustering', 'describe_definitions', 'describe_session', 'tables_named',
            'abort_transaction', 'listening_channels', 'check_serializable', 'describe_targets', 'prepare_concurrently',
            'finish_indexes', 'validate_bounds']) name)
            || jsonb_build_object('stand_ins', (
                select coalesce(jsonb_object_agg(original, ('pgchorus.' || s)::regprocedure::oid::bigint), '{}')
                from unnest(pgchorus.large_object_signatures()) s, cast(to_regprocedure('pg_catalog.' || s) as oid) original
                where has_function_privilege(session_user, original, 'execute'))))::text, 'UTF8'), 'hex')
    from pgchorus.node where database = (select oid from pg_database where datname = current_database()));
end $$;
grant execute on function pgchorus.session_info to public;

-- Puts the transaction into the failed state, to match an error that the proxy reports.
create or replace function pgchorus.abort_transaction() returns void language plpgsql as $$
begin
    raise transaction_rollback using message = 'pgchorus has ended this transaction';
end $$;
grant execute on function pgchorus.abort_transaction to public;
