-- The way out of the cluster.

-- One statement for each relation, after which it owes nothing to pgchorus. Sequences get their increments back, and
-- PostgreSQL's own functions their code. The last ones turn off the event triggers, which would defend the schema.
create or replace function pgchorus.release_relations(keeps_strides bool) returns setof text language sql
begin atomic
    select format('alter sequence %s increment by %s; select setval(%s, %s, %L)', seqrelid::regclass,
        seqincrement / stride, seqrelid, greatest(least(upcoming, seqmax), seqmin), upcoming not between seqmin and seqmax)
    from pg_sequence s join pg_class c on c.oid = seqrelid, pgchorus.node, pgchorus.next_value(s) upcoming
    where pgchorus.is_replicated(c) and seqincrement % stride = 0 and not keeps_strides
    union all
    select concat(
        (select string_agg(format('drop trigger %I on %s;', tgname, name), '') from pg_trigger
         where tgrelid = relid and tgname ~ '^!pgchorus '),
        format('select pgchorus.drop_generated_function(r) from pgchorus.generated_functions(%s) r', relid))
    from pgchorus.relation
    union all
    select format('drop trigger %I on %s', tgname, tgrelid::regclass)
    from pg_trigger join pg_partitioned_table on partrelid = tgrelid where tgname ~ '^!pgchorus '
    union all
    select format('select pgchorus.redefine_builtin(%s, ''internal'', %L)', oid, symbol)
    from (select oid, symbol from pgchorus.advisory_function union all select oid, symbol from pgchorus.large_object_function) _
    union all
    select format('select pgchorus.execute_internal(%L)', undo) from pgchorus.extension_stand_in where is_in_place
    union all
    select format('alter event trigger %I disable', evtname) from pg_event_trigger where evtname ~ '^[!~]pgchorus ';
end;
