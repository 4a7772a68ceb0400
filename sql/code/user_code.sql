-- Finds the code of users that a table can run, in checks, domains, indexes, statistics and generated columns. The
-- origin gives it a dry run, as replicas will run it.

-- The expression trees that PostgreSQL evaluates when a row is stored in a table, or in part when it plans a query.
create or replace function pgchorus.expression_trees(relation oid) returns text language plpgsql stable as $$
declare
    types constant oid[] := array(select oid from pgchorus.column_types(relation));
begin
    return (select string_agg(tree, ' ') from (
        select conbin::text from pg_constraint where conrelid = relation
        union all select conbin::text from pg_constraint where contypid = any (types)
        union all select nullif(concat(indexprs, indpred), '') from pg_index where indrelid = relation
        union all select stxexprs::text from pg_statistic_ext where stxrelid = relation
        union all select adbin::text from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
            where adrelid = relation and attgenerated <> ''
        union all select partexprs::text from pg_partitioned_table
            where partrelid in (select relid from pg_partition_ancestors(relation))
        union all select ':funcid ' || rngsubdiff::oid::text from pg_range where rngsubdiff <> 0 and rngtypid = any (types)
    ) _ (tree));
end $$;

create or replace function pgchorus.functions_in(trees text) returns oid[] language plpgsql immutable as $$
begin
    return array(select m[1]::oid from regexp_matches(trees, E':(?:op)?funcid (\\d+)', 'g') m);
end $$;

-- Whether those trees can run anything but immutable built-in code. If so, they run as the table's owner.
create or replace function pgchorus.runs_user_code(trees text) returns bool language plpgsql stable as $$
begin
    if trees is null then
        return false;
    end if;
    return trees ~ '[{](COERCETODOMAIN|COERCEVIAIO|JSON[A-Z]*) ' or exists (
        -- The planner may swap an operator for its negator or commutator.
        select from regexp_matches(trees, E':opno (\\d+)', 'g') m join pg_operator o on o.oid = m[1]::oid
        where pgchorus.is_ordinary(pg_get_userbyid(oprowner))
    ) or exists (
        select from pg_proc p join pg_language l on l.oid = p.prolang
        where p.oid = any (pgchorus.functions_in(trees))
            and not (p.provolatile = 'i' and (p.oid < 16384 or l.lanname in ('c', 'internal'))));
end $$;

-- Whether a table's keys would have to name a type, function or field of a user's. A transaction that cannot see the
-- table yet can make such a name mean something else, so a superuser must never look it up.
create or replace function pgchorus.keys_name_objects(relation oid) returns bool language plpgsql stable as $$
begin
    return exists (
        select from pg_index, concat(indexprs, indpred) trees
        where indrelid = relation and (indisunique or indisexclusion) and (trees ~ '[{]FIELDSELECT ' or exists (
            select from regexp_matches(trees, E':(?!vartype)(?:\\w*type|\\w*typeid|funcid|opno) (\\d+)', 'g') m
            where m[1]::oid >= 16384)))
    or exists (
        select from (
            select (select atttypid from pg_attribute where attrelid = conrelid and attnum = k.child),
                   (select atttypid from pg_attribute where attrelid = confrelid and attnum = k.parent)
            from pg_constraint, unnest(conkey, confkey) k (child, parent) where conrelid = relation and contype = 'f' offset 0
        ) _ (own_type, parent_type)
        where own_type <> parent_type and pgchorus.base_type(parent_type) >= 16384);
end $$;

-- Functions often call each other by bare names, which the client's search_path would have resolved.
create or replace function pgchorus.user_code_path(relation pg_class, trees text) returns text
language plpgsql stable as $$
begin
    return concat_ws(', ', 'pg_catalog', relation.relnamespace::regnamespace,
        (select string_agg(distinct pronamespace::regnamespace::text, ', ') from pg_proc
         where oid = any (pgchorus.functions_in(trees)) and oid >= 16384),
        'public', 'pg_temp');
end $$;

-- A condition that never holds, but has users' code compute the index entries of the row `new`. Null if there is no
-- such code.
create or replace function pgchorus.index_dry_run(relation oid) returns text language plpgsql stable as $$
begin
    return (select string_agg(condition, ' or ' order by condition) from (
        select pgchorus.over_new_row(relation,
            format('pg_catalog.num_nulls(%s) < 0', coalesce(pg_get_expr(indexprs, relation), '0')), pg_get_expr(indpred, relation))
        from pg_index where indrelid = relation and pgchorus.runs_user_code(concat(indexprs, indpred))) _ (condition));
end $$;

-- The stored columns that users' code generates.
create or replace function pgchorus.user_generated(relation oid) returns name[] language plpgsql stable as $$
begin
    return array(select attname from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
        where adrelid = relation and case when attgenerated = 's' then pgchorus.runs_user_code(adbin) end order by attnum);
end $$;

-- The applier must compute index entries, and generated columns unless it is forced. These statements compute them
-- as it will, so that a function which depends on the session fails on the origin, where that does no harm. They
-- name what the applier finds by OID, and so are passed over if the owner may not use its schema, as during a restore.
create or replace function pgchorus.dry_run_statements(relation oid) returns text language plpgsql stable as $$
declare
    conditions constant text := (select string_agg(condition, ' or ' order by condition) from (
        select pgchorus.index_dry_run(relation)
        union all
        select pgchorus.over_new_row(relation, format('not pg_catalog.record_image_eq(row(%I), row((%s)::%s))',
            attname, pg_get_expr(adbin, relation), format_type(atttypid, atttypmod)), null)
        from pg_attrdef join pg_attribute on attrelid = adrelid and attnum = adnum
        where adrelid = relation and attname = any (pgchorus.user_generated(relation))
    ) _ (condition));
begin
    if conditions is null then
        return '';
    end if;
    return pgchorus.suspension_check(relation) || format($body$
    begin
        if operation <> 'DELETE' and (%s) then
            raise 'A generated column comes out differently.';
        end if;
    exception when others then
        if sqlstate <> '42501' or (select pg_catalog.bool_and(pg_catalog.has_schema_privilege(oid, 'usage'))
                                   from pg_catalog.pg_namespace where oid = any (%L))
        then
            raise feature_not_supported using
                message = 'a row whose index entries or generated columns depend on the session cannot be replicated',
                detail = sqlerrm,
                hint = 'Make the function truly immutable, with SET clauses, and let the table''s owner call it.';
        end if;
    end;
$body$, conditions, array(select oid from pg_namespace where strpos(conditions, quote_ident(nspname) || '.') > 0));
end $$;

-- Tries the rows that a relation already holds, and the planning of a query on it, as a replica or a full copy
-- would meet them. Those may use every schema, whereas a dump that is being restored grants that only at its end.
create or replace function pgchorus.dry_run(relation oid) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    has_passed bool := false;
begin
    if not (select relkind in ('r', 'm') and relispopulated from pg_class where oid = relation)
        or not (pgchorus.runs_user_code(pgchorus.expression_trees(relation)) or pgchorus.reads_back_as_owner(relation))
    then
        return;
    end if;
    begin
        perform set_config(setting, value, true) from pgchorus.pinned_setting;
        perform pgchorus.run_as_owner(relation, 'select from %s new where ' || replace(
            concat_ws(' or ', pgchorus.index_dry_run(relation), pgchorus.read_back_call(relation), 'false'), '%', '%%'), 0);
        has_passed := true;
        raise sqlstate 'CH003';
    exception when insufficient_privilege then
        null;
    when transaction_rollback or lock_not_available then
        raise;
    when others or assert_failure then
        if not has_passed then
            raise feature_not_supported using
                message = format('code in the indexes or statistics of %s that depends on the session cannot be replicated',
                    pgchorus.qualified_name(relation)),
                detail = sqlerrm, hint = 'Make the function truly immutable, with SET clauses.';
        end if;
    end;
end $$;
