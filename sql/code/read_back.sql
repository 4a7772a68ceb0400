-- Rows travel as text. PostgreSQL can compute some values whose text it then rejects, or reads as another value: XML
-- with a control character, a circle with a negative radius, the least interval, JSON nested too deeply. Some of those
-- others even print the same, as an ISSN does without its issue number. The origin refuses a row that holds one.

-- A type that has no other inside it, and whose values are not known to read back. A table without any pays nothing.
create or replace function pgchorus.is_doubtful(t pg_type) returns bool language sql immutable
return pgchorus.is_leaf(t) and t.typtype <> 'e' and t.oid <> all (
    '{bool, int2, int4, int8, oid, float4, float8, numeric, money, text, varchar, bpchar, name, bytea, bit, varbit,
      uuid, date, time, inet, cidr, macaddr, macaddr8, pg_lsn, point, lseg, path, "char", tid, xid, xid8}'::regtype[]);

-- The columns that have such a type within them: each with its base type, and that or else the type of its elements.
create or replace function pgchorus.doubtful_columns(relation oid)
returns table (name name, type regtype, element pg_type) language plpgsql stable rows 1 as $$
begin
    if exists (select from pgchorus.column_types(relation) t where pgchorus.is_doubtful(t)) then
        return query
        select attname, base.oid::regtype, e
        from pg_attribute join pg_type base on base.oid = pgchorus.base_type(atttypid)
        join pg_type e on e.oid = case when base.typlen = -1 and base.typelem <> 0 then base.typelem else base.oid end
        where attrelid = relation and attnum > 0 and not attisdropped and attgenerated <> 'v' and exists (
            select from pgchorus.types_within(array[atttypid]) t where pgchorus.is_doubtful(t))
        order by attnum;
    end if;
end $$;

-- Reading a value with others inside it runs the checks of any domains among them, which a user can add at any moment.
create or replace function pgchorus.reads_back_as_owner(relation oid) returns bool language plpgsql stable as $$
begin
    return exists (
        select from pgchorus.doubtful_columns(relation) where not pgchorus.is_leaf(element) and (element).oid >= 16384);
end $$;

-- Returns false, or fails. Assigning a cstring calls the type's input function, so no name is looked up and no user's
-- cast is called. The value must have the type that was expected, since another might have a user's domain inside it.
-- `copy` is only a variable of that type, which PL/pgSQL has no other way to declare for a row type.
create or replace function pgchorus.check_reads_back(
    value anyelement, type oid, needs_same_bytes bool, copy anyelement default null
) returns bool
language plpgsql set search_path = pg_catalog, pg_temp set array_nulls = on set client_min_messages = error as $$
begin
    if num_nulls(value) = 1 then
        return false;
    elsif pg_typeof(value) <> type then
        raise 'Its column is changing its type.';
    end if;
    copy := textout(format('%s', value));
    if record_image_eq(row(copy), row(value)) then
        return false;
    elsif not needs_same_bytes and format('%s', copy) = format('%s', value) collate "C" then
        begin
            if record_eq(row(copy), row(value)) then
                return false;
            end if;
        exception when undefined_function then
            -- The type has no equality.
            return false;
        end;
    end if;
    raise 'Its text is read as another value.';
exception when others then
    raise feature_not_supported using
        message = 'a value that its type cannot read back cannot be replicated', detail = sqlerrm,
        hint = 'A dump would not restore it either. Store it as text, or as what its text is read as.';
end $$;
grant execute on function pgchorus.check_reads_back to public;

-- XML is printed without its declaration, which a cast to a string still shows. Two keys must not differ by that alone.
create or replace function pgchorus.has_key_of_xml_source(relation oid) returns bool language plpgsql stable as $$
begin
    return exists (
        select from pg_index where indrelid = relation and (indisunique or indisexclusion)
            and concat(indexprs, indpred) ~ format('(RELABELTYPE|XMLEXPR) [^{]*[{]VAR [^}]*:vartype %s ', 'xml'::regtype::oid));
end $$;

create or replace function pgchorus.xml_columns(relation oid) returns int2[] language plpgsql stable as $$
begin
    if not exists (select from pgchorus.column_types(relation) where oid = 'xml'::regtype) then
        return '{}';
    end if;
    return array(
        select attnum from pg_attribute where attrelid = relation and attnum > 0
            and exists (select from pgchorus.types_within(array[atttypid]) where oid = 'xml'::regtype)
        order by attnum);
end $$;

-- A condition that never holds, but checks the row `new`. Null if the table needs none.
create or replace function pgchorus.read_back_call(relation oid) returns text language plpgsql stable as $$
begin
    return (
        select string_agg(concat(
            -- These types are common, and fail only in the year after the last, or at the least number of hours. An
            -- operator could call a user's cast, in the middle of ALTER COLUMN TYPE.
            (select format('pg_catalog.strpos(pg_catalog.format(''%%s'', %s), %L) > 0 and ', value, sign)
             from (values ('timestamp'::regtype, '294277'), ('timestamptz', '294277'), ('interval', '2562047788')) _ (common, sign)
             where common = (element).oid),
            -- JSON fails only if it is nested thousands of levels deep.
            case when (element).oid in ('json'::regtype, 'jsonb'::regtype) then
                format('(pg_catalog.pg_column_size(%1$s) > 4000 or pg_catalog.pg_column_compression(%1$s) is not null) and ', value) end,
            -- COALESCE takes a domain's value as one of its base type.
            format('pgchorus.check_reads_back(coalesce(%s, null), %s, %L)',
                value, type::oid, type = 'xml'::regtype and pgchorus.has_key_of_xml_source(relation))), ' or ')
        from pgchorus.doubtful_columns(relation), pgchorus.field('new', name) value);
end $$;

-- The same for the row `old`, which a replica must read too. An aclitem ceases to read back when its role is dropped, and
-- a regproc or a regoper when its name is overloaded.
create or replace function pgchorus.old_read_back_call(relation oid) returns text language plpgsql stable as $$
begin
    return (
        select string_agg(
            format('pgchorus.check_reads_back(coalesce(%s, null), %s, false)', pgchorus.field('old', name), type::oid), ' or ')
        from pgchorus.doubtful_columns(relation) c
        where exists (select from pgchorus.types_within(array[c.type::oid]) t
                      where t.oid = any ('{aclitem, regproc, regoper}'::regtype[])));
end $$;

-- Checks what DDL has put into a relation: so many of its rows, or given null all.
create or replace function pgchorus.check_rows_read_back(relation oid, sample int) returns void
language plpgsql set row_security = off as $$
declare
    read_back constant text := pgchorus.read_back_call(relation);
begin
    if (select delegated from pgchorus.relation r where relid = check_rows_read_back.relation) then
        perform pgchorus.dry_run(relation);
    elsif read_back is not null then
        execute format('select from (table only %s limit $1) new where %s', relation::regclass, read_back) using sample;
    end if;
end $$;

-- ALTER TABLE gives rows values that do not travel with it, but will once a row changes: the default of a new column,
-- which is the same in all, and what a column becomes when its type changes.
create or replace function pgchorus.check_altered_columns(known pgchorus.relation, may_change_types bool) returns void
language plpgsql as $$
begin
    perform pgchorus.check_rows_read_back(known.relid, case when min(attnum) > known.columns then 1 end)
    from pgchorus.doubtful_columns(known.relid) join pg_attribute a on attrelid = known.relid and attname = name
    where age(a.xmin) <= 0 and case when attnum > known.columns then atthasmissing else may_change_types end
    having count(*) > 0;
end $$;
