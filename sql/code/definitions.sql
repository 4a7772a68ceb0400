-- What the catalogs say of each object, in words that are the same on every node that has the same object. So they
-- hold no OID, no column number and no statistic, and nothing else that a full copy may change.

-- PostgreSQL prints an interval that is to be cut to some fields as it was written, and cuts it as it parses that.
create or replace function pgchorus.with_intervals_cut(definition text) returns text language plpgsql immutable as $$
declare
    constant_text text;
    value text;
begin
    for constant_text in select distinct part[1] from regexp_matches(definition,
        '''[-+]?[0-9][-+0-9a-z:. ]*''::interval(?=[ (])(?: (?:year|month|day|hour|minute|second|to))*(?:[(][0-9][)])?', 'g') part
    loop
        begin
            execute format('select quote_literal(%s)', constant_text) into value;
            definition := replace(definition, constant_text, regexp_replace(constant_text, '''.*''', value));
        exception when data_exception or syntax_error then
            null; -- It only looked like one.
        end;
    end loop;
    return definition;
end $$;

-- A node that was copied has had its expressions printed and parsed again, which can move casts and parentheses, give a
-- null types, and put a negative number in quotes. Strings stay as they are.
create or replace function pgchorus.normalized(definition text) returns text language sql immutable
return regexp_replace(
    case when strpos(definition, '''::interval') > 0 then pgchorus.with_intervals_cut(definition) else definition end,
    E'''(-[0-9.]+)''|(''[^'']*''|"[^"]*")|(NULL)(?:[)]*::(?:"[^"]*"|[\\w.])+(?:[a-z ]|\\([0-9,-]+\\)|\\[\\])*)*'
    '|::[a-z ]+(?:\\[\\])?|[()\\s]', E'\\1\\2\\3', 'g');

-- The same for a query, whose inner columns may also gain names, as may those that a function in FROM has gained.
create or replace function pgchorus.normalized_query(definition text) returns text language sql immutable
return pgchorus.normalized(regexp_replace(definition,
    E' AS (?:"[^"]*")+| AS \\w+|((?:[)]|ORDINALITY) (?:[a-z_][a-z_0-9]*|"[^"]*"))[(][^()]*[)]', E'\\1', 'g'));

-- For a list whose order means nothing, and which a dump may sort.
create or replace function pgchorus.as_set(list text[]) returns text[] language plpgsql immutable as $$
begin
    return array(select distinct item collate "C" from unnest(list) item order by 1);
end $$;

create or replace function pgchorus.sorted(acl aclitem[]) returns text language plpgsql stable as $$
begin
    return (select string_agg(item::text, ',' order by item::text collate "C") from unnest(acl) item);
end $$;

create or replace function pgchorus.privileges(acl aclitem[], kind "char", owner oid) returns text language sql stable
return owner::regrole::text || ' ' || coalesce(pgchorus.sorted(coalesce(acl, acldefault(kind, owner))), '');

create or replace function pgchorus.identity_of(catalog regclass, object oid) returns text language sql stable
return (pg_identify_object(catalog, object, 0)).identity;

-- A table keeps the mark of an identity by index when that index is dropped, and then has none.
create or replace function pgchorus.replica_identity(relation pg_class) returns "char" language plpgsql stable as $$
begin
    return case when relation.relreplident <> 'i' then relation.relreplident
        when exists (select from pg_index where indrelid = relation.oid and indisreplident) then 'i' else 'n' end;
end $$;

-- A row of any catalog that holds no expression, with each OID replaced by the name of what it refers to.
create or replace function pgchorus.portable_row(catalog regclass, fields jsonb) returns text
language plpgsql stable as $$
begin
    return (
        select jsonb_object_agg(key, case
            when pktable is not null and value #>> '{}' ~ '^[1-9][0-9]*$'
                then to_jsonb(pgchorus.identity_of(pktable, (value #>> '{}')::oid))
            when key ~ '(acl|options)$' and value <> 'null'
                then (select jsonb_agg(item order by item collate "C") from jsonb_array_elements_text(value) item)
            else value end)
        from jsonb_each(fields - '{oid, collversion, collencoding}'::text[])
        left join pg_get_catalog_foreign_keys() on fktable = catalog and fkcols = array[key] and pkcols = '{oid}');
end $$;

-- One row for each row of a database's own catalogs, with the transaction that wrote it and the object that it is
-- about. Left out are dependencies, which follow from the rest, and what PostgreSQL makes and names by itself.
--
-- These are the catalogs that a command on a table writes. The rest are kept apart, since merely starting a query over
-- them all takes longer than most DDL. Such a command locks the `relation` of each row that it writes, or its table
-- or its index. It writes no row whose relation is null. Relation 0 is always looked at. Triggers count as that, since our
-- own writes to their catalog hide a client's from pgchorus.check_catalog_writes.
create or replace view pgchorus.usual_catalog_row (relation, catalog, writer, classid, objid, objsubid, definition) as
select oid, 'pg_class'::regclass, xmin, tableoid, oid, 0, row(relkind, relpersistence, relrowsecurity, relforcerowsecurity,
    relispopulated, pgchorus.replica_identity(pg_class), reloftype::regtype, pg_get_expr(relpartbound, oid),
    (select amname from pg_am where oid = relam), (select spcname from pg_tablespace where oid = reltablespace),
    pgchorus.as_set(reloptions),
    pgchorus.privileges(relacl, case relkind when 'S' then 's' else 'r' end::"char", relowner))::text
from pg_class
union all
select attrelid, 'pg_attribute'::regclass, xmin, 'pg_class'::regclass, attrelid, attnum, row(
    (select count(*) from pg_attribute where attrelid = a.attrelid and attnum between 1 and a.attnum
        and not attisdropped),
    format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull, attidentity, attgenerated,
    -- Recent minor versions stamp each column with an option of their own, which differs from server to server.
    array(select option from unnest(attoptions) option where option !~ '^pg_' order by option collate "C"),
    pgchorus.as_set(attfdwoptions), nullif(attstattarget, -1), pgchorus.sorted(attacl))::text
from pg_attribute a
where attnum > 0 and not attisdropped and (select relkind not in ('i', 'I') from pg_class where oid = attrelid)
union all
select adrelid, 'pg_attrdef'::regclass, xmin, tableoid, oid, 0, nullif(pgchorus.normalized(pg_get_expr(adbin, adrelid)), 'NULL')
from pg_attrdef
union all
select conrelid, 'pg_constraint'::regclass, xmin, tableoid, oid, 0, pgchorus.normalized(pg_get_constraintdef(oid))
-- A plain comparison would be taken for selective, and have the planner choose the index on it.
from pg_constraint where nullif(conparentid, 0) is null
union all
select indexrelid, 'pg_index'::regclass, xmin, 'pg_class'::regclass, indexrelid, 0,
    row(pgchorus.normalized(pg_get_indexdef(indexrelid)), indisreplident)::text
from pg_index
union all
select seqrelid, 'pg_sequence'::regclass, xmin, 'pg_class'::regclass, seqrelid, 0,
    row(seqtypid::regtype, seqstart, seqincrement, seqmin, seqmax, seqcache, seqcycle)::text
from pg_sequence
union all
select 0::oid, 'pg_trigger'::regclass, xmin, tableoid, oid, 0, row(tgenabled, pgchorus.normalized(pg_get_triggerdef(oid)))::text
from pg_trigger where not tgisinternal
union all
select null::oid, 'pg_type'::regclass, xmin, tableoid, oid, 0, row(typtype, typcategory, typinput, typoutput, typnotnull,
    format_type(nullif(typbasetype, 0), typtypmod), typcollation::regcollation,
    coalesce(pgchorus.normalized(pg_get_expr(typdefaultbin, 0)), typdefault),
    pgchorus.privileges(typacl, 'T', typowner))::text
from pg_type t
where typtype <> 'm' and (typelem = 0 or (select typarray <> t.oid from pg_type where oid = t.typelem))
    and (typrelid = 0 or (select relkind = 'c' from pg_class where oid = typrelid))
union all
select null::oid, 'pg_proc'::regclass, xmin, tableoid, oid, 0, row(prokind, (select lanname from pg_language where oid = prolang),
    pgchorus.normalized(pg_get_function_arguments(oid)), pg_get_function_result(oid), provolatile, proparallel, proisstrict,
    prosecdef, proleakproof, procost, prorows, prosupport, probin, prosrc,
    -- A dump quotes and spaces the items of a list afresh.
    array(select translate(setting, '" ', '') from unnest(proconfig) setting),
    pgchorus.normalized_query(pg_get_function_sqlbody(oid)), pgchorus.privileges(proacl, 'f', proowner))::text
from pg_proc where pronamespace <> 'pgchorus'::regnamespace;

create or replace view pgchorus.other_catalog_row (catalog, writer, classid, objid, objsubid, definition) as
select 'pg_namespace'::regclass, xmin, tableoid, oid, 0, pgchorus.privileges(nspacl, 'n', nspowner) from pg_namespace
union all
select 'pg_inherits'::regclass, xmin, 'pg_class'::regclass, inhrelid, 0,
    array(select inhparent::regclass from pg_inherits where inhrelid = i.inhrelid order by inhseqno)::text
from pg_inherits i
union all
select 'pg_partitioned_table'::regclass, xmin, 'pg_class'::regclass, partrelid, 0, pgchorus.normalized(pg_get_partkeydef(partrelid))
from pg_partitioned_table
union all
select 'pg_rewrite'::regclass, xmin, tableoid, oid, 0, row(ev_enabled, pgchorus.normalized_query(pg_get_ruledef(oid)))::text
from pg_rewrite
union all
select 'pg_policy'::regclass, xmin, tableoid, oid, 0, row(polcmd, polpermissive, pgchorus.as_set(polroles::regrole[]::text[]),
    pgchorus.normalized_query(pg_get_expr(polqual, polrelid)), pgchorus.normalized_query(pg_get_expr(polwithcheck, polrelid)))::text
from pg_policy
union all
select 'pg_statistic_ext'::regclass, xmin, tableoid, oid, 0,
    row(stxowner::regrole, pgchorus.normalized(pg_get_statisticsobjdef(oid)))::text
from pg_statistic_ext
union all
select 'pg_enum'::regclass, xmin, 'pg_type'::regclass, enumtypid, 0, (
    select array_agg(enumlabel order by enumsortorder)::text from pg_enum where enumtypid = e.enumtypid)
from pg_enum e
union all
select 'pg_description'::regclass, xmin, classoid, objoid, objsubid, description from pg_description
union all
select 'pg_seclabel'::regclass, xmin, classoid, objoid, objsubid, row(provider, label)::text from pg_seclabel
union all
select 'pg_extension'::regclass, xmin, tableoid, oid, 0, row(extversion, extnamespace::regnamespace, extowner::regrole)::text
from pg_extension
union all
select 'pg_publication_rel'::regclass, xmin, tableoid, oid, 0, row(pgchorus.normalized(pg_get_expr(prqual, prrelid)),
    array(select attname from pg_attribute where attrelid = prrelid and attnum = any (prattrs) order by attnum))::text
from pg_publication_rel
union all
select 'pg_ts_config_map'::regclass, xmin, 'pg_ts_config'::regclass, mapcfg, 0, (
    select array_agg(row(maptokentype, mapdict::regdictionary) order by maptokentype, mapseqno)::text
    from pg_ts_config_map where mapcfg = m.mapcfg)
from pg_ts_config_map m
union all
-- Its options may hold a password.
select 'pg_user_mapping'::regclass, xmin, tableoid, oid, 0, sha256(convert_to(pgchorus.as_set(umoptions)::text, 'UTF8'))::text
from pg_user_mapping
union all
select catalog, writer, classid, objid, 0, pgchorus.portable_row(catalog, fields) from (
    select 'pg_aggregate'::regclass, xmin, 'pg_proc'::regclass::oid, aggfnoid::oid, to_jsonb(r) from pg_aggregate r
    union all select 'pg_foreign_table', xmin, 'pg_class'::regclass, ftrelid, to_jsonb(r) from pg_foreign_table r
    union all select 'pg_range', xmin, 'pg_type'::regclass, rngtypid, to_jsonb(r) from pg_range r
    union all select 'pg_am', xmin, tableoid, oid, to_jsonb(r) from pg_am r
    union all select 'pg_amop', xmin, tableoid, oid, to_jsonb(r) from pg_amop r
    union all select 'pg_amproc', xmin, tableoid, oid, to_jsonb(r) from pg_amproc r
    union all select 'pg_cast', xmin, tableoid, oid, to_jsonb(r) from pg_cast r
    union all select 'pg_collation', xmin, tableoid, oid, to_jsonb(r) from pg_collation r
    union all select 'pg_conversion', xmin, tableoid, oid, to_jsonb(r) from pg_conversion r
    union all select 'pg_default_acl', xmin, tableoid, oid, to_jsonb(r) from pg_default_acl r
    union all select 'pg_event_trigger', xmin, tableoid, oid, to_jsonb(r) from pg_event_trigger r
    union all select 'pg_foreign_data_wrapper', xmin, tableoid, oid, to_jsonb(r) from pg_foreign_data_wrapper r
    union all select 'pg_foreign_server', xmin, tableoid, oid, to_jsonb(r) from pg_foreign_server r
    union all select 'pg_language', xmin, tableoid, oid, to_jsonb(r) from pg_language r
    union all select 'pg_opclass', xmin, tableoid, oid, to_jsonb(r) from pg_opclass r
    union all select 'pg_operator', xmin, tableoid, oid, to_jsonb(r) from pg_operator r
    union all select 'pg_opfamily', xmin, tableoid, oid, to_jsonb(r) from pg_opfamily r
    union all select 'pg_publication', xmin, tableoid, oid, to_jsonb(r) from pg_publication r
    union all select 'pg_publication_namespace', xmin, tableoid, oid, to_jsonb(r) from pg_publication_namespace r
    union all select 'pg_transform', xmin, tableoid, oid, to_jsonb(r) from pg_transform r
    union all select 'pg_ts_config', xmin, tableoid, oid, to_jsonb(r) from pg_ts_config r
    union all select 'pg_ts_dict', xmin, tableoid, oid, to_jsonb(r) from pg_ts_dict r
    union all select 'pg_ts_parser', xmin, tableoid, oid, to_jsonb(r) from pg_ts_parser r
    union all select 'pg_ts_template', xmin, tableoid, oid, to_jsonb(r) from pg_ts_template r
) _ (catalog, writer, classid, objid, fields);

create or replace view pgchorus.catalog_row as
select catalog, writer, classid, objid, objsubid, definition from pgchorus.usual_catalog_row
union all table pgchorus.other_catalog_row;

-- Every catalog that may have rows in the second view. That never changes, so plans may hold it as a constant.
create or replace function pgchorus.other_catalogs() returns oid[] language plpgsql immutable as $$
begin
    return array(select oid from pg_class where oid < 12000 and relkind = 'r' and not relisshared and oid <> all (
        '{pg_class, pg_attribute, pg_attrdef, pg_constraint, pg_index, pg_sequence, pg_trigger, pg_type, pg_proc,
          pg_depend, pg_statistic}'::regclass[]));
end $$;

-- It passes for stable, so that a query asks once for each catalog, and not for each row.
create or replace function pgchorus.has_written(variadic catalogs oid[]) returns bool language plpgsql stable as $$
declare
    catalog oid;
begin
    foreach catalog in array catalogs loop
        if pg_stat_get_xact_tuples_inserted(catalog) + pg_stat_get_xact_tuples_updated(catalog) > 0 then
            return true;
        end if;
    end loop;
    return false;
end $$;

-- Names a row of pgchorus.catalog_row, as in "pg_attribute: table column public.t.c". Null for what need not be the
-- same on every node: temporary objects, ours, the leftovers of a failed REINDEX CONCURRENTLY, and the members of an
-- extension, for which its version stands.
create or replace function pgchorus.row_label(catalog regclass, classid oid, objid oid, objsubid int) returns text
language plpgsql stable as $$
declare
    object constant record := pg_identify_object(classid, objid, objsubid);
begin
    if object.identity ~ E'(^|[ (,])(pg_temp\\w*|pg_toast\\w*|pgchorus)([.]|$)'
        or object.type = 'index' and object.name ~ '_cc(new|old)[0-9]*$'
        or exists (select from pg_depend d
                   where d.classid = row_label.classid and d.objid = row_label.objid and deptype = 'e')
    then
        return null;
    end if;
    return catalog::text || ': ' || object.type || ' ' || object.identity;
end $$;

-- Whether a visible row was written by this transaction or one of its subtransactions.
create or replace function pgchorus.is_own_write(writer xid) returns bool language plpgsql stable as $$
declare
    own constant xid8 := pg_current_xact_id();
    distance constant bigint := age(own::xid)::bigint - age(writer);
begin
    return distance = 0
        or distance > 0 and pg_xact_status((own::text::bigint + distance)::text::xid8) is not distinct from 'in progress';
exception when invalid_parameter_value then
    -- A frozen row keeps its old number, which can lie in the future once the numbers have wrapped around.
    return false;
end $$;

create or replace function pgchorus.is_own_row(catalog oid, writer xid) returns bool language sql stable
return pgchorus.has_written(catalog) and case when age(writer) <= 0 then pgchorus.is_own_write(writer) end;

-- Whether all of the transaction's DDL was commands on tables, indexes and sequences, with none inside them. What it has
-- written can then be found from its locks, however large the schema. Each command leaves a record that says so.
create or replace function pgchorus.is_confined_to_locks() returns bool language plpgsql stable as $$
begin
    -- Reading the records once more could fail a serializable transaction.
    if pgchorus.is_serializable() then
        return false;
    end if;
    return (select bool_and(subject = 'locked') is true from pgchorus.capture
            where xid = pg_current_xact_id_if_assigned() and kind = 'a');
end $$;

create or replace function pgchorus.record_reach(is_confined bool) returns void language sql
return pgchorus.add_record('a', case when is_confined then 'locked' else 'anywhere' end);

-- For when something else than a recorded command may have written to the catalogs.
create or replace function pgchorus.widen_reach() returns void language plpgsql as $$
begin
    perform pgchorus.record_reach(is_confined => false)
    where current_setting('transaction_read_only') = 'off' and pgchorus.is_confined_to_locks();
end $$;

create type pgchorus.definition as (catalog regclass, classid oid, objid oid, objsubid int, definition text);

-- The definitions that this transaction has written, by their labels.
create or replace function pgchorus.written_definitions() returns jsonb language plpgsql stable as $$
declare
    written pgchorus.definition[];
    locked oid[];
begin
    if pgchorus.is_confined_to_locks() then
        locked := array(select distinct relation from pgchorus.locked_relation);
        locked := 0::oid || locked || array(
            select unnest(array[indrelid, indexrelid]) from pg_index where indrelid = any (locked) or indexrelid = any (locked));
        written := array(select (catalog, classid, objid, objsubid, definition)::pgchorus.definition
            from pgchorus.usual_catalog_row where relation = any (locked) and pgchorus.is_own_row(catalog, writer));
    else
        written := array(select (catalog, classid, objid, objsubid, definition)::pgchorus.definition
            from pgchorus.usual_catalog_row where pgchorus.is_own_row(catalog, writer));
    end if;
    if pgchorus.has_written(variadic pgchorus.other_catalogs()) then
        written := written || array(select (catalog, classid, objid, objsubid, definition)::pgchorus.definition
            from pgchorus.other_catalog_row where pgchorus.is_own_row(catalog, writer));
    end if;
    return (select coalesce(jsonb_object_agg(label, definition), '{}')
            from unnest(written), pgchorus.row_label(catalog, classid, objid, objsubid) label
            where label is not null and definition is not null);
exception when cardinality_violation then
    return pgchorus.fail_on_stale_snapshot();
end $$;

-- Given labels, the definitions of those that exist, for which it reads their catalogs whole. Given none, those that
-- this transaction has written.
create or replace function pgchorus.definitions(labels text[]) returns jsonb language plpgsql stable as $$
declare
    catalogs constant regclass[] := array(select distinct split_part(unnest(labels), ':', 1));
begin
    if labels = '{}' then
        return pgchorus.written_definitions();
    end if;
    return (
        select coalesce(jsonb_object_agg(pgchorus.row_label(catalog, classid, objid, objsubid), definition), '{}')
        from (select * from pgchorus.catalog_row where catalog = any (catalogs)
                  and pgchorus.row_label(catalog, classid, objid, objsubid) = any (labels) offset 0) _
        where definition is not null);
end $$;
call pgchorus.pin_settings('pgchorus.definitions');
