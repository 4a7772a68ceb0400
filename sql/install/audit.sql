-- What safety rests on. Each row is a fault. $1 says that the privileges are still as the install has set them, and that
-- those of users have not been put back.
with recursive routine as materialized (
    select p.oid, p.oid::regprocedure::text as name, proname, prosecdef, proargnames, prosrc, prosqlbody, proconfig,
        coalesce(proacl, acldefault('f', proowner)) as acl,
        -- A generated function that runs its table's code has the schemas of that code in between.
        exists (select from unnest(proconfig) setting where setting = 'search_path=pg_catalog, pg_temp'
            or proname ~ '_[0-9]+$' and setting like 'search_path=pg_catalog, %, pg_temp') as pins_path
    from pg_proc p where pronamespace = 'pgchorus'::regnamespace
), unpinned as materialized (
    select * from routine where not pins_path
), exposed (entry, oid, name, source) as materialized (
    -- A SET clause is costly, so a few security definer functions do without. They, and whatever they call that has none
    -- either, run with a superuser's rights under the caller's path.
    select name, oid, name, case when prosqlbody is null then prosrc end from unpinned where prosecdef
    union
    select entry, callee.oid, callee.name, case when prosqlbody is null then prosrc end
    from exposed caller join unpinned callee on strpos(source, 'pgchorus.' || proname || '(') > 0 or callee.oid = any (array(
        select refobjid from pg_depend where (classid, objid, refclassid) = ('pg_proc'::regclass, caller.oid, classid)))
)
-- A body in standard SQL was bound when it was defined. Any other must have nothing left to look up, once its comments,
-- strings and qualified names are gone: no operator, cast, call, table, type, or keyword that stands for an operator.
select format('%s runs %s, which depends on the caller''s search_path', entry, name)
from exposed,
    regexp_replace(lower(source), E'--[^\\n]*|''[^'']*''', '''', 'g') without_strings,
    regexp_replace(without_strings,
        E'raise \\w+ using message = '';|\\mreturn '';|operator\\(pg_catalog\\.[^)]+\\)|(pg_catalog|pgchorus)\\.\\w+|:=',
        '.', 'g') bare
where bare ~ concat_ws('|',
    E'[-+*/<>=~!@#%^&|?"]|::|\\w *''',
    E'\\m(?!(and|coalesce|elsif|exists|if|not|or|return|values)\\M)\\w+\\s*\\(',
    E'\\m(from|into|join|table|update)\\s+\\w',
    E'\\m(between|case|cast|collate|declare|distinct|execute|i?like|in|natural|nullif|similar|using)\\M')

union all
select format('%s would show the secret in a printed plan', name) from routine
where proargnames[1] = 'secret' and 'debug_print_plan=off' <> all (coalesce(proconfig, '{}'))

union all
select format('%s is open to PUBLIC', name) from (
    select name, proname, acl from routine
    union all select oid::regclass::text, relname, relacl from pg_class where relnamespace = 'pgchorus'::regnamespace
) _ (name, bare_name, acl), aclexplode(acl)
where grantee = 0 and ($1 or bare_name ~ '_[0-9]+$') and (privilege_type not in ('EXECUTE', 'SELECT')
    or bare_name <> all (array[
    'abort_transaction', 'aborted_rows', 'acts_for', 'advisory', 'advisory_void', 'align_used_sequences', 'await_fate',
    'caller', 'capture_watermark', 'catalog_changes', 'check_reads_back', 'check_serializable', 'clustering_statements',
    'counter_obstacle', 'counters', 'create_large_object', 'declare_counter', 'dependencies', 'describe_definitions',
    'describe_session', 'describe_tables', 'describe_targets', 'dismiss', 'extract_all', 'extract_fast', 'extract_plain',
    'extract_write_set', 'fast_path_suffices', 'fate', 'finish_indexes', 'forget_reads', 'has_timeouts', 'has_untriggered',
    'is_extracted', 'is_repairing', 'is_watched', 'large_object_changes', 'lift_timeouts', 'listening_channels', 'lo_creat',
    'lo_create', 'lo_from_bytea', 'lo_import', 'lo_open', 'lo_put', 'lo_truncate', 'lo_truncate64', 'lo_unlink',
    'local_lo_open', 'local_lo_unlink', 'lowrite', 'may_have_run_silent_ddl', 'mode', 'next_chunk', 'opened_by',
    'prepare_concurrently', 'qualified_name', 'record_clustering', 'record_if_unlinked', 'record_untriggered_ddl',
    'record_untriggered_ddl_as', 'record_version', 'routines_use_sequences', 'session_info', 'shared_changes',
    'table_families', 'tables_named', 'tentative', 'tentative_transactions', 'validate_bounds', 'write_large_object',
    'delete_own_job', 'unschedule']))

union all
-- It leaves out the members of a built-in extension, the parts of other objects, and internal triggers.
select format('pg_dump would show %s', pg_describe_object(classid, objid, 0)) from (
    select classid, objid from pg_depend
    where refclassid = 'pg_namespace'::regclass and refobjid = 'pgchorus'::regnamespace
        and classid in ('pg_class'::regclass, 'pg_proc'::regclass, 'pg_type'::regclass)
    union all select tableoid, oid from pg_namespace where nspname = 'pgchorus'
    union all select tableoid, oid from pg_event_trigger where evtname ~ '^[!~]pgchorus '
    union all select tableoid, oid from pg_trigger
        where tgname ~ '^!pgchorus ' and not tgisinternal and tgfoid in (select oid from routine)
) ours (classid, objid)
where not exists (
    select from pg_depend d where (d.classid, d.objid) = (ours.classid, ours.objid) and deptype in ('e', 'i'))

union all
select format('pg_dump would show the privileges on %s', pg_describe_object(classid, objid, 0))
from pgchorus.own_object left join pg_init_privs on (classoid, objoid, objsubid) = (classid, objid, 0)
where $1 and acl is distinct from initprivs
