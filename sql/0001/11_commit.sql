-- What the proxy calls inside a client's transaction. It uses the protocol's FunctionCall message, which no
-- prepared statement, search_path or client encoding can affect, and passes a secret that the client never sees.

create function pgchorus.authenticate(offered bytea) returns void language plpgsql as $$
declare
    expected constant bytea := (select secret from pgchorus.node);
begin
    if offered is distinct from expected then
        raise insufficient_privilege using message = 'only the pgchorus proxy may call this function';
    end if;
end $$;

create function pgchorus.disarm(secret bytea) returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
begin
    perform pgchorus.authenticate(secret);
    if current_setting('transaction_read_only') = 'off' then
        delete from pgchorus.armed where xid = pg_current_xact_id_if_assigned();
    elsif exists (select from pgchorus.armed where xid = pg_current_xact_id_if_assigned()) then
        perform pgchorus.refuse('a transaction that became read-only after writing', 'Leave it read-write.');
    end if;
end $$;

-- Every record that the proxy takes has this form. Text goes as UTF-8 bytes, past the client's encoding.
create function pgchorus.encode(kind "char", command cid, old_key bigint, new_key bigint, subject text, old text,
    new text, claims bytea) returns bytea language sql stable
return record_send(row(kind, command, old_key, new_key,
    convert_to(subject, 'UTF8'), convert_to(old, 'UTF8'), convert_to(new, 'UTF8'), claims));

create function pgchorus.encode(kind "char", subject text, detail text default null) returns bytea language sql stable
return pgchorus.encode(kind, null, null, null, subject, detail, null, null);

-- Looks into the catalogs whose changes no trigger sees. The counters can include transactions just rolled back.
create function pgchorus.check_untriggered() returns void language plpgsql as $$
begin
    if not current_setting('track_counts')::bool then
        perform pgchorus.refuse('a write with track_counts off', 'Set track_counts to on.');
    elsif pgchorus.changes('pg_largeobject') + pgchorus.changes('pg_largeobject_metadata') > 0 then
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

-- Removes and returns the transaction's records, or null if it has none. After them come:
--   q  a sequence and how far it has got       x  a table locked against writers by DDL
--   R  a table read under SERIALIZABLE         n  the bare name of a relation locked against other DDL
--   v  the isolation level and the visible version
create function pgchorus.collect(secret bytea, scan_sequences bool) returns bytea language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    me xid8;
    isolation constant text := current_setting('transaction_isolation');
    records bytea;
    defaults text;
    only_rows bool;
    sequences oid[];
begin
    perform pgchorus.authenticate(secret);
    perform pgchorus.check_untriggered();
    me := pg_current_xact_id_if_assigned();

    select string_agg(pgchorus.encode(kind, cmin, old_key, new_key, subject, old, new, claims), ''),
           string_agg(distinct c.sequences, ','), bool_and(kind = 'r'),
           scan_sequences or exists (select from pgchorus.mention where word = 'sequence')
    into records, defaults, only_rows, scan_sequences
    from pgchorus.capture c where xid = me;
    if records is not null then
        with _ as (delete from pgchorus.armed where xid = me) delete from pgchorus.capture where xid = me;
    end if;

    sequences := string_to_array(defaults, ',');
    if scan_sequences or not only_rows then
        sequences := pgchorus.used_sequences();
        perform pgchorus.align(unnest(sequences));
    end if;
    if cardinality(sequences) > 0 then
        records := nullif(coalesce(records, '') || coalesce((
            select string_agg(pgchorus.encode('q', pgchorus.qualified(seqrelid), pgchorus.frontier(s)::text), '')
            from pg_sequence s where seqrelid = any (sequences) and not seqcycle), ''), '');
    end if;
    if records is null then
        return null;
    end if;

    if not only_rows then
        records := records || coalesce((
            select string_agg(distinct pgchorus.encode('x', name), '')
            from pgchorus.locked join pgchorus.relation on relid = locked.relation
            where mode in ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')), '') || coalesce((
            select string_agg(distinct pgchorus.encode('n', relname), '')
            from pgchorus.locked join pg_class c on c.oid = locked.relation
            where mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock')), '');
    end if;
    if isolation = 'serializable' then
        -- Predicate locks outlive their transactions, so the process id alone would find older ones too.
        records := records || coalesce((
            with held as materialized (select * from pg_locks where pid = pg_backend_pid())
            select string_agg(distinct pgchorus.encode('R', r.name), '')
            from held left join pg_index i on i.indexrelid = held.relation
            join pgchorus.relation r on r.relid = coalesce(i.indrelid, held.relation)
            where held.mode = 'SIReadLock'
                and held.virtualtransaction in (select virtualtransaction from held where locktype = 'virtualxid')), '');
    end if;
    return records || pgchorus.encode('v', isolation, pgchorus.visible_version()::text);
end $$;

-- nextval usually leaves no trace in its transaction, so one that a routine may have called has to be looked for.
create function pgchorus.routines_draw() returns bool language plpgsql stable security definer as $$
begin
    return exists (select from pgchorus.mention where word operator(pg_catalog.=) 'sequence');
end $$;

-- The commit point. Users' deferred triggers fire here with the client's own rights and search_path, as at COMMIT.
create function pgchorus.take(secret bytea, scan_sequences bool) returns bytea language plpgsql as $$
begin
    if pg_catalog.pg_current_xact_id_if_assigned() is null and not scan_sequences and not pgchorus.routines_draw() then
        return null;
    end if;
    -- A commit is exempt from these. This call's timer is already running, so an empty result asks for another call.
    if pg_catalog.current_setting('statement_timeout') operator(pg_catalog.<>) '0'
        or pg_catalog.current_setting('idle_in_transaction_session_timeout') operator(pg_catalog.<>) '0'
    then
        set local statement_timeout = 0;
        set local idle_in_transaction_session_timeout = 0;
        return '';
    end if;
    perform pgchorus.disarm(secret);
    set constraints all immediate;
    return pgchorus.collect(secret, scan_sequences);
end $$;

-- The cluster's log has made this commit durable, so PostgreSQL need not wait for its own.
create function pgchorus.mark(secret bytea, version bigint) returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
begin
    perform pgchorus.authenticate(secret);
    insert into pgchorus.version values (version);
    perform set_config('synchronous_commit', 'off', true);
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
