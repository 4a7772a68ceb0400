-- Keeps users' publications from showing our tables, and from binding the applier.

-- Takes our tables out of every publication of all tables. One that users have built something on stays as it is.
create or replace function pgchorus.unpublish_tables() returns void language plpgsql as $$
declare
    tables constant oid[] := array(
        select oid from pg_class c
        where oid >= 16384 and relnamespace = 'pgchorus'::regnamespace and relkind = 'r' and relpersistence = 'p'
            and not exists (
                select from pg_depend where (refclassid, refobjid) = (c.tableoid, c.oid) and deptype <> 'i'
                    and (classid = 'pg_publication_rel'::regclass or pg_describe_object(classid, objid, 0) !~ ' pgchorus[.]'))
        order by oid);
    bound constant text[] := array(
        select distinct case classid when 'pg_proc'::regclass then pg_get_functiondef(objid) else (
            select concat('create or replace view ', ev_class::regclass,
                ' with (' || array_to_string(reloptions, ', ') || ')', ' as ', pg_get_viewdef(ev_class))
            from pg_rewrite w join pg_class v on v.oid = ev_class where w.oid = objid) end
        from pg_depend
        where refclassid = 'pg_class'::regclass and refobjid = any (tables)
            and classid in ('pg_proc'::regclass, 'pg_rewrite'::regclass));
    relation oid;
begin
    foreach relation in array tables loop
        perform pgchorus.renumber_table(relation, (
            select free from generate_series(16383, 12000, -1) free
            where not exists (select from pg_class where oid = free offset 0) limit 1));
    end loop;
    perform pgchorus.execute_internal(unnest(bound));
end $$;

-- Deletes the rows of a table for which a condition holds, uncaptured. The sandbox resets that setting after each call.
create or replace function pgchorus.delete_rows(relation oid, condition text) returns void
language plpgsql set backtrace_functions = pgchorus_apply as $$
declare
    undo constant text := pgchorus.suspend_actions(relation);
begin
    if (select untrusted from pgchorus.relation r where relid = relation) then
        perform pgchorus.execute_internal('drop view ' || pgchorus.run_as_owner(relation, 'delete from %s where ' || condition, 1));
    else
        execute format('delete from only %s where %s', pgchorus.qualified_name(relation), condition);
    end if;
    execute undo;
end $$;

-- PostgreSQL refuses a delete that a publication could not describe: for want of a replica identity, or because that
-- does not suit its row filter or its columns.
create or replace function pgchorus.publications_forbid_deletes(relation oid) returns bool language plpgsql as $$
begin
    perform pgchorus.delete_rows(relation, 'false') from pg_class
    where oid = relation and relkind = 'r' and exists (select from pg_publication where pubdelete);
    return false;
exception when object_not_in_prerequisite_state or invalid_column_reference then
    return true;
when others then
    -- The table's own code has failed, which is for a real delete to report.
    return false;
end $$;

-- A replica deletes rows that the origin has only updated or rewritten. This makes way for that, and returns the SQL
-- that undoes it. Subscribers get those deletes if the whole row can identify them.
create or replace function pgchorus.allow_deletes(relation oid) returns text language plpgsql as $$
declare
    undo text := '';
begin
    if pgchorus.publications_forbid_deletes(relation) then
        undo := pgchorus.identify_by_whole_row(relation);
        if pgchorus.publications_forbid_deletes(relation) then
            undo := pgchorus.unpublish_deletes(relation) || undo;
        end if;
    end if;
    return undo;
end $$;
