-- Write-set extraction: hands the proxy what a transaction has recorded, just before it commits.
--
-- The guard objects to any record that was not extracted. After the commit they are litter, which the node sweeps up in
-- bulk.
--
--   kind  subject        old             new          meaning
--   r     table          old image       new image    a changed row
--   i     table          old images      new images   a run of rows that one statement has changed
--   c, z  table                                       every row was replaced by those between these two
--   x     table                                       the table's definition changed
--   d     command tag    context         source text  DDL
--   g                                    JSON         an operation of our own, such as TRUNCATE
--   s     change count                   state        the roles and databases as they are now
--   o                                                 a row names an object, which DDL must not have removed
--   u                                                 definitions were written, though no DDL was recorded
--   a     reach                                       how far DDL may have written: see pgchorus.is_confined_to_locks
--   B                    JSON                         a change to a large object, whose bytes stand in `keys`
--   b, e, h, j, k, p, w                               scratch notes of a command in progress

-- The EUC encodings have two codes for some characters, and UTF-8 has one.
create or replace function pgchorus.euc_to_utf8(content text) returns bytea language plpgsql stable strict
set search_path = pg_catalog, pg_temp as $$
begin
    if convert_from(convert_to(content, 'UTF8'), 'UTF8') <> content collate "C" then
        perform pgchorus.refuse('a character that comes back from UTF-8 as another', 'Use its standard code, or UTF8.');
    end if;
    return convert_to(content, 'UTF8');
end $$;

-- A body that used its argument twice would not be inlined, and would then be planned again in each transaction.
do $$ begin
    execute format('create or replace function pgchorus.to_utf8(content text) returns bytea language sql stable return %s',
        case when starts_with(getdatabaseencoding(), 'EUC') then 'pgchorus.euc_to_utf8(content)'
            else 'convert_to(content, ''UTF8'')' end);
end $$;

-- Every record that the proxy extracts has this form. Text goes as UTF-8 bytes, past the client's encoding.
create or replace function pgchorus.encode(
    kind "char", old_key bigint, new_key bigint, subject text, old text, new text, keys bytea
) returns bytea language sql stable
return record_send(row(kind, old_key, new_key,
    convert_to(subject, 'UTF8'), pgchorus.to_utf8(old), pgchorus.to_utf8(new), keys));

create or replace function pgchorus.encode(kind "char", subject text, detail text default null) returns bytea
language sql stable
return pgchorus.encode(kind, null, null, subject, detail, null, null);

create or replace function pgchorus.has_untriggered() returns bool language sql volatile
return not current_setting('track_counts')::bool or current_setting('event_triggers', true) is not distinct from 'off'
    or pg_stat_get_xact_tuples_inserted('pg_class'::regclass)
    + pgchorus.large_object_changes() + pgchorus.shared_changes() > 0 or pgchorus.may_have_run_silent_ddl();
grant execute on function pgchorus.has_untriggered to public;

-- Looks into the catalogs whose changes no trigger sees. The counters can include transactions just rolled back.
create or replace function pgchorus.check_untriggered() returns void language plpgsql as $$
begin
    if not current_setting('track_counts')::bool then
        perform pgchorus.refuse('a write with track_counts off', 'Set track_counts to on.');
    elsif current_setting('event_triggers', true) = 'off' and pgchorus.has_changed_definitions() then
        perform pg_stat_force_next_flush();
        perform pgchorus.refuse('a change of the schema with event_triggers off', 'Set event_triggers to on.');
    end if;
    perform pgchorus.check_large_objects() where pgchorus.large_object_changes() > 0;
    perform pgchorus.record_unseen_tables() where pg_stat_get_xact_tuples_inserted('pg_class'::regclass) > 0;
    perform pgchorus.record_shared_state();
end $$;

-- The next megabyte of the records that extract_records has left in a cursor. If there are more, one of kind m ends it.
create or replace function pgchorus.read_chunk() returns bytea language plpgsql as $$
declare
    remaining constant refcursor := 'pgchorus records';
    record bytea;
    records bytea[];
    size_bytes bigint := 0;
begin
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

create or replace function pgchorus.next_chunk(secret bytea) returns bytea language sql security definer
set search_path = pg_catalog, pg_temp set debug_print_plan = off
return case when pgchorus.authenticate(secret) then pgchorus.read_chunk() end;
grant execute on function pgchorus.next_chunk to public;

-- Takes OIDs that are joined by commas. Unless the transaction is known to have used them, only what its session has
-- drawn counts. Otherwise nodes would report how far each other's reports had moved them, and never stop.
create or replace function pgchorus.sequence_records(sequences text, are_used bool default false) returns bytea
language plpgsql strict set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan as $$
begin
    return (
        select string_agg(pgchorus.encode(case when pgchorus.is_dense(s) then 'Q' else 'q' end::"char",
            pgchorus.qualified_name(seqrelid), mark::text), '')
        from pg_sequence s, lateral (
            select case when are_used then pgchorus.high_water_mark(s) else pgchorus.session_mark(s) end offset 0) _ (mark)
        where seqrelid = any (string_to_array(sequences, ',')::oid[]) and not seqcycle and mark is not null);
end $$;

-- The dependencies that the transaction has recorded on users' relations, types and routines.
create or replace function pgchorus.written_dependencies(locked oid[]) returns setof pg_depend
language plpgsql stable rows 5 as $$
begin
    if not pgchorus.is_confined_to_locks() then
        return query select * from pg_depend where pgchorus.is_own_row('pg_depend'::regclass, xmin) and refobjid >= 16384;
        return;
    end if;
    return query
    select d.* from (
        select 'pg_class'::regclass::oid, unnest(locked)
        union select classid, objid from pg_depend
        where refclassid = 'pg_class'::regclass and refobjid = any (locked) and pgchorus.is_own_row('pg_depend'::regclass, xmin)
    ) part (classid, objid), lateral (
        select * from pg_depend where (classid, objid) = (part.classid, part.objid) and refobjid >= 16384
            and pgchorus.is_own_row('pg_depend'::regclass, xmin) offset 0) d;
end $$;

-- What DDL has used or defined, whether or not its text names it.
create or replace function pgchorus.name_records() returns bytea language plpgsql as $$
begin
    return (
        with held as materialized (
            select relation, mode, mode in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock') as is_weak
            from pgchorus.locked_relation)
        select string_agg(distinct record, '') from (
            select pgchorus.encode('x', name) from held join pgchorus.relation on relid = held.relation
            where not is_weak and mode <> 'ShareUpdateExclusiveLock'
            union all
            select pgchorus.encode(case when is_weak or mode = 'ShareLock' then 'N' else 'n' end::"char", relname)
            from held join pg_class c on c.oid = held.relation where relnamespace <> 'pg_toast'::regnamespace
            union all
            -- PostgreSQL chooses a name that starts with the table's, and that no other in the schema has.
            select pgchorus.encode(case when starts_with(conname, left(coalesce(
                (select relname from pg_class where oid = conrelid), (select typname from pg_type where oid = contypid)), 24))
                then 'n' else 'N' end::"char", conname)
            from pg_constraint
            where conrelid = any (0::oid || array(select relation from held))
                and pg_stat_get_xact_tuples_inserted('pg_constraint'::regclass) > 0 and connamespace <> pg_my_temp_schema()
                and pgchorus.is_own_row('pg_constraint'::regclass, xmin)
            union all
            select pgchorus.encode('N', coalesce(
                (select relname from pg_class where (tableoid, oid) = (refclassid, refobjid)),
                (select typname from pg_type where (tableoid, oid) = (refclassid, refobjid)),
                (select proname from pg_proc where (tableoid, oid) = (refclassid, refobjid))))
            from pgchorus.written_dependencies(array(select relation from held))
            where deptype = 'n' and refclassid = any ('{pg_class, pg_type, pg_proc}'::regclass[])) _ (record));
end $$;

-- Predicate locks outlive their transactions, so the process id alone would find older ones too.
create or replace function pgchorus.read_records() returns bytea language plpgsql as $$
begin
    return (
        with held as materialized (select * from pg_locks where pid = pg_backend_pid())
        select string_agg(distinct pgchorus.encode('R', r.name), '')
        from held left join pg_index i on i.indexrelid = held.relation
        join pgchorus.relation r on r.relid = coalesce(i.indrelid, held.relation)
        where held.mode = 'SIReadLock'
            and held.virtualtransaction in (select virtualtransaction from held where locktype = 'virtualxid'));
end $$;

create or replace function pgchorus.snapshot_record() returns bytea language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    return pgchorus.encode('v', current_setting('transaction_isolation'), pgchorus.visible_version()::text);
end $$;

-- The records of the usual transaction, which has changed a few small rows, with those of its sequences. Null for any
-- other.
create or replace function pgchorus.few_rows() returns setof bytea language sql stable
begin atomic
    select case when sum(case when record is null then 200 else 1 end) < 200 then
        coalesce(pgchorus.sequence_records(string_agg(sequences, ',')), '') || string_agg(record, '') end
    from (select case when kind in ('r', 'i') and greatest(octet_length(old), octet_length(new)) < 10000
                     then pgchorus.encode(kind, old_key, new_key, subject, old, new, keys) end as record, sequences
          from pgchorus.capture where xid = pg_current_xact_id_if_assigned() limit 200) _;
end;

-- Returns the first chunk of the transaction's records, in the order of the commands that made them, or null if it has
-- none. Before them come:
--   v  the isolation level and the visible version    x  a table locked against writers by DDL
--   q  a sequence and how far it has got              n  the bare name of what DDL has changed
--   Q  the same, for a dense sequence                 N  the bare name of what DDL has used
--   R  a table read under SERIALIZABLE                l, L, K, F  locks: see pgchorus.lock_records
create or replace function pgchorus.extract_records(is_thorough bool, sets_event_triggers bool, may_hide_ddl bool, lockings jsonb)
returns bytea language plpgsql as $$
declare
    remaining refcursor := 'pgchorus records';
    only_rows bool;
    defaults text;
    sequences oid[];
    looks_at_locks bool;
    drawn bytea;
    read bytea;
    few bytea;
begin
    if pgchorus.has_untriggered() then
        perform pgchorus.check_untriggered();
    end if;
    if pg_current_xact_id_if_assigned() is not null then
        perform pgchorus.check_catalog_writes();
        perform pgchorus.check_unfinished_indexes() where pg_stat_get_xact_tuples_updated('pg_index'::regclass) > 0;
        -- Routines that may write to a catalog count among those that use sequences.
        perform pgchorus.widen_reach()
        where may_hide_ddl or sets_event_triggers or pgchorus.routines_use_sequences() or pgchorus.may_have_run_silent_ddl();
        perform pgchorus.check_unrecorded_ddl(sets_event_triggers)
        where (is_thorough or pgchorus.routines_use_sequences()) and current_setting('event_triggers', true) is not null
            or pgchorus.may_have_run_silent_ddl();
    end if;
    perform pgchorus.watch_held_cursors() where is_thorough;
    perform pgchorus.set_watermark();
    -- Reading the records takes a predicate lock on their index, to which other transactions add theirs. PostgreSQL may
    -- take that for a conflict, and would say so at the next read. So they are read once, and last.
    if pgchorus.is_serializable() then
        read := pgchorus.read_records();
        if not (is_thorough or pgchorus.routines_use_sequences() or current_setting('transaction_read_only')::bool) then
            few := (select * from pgchorus.few_rows());
        end if;
        if few is not null then
            return pgchorus.snapshot_record() || coalesce(read, '') || few;
        end if;
    end if;
    select bool_and(c.only_rows), string_agg(c.sequences, ',') into only_rows, defaults
    from (select bool_and(kind in ('r', 'i')) as only_rows, c.sequences from pgchorus.capture c
          where xid = pg_current_xact_id_if_assigned() group by c.sequences) c;
    if only_rows is not null and current_setting('transaction_read_only') = 'on' then
        perform pgchorus.refuse('a transaction that became read-only after writing', 'Leave it read-write.');
    end if;

    sequences := string_to_array(defaults, ',');
    looks_at_locks := is_thorough or pgchorus.routines_use_sequences() or only_rows is false;
    if looks_at_locks then
        sequences := pgchorus.used_sequences();
        perform pgchorus.align_sequence(unnest(sequences));
    end if;
    drawn := case when sequences <> '{}' then pgchorus.sequence_records(array_to_string(sequences, ','), looks_at_locks) end;
    if only_rows is null and drawn is null then
        return null;
    end if;

    open remaining no scroll for
    select pgchorus.encode(kind, old_key, new_key, subject, old, new, keys)
    from (select * from pgchorus.capture where xid = pg_current_xact_id_if_assigned() order by cmin::text::bigint offset 0) _;
    return pgchorus.snapshot_record() || coalesce(drawn, '')
        || coalesce(case when not only_rows then pgchorus.name_records() end, '')
        || coalesce(case when looks_at_locks then pgchorus.lock_records(lockings) end, '')
        || coalesce(read, '') || pgchorus.read_chunk();
end $$;

create or replace function pgchorus.extract_all(
    secret bytea, is_thorough bool, sets_event_triggers bool, may_hide_ddl bool, lockings bytea
) returns bytea language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off
set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan set debug_print_plan = off as $$
begin
    perform pgchorus.authenticate(secret);
    return pgchorus.extract_records(is_thorough, sets_event_triggers, may_hide_ddl, convert_from(lockings, 'UTF8')::jsonb);
end $$;
grant execute on function pgchorus.extract_all to public;

-- Under READ COMMITTED the proxy knows a good enough version, unless it `is_blind` to what the last statement waited for.
create or replace function pgchorus.needs_snapshot(is_blind bool) returns bool language sql stable
return is_blind or current_setting('transaction_isolation') <> 'read committed';

-- Does what extract_all does for the usual transaction, and returns null for any other.
create or replace function pgchorus.extract_fast(secret bytea, is_blind bool) returns bytea
language plpgsql security definer set enable_seqscan = off set enable_bitmapscan = off set debug_print_plan = off as $$
begin
    if not pgchorus.authenticate(secret) or pgchorus.set_watermark() is null then
        return null;
    elsif not pgchorus.needs_snapshot(is_blind) then
        return few_rows from pgchorus.few_rows();
    elsif pgchorus.is_serializable() then
        return null;
    end if;
    return pgchorus.snapshot_record() operator(pg_catalog.||) few_rows from pgchorus.few_rows();
end $$;
grant execute on function pgchorus.extract_fast to public;

-- Whether the fast path, which ran before deferred triggers fired, has seen all that the transaction did.
create or replace function pgchorus.fast_path_suffices() returns bool language sql volatile
return pgchorus.is_extracted() and not pgchorus.has_untriggered() and not pgchorus.routines_use_sequences()
    and current_setting('transaction_read_only') = 'off';
grant execute on function pgchorus.fast_path_suffices to public;

-- A commit is exempt from these.
create or replace function pgchorus.has_timeouts() returns bool language sql stable
return current_setting('statement_timeout') <> '0' or current_setting('idle_in_transaction_session_timeout') <> '0';
grant execute on function pgchorus.has_timeouts to public;

create or replace function pgchorus.lift_timeouts() returns bool language sql volatile
return set_config('statement_timeout', '0', true) || set_config('idle_in_transaction_session_timeout', '0', true) is not null;
grant execute on function pgchorus.lift_timeouts to public;

-- For a transaction that has written nothing. Under `elect`, what it has read would otherwise count among the
-- dependencies of the next.
create or replace function pgchorus.forget_reads() returns bool language sql volatile
return case when current_setting('pgchorus.commit', true) is not null then pg_stat_force_next_flush() end is null;
grant execute on function pgchorus.forget_reads to public;

-- The commit point. Users' deferred triggers fire here with the client's own rights and search_path, as at COMMIT.
-- The proxy asks for a thorough look if a statement may have done what no trigger reports, such as drawing a number.
create or replace function pgchorus.extract_write_set(
    secret bytea, is_thorough bool, is_blind bool default true, sets_event_triggers bool default false,
    may_hide_ddl bool default true, lockings bytea default '[]'
) returns bytea language plpgsql set debug_print_plan = off as $$
declare
    records pg_catalog.bytea;
begin
    if pg_catalog.pg_current_xact_id_if_assigned() is null and not is_thorough and not pgchorus.routines_use_sequences() then
        perform pgchorus.forget_reads();
        return null;
    elsif pgchorus.has_timeouts() then
        -- This call's timer is already running, so an empty result asks for another call.
        perform pgchorus.lift_timeouts();
        return '';
    end if;
    records := pgchorus.extract_fast(secret, is_blind);
    set constraints all immediate;
    if records is not null and not is_thorough and pgchorus.fast_path_suffices() then
        return records;
    end if;
    return pgchorus.extract_all(secret, is_thorough, sets_event_triggers, may_hide_ddl, lockings);
end $$;
grant execute on function pgchorus.extract_write_set to public;
