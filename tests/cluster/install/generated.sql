-- What pgchorus generates for the table `book`. N stands for its OID, and S for its sequence's.
-- A test runs the first part of this file, and compares the second.

create schema library;
create table library.author (id int primary key);
create table library.book (
    id bigint generated always as identity primary key,
    author int references library.author,
    isbn text unique,
    printed date
);

-- Generated:

CREATE OR REPLACE FUNCTION pgchorus.apply_N(text[], text[], text[], text[])
 RETURNS boolean
 LANGUAGE plpgsql
 SECURITY DEFINER
 SET search_path TO 'pg_catalog', 'pg_temp'
 SET "DateStyle" TO 'ISO, YMD'
 SET enable_seqscan TO 'off'
 SET enable_hashjoin TO 'off'
 SET enable_mergejoin TO 'off'
 SET backtrace_functions TO 'pgchorus_apply'
AS $function$
#variable_conflict use_column
declare
    deleted bigint := 0;
    updated bigint := 0;
    strays bigint;
begin
    if pg_catalog.cardinality($1) > 0 then
        delete from only library.book target using (select old_image, old_image::library.book as old_row, new_image::library.book as new_row from rows from (pg_catalog.unnest($1), pg_catalog.unnest(null::text[])) _ (old_image, new_image) offset 0) change where target.id::bigint operator(pg_catalog.=) (change.old_row).id::bigint and pg_catalog.textin(pg_catalog.record_out(target.*)) = change.old_image;
        get diagnostics deleted = row_count;
    end if;
    if pg_catalog.cardinality($2) > 0 then
        update only library.book target set author = (change.new_row).author, isbn = (change.new_row).isbn, printed = (change.new_row).printed
        from (select old_image, old_image::library.book as old_row, new_image::library.book as new_row from rows from (pg_catalog.unnest($2), pg_catalog.unnest($3)) _ (old_image, new_image) offset 0) change where target.id::bigint operator(pg_catalog.=) (change.old_row).id::bigint and pg_catalog.textin(pg_catalog.record_out(target.*)) = change.old_image and target.id = (change.new_row).id;
        get diagnostics updated = row_count;
    end if;
    if deleted <> pg_catalog.cardinality($1) or updated <> pg_catalog.cardinality($2) then
        return false;
    end if;
    if pg_catalog.cardinality($4) > 0 then
        insert into library.book as target (id, author, isbn, printed) overriding system value
        select (change.new_row).id, (change.new_row).author, (change.new_row).isbn, (change.new_row).printed from (select image::library.book as new_row from pg_catalog.unnest($4) image offset 0) change;
    end if;
    return true;
end
$function$

CREATE OR REPLACE FUNCTION pgchorus.capture_N()
 RETURNS trigger
 LANGUAGE plpgsql
 SECURITY DEFINER
 SET search_path TO 'pg_catalog', 'pg_temp'
 SET "DateStyle" TO 'ISO, YMD'
 SET debug_print_plan TO 'off'
 SET jit TO 'off'
AS $function$
#variable_conflict use_column
declare
    operation alias for tg_op;
    keys bytea;
    old_rows refcursor;
    old_image text;
    new_image text;
    old_images text[];
    new_images text[];
    run_keys bytea[];
    run_bytes bigint;
begin
    if current_setting('session_replication_role') = 'replica' then
        if tg_nargs > 0 and (current_setting('backtrace_functions') = 'pgchorus_apply' or pgchorus.is_repairing()) then
            return null;
        end if;
    end if;
    if tg_name = '!pgchorus updates' then
        insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, keys, sequences)
        select 'r', pg_catalog.hash_record_extended(row((old."id")), 0), pg_catalog.hash_record_extended(row((new."id")), 0), 'library.book', pg_catalog.textin(pg_catalog.record_out(old.*)), pg_catalog.textin(pg_catalog.record_out(new.*)), coalesce(case when not pg_catalog.record_image_eq(row(old."author"), row(new."author")) then case when pg_catalog.num_nulls(new."author") = 0 then decode('72daf20212a4d5f491', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."author")), 0)) end end, '') || coalesce(case when not pg_catalog.record_image_eq(row(old."isbn"), row(new."isbn")) then case when pg_catalog.num_nulls(new."isbn") = 0 then decode('758c65ee2d947d92d9', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."isbn") collate pg_catalog."default"), 0)) end end, ''), 'S' from deleted old, inserted new
        where not exists (select from inserted offset 1);
        if found then
            return null;
        elsif exists (select from inserted) then
            run_bytes := 0;
            open old_rows no scroll for select * from deleted;
            for new in select * from inserted new loop
                fetch old_rows into old;
                old_image := pg_catalog.textin(pg_catalog.record_out(old));
                new_image := pg_catalog.textin(pg_catalog.record_out(new));
                keys := decode('6b0000000000000000', 'hex') || int8send(pg_catalog.hash_record_extended(row((old."id")), 0)) || decode('6b0000000000000000', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."id")), 0)) || coalesce(case when not pg_catalog.record_image_eq(row(old."author"), row(new."author")) then case when pg_catalog.num_nulls(new."author") = 0 then decode('72daf20212a4d5f491', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."author")), 0)) end end, '') || coalesce(case when not pg_catalog.record_image_eq(row(old."isbn"), row(new."isbn")) then case when pg_catalog.num_nulls(new."isbn") = 0 then decode('758c65ee2d947d92d9', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."isbn") collate pg_catalog."default"), 0)) end end, '');
                old_images := array_append(old_images, old_image);
                new_images := array_append(new_images, new_image);
                run_bytes := run_bytes + octet_length(old_image) + octet_length(new_image);
                run_keys := array_append(run_keys, keys);
                if run_bytes > 250000 then
                    perform pgchorus.add_run_record('library.book', old_images, new_images, run_keys, 'S');
                    select 0, null, null, null into run_bytes, old_images, new_images, run_keys;
                end if;
            end loop;
            perform pgchorus.add_run_record('library.book', old_images, new_images, run_keys, 'S') where run_bytes > 0;
            close old_rows;
        end if;
        return null;
    elsif tg_name = '!pgchorus inserts' then
        insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, keys, sequences)
        select 'r', null, pg_catalog.hash_record_extended(row((new."id")), 0), 'library.book', null, pg_catalog.textin(pg_catalog.record_out(new.*)), coalesce(case when pg_catalog.num_nulls(new."author") = 0 then decode('72daf20212a4d5f491', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."author")), 0)) end, '') || coalesce(case when pg_catalog.num_nulls(new."isbn") = 0 then decode('758c65ee2d947d92d9', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."isbn") collate pg_catalog."default"), 0)) end, ''), 'S' from inserted new
        where not exists (select from inserted offset 1);
        if found then
            return null;
        elsif exists (select from inserted) then
            run_bytes := 0;
            for new_image, keys in select pg_catalog.textin(pg_catalog.record_out(new.*)), decode('6b0000000000000000', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."id")), 0)) || coalesce(case when pg_catalog.num_nulls(new."author") = 0 then decode('72daf20212a4d5f491', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."author")), 0)) end, '') || coalesce(case when pg_catalog.num_nulls(new."isbn") = 0 then decode('758c65ee2d947d92d9', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."isbn") collate pg_catalog."default"), 0)) end, '') from inserted new loop
                new_images := array_append(new_images, new_image);
                run_bytes := run_bytes + octet_length(new_image);
                run_keys := array_append(run_keys, keys);
                if run_bytes > 250000 then
                    perform pgchorus.add_run_record('library.book', old_images, new_images, run_keys, 'S');
                    select 0, null, null, null into run_bytes, old_images, new_images, run_keys;
                end if;
            end loop;
            perform pgchorus.add_run_record('library.book', old_images, new_images, run_keys, 'S') where run_bytes > 0;
        end if;
        return null;
    elsif tg_name = '!pgchorus deletes' then
        insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, keys, sequences)
        select 'r', pg_catalog.hash_record_extended(row((old."id")), 0), null, 'library.book', pg_catalog.textin(pg_catalog.record_out(old.*)), null, null, 'S' from deleted old
        where not exists (select from deleted offset 1);
        if found then
            return null;
        elsif exists (select from deleted) then
            run_bytes := 0;
            for old_image, keys in select pg_catalog.textin(pg_catalog.record_out(old.*)), decode('6b0000000000000000', 'hex') || int8send(pg_catalog.hash_record_extended(row((old."id")), 0)) from deleted old loop
                old_images := array_append(old_images, old_image);
                run_bytes := run_bytes + octet_length(old_image);
                run_keys := array_append(run_keys, keys);
                if run_bytes > 250000 then
                    perform pgchorus.add_run_record('library.book', old_images, new_images, run_keys, 'S');
                    select 0, null, null, null into run_bytes, old_images, new_images, run_keys;
                end if;
            end loop;
            perform pgchorus.add_run_record('library.book', old_images, new_images, run_keys, 'S') where run_bytes > 0;
        end if;
        return null;
    end if;
    if operation = 'INSERT' or operation = 'UPDATE' and not pg_catalog.record_image_eq(row(old."author"), row(new."author")) then
        keys := coalesce(keys, '') || coalesce(case when pg_catalog.num_nulls(new."author") = 0 then decode('72daf20212a4d5f491', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."author")), 0)) end, '');
    end if;
    if operation = 'INSERT' or operation = 'UPDATE' and not pg_catalog.record_image_eq(row(old."isbn"), row(new."isbn")) then
        keys := coalesce(keys, '') || coalesce(case when pg_catalog.num_nulls(new."isbn") = 0 then decode('758c65ee2d947d92d9', 'hex') || int8send(pg_catalog.hash_record_extended(row((new."isbn") collate pg_catalog."default"), 0)) end, '');
    end if;
    insert into pgchorus.capture (kind, old_key, new_key, subject, old, new, keys, sequences)
    values ('r', pg_catalog.hash_record_extended(row((old."id")), 0), pg_catalog.hash_record_extended(row((new."id")), 0), 'library.book', pg_catalog.textin(pg_catalog.record_out(old)), pg_catalog.textin(pg_catalog.record_out(new)), keys, 'S');
    return null;
end
$function$
