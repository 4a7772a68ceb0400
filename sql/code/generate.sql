-- Writes the functions of one table: capture_N, which its triggers call, apply_N, which the applier calls, and keys_N
-- if its owner must compute its keys. Generated code has cached plans, and pins only the settings that the table's
-- types heed.

create or replace function pgchorus.column_types(relation oid) returns setof pg_type
language plpgsql stable rows 5 as $$
begin
    return query select * from pgchorus.types_within(array(
        select atttypid from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped));
end $$;

create or replace function pgchorus.setting_clauses(relation oid, pins_all bool) returns text
language plpgsql stable as $$
declare
    held constant pg_type[] := array(select pgchorus.column_types(relation));
begin
    return coalesce((select string_agg(format(' set %s = %L', setting, value), '') from pgchorus.pinned_setting
        where pins_all or exists (select from unnest(held) t
            where t.oid = any (types) or t.oid >= 16384 and t.typtype = 'b' and pgchorus.is_leaf(t))), '');
end $$;

-- The columns whose values hold the names of objects.
create or replace function pgchorus.naming_columns(relation oid) returns setof pg_attribute
language plpgsql stable rows 1 as $$
begin
    if exists (select from pg_attribute, lateral (select t from pg_type t where t.oid = atttypid offset 0) _
               where attrelid = relation and attnum > 0 and (pgchorus.names_an_object(t) or not pgchorus.is_leaf(t)))
    then
        return query select * from pg_attribute where attrelid = relation and attnum > 0
            and exists (select from pgchorus.types_within(array[atttypid]) t where pgchorus.names_an_object(t));
    end if;
end $$;

-- The DDL that creates or replaces a relation's functions. `trees` are its expression trees.
create or replace function pgchorus.function_definitions(relation pg_class, trees text, untrusted bool, delegated bool)
returns text language plpgsql stable as $$
declare
    define constant text := 'create or replace function pgchorus.%s returns %s language plpgsql security definer '
        'set search_path = %s %s as %L;';
    pins constant text := pgchorus.setting_clauses(relation.oid, trees is not null);
    own_path constant text := 'pg_catalog, pg_temp';
    -- Another path would change how the names of objects are printed.
    path constant text := case when untrusted and not exists (select from pgchorus.naming_columns(relation.oid))
        then pgchorus.user_code_path(relation, trees) else own_path end;
    -- A plan made while the table was small must not go on scanning it once it has grown.
    planner constant text := case when pgchorus.has_primary_key(relation.oid)
        then ' set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off' end;
    -- Only a superuser's function can set this for itself.
    uncaptured constant text := case when not untrusted then ' set backtrace_functions = pgchorus_apply' end;
    -- A client may have plans sent to it, and one made for a particular row would show columns that it may not read.
    discreet constant text := pins || ' set debug_print_plan = off';
    keys pgchorus.certification_key[];
    statements text;
    definitions text;
begin
    definitions := format(define, format('apply_%s(text[], text[], text[], text[])', relation.oid), 'bool',
        path, concat(pins, planner, uncaptured), pgchorus.apply_source(relation.oid));
    if relation.relkind = 'm' then
        return definitions;
    end if;

    keys := pgchorus.keys_of(relation.oid);
    statements := concat(
        E'    if operation <> ''DELETE'' and (' || pgchorus.read_back_call(relation.oid)
            || E') then\n        null;\n    end if;\n',
        E'    if operation <> ''INSERT'' and (' || pgchorus.old_read_back_call(relation.oid)
            || E') then\n        null;\n    end if;\n',
        (select string_agg(pgchorus.key_statement(key), '') from unnest(keys) key));
    if delegated then
        definitions := definitions || format(define,
            format('keys_%s(operation text, old record, new record)', relation.oid), 'bytea', path, discreet,
            format(E'#variable_conflict use_column\ndeclare\n    keys bytea := '''';\nbegin\n%s%s    return keys;\nend',
                pgchorus.dry_run_statements(relation.oid), statements));
        -- Only a rollback undoes a plain SET, by which the owner's code could choose what the rest of the trigger
        -- calls.
        statements := format($body$
    begin
        set local transaction_read_only = on;
        keys := pgchorus.keys_%s(operation, old, new);
        raise sqlstate 'CH002';
    exception when sqlstate 'CH002' then
        if keys is null then
            raise;
        end if;
    end;
$body$, relation.oid);
    end if;
    -- Its plans keep the estimates of their first call. After a large statement, JIT would compile them for each small one.
    return definitions || format(define, format('capture_%s()', relation.oid), 'trigger', own_path,
        discreet || ' set jit = off',
        pgchorus.capture_source(relation, delegated, keys, statements));
end $$;
