-- Rules for work.grammar that describe what this session can see now, each as a symbol and one expansion.
with relation as (
    select oid, oid::regclass::text as name, relname, relkind, relispartition, relispopulated,
        relpersistence = 't' as is_temporary,
        case when relname ~ '^loose_' and relkind = 'r' then 'loose' when relkind in ('r', 'p') then 'table'
             when relkind = 'v' then 'view' when relkind = 'm' then 'matview' when relkind = 'S' then 'sequence'
             when relkind in ('i', 'I') then 'index' end as kind
    from pg_class
    where oid >= 16384 and relname !~ '^(kept_|pg_toast)' and not pg_is_other_temp_schema(relnamespace)
), attribute as (
    select r.name as relation, r.oid, attnum, quote_ident(attname) as name, typname, typoutput,
        attgenerated = '' as is_settable
    from relation r join pg_attribute on attrelid = r.oid join pg_type t on t.oid = atttypid
    where attnum > 0 and not attisdropped and attname <> 'id' and kind is distinct from 'index'
), own_type as (
    select oid, typname as name, typtype, typbasetype, typrelid from pg_type where oid >= 16384 and typname ~ '^own_'
)
-- Each server numbers its temporary schemas in its own way.
select regexp_replace(symbol, 'pg_temp_[0-9]+', 'pg_temp'), regexp_replace(expansion, 'pg_temp_[0-9]+', 'pg_temp') from (
    select kind, name from relation where kind is not null
    union all select 'spare_table', name from relation
        where kind = 'table' and (select count(*) > 8 from relation where kind = 'table' and not relispartition)
    union all select 'temporary_table', name from relation where kind = 'table' and is_temporary
    union all select 'filled_matview', name from relation where kind = 'matview' and relispopulated
    union all select 'child', name from relation r join pg_inherits on inhrelid = r.oid where kind = 'table'
    union all select 'partitioned', name from relation where relkind = 'p'
    union all select 'free_table', name
        from string_to_table('t0,t1,t2,t3,t4,t5,t6,t7,t8,app.t0,app.t9,"Odd t","user"', ',') name
        where to_regclass(name) is null
    union all select name || '.parent', inhparent::regclass::text from relation r join pg_inherits on inhrelid = r.oid
    union all select name || '.constraint', quote_ident(conname) from relation r join pg_constraint on conrelid = r.oid
    union all select name || '.trigger', quote_ident(tgname) from relation r join pg_trigger on tgrelid = r.oid
        where not tgisinternal
    union all select 'keyed', name from relation r join pg_constraint on conrelid = r.oid
        where kind = 'table' and contype in ('p', 'u') and conkey = '{1}' and not condeferrable
    union all select r.name || '.free_column', free
        from relation r, string_to_table('a,b,c,d,e,"New",old', ',') free
        where kind = 'table' and (r.oid, free) not in (select oid, name from attribute)
    union all select r.name || rule, coalesce(expansion, '') from relation r, lateral (
        select string_agg(', ' || a.name, '' order by attnum), string_agg(format(', <%s.value>', typname), '' order by attnum)
        from attribute a where a.oid = r.oid and is_settable) _ (names, row_values),
        lateral (values ('.columns', names), ('.row', row_values)) rules (rule, expansion)
        where kind in ('table', 'view')
    union all select relation || rule, expansion from attribute, lateral (values
        (case when is_settable then '.column' else '.generated' end, name),
        (format('.%s.type', name), typname), (format('.%s.value', name), format('<%s.value>', typname)),
        -- The cast of XML to text shows a declaration or a leading newline, which only the value's origin has kept.
        (format('.%s.to_text', name), case typoutput when 'xml_out'::regproc then format('text using concat(%s)', name) else 'text' end)
    ) rules (rule, expansion)

    union all select 'own_type', name from own_type
    union all select case typtype when 'd' then 'domain' when 'e' then 'enum' when 'c' then 'composite' else 'range' end, name
        from own_type where typtype <> 'm'
    union all select 'free_type', 'own_' || n from generate_series(0, 11) n where to_regtype('own_' || n) is null
    union all select format('_%s.value', name), format('array[<%s.value>, null]', name) from own_type
    union all select name || '.value', format('(%s)::%s', edge, name) from own_type t, lateral (
        select format('<%s.value>', typname) from pg_type where oid = t.typbasetype
        union all select quote_literal(enumlabel) from pg_enum where enumtypid = t.oid
        union all select format('row(%s)', string_agg(format('<%s.value>', typname), ', ' order by attnum))
            from attribute where oid = t.typrelid having t.typtype = 'c'
        union all select format('%s(<%s.value>, null)', t.name, typname)
            from pg_range join pg_type s on s.oid = rngsubtype where rngtypid = t.oid
        union all select format('<%s.value>', typname)
            from pg_range join pg_type s on s.oid = rngtypid where rngmultitypid = t.oid
    ) _ (edge)
    union all select name || '.default', format('<%s.value>', typname)
        from own_type t join pg_type b on b.oid = t.typbasetype
    union all select name || '.constraint', quote_ident(conname) from own_type t join pg_constraint on contypid = t.oid
    union all select name || '.label', quote_literal(enumlabel) from own_type t join pg_enum on enumtypid = t.oid

    union all select case when to_regrole(name) is null then 'free_role' else 'role' end, name
        from string_to_table('ann,bob,"Cy D",dee', ',') name
) _ (symbol, expansion)
order by symbol collate "C", expansion collate "C"
