-- What in one database would stop `init`, or behave differently afterwards. It runs where the schema is installed for
-- a moment, so that it refuses just what adoption would.
create function pg_temp.refusal(relation oid) returns text language plpgsql as $$
declare
    hint text;
begin
    perform pgchorus.check_portable(relation), pgchorus.check_acts_once(relation), pgchorus.dry_run(relation);
    return null;
exception when feature_not_supported then
    get stacked diagnostics hint = pg_exception_hint;
    return sqlerrm || '. ' || hint;
end $$;

create temp view finding (is_fatal, subject, text) as
with relation as materialized (select c.*, c.oid::regclass::text as name from pg_class c where pgchorus.is_replicated(c)),
routine as (
    select 'routine ' || oid::regprocedure as name, prokind, concat(prosrc, pg_get_function_sqlbody(oid)) as source
    from pg_proc p
    where oid >= 16384 and pronamespace not in ('pgchorus'::regnamespace, pg_my_temp_schema()) and probin is null)
select true, 'table ' || name, refusal from relation, pg_temp.refusal(oid) refusal
where case when relkind <> 'S' then refusal is not null end
union all select true, 'subscription ' || quote_ident(subname), 'its writes would bypass the proxy. Drop it.'
from pg_subscription where subenabled and subdbid = (select oid from pg_database where datname = current_database())
union all select true, 'prepared transaction ' || quote_literal(gid), 'it holds locks. Commit it or roll it back.'
from pg_prepared_xacts where database = current_database()

union all select false, 'table ' || name, 'it has no primary key, so replicas scan it for each update or delete.'
from relation r where relkind = 'r' and not exists (select from pg_index where indrelid = r.oid and indisprimary)
union all select false, 'table ' || name, 'it is unlogged, and will be rewritten as a logged one.'
from relation where relkind = 'r' and relpersistence = 'u'
union all select false, 'table ' || name, 'it is in a tablespace, which every server will need.'
from relation where reltablespace <> 0
union all select false, 'constraint ' || quote_ident(conname),
    'writes on different nodes will conflict if they agree in its = columns, whether or not they overlap.'
from pg_constraint where contype = 'x'
union all select false, 'sequence ' || name, format('it will advance in steps of 11, which leaves it %s values.', left_over)
from relation join pg_sequence on seqrelid = oid,
    div(abs((case when seqincrement > 0 then seqmax else seqmin end)::numeric
        - coalesce(pg_sequence_last_value(seqrelid), seqstart)), 11 * abs(seqincrement::numeric)) left_over
where not seqcycle and left_over < 1e9
union all select false, 'sequence ' || name, 'it cycles, so its values can repeat across nodes.'
from relation join pg_sequence on seqrelid = oid where seqcycle
union all select false, 'extension ' || quote_ident(extname), 'every server will need it.'
from pg_extension where oid >= 16384
union all select false, name, 'it may change roles, databases or catalogs, or call setval, so COMMIT inside it will be refused.'
from routine where case when prokind = 'p' and source ~* pgchorus.commit_pattern() then not pgchorus.needs_escort(source) end;
