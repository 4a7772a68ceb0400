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
        select format('t.%I = any (%L::%s[])', attname, array(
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

-- The keys of the rows that the transaction has locked among those that meet a condition, or without one in a small
-- table. Null if they cannot be told.
create or replace function pgchorus.locked_keys(relation pgchorus.relation, clauses jsonb[]) returns bigint[]
language plpgsql as $$
declare
    rows_max constant int := 1000;
    scanned_bytes_max constant int := 4 << 20;
    is_small constant bool := pg_relation_size(relation.relid) <= scanned_bytes_max;
    key constant text := pgchorus.row_key(relation.relid, 't');
    condition text;
    keys bigint[];
    candidates bigint;
begin
    select case when bool_and(c is not null) then string_agg(distinct c, ' or ') end into condition
    from unnest(clauses) clause, pgchorus.lock_condition(relation.relid, clause) c;
    -- A superuser must not plan a query on a table with users' code.
    if key is null or relation.untrusted or condition is null and not is_small then
        return null;
    end if;
    execute format($query$
        select count(*), coalesce(array_agg(key) filter (where xmax <> '0' and pgchorus.may_be_own_lock(xmax, $1, $2)), '{}')
        from (select %s, xmax from only %s t where %s limit $3) _ (key, xmax)$query$,
        key, relation.name, coalesce(condition, format('xmax <> %L', 0)))
    into candidates, keys
    using (select relminmxid from pg_class where oid = relation.relid),
        array(select transactionid from pg_locks where locktype = 'transactionid' and granted and pid <> pg_backend_pid()),
        case when not is_small then rows_max + 1 end;
    return case when is_small or candidates <= rows_max then keys end;
exception when data_exception or internal_error then
    return null;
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
--   K  a table that is locked in some weaker mode
create or replace function pgchorus.lock_records(statements jsonb) returns bytea language plpgsql as $$
declare
    clauses constant jsonb := statements || (
        select coalesce(jsonb_agg(jsonb_build_object('strength', 'update', 'names', case when body !~ E'\\mexecute\\M'
            then regexp_split_to_array(body, '[^a-z0-9_]+') end)), '[]')
        from pgchorus.routine_reference, lower(pgchorus.routine_text(routine)) body where word = 'lock');
    views text[];
    held record;
    own jsonb[];
    keys bigint[];
    records bytea := '';
begin
    if clauses = '[]' then
        return null;
    end if;
    views := array(select lower(relname) from pgchorus.locked_relation l join pg_class c on c.oid = relation where l.relkind = 'v');
    for held in
        select r as relation, bool_or(mode = 'RowShareLock') as has_row_locks,
            bool_or(mode not in ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock')) as is_strong
        from pgchorus.locked_relation l join pgchorus.relation r on relid = l.relation group by r.relid
    loop
        own := pgchorus.clauses_on((held.relation).relid, clauses, views);
        continue when own = '{}';
        keys := case when held.has_row_locks then pgchorus.locked_keys(held.relation, own) else '{}' end;
        continue when keys = '{}' and not held.is_strong and not to_jsonb(own) @> '[{"strength": "table"}]';
        records := records || pgchorus.encode(
            case when held.is_strong or keys is null then 'L' else 'K' end::"char", (held.relation).name) || (
            select coalesce(string_agg(pgchorus.encode('l', null, key, (held.relation).name,
                case when to_jsonb(own) @> '[{"strength": "update"}]' then 'update' else 'share' end, '', null), ''), '')
            from unnest(keys) key);
    end loop;
    return records;
end $$;
call pgchorus.pin_settings('pgchorus.lock_records');
