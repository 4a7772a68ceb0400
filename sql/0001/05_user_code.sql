-- The code of users that storing a row can run: in checks, domains, indexes and generated columns.

-- The expression trees that PostgreSQL evaluates when a row is stored in a table.
create function pgchorus.expression_trees(relation oid) returns text language plpgsql stable as $$
declare
    types constant oid[] := array(select oid from pgchorus.column_types(relation));
begin
    return (select string_agg(tree, ' ') from (
        select conbin::text from pg_constraint where conrelid = relation
        union all select conbin::text from pg_constraint where contypid = any (types)
        union all select nullif(concat(indexprs, indpred), '') from pg_index where indrelid = relation
        union all select adbin::text from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
            where adrelid = relation and attgenerated <> ''
        union all select partexprs::text from pg_partitioned_table
            where partrelid in (select relid from pg_partition_ancestors(relation))
        union all select ':funcid ' || rngsubdiff::oid from pg_range where rngsubdiff <> 0 and rngtypid = any (types)
    ) _ (tree));
end $$;

create function pgchorus.functions_in(trees text) returns oid[] language sql immutable
return array(select m[1]::oid from regexp_matches(trees, E':(?:op)?funcid (\\d+)', 'g') m);

-- Whether those trees can run anything but immutable built-in code. If so, they run as the table's owner.
create function pgchorus.runs_user_code(trees text) returns bool language plpgsql stable as $$
begin
    if trees is null then
        return false;
    end if;
    return trees ~ '[{](COERCETODOMAIN|COERCEVIAIO) ' or exists (
        select from pg_proc p join pg_language l on l.oid = p.prolang
        where p.oid = any (pgchorus.functions_in(trees))
            and not (p.provolatile = 'i' and (p.oid < 16384 or l.lanname in ('c', 'internal'))));
end $$;

-- Functions often call each other by bare names, which the client's search_path would have resolved.
create function pgchorus.user_code_path(relation pg_class, trees text) returns text language plpgsql stable as $$
begin
    return concat_ws(', ', 'pg_catalog', relation.relnamespace::regnamespace,
        (select string_agg(distinct pronamespace::regnamespace::text, ', ') from pg_proc
         where oid = any (pgchorus.functions_in(trees)) and oid >= 16384),
        'public', 'pg_temp');
end $$;

-- The applier can skip a check, but must compute index entries and generated columns. These statements compute them
-- as it will, so that a function which depends on the session fails on the origin, where that does no harm.
create function pgchorus.rehearsal(relation oid) returns text language plpgsql stable as $$
declare
    conditions constant text := (select string_agg(condition, ' or ' order by condition) from (
        select pgchorus.over_new_row(relation,
            format('pg_catalog.num_nulls(%s) < 0', coalesce(pg_get_expr(indexprs, relation), '0')), pg_get_expr(indpred, relation))
        from pg_index where indrelid = relation and pgchorus.runs_user_code(concat(indexprs, indpred))
        union all
        select pgchorus.over_new_row(relation, format('not pg_catalog.record_image_eq(row(%I), row((%s)::%s))',
            attname, pg_get_expr(adbin, relation), format_type(atttypid, atttypmod)), null)
        from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
        where adrelid = relation and attgenerated = 's' and pgchorus.runs_user_code(adbin)
    ) _ (condition));
begin
    if conditions is null then
        return '';
    end if;
    return format($body$
    begin
        if operation <> 'DELETE' and (%s) then
            raise 'A generated column comes out differently.';
        end if;
    exception when others then
        raise feature_not_supported using
            message = 'a row whose index entries or generated columns depend on the session cannot be replicated',
            detail = sqlerrm,
            hint = 'Make the function truly immutable, with SET clauses, and let the table''s owner call it.';
    end;
$body$, conditions);
end $$;
