-- Large objects live in catalogs, where no trigger can capture them. So PostgreSQL's functions that change one are given
-- bodies that call ours, which record each change as well.
--
-- Code in C and aggregates still reach the originals. To notice that, ours add a row to a tally for each row of those
-- catalogs that they write. PostgreSQL counts both, and no rollback takes back either count.

-- The functions that have a stand-in of the same name and arguments in our schema.
create or replace function pgchorus.large_object_signatures() returns text[] language sql immutable
return array['lo_creat(int)', 'lo_create(oid)', 'lo_from_bytea(oid, bytea)', 'lo_import(text)', 'lo_import(text, oid)',
    'lo_open(oid, int)', 'lowrite(int, bytea)', 'lo_put(oid, bigint, bytea)', 'lo_truncate(int, int)',
    'lo_truncate64(int, bigint)', 'lo_unlink(oid)'];

create or replace view pgchorus.large_object_function (oid, name, arity, symbol) as
select oid, proname, pronargs, concat('be_', proname, case when (proname, pronargs) = ('lo_import', 2) then '_with_oid' end)
from unnest(pgchorus.large_object_signatures()) signature join pg_proc on oid = ('pg_catalog.' || signature)::regprocedure;

-- These act on this server alone. The first two check their caller's rights.
create or replace function pgchorus.local_lo_open(oid, int) returns int language internal strict as 'be_lo_open';
create or replace function pgchorus.local_lo_unlink(oid) returns int language internal strict as 'be_lo_unlink';
create or replace function pgchorus.local_lo_create(oid) returns oid language internal strict as 'be_lo_create';
create or replace function pgchorus.local_lowrite(int, bytea) returns int language internal strict as 'be_lowrite';
create or replace function pgchorus.local_lo_put(oid, bigint, bytea) returns void language internal strict as 'be_lo_put';
create or replace function pgchorus.local_lo_truncate64(int, bigint) returns int language internal strict as 'be_lo_truncate64';
grant execute on function pgchorus.local_lo_open, pgchorus.local_lo_unlink to public;

-- Deleted rows do not count, since an unlink leaves a lock by which it is found, and a truncation also writes a page.
create or replace function pgchorus.large_object_writes() returns bigint language sql volatile
return pg_stat_get_xact_tuples_inserted('pg_largeobject'::regclass) + pg_stat_get_xact_tuples_updated('pg_largeobject'::regclass)
    + pg_stat_get_xact_tuples_inserted('pg_largeobject_metadata'::regclass);

create or replace function pgchorus.tally_large_object_writes(writes bigint) returns void language plpgsql as $$
begin
    insert into pgchorus.large_object_tally select from generate_series(1, writes);
end $$;

-- `since` is a version that the transaction had seen before it made the change.
create or replace function pgchorus.record_large_object(
    edit text, object oid, place bigint default 0, data bytea default '', since bigint default 0
) returns void language plpgsql as $$
begin
    if current_setting('transaction_read_only')::bool then
        raise read_only_sql_transaction using message = 'cannot change a large object in a read-only transaction';
    elsif pgchorus.cluster_format() < 2 then
        perform pgchorus.refuse('a change to a large object', 'Upgrade every node first.');
    end if;
    insert into pgchorus.capture (kind, old, keys)
    values ('B', jsonb_build_object('edit', edit, 'object', object::bigint, 'place', place, 'since', since)::text, data);
end $$;

-- Each node has its own remainder. A random choice needs no state, and hardly ever revives the OID of a dead object.
create or replace function pgchorus.new_large_object_oid() returns oid language plpgsql as $$
declare
    lowest constant bigint := 1 << 24;
    candidate oid;
begin
    loop
        select (lowest + ('x' || left(gen_random_uuid()::text, 8))::bit(32)::bigint % (2 ^ 31 - 2 * lowest)::bigint)
            / stride * stride + slot
        into candidate from pgchorus.node;
        exit when not exists (select from pg_largeobject_metadata where oid = candidate);
    end loop;
    return candidate;
end $$;

-- Makes an object as `owner` would have. From PostgreSQL 18 on, a role can have default privileges for them.
create or replace function pgchorus.make_large_object(object oid, owner regrole) returns void language plpgsql as $$
begin
    perform pgchorus.local_lo_create(object);
    if owner <> quote_ident(current_user)::regrole then
        perform pgchorus.execute_internal(concat(
            (select pgchorus.revoke_statement('large object ' || object::text, array_remove(pgchorus.grantees(lomacl), lomowner))
             from pg_largeobject_metadata where oid = object and lomacl is not null),
            format('alter large object %s owner to %s;', object, owner),
            (select pgchorus.large_object_grants(object, owner, defaclacl) from pg_default_acl
             where (defaclrole, defaclobjtype) = (owner, 'L'))));
    end if;
end $$;

-- The statements that give an object an access list.
create or replace function pgchorus.large_object_grants(object oid, owner oid, acl aclitem[]) returns text
language plpgsql stable as $$
begin
    return (
        select concat(format('revoke all on large object %s from %s;', object, owner::regrole),
            string_agg(format('grant %s on large object %s to %s%s;', privilege_type, object,
                case grantee when 0 then 'public' else grantee::regrole::text end,
                case when is_grantable then ' with grant option' end), ''))
        from aclexplode(nullif(acl, '{}')));
end $$;

create or replace function pgchorus.create_large_object(wanted oid, owner name) returns oid
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    object constant oid := case wanted when 0 then pgchorus.new_large_object_oid() else wanted end;
begin
    if pgchorus.mode() = '' then
        perform pg_stat_force_next_flush(), pgchorus.record_large_object('create', object, data => convert_to(owner, 'UTF8'));
        -- The row counts even if its key turns out to be taken.
        perform pgchorus.tally_large_object_writes(1);
    end if;
    perform pgchorus.make_large_object(object, quote_ident(owner)::regrole);
    return object;
end $$;
grant execute on function pgchorus.create_large_object to public;

-- Writes `data` through a descriptor, or with none truncates to `size`. PostgreSQL does not say which object a descriptor
-- has open, and the caller's word for it is checked.
create or replace function pgchorus.write_large_object(descriptor int, object oid, data bytea, size bigint) returns int
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
    piece_bytes constant int := 250000;
    place constant bigint := case when data is null then size else lo_tell64(descriptor) end;
    page constant bigint := place / (current_setting('block_size')::int / 4);
    address constant tid := (select ctid from pg_largeobject where loid = object and pageno = page);
    since constant bigint := pgchorus.visible_version();
    writes bigint := pgchorus.large_object_writes();
    result int;
begin
    -- PostgreSQL would write pages that belong to nothing. Certification finds an unlink that is later than `since`.
    if object is not null and not exists (select from pg_largeobject_metadata where oid = object) then
        raise undefined_object using message = format('large object %s does not exist', object);
    end if;
    perform pg_stat_force_next_flush();
    result := coalesce(pgchorus.local_lowrite(descriptor, data), pgchorus.local_lo_truncate64(descriptor, size));
    writes := pgchorus.large_object_writes() - writes;
    if writes = 0 or pgchorus.mode() <> '' then
        return result;
    elsif not exists (select from pg_largeobject
                      where loid = object and pageno = page and ctid is distinct from address and pgchorus.is_own_write(xmin))
    then
        perform pgchorus.refuse('a write to a large object that was not opened by lo_open', 'Open it again.');
    end if;
    perform pgchorus.tally_large_object_writes(writes);
    perform pgchorus.record_large_object('truncate', object, place, since => since) where data is null;
    perform pgchorus.record_large_object('write', object, place + start, substring(data from start + 1 for piece_bytes), since)
    from generate_series(0, length(data) - 1, piece_bytes) start;
    return result;
end $$;
grant execute on function pgchorus.write_large_object to public;

create or replace function pgchorus.record_if_unlinked(object oid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform pg_stat_force_next_flush(), pgchorus.record_large_object('unlink', object)
    where pgchorus.mode() = '' and not exists (select from pg_largeobject_metadata where oid = object);
end $$;
grant execute on function pgchorus.record_if_unlinked to public;

-- Comes before the extraction. The trigger of the extension lo and DROP OWNED unlink past our function.
create or replace function pgchorus.check_large_objects() returns void language plpgsql as $$
begin
    perform pg_stat_force_next_flush();
    if pgchorus.large_object_writes() <> pg_stat_get_xact_tuples_inserted('pgchorus.large_object_tally'::regclass)
        or pg_stat_get_xact_tuples_deleted('pg_largeobject'::regclass) = pgchorus.large_object_changes()
    then
        perform pgchorus.refuse('a change to a large object by an aggregate, by code in C, or by a call that failed half-way',
            'Call lo_put and its kin from SQL, in a new transaction.');
    end if;
    perform pgchorus.record_if_unlinked(objid) from pg_locks
    where pg_stat_get_xact_tuples_deleted('pg_largeobject_metadata'::regclass) > 0
        and pid = pg_backend_pid() and classid = 'pg_largeobject'::regclass and locktype = 'object';
end $$;

-- The stand-ins run with their caller's rights.

create or replace function pgchorus.lo_create(wanted oid) returns oid language sql strict
return pgchorus.create_large_object(wanted, current_user);

create or replace function pgchorus.lo_creat(mode int) returns oid language sql strict
return pgchorus.lo_create(0);

create or replace function pgchorus.lo_open(object oid, mode int) returns int
language plpgsql strict set search_path = pg_catalog, pg_temp as $$
declare
    descriptor constant int := pgchorus.local_lo_open(object, mode);
begin
    perform set_config('pgchorus.descriptor_' || descriptor::text, object::text, true);
    return descriptor;
end $$;

create or replace function pgchorus.opened_by(descriptor int) returns oid language sql stable
return nullif(current_setting('pgchorus.descriptor_' || descriptor::text, true), '')::oid;

create or replace function pgchorus.lowrite(descriptor int, data bytea) returns int language sql strict
return pgchorus.write_large_object(descriptor, pgchorus.opened_by(descriptor), data, null);

create or replace function pgchorus.lo_truncate64(descriptor int, size bigint) returns int language sql strict
return pgchorus.write_large_object(descriptor, pgchorus.opened_by(descriptor), null, size);

create or replace function pgchorus.lo_truncate(descriptor int, size int) returns int language sql strict
return pgchorus.lo_truncate64(descriptor, size);

create or replace function pgchorus.lo_put(object oid, place bigint, data bytea) returns void
language plpgsql strict set search_path = pg_catalog, pg_temp as $$
declare
    for_writing constant int := x'20000'::int;
    descriptor constant int := pgchorus.local_lo_open(object, for_writing);
begin
    perform lo_lseek64(descriptor, place, 0);
    perform pgchorus.write_large_object(descriptor, object, data, null);
    perform lo_close(descriptor);
end $$;

create or replace function pgchorus.lo_from_bytea(wanted oid, data bytea) returns oid
language plpgsql strict set search_path = pg_catalog, pg_temp as $$
declare
    object constant oid := pgchorus.lo_create(wanted);
begin
    perform pgchorus.lo_put(object, 0, data);
    return object;
end $$;

create or replace function pgchorus.lo_import(path text, wanted oid) returns oid
language plpgsql strict set search_path = pg_catalog, pg_temp as $$
declare
    piece_bytes constant bigint := 1 << 20;
    piece bytea := pg_read_binary_file(path, 0, piece_bytes);
    object constant oid := pgchorus.lo_create(wanted);
    place bigint := 0;
begin
    while piece <> '' loop
        perform pgchorus.lo_put(object, place, piece);
        place := place + length(piece);
        piece := pg_read_binary_file(path, place, piece_bytes);
    end loop;
    return object;
end $$;

create or replace function pgchorus.lo_import(path text) returns oid language sql strict
return pgchorus.lo_import(path, 0);

create or replace function pgchorus.lo_unlink(object oid) returns int
language plpgsql strict set search_path = pg_catalog, pg_temp as $$
declare
    result constant int := pgchorus.local_lo_unlink(object);
begin
    perform pgchorus.record_if_unlinked(object);
    return result;
end $$;

grant execute on function pgchorus.lo_create, pgchorus.lo_creat, pgchorus.lo_open, pgchorus.opened_by, pgchorus.lowrite,
    pgchorus.lo_truncate64, pgchorus.lo_truncate, pgchorus.lo_put, pgchorus.lo_from_bytea, pgchorus.lo_import(text, oid),
    pgchorus.lo_import(text), pgchorus.lo_unlink to public;

select pgchorus.redefine_builtin(oid, 'sql', format('select pgchorus.%s(%s)', name, left('$1, $2, $3', 4 * arity - 2)))
from pgchorus.large_object_function;

-- What the applier calls. `LargeObjectChange`, in src/writeset, has the fields.
create or replace function pgchorus.change_large_objects(edits text[], objects oid[], places bigint[], data bytea[])
returns void language plpgsql as $$
declare
    for_writing constant int := x'20000'::int;
    change record;
    descriptor int;
begin
    for change in select * from unnest(edits, objects, places, data) _ (edit, object, place, bytes) loop
        if change.edit = 'write' then
            perform pgchorus.local_lo_put(change.object, change.place, change.bytes);
        elsif change.edit = 'truncate' then
            descriptor := pgchorus.local_lo_open(change.object, for_writing);
            perform pgchorus.local_lo_truncate64(descriptor, change.place), lo_close(descriptor);
        else
            perform pgchorus.local_lo_unlink(oid) from pg_largeobject_metadata where oid = change.object;
            perform pgchorus.make_large_object(change.object, quote_ident(convert_from(change.bytes, 'UTF8'))::regrole)
            where change.edit = 'create';
        end if;
    end loop;
end $$;

-- The statements that put them into a full copy. A last page with no bytes gives a sparse object its size.
create or replace function pgchorus.copy_large_objects() returns setof text language plpgsql stable as $$
begin
    return query select concat_ws('; ', format('select lo_create(%1$s); alter large object %1$s owner to %2$s', oid, lomowner::regrole),
        case when lomacl is not null then pgchorus.large_object_grants(oid, lomowner, lomacl) end,
        format('comment on large object %s is ', oid) || quote_literal(obj_description(oid, 'pg_largeobject')))
    from pg_largeobject_metadata;
    return query select format(case data when '' then 'select lo_truncate64(d, %2$s), lo_close(d) from lo_open(%1$s, 131072) d'
        else 'select lo_put(%s, %s, %L)' end, loid, pageno::bigint * (current_setting('block_size')::int / 4), data)
    from pg_largeobject order by loid, pageno;
end $$;
