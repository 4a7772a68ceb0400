-- Repairs one table, in one transaction of a session of its own.
--
-- A tally counts each image: up for every time that the table should hold it, and down for every time that it does.
-- What does not cancel out is the difference.

create or replace function pgchorus.begin_tally() returns void language plpgsql as $$
begin
    perform set_config(setting, value, false) from pgchorus.pinned_setting;
    perform pgchorus.execute_internal('create temp table tally (image text collate "C", copies bigint);
        create temp table difference (like tally)');
end $$;

-- A query for the images of a table's rows.
create or replace function pgchorus.images_of(name text) returns text language plpgsql stable as $$
declare
    relation constant oid := (pgchorus.relation_named(name)).relid;
begin
    return format('select %s from %s held', pgchorus.image_call(relation, 'held'), pgchorus.rows_of(relation));
end $$;

-- The tally has all that the table should hold.
create or replace function pgchorus.compare_table(name text) returns void language plpgsql as $$
begin
    execute format('insert into pg_temp.difference
        select image, sum(copies) from (table pg_temp.tally union all select image, -1 from (%s) _ (image)) _
        group by image having sum(copies) <> 0', pgchorus.images_of(name));
end $$;

-- The tally has one commit, with its old rows counted up and its new ones down. The table should hold the former, and
-- no others with the primary key of either.
create or replace function pgchorus.compare_with_commit(name text) returns void language plpgsql as $$
declare
    key constant text := (
        select 'format(''%s'', row(' || string_agg(value, ', ' order by place) || '))'
        from pg_index i, pgchorus.index_columns(i, 'source', with_terms => false)
        where indrelid = (pgchorus.relation_named(name)).relid and indisprimary);
    -- Reading an image runs the checks of its domains.
    undo constant text := pgchorus.suspend_checks(name);
    key_of constant text := coalesce(
        '(select ' || key || format(' from unnest(array[image::%s]) source)', name), 'image') || ' collate "C"';
begin
    execute format('insert into pg_temp.difference
        select image, sum(copies) from (
            select image, sum(copies) as copies from pg_temp.tally group by image having sum(copies) > 0
            union all select image, -1 from (%1$s) _ (image) where %2$s in (select %2$s from pg_temp.tally)) _
        group by image having sum(copies) > 0 or sum(copies) < 0 and %3$L', pgchorus.images_of(name), key_of, key is not null);
    execute undo;
end $$;

-- Deletes the rows of the difference that the table should not hold, and then inserts those that it lacks.
create or replace function pgchorus.apply_difference(name text) returns void language plpgsql as $$
declare
    undo constant text := pgchorus.suspend_checks(name);
    is_stray bool;
    images text[];
begin
    for is_stray, images in
        select copies < 0, array_agg(image) from (
            select copies, image, sum(octet_length(image) + 4) over (order by copies rows unbounded preceding)::bigint / 1000000
            from pg_temp.difference, generate_series(1, abs(copies))) _ (copies, image, chunk)
        group by copies < 0, chunk order by copies < 0 desc, chunk
    loop
        perform pgchorus.apply('{}', array[name],
            case when is_stray then array[cardinality(images), 0, 0] else array[0, 0, cardinality(images)] end, images, '{}', '{}');
    end loop;
    execute undo;
end $$;
