-- Writes apply_N, the function by which the applier changes the rows of table N.

-- The image of the row `alias`, as a trigger would see it. That has a null for each virtual column, which a query
-- computes.
create or replace function pgchorus.image_call(relation oid, alias text) returns text language plpgsql stable as $$
begin
    return (
        select pgchorus.image_of(case when bool_or(attgenerated = 'v')
            then 'row(' || string_agg(case attgenerated when 'v' then 'null' else pgchorus.field(alias, attname) end, ', '
                order by attnum) || ')'
            else alias || '.*' end)
        from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped);
end $$;

-- A query for the rows of a table that equal the old images in `source`, as `target`; and the condition to join it on.
-- With a primary key that is an index lookup. Without one, the nth copy of an image takes the nth equal row.
create or replace function pgchorus.row_match(relation oid, source text, out query text, out condition text)
language plpgsql stable as $$
declare
    name constant text := pgchorus.qualified_name(relation);
    primary_key pg_index;
begin
    select * into primary_key from pg_index where indrelid = relation and indisprimary;
    if not found then
        query := format($q$
            select held.place, wanted.new_image::%1$s as new_row
            from (select *, row_number() over (partition by old_image collate "C") as nth from %2$s) wanted
            join (select place, image, row_number() over (partition by image collate "C") as nth
                  from (select ctid, %3$s from only %1$s held) held (place, image)
                  where image in (select old_image from %2$s)) held
            on held.image = wanted.old_image and held.nth = wanted.nth$q$,
            name, source, pgchorus.image_call(relation, 'held'));
        condition := 'target.ctid = change.place';
        return;
    end if;

    query := format('select old_image, old_image::%1$s as old_row, new_image::%1$s as new_row from %2$s', name, source);
    select string_agg(format('target.%1$s::%2$s operator(%3$s.%4$s) (change.old_row).%1$s::%2$s',
               c.value, format_type(pgchorus.base_type(c.type), -1), o.oprnamespace::regnamespace, o.oprname),
               ' and ' order by c.place)
    into condition
    from pgchorus.index_columns(primary_key, null, with_terms => false) c join pg_operator o on o.oid = c.operator_oid;
    -- A reg* value whose object is gone prints as an OID, which differs between nodes.
    if not exists (select from pgchorus.naming_columns(relation)) then
        condition := format('%s and %s = change.old_image', condition, pgchorus.image_call(relation, 'target'));
    end if;
    -- Until a deferrable key is checked, it too can have equal rows.
    if not primary_key.indimmediate then
        query := format($q$
            select (select ctid from only %s target where %s offset change.nth - 1 limit 1) as place, new_row
            from (select *, row_number() over (partition by old_image collate "C") as nth from (%s) _) change$q$,
            name, condition, query);
        condition := 'target.ctid = change.place';
    end if;
end $$;

-- Computing one of these again may give another value than the origin stored: a user's function may have been replaced,
-- and even a built-in one can depend on a text search configuration.
create or replace function pgchorus.stored_generated(relation oid) returns name[] language plpgsql stable as $$
begin
    return array(select attname from pg_attribute where attrelid = relation and attgenerated = 's' order by attnum);
end $$;

-- Inserts the images in $4, with their own values for the columns in `generated`.
create or replace function pgchorus.insert_statement(relation oid, generated name[]) returns text
language plpgsql stable as $$
begin
    return (
        select format(E'insert into %1$s as target %2$s overriding system value\n        select %3$s from '
                '(select image::%1$s as new_row from pg_catalog.unnest($4) image offset 0) change',
            pgchorus.qualified_name(relation), '(' || string_agg(quote_ident(attname), ', ' order by attnum) || ')',
            string_agg(format('(change.new_row).%I', attname), ', ' order by attnum))
        from pg_attribute
        where attrelid = relation and attnum > 0 and not attisdropped and (attgenerated = '' or attname = any (generated)));
end $$;

create or replace function pgchorus.has_primary_key(relation oid) returns bool language plpgsql stable as $$
begin
    return exists (select from pg_index where indrelid = relation and indisprimary);
end $$;

-- Without a primary key, the best way to find rows depends on how many are wanted, so each call has them planned anew.
create or replace function pgchorus.planned_for(relation oid, statement text, target text default null) returns text
language sql stable
return case when pgchorus.has_primary_key(relation) then concat(statement, ' into ' || target)
    else format('execute %L%s using $1, $2, $3', statement, ' into ' || target) end;

-- Takes the images to delete, to update from, to update to, and to insert. Returns whether every old row was there,
-- and every stored generated column came out as in its image. The forced mode makes those plain columns.
create or replace function pgchorus.apply_source(relation oid) returns text language plpgsql stable as $$
declare
    deleted record := pgchorus.row_match(relation,
        'rows from (pg_catalog.unnest($1), pg_catalog.unnest(null::text[])) _ (old_image, new_image)');
    updated record := pgchorus.row_match(relation,
        'rows from (pg_catalog.unnest($2), pg_catalog.unnest($3)) _ (old_image, new_image)');
    generated constant name[] := pgchorus.stored_generated(relation);
    inserting text := pgchorus.insert_statement(relation, '{}');
    updating text;
    assignments text;
    same_identity text;
begin
    select string_agg(format('%1$I = (change.new_row).%1$I', attname), ', ' order by attnum)
               filter (where attidentity <> 'a'),
           -- UPDATE cannot set these, so a change to one is left for the applier's forced mode.
           string_agg(format(' and target.%1$I = (change.new_row).%1$I', attname), '' order by attnum)
               filter (where attidentity = 'a')
    into assignments, same_identity
    from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped and attgenerated = '';

    updating := format(E'update only %s target set %s\n        from (%s offset 0) change where %s%s',
        pgchorus.qualified_name(relation), assignments, updated.query, updated.condition, same_identity);
    if generated = '{}' then
        updating := pgchorus.planned_for(relation, updating) || E';\n        get diagnostics updated = row_count';
    else
        updating := pgchorus.planned_for(relation, format($body$with stored (is_same) as (%s returning %s)
        select pg_catalog.count(*) from stored where is_same$body$, updating, (
            select string_agg(format('pg_catalog.record_image_eq(row(target.%1$I), row((change.new_row).%1$I))', name), ' and ')
            from unnest(generated) name)), 'updated');
        inserting := format($body$if (select attgenerated = '' from pg_catalog.pg_attribute where attrelid = %s and attname = %L) then
            %s;
            return true;
        end if;
        with stored as (%s returning %s)
        select pg_catalog.count(*) into strays from (table stored except all select pg_catalog.unnest($4)) _;
        return strays = 0$body$, relation, generated[1], pgchorus.insert_statement(relation, generated), inserting,
            pgchorus.image_call(relation, 'target'));
    end if;

    return format($body$
#variable_conflict use_column
declare
    deleted bigint := 0;
    updated bigint := 0;
    strays bigint;
begin
    if pg_catalog.cardinality($1) > 0 then
        %s;
        get diagnostics deleted = row_count;
    end if;
    if pg_catalog.cardinality($2) > 0 then
        %s;
    end if;
    if deleted <> pg_catalog.cardinality($1) or updated <> pg_catalog.cardinality($2) then
        return false;
    end if;
    if pg_catalog.cardinality($4) > 0 then
        %s;
    end if;
    return true;
end
$body$,
        pgchorus.planned_for(relation, format('delete from only %s target using (%s offset 0) change where %s',
            pgchorus.qualified_name(relation), deleted.query, deleted.condition)),
        case when assignments is null then 'null' else updating end, inserting);
end $$;
