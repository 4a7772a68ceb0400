-- Rows travel as text. PostgreSQL can compute some values whose text it then rejects, or reads as another value: XML
-- with a control character, a circle with a negative radius, the least interval. The origin refuses a row that holds
-- one.

-- A type that has no other inside it, and whose values are not known to read back. A table without any pays nothing.
create or replace function pgchorus.is_doubtful(t pg_type) returns bool language sql immutable
return pgchorus.is_leaf(t) and t.typtype <> 'e' and t.oid <> all (
    '{bool, int2, int4, int8, oid, float4, float8, numeric, money, text, varchar, bpchar, name, bytea, bit, varbit,
      uuid, date, time, json, jsonb, inet, cidr, macaddr, macaddr8, pg_lsn, point}'::regtype[]);

-- The columns that have such a type within them. Each is read as an array, of elements of the type given.
create or replace function pgchorus.doubtful_columns(relation oid)
returns table (name name, is_array bool, element pg_type) language plpgsql stable rows 1 as $$
begin
    if exists (select from pgchorus.column_types(relation) t where pgchorus.is_doubtful(t)) then
        return query
        select attname, base.typlen = -1 and base.typelem <> 0, e
        from pg_attribute join pg_type base on base.oid = pgchorus.base_type(atttypid)
        join pg_type e on e.oid = case when base.typlen = -1 and base.typelem <> 0 then base.typelem else base.oid end
        where attrelid = relation and attnum > 0 and not attisdropped and attgenerated <> 'v' and exists (
            select from pgchorus.types_within(array[atttypid]) t where pgchorus.is_doubtful(t))
        order by attnum;
    end if;
end $$;

-- Reading a value with others inside it runs the checks of any domains among them, which a user can add at any moment.
create or replace function pgchorus.reads_back_as_owner(relation oid) returns bool language sql stable
return exists (
    select from pgchorus.doubtful_columns(relation) where not pgchorus.is_leaf(element) and (element).oid >= 16384);

-- Returns false, or fails. array_in is the one way to read a type by its OID, so that no name is looked up.
create or replace function pgchorus.check_reads_back(elements text, type oid) returns bool language plpgsql
set search_path = pg_catalog, pg_temp set array_nulls = on set client_min_messages = error as $$
begin
    if elements = '' or format('%s', array_in(textout(elements), type, -1)) = elements then
        return false;
    end if;
    raise 'Its text is read as another value.';
exception when others then
    raise feature_not_supported using
        message = 'a value that its type cannot read back cannot be replicated', detail = sqlerrm,
        hint = 'A dump of it would not restore either. Store a valid value, or store it as text.';
end $$;
grant execute on function pgchorus.check_reads_back to public;

-- A condition that never holds, but checks the row `new`. Null if the table needs none.
create or replace function pgchorus.read_back_call(relation oid) returns text language sql stable
return (
    select string_agg(concat(
        -- These are common, and fail only if rounding has taken them past the last year. An operator could call a
        -- user's cast, in the middle of ALTER COLUMN TYPE.
        case when not is_array and (element).oid in ('timestamp'::regtype, 'timestamptz'::regtype)
            then format('pg_catalog.starts_with(pg_catalog.format(''%%s'', %s), ''294277'') and ', value) end,
        format('pgchorus.check_reads_back(pg_catalog.format(''%%s'', %s), %s)',
            case when is_array then value else 'array[' || value || ']' end, (element).oid)), ' or ')
    from pgchorus.doubtful_columns(relation), pgchorus.field('new', name) value);
