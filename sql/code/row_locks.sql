-- Finds the rows and tables that a transaction has locked, which no trigger reports.
--
-- A locked row has its locker in xmax. The proxy says where to look: for each locking statement, the names that it
-- mentions and, if it is simple, the values that it asks for. `Locking`, in src/wire/sql, makes that JSON.

-- xmax does not say whether it is a transaction or a group of them, so it is tried as both. A subtransaction of another
-- session can pass for our own, which costs a needless key at worst.
create or replace function pgchorus.may_be_own_lock(xmax xid, oldest_group xid, foreign_xids xid[]) returns bool
language plpgsql as $$
begin
    return exists (
        select from (
            select xmax
            union all
            select xid from pg_get_multixact_members(case when mxid_age(xmax) between 1 and mxid_age(oldest_group) then xmax end)
        ) _ (locker)
        where case when age(locker) <= 0 and locker <> all (foreign_xids) then pgchorus.is_own_write(locker) end);
end $$;

-- A condition that an index can answer, and that every row meets which the clause has locked in a table. Null if there
-- is none. A value is `t` or `b`, for text or binary, and its bytes in hex.
create or replace function pgchorus.lock_condition(relation oid, clause jsonb) returns text language plpgsql as $$
begin
    return (
        select format('old.%I = any (%L::%s[])', attname, array(
            select case
                when value like 't%' or atttypid in ('text'::regtype, 'varchar'::regtype)
                    then convert_from(bytes, pg_client_encoding())
                when atttypid = 'uuid'::regtype then encode(bytes, 'hex')
                else (('x' || encode(bytes, 'hex'))::bit(64)::bigint >> (64 - 8 * length(bytes)))::text end
            from jsonb_array_elements_text(wanted.value) value, decode(substr(value, 2), 'hex') bytes), atttypid::regtype)
        from jsonb_each(clause -> 'values') wanted
        join pg_attribute on attrelid = relation and attname = wanted.key
        join pg_index on indrelid = relation and indkey[0] = attnum and indisvalid and indpred is null
        where atttypid = any ('{int2, int4, int8, uuid, text, varchar}'::regtype[])
        order by indisunique and indnkeyatts = 1 desc, indisunique desc limit 1);
end $$;

-- Whether a table's clauses include one of these strengths.
create or replace function pgchorus.has_strength(clauses jsonb[], variadic strengths text[]) returns bool
language sql immutable
return exists (select from unnest(clauses) clause where clause ->> 'strength' = any (strengths));

-- Records for the rows that the transaction has locked among those that meet a condition, or without one in a small
-- table. Null if they cannot be told. FOR UPDATE also keeps new rows from referring to one, so it has a deletion's keys.
create or replace function pgchorus.locked_rows(relation pgchorus.relation, clauses jsonb[]) returns bytea
language plpgsql as $$
declare
    rows_max constant int := 1000;
    scanned_bytes_max constant int := 4 << 20;
    is_small constant bool := pg_relation_size(relation.relid) <= scanned_bytes_max;
    key constant text := pgchorus.row_key(relation.relid, 'old');
    condition text;
    records bytea;
    candidates bigint;
begin
    select case when bool_and(c is not null) then string_agg(distinct c, ' or ') end into condition
    from unnest(clauses) clause, pgchorus.lock_condition(relation.relid, clause) c;
    -- A superuser must not plan a query on a table with users' code.
    if key is null or relation.untrusted or condition is null and not is_small then
        return null;
    end if;
    execute format($query$
        select count(*), coalesce(string_agg(pgchorus.encode('l', null, key, $4, $5, '', keys), '')
            filter (where xmax <> '0' and pgchorus.may_be_own_lock(xmax, $1, $2)), '')
        from (select %s, %s, xmax from only %s old where %s limit $3) _ (key, keys, xmax)$query$,
        key,
        (select coalesce(string_agg(format('coalesce(%s, %L)', expression, ''), ' || '), 'null::bytea')
         from pgchorus.referenced_keys(relation.relid) where pgchorus.has_strength(clauses, 'update')),
        relation.name, coalesce(condition, format('xmax <> %L', 0)))
    into candidates, records
    using (select relminmxid from pg_class where oid = relation.relid),
        array(select transactionid from pg_locks where locktype = 'transactionid' and granted and pid <> pg_backend_pid()),
        case when not is_small then rows_max + 1 end, relation.name,
        case when pgchorus.has_strength(clauses, 'update', 'nokeyupdate') then 'update' else 'share' end;
    return case when is_small or candidates <= rows_max then records end;
exception when data_exception or internal_error then
    return null;
end $$;

-- Records that keep writers off the tables whose foreign keys refer to this one.
create or replace function pgchorus.referrer_records(relation oid) returns bytea language plpgsql stable as $$
begin
    return (
        select string_agg(distinct pgchorus.encode('F', r.name), '')
        from pg_trigger t join pg_constraint k on k.oid = tgconstraint and confrelid = relation
        left join pg_partition_tree(conrelid) part on true
        join pgchorus.relation r on r.relid = coalesce(part.relid, conrelid)
        where tgrelid = relation);
end $$;

-- The clauses that may have locked a table. One that mentions a view may have locked any.
create or replace function pgchorus.clauses_on(relation oid, clauses jsonb, views text[]) returns jsonb[]
language plpgsql stable as $$
declare
    names constant text[] := array(
        with recursive lineage (oid) as (select relation union select inhparent from lineage join pg_inherits on inhrelid = oid)
        select lower(relname) from lineage join pg_class using (oid));
begin
    return array(
        select case when clause -> 'names' ?| views then clause - 'values' else clause end
        from jsonb_array_elements(clauses) clause
        where clause -> 'names' = 'null' or clause -> 'names' ?| (names || views)
            or exists (select from unnest(names || views) name where name !~ '^[a-z_][a-z0-9_]*$'));
end $$;

-- Returns records of these kinds:
--   l  a row, with its key, locked to `update` or to `share` it     L  a table, locked against its writers
--   K  a table that is locked in some weaker mode                   F  a table that refers to a locked one
create or replace function pgchorus.lock_records(statements jsonb) returns bytea language plpgsql as $$
declare
    clauses constant jsonb := statements || (
        select coalesce(jsonb_agg(jsonb_build_object('strength', 'update', 'names', case when body !~ E'\\mexecute\\M'
            then regexp_split_to_array(body, '[^a-z0-9_]+') end)), '[]')
        from pgchorus.routine_reference, lower(pgchorus.routine_text(routine)) body where word = 'lock');
    views text[];
    held record;
    own jsonb[];
    locked_rows bytea;
    records bytea := '';
begin
    if clauses = '[]' then
        return null;
    end if;
    views := array(select lower(relname) from pgchorus.locked_relation l join pg_class c on c.oid = relation where l.relkind = 'v');
    for held in
        select l.relation as oid, r as relation, bool_or(mode = 'RowShareLock' and relid is not null) as has_row_locks,
            bool_or(mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock')) as is_strong,
            bool_or(mode in ('ExclusiveLock', 'AccessExclusiveLock')) as blocks_references
        from pgchorus.locked_relation l left join pgchorus.relation r on relid = l.relation
        where relid is not null or l.relkind in ('p', 'v') group by l.relation, r.relid
    loop
        own := pgchorus.clauses_on(held.oid, clauses, views);
        continue when own = '{}';
        locked_rows := case when held.has_row_locks then pgchorus.locked_rows(held.relation, own) else '' end;
        continue when locked_rows = '' and not held.is_strong and not pgchorus.has_strength(own, 'table');
        records := records || coalesce(locked_rows, '') || pgchorus.encode(
            case when held.is_strong or locked_rows is null then 'L' else 'K' end::"char", pgchorus.qualified_name(held.oid));
        if held.blocks_references or locked_rows is null and pgchorus.has_strength(own, 'update') then
            records := records || coalesce(pgchorus.referrer_records(held.oid), '');
        end if;
    end loop;
    return records;
end $$;
call pgchorus.pin_settings('pgchorus.lock_records');
