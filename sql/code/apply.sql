-- What the applier calls, as a superuser, with session_replication_role set to replica.

create or replace function pgchorus.relation_named(wanted text) returns pgchorus.relation language plpgsql stable as $$
declare
    relation constant pgchorus.relation := (select r from pgchorus.relation r where name = wanted);
begin
    if relation.relid is null then
        raise data_corrupted using message = format('table %s is missing', wanted);
    end if;
    return relation;
end $$;

-- For each table, `counts` has how many rows to delete, update and insert, and `images` has the rows themselves:
-- those deleted, the updated ones before and after, and those inserted. `versions` are recorded first, so that
-- applying them twice fails before it does anything.
create or replace function pgchorus.apply(versions bigint[], tables text[], counts int[], images text[],
    sequences text[], high_water_marks text[]) returns void language plpgsql as $$
declare
    relation pgchorus.relation;
    deleted int;
    updated int;
    inserted int;
    done int := 0;
    gone text[];
    before text[];
    after text[];
    added text[];
    call text;
    undo text;
begin
    insert into pgchorus.version select unnest(versions);
    for place in 1 .. cardinality(tables) loop
        relation := pgchorus.relation_named(tables[place]);
        deleted := counts[3 * place - 2];
        updated := counts[3 * place - 1];
        inserted := counts[3 * place];
        if relation.materialized then
            perform pgchorus.switch_relkind(relation.relid, true);
        end if;
        call := format('select pgchorus.apply_%s($1, $2, $3, $4) or pgchorus.mismatch(%L)', relation.relid, relation.name);
        gone := images[done + 1 : done + deleted];
        before := images[done + deleted + 1 : done + deleted + updated];
        after := images[done + deleted + updated + 1 : done + deleted + 2 * updated];
        added := images[done + deleted + 2 * updated + 1 : done + deleted + 2 * updated + inserted];
        undo := pgchorus.suspend_actions(relation.relid);
        if relation.untrusted then
            -- A check that writes must not do so again. The error leads to the forced mode, which runs no checks.
            set local backtrace_functions = pgchorus_apply;
            -- Its code may read tables that have policies. A policy that binds the owner itself must be an error.
            perform set_config('row_security', (not relforcerowsecurity)::text, true) from pg_class where oid = relation.relid;
            perform pgchorus.run_sandboxed(call, least(deleted, 1) + least(updated, 1) + least(inserted, 1),
                gone, before, after, added);
        else
            execute call using gone, before, after, added;
        end if;
        execute undo;
        if relation.materialized then
            perform pgchorus.switch_relkind(relation.relid, false);
        end if;
        done := done + deleted + 2 * updated + inserted;
    end loop;
    for place in 1 .. cardinality(sequences) loop
        perform pgchorus.follow_sequence(to_regclass(sequences[place]), high_water_marks[place]::numeric);
    end loop;
end $$;

-- It may follow users' code, and so its search path.
create or replace function pgchorus.mismatch(name text) returns bool
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    raise data_corrupted using message = format('a row of %s is missing or differs', name), table = name;
end $$;

-- A statement that does what apply does for these tables, but can be prepared. It takes the versions, sequences and
-- high-water marks, and then four lists of images for each table. Null if any table needs more care than that.
create or replace function pgchorus.apply_statement(tables text[]) returns text language plpgsql stable as $$
begin
    return (
        select 'select pgchorus.apply($1, ''{}'', null, null, $2, $3)' || string_agg(
            format(', pgchorus.apply_%s($%s, $%s, $%s, $%s) or pgchorus.mismatch(%L)',
                relid, 4 * place, 4 * place + 1, 4 * place + 2, 4 * place + 3, name), '' order by place)
        from unnest(tables) with ordinality _ (wanted, place), pgchorus.relation_named(wanted)
        having not bool_or(materialized or untrusted or relid in (select relation from pgchorus.replica_action)));
end $$;

-- The COPY that inserts a table's images, if that comes to the same as its own function does. Pins the settings for it.
create or replace function pgchorus.prepare_copy(name text) returns text language plpgsql as $$
declare
    target constant pgchorus.relation := pgchorus.relation_named(name);
begin
    perform set_config(setting, value, true) from pgchorus.pinned_setting;
    set local backtrace_functions = pgchorus_apply;
    return (select format('copy %s from stdin (format csv)', name) from pg_attribute
            where attrelid = target.relid and attnum > 0 and not attisdropped
            having bool_and(attgenerated = '') and not target.materialized and not target.untrusted
                and not exists (select from pgchorus.replica_action where relation = target.relid));
end $$;

create or replace function pgchorus.clear_table(name text) returns void
language plpgsql set backtrace_functions = pgchorus_apply as $$
declare
    relation constant pgchorus.relation := pgchorus.relation_named(name);
    undo text;
begin
    if relation.materialized then
        perform pgchorus.switch_relkind(relation.relid, true);
    end if;
    undo := pgchorus.allow_deletes(relation.relid);
    perform pgchorus.delete_rows(relation.relid, 'true');
    execute undo;
    if relation.materialized then
        perform pgchorus.switch_relkind(relation.relid, false);
    end if;
end $$;

-- The first of some old images that a table does not hold, for the report of a divergence.
create or replace function pgchorus.first_missing(name text, images text[]) returns text language plpgsql as $$
declare
    missing text;
begin
    execute format('select unnest($1) except all select %s from %s held limit 1',
        pgchorus.image_call(name::regclass, 'held'), pgchorus.rows_of(name::regclass))
    into missing using images;
    return missing;
end $$;
call pgchorus.pin_settings('pgchorus.first_missing');
