-- Lets a replica do without users' code, where that fails or never returns there. src/replica/containment.rs says when.

-- Of some tables, those that have users' code; and the size of those that applying a commit may have to read whole.
create or replace function pgchorus.exposure(names text[], has_commands bool, out tables text[], out scanned_bytes bigint)
language plpgsql stable as $$
begin
    select coalesce(array_agg(name) filter (where untrusted), '{}'),
           coalesce(sum(greatest(relpages, pg_stat_get_live_tuples(oid) / 100)) filter (
               where has_commands or not exists (select from pg_index where indrelid = relid and indisprimary)), 0)
               * current_setting('block_size')::int
    into tables, scanned_bytes
    from pgchorus.relation join pg_class on oid = relid where name = any (names);
end $$;

-- The functions that a table's expressions call. The planner may swap an operator for its negator or commutator.
create or replace function pgchorus.routines_of(relation oid) returns oid[] language plpgsql stable as $$
declare
    trees constant text := pgchorus.expression_trees(relation);
begin
    return pgchorus.functions_in(trees) || array(
        select swapped.oprcode::oid from regexp_matches(trees, E':opno (\\d+)', 'g') m
        join pg_operator o on o.oid = m[1]::oid join pg_operator swapped on swapped.oid in (o.oprnegate, o.oprcom));
end $$;

-- Whether a table has an index of that name which runs no code of users.
create or replace function pgchorus.is_plain_index(table_name text, index_name text) returns bool language sql stable
return exists (
    select from pgchorus.relation r join pg_index on indrelid = relid join pg_class c on c.oid = indexrelid
    where r.name = table_name and relname = index_name and not pgchorus.runs_user_code(concat(indexprs, indpred)));

-- The indexes that are out of use on this node. REINDEX CONCURRENTLY leaves its old ones in the same state.
create or replace view pgchorus.suspended_index as
select indexrelid, pgchorus.qualified_name(indexrelid) as name, pgchorus.qualified_name(indrelid) as table_name, indrelid
from pg_index join pg_class c on c.oid = indexrelid where not indislive and relname !~ '_ccold[0-9]*$';

create or replace function pgchorus.take_out_of_use(name text, indexes oid[]) returns void language plpgsql as $$
declare
    relation constant pgchorus.relation := pgchorus.relation_named(name);
begin
    -- A reader that has the table open would go on using them.
    perform pgchorus.switch_relkind(relation.relid, true) where relation.materialized;
    execute format('lock table only %s', name);
    perform pgchorus.switch_relkind(relation.relid, false) where relation.materialized;
    perform pgchorus.set_index_state(unnest(indexes), is_kept_up => false, is_valid => false);
end $$;

-- Takes out of use those indexes of a table that run users' code, unless their files are among those `spared`.
create or replace function pgchorus.suspend_indexes(name text, spared oid[] default '{}') returns void
language plpgsql as $$
begin
    perform pgchorus.take_out_of_use(name, array_agg(indexrelid)) from pg_index
    where indrelid = (pgchorus.relation_named(name)).relid and indislive
        and pg_relation_filenode(indexrelid) <> all (spared) and pgchorus.runs_user_code(concat(indexprs, indpred))
    having count(*) > 0;
end $$;

-- Whether a row fits into a page or an index can depend on how its values were compressed when they were first stored,
-- or as with BRIN on the order of the rows. Given an error of one of some tables, this returns whether it has found
-- something more to try: each method of compression in turn, which pgchorus.suspend_checks imposes, and then doing
-- without an index that enforces nothing.
create or replace function pgchorus.make_room(tables text[], code text, problem text) returns bool
language plpgsql as $$
declare
    methods constant text[] := (select enumvals from pg_settings where name = 'default_toast_compression');
    next constant text := methods[coalesce(array_position(methods, current_setting('pgchorus.compression', true)), 0) + 1];
begin
    if code <> '54000' then
        return false;
    end if;
    perform set_config('pgchorus.compression', coalesce(next, ''), false);
    perform pgchorus.take_out_of_use(name, array[indexrelid])
    from pgchorus.relation join pg_index on indrelid = relid join pg_class c on c.oid = indexrelid
    where next is null and name = any (tables) and indislive and not (indisunique or indisexclusion)
        and strpos(problem, '"' || relname || '"') > 0;
    return true;
end $$;

-- Like pgchorus.suspend_checks, but the rows then run no code of users at all.
create or replace function pgchorus.suspend_table_code(name text) returns text language plpgsql as $$
declare
    relation constant oid := (pgchorus.relation_named(name)).relid;
begin
    perform pgchorus.suspend_indexes(name);
    return pgchorus.suspend_checks(name) || pgchorus.stub_routines(pgchorus.routines_of(relation));
end $$;

-- Prepares for a step that is not rows, and returns the SQL to run after it.
create or replace function pgchorus.suspend_all_code() returns text language plpgsql as $$
begin
    return pgchorus.stub_routines(array(select oid from pg_proc where oid >= 16384))
        || format('select pgchorus.suspend_indexes_built(%L);', array(
            select pg_relation_filenode(indexrelid) from pg_index join pgchorus.relation on relid = indrelid where untrusted));
end $$;

-- An index whose file is new has been built with stubs, and so is right only if it is empty.
create or replace function pgchorus.suspend_indexes_built(old_files oid[]) returns void language plpgsql as $$
begin
    perform pgchorus.suspend_indexes(name, old_files) from (
        select distinct relid, name from pgchorus.relation join pg_index on indrelid = relid
        where untrusted and pg_relation_filenode(indexrelid) <> all (old_files) offset 0) _
    where pg_relation_size(relid) > 0;
end $$;

-- Replays DDL while functions are stubs. It runs on empty tables, so that nothing is checked or computed with those.
create or replace function pgchorus.replay_ddl_without_code(
    role text, names text[], settings text[], statement text, kept text[], replaced text[]
) returns void language plpgsql as $$
declare
    old_files constant oid[] := array(select pg_relation_filenode(relid) from pgchorus.relation);
begin
    perform pgchorus.clear_table(unnest(replaced));
    perform pgchorus.set_aside(unnest(kept));
    perform pgchorus.replay_ddl(role, names, settings, statement, replaced);
    if exists (select from pgchorus.relation where name <> all (replaced)
               and case when pg_relation_filenode(relid) <> all (old_files) then pg_relation_size(relid) > 0 end)
    then
        raise feature_not_supported using message = 'DDL computes rows with code that does not work on this node';
    end if;
    perform pgchorus.suspend_indexes(subject) from (
        select distinct subject from pgchorus.capture where xid = pg_current_xact_id() and kind = 'r') _
    where subject = any (kept);
    perform pgchorus.put_back(unnest(kept));
end $$;

-- For a table's keys_N. While an index that enforces a constraint is suspended, this node could not tell a duplicate.
create or replace function pgchorus.suspension_check(relation oid) returns text language plpgsql stable as $$
begin
    if not exists (select from pg_index where indrelid = relation and (indisunique or indisexclusion)
                   and pgchorus.runs_user_code(concat(indexprs, indpred)))
    then
        return '';
    end if;
    return format($body$
    if operation <> 'DELETE' and exists (
        select from pg_catalog.pg_index i join pg_catalog.pg_class c on c.oid = i.indexrelid
        where i.indrelid = %s::pg_catalog.oid and (i.indisunique or i.indisexclusion) and not i.indislive
            and c.relname !~ '_ccold[0-9]*$')
    then
        raise object_not_in_prerequisite_state using message = 'a unique index of this table is out of use on this node',
            hint = 'Mend the code of the invalid index and REINDEX it here, or write on another node.';
    end if;
$body$, relation);
end $$;
