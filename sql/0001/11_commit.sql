-- What the proxy calls inside a client's transaction. It uses the protocol's FunctionCall message, which no
-- prepared statement, search_path or client encoding can affect, and passes a secret that the client never sees.

-- It never changes while a client is connected, so plans may hold it as a constant. Whatever calls this must keep
-- plans from being printed.
create function pgchorus.secret() returns bytea language plpgsql immutable as $$
begin
    return (select secret from pgchorus.node);
end $$;

create function pgchorus.deny() returns bool language plpgsql as $$
begin
    raise insufficient_privilege using message = 'only the pgchorus proxy may call this function';
end $$;

create function pgchorus.authenticate(offered bytea) returns bool language sql volatile
return case when offered = pgchorus.secret() then true else pgchorus.deny() end;

-- Every record that the proxy takes has this form. Text goes as UTF-8 bytes, past the client's encoding.
create function pgchorus.encode(kind "char", old_key bigint, new_key bigint, subject text, old text, new text,
    claims bytea) returns bytea language sql stable
return record_send(row(kind, old_key, new_key,
    convert_to(subject, 'UTF8'), convert_to(old, 'UTF8'), convert_to(new, 'UTF8'), claims));

create function pgchorus.encode(kind "char", subject text, detail text default null) returns bytea language sql stable
return pgchorus.encode(kind, null, null, subject, detail, null, null);

create function pgchorus.has_untriggered() returns bool language sql volatile
return not current_setting('track_counts')::bool or pg_stat_get_xact_tuples_inserted('pg_class'::regclass)
    + pgchorus.large_object_changes() + pgchorus.shared_changes() > 0;

-- Looks into the catalogs whose changes no trigger sees. The counters can include transactions just rolled back.
create function pgchorus.check_untriggered() returns void language plpgsql as $$
begin
    if not current_setting('track_counts')::bool then
        perform pgchorus.refuse('a write with track_counts off', 'Set track_counts to on.');
    elsif pgchorus.large_object_changes() > 0 then
        perform pg_stat_force_next_flush();
        perform pgchorus.refuse('a change to a large object', 'Store the data in a bytea column.');
    elsif pg_stat_get_xact_tuples_inserted('pg_class'::regclass) > 0 and exists (
        select from pgchorus.locked l join pg_class c on c.oid = l.relation
        where l.mode = 'AccessExclusiveLock' and c.relkind in ('r', 'm') and pgchorus.is_replicated(c)
            and not exists (select from pgchorus.relation where relid = c.oid))
    then
        perform pgchorus.refuse('a table made by EXPLAIN ANALYZE', 'Run the command without EXPLAIN.');
    end if;
    perform pgchorus.note_shared_state();
end $$;

-- The next megabyte of the records that the take has left in a cursor. If there are more, one of kind m ends it.
create function pgchorus.page(secret bytea) returns bytea language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
    remaining constant refcursor := 'pgchorus records';
    record bytea;
    records bytea[];
    size_bytes bigint := 0;
begin
    perform pgchorus.authenticate(secret);
    for place in 1 .. 1000000 loop
        if size_bytes > 1000000 then
            records[place] := pgchorus.encode('m', null);
            exit;
        end if;
        fetch remaining into record;
        exit when not found;
        records[place] := record;
        size_bytes := size_bytes + octet_length(record);
    end loop;
    return (select coalesce(string_agg(r, ''), '') from unnest(records) r);
end $$;

create function pgchorus.sequence_records(sequences oid[]) returns bytea language plpgsql as $$
begin
    return (select string_agg(pgchorus.encode('q', pgchorus.qualified(seqrelid), pgchorus.frontier(s)::text), '')
            from pg_sequence s where seqrelid = any (sequences) and not seqcycle);
end $$;

create function pgchorus.lock_records() returns bytea language plpgsql as $$
begin
    return (
        with held as materialized (select * from pgchorus.locked
            where mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock'))
        select string_agg(distinct record, '') from (
            select pgchorus.encode('x', name) from held join pgchorus.relation on relid = held.relation
            where mode <> 'ShareUpdateExclusiveLock'
            union all select pgchorus.encode('n', relname) from held join pg_class c on c.oid = held.relation) _ (record));
end $$;

-- Predicate locks outlive their transactions, so the process id alone would find older ones too.
create function pgchorus.read_records() returns bytea language plpgsql as $$
begin
    return (
        with held as materialized (select * from pg_locks where pid = pg_backend_pid())
        select string_agg(distinct pgchorus.encode('R', r.name), '')
        from held left join pg_index i on i.indexrelid = held.relation
        join pgchorus.relation r on r.relid = coalesce(i.indrelid, held.relation)
        where held.mode = 'SIReadLock'
            and held.virtualtransaction in (select virtualtransaction from held where locktype = 'virtualxid'));
end $$;

create function pgchorus.footing() returns bytea language sql volatile
return pgchorus.encode('v', current_setting('transaction_isolation'), pgchorus.visible_version()::text);

-- Returns the first page of the transaction's records, in the order of the commands that made them, or null if it has
-- none. Before them come:
--   v  the isolation level and the visible version    x  a table locked against writers by DDL
--   q  a sequence and how far it has got              n  the bare name of a relation locked against other DDL
--   R  a table read under SERIALIZABLE
create function pgchorus.collect(secret bytea, scan_sequences bool) returns bytea language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    remaining refcursor := 'pgchorus records';
    only_rows bool;
    defaults text;
    sequences oid[];
    drawn bytea;
begin
    if pgchorus.authenticate(secret) and pgchorus.has_untriggered() then
        perform pgchorus.check_untriggered();
    end if;
    perform pgchorus.leave_receipt();
    select bool_and(c.only_rows), string_agg(c.sequences, ',') into only_rows, defaults
    from (select bool_and(kind in ('r', 'i')) as only_rows, c.sequences from pgchorus.capture c
          where xid = pg_current_xact_id_if_assigned() group by c.sequences) c;
    if only_rows is not null and current_setting('transaction_read_only') = 'on' then
        perform pgchorus.refuse('a transaction that became read-only after writing', 'Leave it read-write.');
    end if;

    sequences := string_to_array(defaults, ',');
    if scan_sequences or pgchorus.routines_draw() or not only_rows then
        sequences := pgchorus.used_sequences();
        perform pgchorus.align(unnest(sequences));
    end if;
    drawn := case when sequences <> '{}' then pgchorus.sequence_records(sequences) end;
    if only_rows is null and drawn is null then
        return null;
    end if;

    open remaining no scroll for
    select pgchorus.encode(kind, old_key, new_key, subject, old, new, claims)
    from (select * from pgchorus.capture where xid = pg_current_xact_id_if_assigned() order by cmin::text::bigint offset 0) _;
    return pgchorus.footing() || coalesce(drawn, '')
        || coalesce(case when not only_rows then pgchorus.lock_records() end, '')
        || coalesce(case current_setting('transaction_isolation') when 'serializable' then pgchorus.read_records() end, '')
        || pgchorus.page(secret);
end $$;

-- Does what collect does for the usual transaction, which has changed a few small rows, and returns null for any other.
-- Under READ COMMITTED the proxy knows a good enough version, unless it `is_blind` to what the last statement waited for.
create function pgchorus.glance(secret bytea, is_blind bool) returns bytea language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
    records bytea;
    defaults text;
begin
    if not pgchorus.authenticate(secret) or pgchorus.leave_receipt() is null then
        return null;
    end if;
    select case when count(*) = count(record) and count(*) < 200 then string_agg(record, '') end, string_agg(sequences, ',')
    into records, defaults
    from (select case when kind = 'r' and coalesce(octet_length(old), 0) + coalesce(octet_length(new), 0) < 20000
                     then pgchorus.encode(kind, old_key, new_key, subject, old, new, claims) end as record, sequences
          from pgchorus.capture where xid = pg_current_xact_id_if_assigned() limit 200) _;
    if defaults is not null then
        records := coalesce(pgchorus.sequence_records(string_to_array(defaults, ',')::oid[]), '') || records;
    end if;
    if is_blind or current_setting('transaction_isolation') <> 'read committed' then
        return pgchorus.footing() || records;
    end if;
    return records;
end $$;

-- Whether a glance, taken before deferred triggers fired, has seen all that the transaction did.
create function pgchorus.glance_suffices() returns bool language sql volatile
return pgchorus.is_taken() and not pgchorus.has_untriggered() and not pgchorus.routines_draw()
    and current_setting('transaction_isolation') <> 'serializable' and current_setting('transaction_read_only') = 'off';

-- A commit is exempt from these.
create function pgchorus.has_timeouts() returns bool language sql stable
return current_setting('statement_timeout') <> '0' or current_setting('idle_in_transaction_session_timeout') <> '0';

-- The commit point. Users' deferred triggers fire here with the client's own rights and search_path, as at COMMIT.
create function pgchorus.take(secret bytea, scan_sequences bool, is_blind bool default true) returns bytea
language plpgsql as $$
declare
    records pg_catalog.bytea;
begin
    if pg_catalog.pg_current_xact_id_if_assigned() is null and not scan_sequences and not pgchorus.routines_draw() then
        -- Or what it has read would count among the terms of the next transaction.
        if pg_catalog.current_setting('pgchorus.commit', true) is not null then
            perform pg_catalog.pg_stat_force_next_flush();
        end if;
        return null;
    elsif pgchorus.has_timeouts() then
        -- This call's timer is already running, so an empty result asks for another call.
        set local statement_timeout = 0;
        set local idle_in_transaction_session_timeout = 0;
        return '';
    end if;
    records := pgchorus.glance(secret, is_blind);
    set constraints all immediate;
    if records is not null and not scan_sequences and pgchorus.glance_suffices() then
        return records;
    end if;
    return pgchorus.collect(secret, scan_sequences);
end $$;

-- The cluster's log has made this commit durable, so PostgreSQL need not wait for its own.
create function pgchorus.mark(secret bytea, version bigint) returns void language plpgsql security definer as $$
begin
    if pgchorus.authenticate(secret) and pg_catalog.set_config('synchronous_commit', 'off', true) is not null then
        insert into pgchorus.version values (version);
    end if;
end $$;

-- Follows a statement that may have called setval, before the next can draw a value that is another node's.
create function pgchorus.realign(secret bytea) returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
begin
    perform pgchorus.authenticate(secret);
    if current_setting('transaction_read_only') = 'off' then
        perform pgchorus.align(unnest(pgchorus.used_sequences()));
    end if;
end $$;

create function pgchorus.record_command(secret bytea, caller jsonb, source text) returns void language plpgsql
security definer as $$
begin
    perform pgchorus.authenticate(secret);
    if exists (select from pg_event_trigger where (evtname ~ '^[!~]pgchorus ') <> (evtenabled in ('A', 'R'))
               and evtname !~ '^[!~]pgchorus ')
        or (select count(*) from pg_event_trigger where evtname ~ '^[!~]pgchorus ' and evtenabled = 'A') <> 5
    then
        perform pgchorus.refuse('this change to an event trigger',
            'Leave those of pgchorus alone, and use plain ENABLE for your own.');
    end if;
    perform pgchorus.note_shared_state();
    perform pgchorus.note('d', 'SILENT', (pgchorus.circumstances(caller, source) || '{"nested": false}')::text, source);
    perform pgchorus.follow_owners();
    perform pgchorus.note('g', null, null, 'select pgchorus.follow_owners()');
end $$;

-- Follows DDL that fires no event trigger.
create function pgchorus.announce(secret bytea, source text) returns void language sql
return pgchorus.record_command(secret, pgchorus.caller(), source);

-- Describes the session for a command that the applier will run on its behalf, and reads names in its encoding.
create function pgchorus.introduce(texts text[]) returns bytea language sql stable
return convert_to(jsonb_build_object('role', current_user, 'texts', texts,
    'read_only', current_setting('transaction_read_only')::bool)::text, 'UTF8');

-- The replicated tables behind some names, as the session resolves them, with their partitions and children.
create function pgchorus.tables_named(names text[]) returns bytea language plpgsql stable as $$
declare
    name pg_catalog.text;
    relations pg_catalog.oid[];
begin
    foreach name in array names loop
        begin
            relations := pg_catalog.array_append(relations, pg_catalog.to_regclass(name)::pg_catalog.oid);
        exception when others then
            null; -- The statement itself will report a bad name.
        end;
    end loop;
    return pgchorus.table_families(relations);
end $$;

create function pgchorus.table_families(relations oid[]) returns bytea language sql stable security definer
set search_path = pg_catalog, pg_temp set quote_all_identifiers = off
begin atomic
    with recursive named (relid) as (
        select coalesce((select indrelid from pg_index where indexrelid = r), r) from unnest(relations) r
    ), family (relid) as (
        select relid from named
        union select inhrelid from family join pg_inherits on inhparent = relid
    )
    select convert_to(coalesce(jsonb_agg(name), '[]')::text, 'UTF8') from pgchorus.relation join family using (relid);
end;

-- Called at login. Defines the consistency setting, so that SHOW can later read it without taking a snapshot.
create function pgchorus.greet() returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    return (select encode(convert_to(jsonb_build_object(
        'database', current_database(),
        'consistency', coalesce(current_setting('pgchorus.consistency', true), set_config('pgchorus.consistency', 'local', false)),
        'take', 'pgchorus.take'::regproc::oid::bigint, 'mark', 'pgchorus.mark'::regproc::oid::bigint,
        'page', 'pgchorus.page'::regproc::oid::bigint, 'terms', 'pgchorus.terms'::regproc::oid::bigint,
        'realign', 'pgchorus.realign'::regproc::oid::bigint, 'announce', 'pgchorus.announce'::regproc::oid::bigint,
        'introduce', 'pgchorus.introduce'::regproc::oid::bigint, 'tables_named', 'pgchorus.tables_named'::regproc::oid::bigint,
        'fail', 'pgchorus.fail'::regproc::oid::bigint)::text, 'UTF8'), 'hex')
    from pgchorus.node where database = (select oid from pg_database where datname = current_database()));
end $$;

-- Puts the transaction into the failed state, to match an error that the proxy reports.
create function pgchorus.fail() returns void language plpgsql as $$
begin
    raise transaction_rollback using message = 'pgchorus has ended this transaction';
end $$;

-- Whether a query that calls no function by name might still change what only a take would notice: either a view
-- or a policy calls such a built-in function, or one of those or an operator calls a routine, and some routine might.
create function pgchorus.hides_writes() returns bool language plpgsql stable as $$
declare
    builtins constant text := 'nextval|setval|lo_(creat|create|import|from_bytea|put|truncate|truncate64|unlink)|lowrite';
    calls constant text := (select format(':funcid (%s) ', string_agg(oid::text, '|')) from pg_proc
                            where oid < 16384 and proname ~ format('^(%s)$', builtins));
begin
    return exists (select from pg_rewrite where oid >= 16384 and ev_action::text ~ calls)
        or exists (select from pg_policy where polqual::text ~ calls)
        or exists (select from pg_depend d join pg_proc p on p.oid = d.refobjid
                   where d.classid in ('pg_rewrite'::regclass, 'pg_policy'::regclass, 'pg_operator'::regclass)
                       and d.refclassid = 'pg_proc'::regclass and p.oid >= 16384 and p.probin is null
                       and p.pronamespace <> 'pgchorus'::regnamespace)
        and exists (select from pg_proc where oid >= 16384 and pronamespace <> 'pgchorus'::regnamespace
                    and concat(prosrc, pg_get_function_sqlbody(oid))
                        ~* format(E'\\m(%s|grant|revoke|(create|alter|drop|on)\\s+(role|user|group|database))\\M', builtins));
end $$;
