-- Columns whose updates count as adding a difference, so that those of different sites commute.

-- The least value that a column can hold, and how far it is from there to just past the greatest. Null if it has no
-- bounds.
create or replace function pgchorus.range_of(a pg_attribute, out low numeric, out width numeric) language sql immutable
begin atomic
    select -half, 2 * half from (values
        ('int2'::regtype, 32768::numeric), ('int4', 2147483648), ('int8', 9223372036854775808)) _ (type, half)
    where type = a.atttypid
    union all
    select unit - top, 2 * top - unit
    from (select (a.atttypmod - 4) >> 16, (((a.atttypmod - 4) & 2047) # 1024) - 1024) _ (digits, scale),
        lateral (select concat('1e', digits - scale)::numeric, concat('1e', -scale)::numeric) b (top, unit)
    where a.atttypid = 'numeric'::regtype and a.atttypmod >= 4;
end;

-- Why increments of a column might not commute, or null if they do. Each is valid alone, but nobody checks their sum.
create or replace function pgchorus.counter_obstacle(relation oid, column_name name) returns text
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    a constant pg_attribute := (select t from pg_attribute t where attrelid = relation and attname = column_name);
    mention constant text := format(':varattno (0|%s) ', a.attnum);
begin
    return case
        when a.atttypid <> all ('{int2, int4, int8, numeric}'::regtype[]) then 'its type is neither an integer nor numeric'
        when a.attidentity <> '' or a.attgenerated <> '' then 'it is generated'
        when not exists (select from pg_index where indrelid = relation and indisprimary and indimmediate)
            then 'its table has no immediate primary key'
        when (select untrusted from pgchorus.relation r where relid = counter_obstacle.relation)
            then 'its table has an expression with more than immutable built-in functions'
        else (select min(obstacle) from (
            select format('constraint %I involves it', conname) from pg_constraint
            where conrelid = relation and contype in ('c', 'f') and conkey && array[0, a.attnum]::int2[]
            union all select format('index %s involves it', indexrelid::regclass) from pg_index
            where indrelid = relation and ((indisunique or indisexclusion) and a.attnum = any (indkey)
                or concat(indexprs, indpred) ~ mention)
            union all select 'a column is generated from it' from pg_attrdef where adrelid = relation and adbin::text ~ mention
            union all select 'rows are partitioned by it' from pg_partitioned_table join pg_attribute p on attrelid = partrelid
            where (partrelid = relation or partrelid in (select relid from pg_partition_ancestors(relation)))
                and attname = column_name and (p.attnum = any (partattrs) or partexprs::text ~ format(':varattno (0|%s) ', p.attnum))
        ) _ (obstacle)) end;
end $$;
grant execute on function pgchorus.counter_obstacle to public;

-- While later DDL has put an obstacle in its way, a counter is updated like any other column.
create or replace view pgchorus.counters as
select relid::regclass as relation, attname as column_name, pgchorus.counter_obstacle(relid, attname) as obstacle
from pgchorus.counter c join pg_attribute a on attrelid = relid and a.attnum = c.attnum and not attisdropped;
grant select on pgchorus.counters to public;

-- Those of a table and of its ancestors. The bound lets each of 11 sites go from one end of it to the other.
create or replace function pgchorus.counters_of(relation oid) returns jsonb language plpgsql stable as $$
begin
    return (select coalesce(jsonb_agg(jsonb_build_object(
            'name', attname, 'place', place - 1, 'bound', coalesce((pgchorus.range_of(a)).width / 48, 1e30))), '[]')
        from (select a, attname, row_number() over (order by attnum) as place from pg_attribute a
              where attrelid = relation and attnum > 0 and not attisdropped) _
        where case when attname in (
                select column_name from pgchorus.counters c
                where c.relation = counters_of.relation or c.relation in (select relid from pg_partition_ancestors(counters_of.relation)))
            then pgchorus.counter_obstacle(relation, attname) is null end);
end $$;

create or replace function pgchorus.store_counter(name text, column_name name, is_counter bool) returns void
language plpgsql as $$
declare
    number constant int2 := (select attnum from pg_attribute where attrelid = name::regclass and attname = column_name);
begin
    -- Those of dropped tables go too.
    delete from pgchorus.counter c
    where (relid, attnum) = (name::regclass, number) or not exists (select from pg_class where oid = relid);
    insert into pgchorus.counter select name::regclass, number where is_counter;
end $$;

create or replace function pgchorus.declare_counter(relation regclass, column_name name, is_counter bool default true)
returns void language plpgsql strict security definer set search_path = pg_catalog, pg_temp
set standard_conforming_strings = on set quote_all_identifiers = off as $$
declare
    family constant oid[] := relation::oid || array(select relid::oid from pg_partition_tree(relation));
    obstacle text;
begin
    if not exists (select from pg_class c where oid = relation and relkind in ('r', 'p') and pgchorus.is_replicated(c)) then
        raise wrong_object_type using message = format('%s is not a replicated table', relation);
    elsif not pgchorus.acts_for((select pg_get_userbyid(relowner) from pg_class where oid = relation)) then
        raise insufficient_privilege using message = format('must be owner of table %s', relation);
    end if;
    execute format('lock table %s in share row exclusive mode', relation);
    if not exists (select from pg_attribute where attrelid = relation and attname = column_name and attnum > 0) then
        raise undefined_column using message = format('column %I of table %s does not exist', column_name, relation);
    end if;
    obstacle := (select min(pgchorus.counter_obstacle(member, column_name)) from unnest(family) member);
    if is_counter and obstacle is not null then
        raise feature_not_supported using message = format('column %I cannot be a counter, since %s', column_name, obstacle),
            hint = 'No site sees the sum of concurrent increments before all have committed, so nothing may depend on it.';
    end if;
    perform pgchorus.store_counter(pgchorus.qualified_name(relation), column_name, is_counter);
    perform pgchorus.add_record('x', name) from pgchorus.relation r where relid = any (family);
    perform pgchorus.add_operation('set_counter',
        jsonb_build_object('table', pgchorus.qualified_name(relation), 'column', column_name, 'is_counter', is_counter));
end $$;
grant execute on function pgchorus.declare_counter to public;

-- Adds to some rows the differences between their new images and their old. Should a sum leave the range of its type
-- after all, it wraps around, which comes to the same in any order, where an error would stop the node.
create or replace function pgchorus.increment(name text, counters text[], old_images text[], new_images text[])
returns void language plpgsql set backtrace_functions = pgchorus_apply as $$
declare
    relation constant oid := (pgchorus.relation_named(name)).relid;
    undo constant text := pgchorus.suspend_actions(relation);
    keys record;
    sums record;
    is_complete bool;
begin
    perform set_config(setting, value, true) from pgchorus.pinned_setting;
    select string_agg(format('(old_row).%s as key%s', c.value, c.place), ', ') as list,
           string_agg(concat('key', c.place), ', ') as names,
           string_agg(format('target.%1$s::%2$s operator(%3$s.%4$s) change.key%5$s::%2$s', c.value,
               format_type(pgchorus.base_type(c.type), -1), o.oprnamespace::regnamespace, o.oprname, c.place), ' and ') as condition
    into keys
    from pg_index i, pgchorus.index_columns(i, null, with_terms => false) c join pg_operator o on o.oid = c.operator_oid
    where indrelid = relation and indisprimary;

    select string_agg(format('sum(case when (new_row).%1$I <> (old_row).%1$I then (new_row).%1$I::numeric - (old_row).%1$I else 0 end) as sum%2$s',
               attname, attnum), ', ') as list,
           string_agg(format(case when width is null then '%1$I = target.%1$I + change.sum%2$s'
               else '%1$I = (%3$s) + mod(mod(target.%1$I + change.sum%2$s - (%3$s), %4$s) + %4$s, %4$s)' end,
               attname, attnum, low, width), ', ') as assignments
    into sums
    from pg_attribute a left join lateral pgchorus.range_of(a) on true where attrelid = relation and attname = any (counters);

    execute format($update$
        with change as materialized (
            select %2$s, %3$s
            from (select %4$s, old_row, new_row
                  from (select old_image::%1$s, new_image::%1$s from unnest($1, $2) _ (old_image, new_image) offset 0) _ (old_row, new_row)) _
            group by %2$s
        ), changed as (update only %1$s target set %5$s from change where %6$s returning 1)
        select (select count(*) from changed) = (select count(*) from change)$update$,
        name, keys.names, sums.list, keys.list, sums.assignments, keys.condition)
    into is_complete using old_images, new_images;
    execute undo;
    if not is_complete then
        raise data_corrupted using message = format('a row of %s is missing', name);
    end if;
end $$;
