-- Writes the SQL that hashes a row's keys. Values that an index holds equal must hash alike on every node.
-- Where that cannot be promised a column is left out, which costs false conflicts and never a missed one.
--
-- Nodes of different releases must hash alike too. So any change here holds only from a new format on, and
-- pgchorus.rekeyed_relations must list the tables that it concerns.

create or replace function pgchorus.cluster_format() returns int language plpgsql stable as $$
begin
    return (select cluster_format from pgchorus.node);
end $$;

create or replace function pgchorus.base_type(type oid) returns oid language plpgsql stable strict as $$
begin
    -- None of the types that are compiled into PostgreSQL is a domain.
    if type < 10000 then
        return type;
    end if;
    return coalesce(pgchorus.base_type((select nullif(typbasetype, 0) from pg_type where oid = type)), type);
end $$;

-- The type that an operator takes a value for, if that may hold more values equal than the value's own type does.
-- Of PostgreSQL's own types only bpchar can, since it ignores trailing spaces.
create or replace function pgchorus.looser_type(type oid, operator_oid oid) returns oid language plpgsql stable as $$
begin
    return (select nullif(oprleft, pgchorus.base_type(type)) from pg_operator
            where oid = operator_oid and (oprleft = 'bpchar'::regtype or oprleft >= 16384));
end $$;

-- Whether a foreign key has a PERIOD. The column that says so is new in PostgreSQL 18.
create or replace function pgchorus.has_period(fk pg_constraint) returns bool language sql stable
return fk.contype = 'f' and to_jsonb(fk) @> '{"conperiod": true}';

-- The parent's columns that a foreign key does not compare by their values alone. A child's period need only be covered
-- by its parents', whether a date equals a timestamptz depends on the session's time zone, and a user's cast can give anything.
create or replace function pgchorus.loosely_compared(fk pg_constraint) returns int2[] language plpgsql stable as $$
begin
    return array(
        select parent from unnest(fk.confkey, fk.conkey, fk.conpfeqop) with ordinality _ (parent, child, operator_oid, place)
        join pg_attribute on (attrelid, attnum) = (fk.confrelid, parent)
        where place = cardinality(fk.confkey) and pgchorus.has_period(fk) or pgchorus.looser_type(atttypid, operator_oid) is not null
            or exists (
                select from pg_operator o join pg_proc p on p.oid = oprcode where o.oid = operator_oid and provolatile <> 'i')
            or exists (
                select from pg_attribute own join pg_cast c on castsource = pgchorus.base_type(own.atttypid)
                where (own.attrelid, own.attnum) = (fk.conrelid, child) and own.atttypid <> pg_attribute.atttypid
                    and c.oid >= 16384 and castcontext = 'i' and castmethod = 'f'));
end $$;

-- The types given, and every type inside them.
create or replace function pgchorus.types_within(outer_types oid[]) returns setof pg_type
language plpgsql stable rows 5 as $$
begin
    -- The usual case, at a fraction of the cost.
    if not exists (select from pg_type where oid = any (outer_types) and (typtype not in ('b', 'e') or typelem <> 0)) then
        return query select * from pg_type where oid = any (outer_types);
        return;
    end if;
    return query
    with recursive reached (oid) as (
        select unnest(outer_types)
        union
        select inner_type from reached r, lateral (
            select t.typbasetype from pg_type t where t.oid = r.oid and t.typtype = 'd'
            union all select t.typelem from pg_type t where t.oid = r.oid and t.typlen = -1 and t.typelem <> 0
            union all select a.atttypid from pg_type t join pg_attribute a on a.attrelid = t.typrelid
                where t.oid = r.oid and a.attnum > 0 and not a.attisdropped
            union all select g.rngsubtype from pg_range g where g.rngtypid = r.oid
            union all select g.rngtypid from pg_range g where g.rngmultitypid = r.oid
        ) _ (inner_type)
    )
    select t.* from pg_type t where t.oid = any (array(select oid from reached));
end $$;

create or replace function pgchorus.is_leaf(t pg_type) returns bool language sql immutable
return t.typtype in ('b', 'e', 'p') and not (t.typlen = -1 and t.typelem <> 0);

-- The types that store an OID and print a name.
create or replace function pgchorus.names_an_object(t pg_type) returns bool language sql immutable
return t.oid < 16384 and t.typname ~ '^(reg|aclitem)';

-- A column of the row `side`. Always quoted, since PL/pgSQL reserves words that SQL does not.
create or replace function pgchorus.field(side text, column_name name) returns text language sql immutable
return side || '."' || replace(column_name, '"', '""') || '"';

create or replace function pgchorus.collate_clause(collation_oid oid) returns text language plpgsql stable as $$
begin
    return coalesce((select format(' collate %s.%I', collnamespace::regnamespace, collname)
                     from pg_collation where oid = collation_oid), '');
end $$;

-- Whether all strings within a value are equal only if their bytes are.
create or replace function pgchorus.collates_by_bytes(type oid, collation_oid oid) returns bool
language plpgsql stable as $$
begin
    return not exists (
        select from pgchorus.types_within(array[type]) t
        left join pg_attribute a on a.attrelid = t.typrelid
        left join pg_range g on g.rngtypid = t.oid
        join pg_collation c on c.oid in (collation_oid, t.typcollation, a.attcollation, g.rngcollation)
        where not c.collisdeterministic);
end $$;

create or replace function pgchorus.is_range(type oid) returns bool language plpgsql stable as $$
begin
    return (select typtype in ('r', 'm') from pg_type where oid = pgchorus.base_type(type));
end $$;

-- What to hash for a value, or null if nothing can stand for it.
create or replace function pgchorus.hash_term(value text, type oid, collation_oid oid) returns text
language plpgsql stable as $$
declare
    hashable bool;
    spelt_one_way bool;
begin
    -- The usual case, at a fraction of the cost.
    if type = any ('{int2, int4, int8, uuid, text, varchar, date, timestamp, timestamptz}'::regtype[]) then
        return format('(%s)%s', value, pgchorus.collate_clause(collation_oid));
    end if;
    select bool_and(t.typtype = 'b' and not pgchorus.names_an_object(t) and exists (
               select from pg_opclass c
               join pg_am m on m.oid = c.opcmethod and m.amname = 'hash'
               join pg_amproc p on p.amprocfamily = c.opcfamily and p.amproclefttype = c.opcintype and p.amprocnum = 2
               where c.opcdefault and c.opcintype = case t.oid
                   when 'varchar'::regtype then 'text'::regtype when 'cidr'::regtype then 'inet'::regtype else t.oid end)),
           bool_and(t.typtype = 'e' or pgchorus.names_an_object(t) or t.oid = any (
               '{bool, int2, int4, int8, uuid, money, bit, varbit, date, timestamp, timestamptz, bytea, tsvector}'::regtype[])
               or t.oid in ('text'::regtype, 'varchar'::regtype) and pgchorus.collates_by_bytes(type, collation_oid))
    into hashable, spelt_one_way
    from pgchorus.types_within(array[type]) t where pgchorus.is_leaf(t);

    -- PostgreSQL finds no hash function for a domain over a range. COALESCE takes away those around the whole value.
    if pgchorus.is_range(type) then
        value := format('coalesce(%s, null)', value);
    end if;
    hashable := hashable and not exists (
        select from pgchorus.types_within(array[pgchorus.base_type(type)]) t where t.typtype = 'd' and pgchorus.is_range(t.oid));

    return case
        when hashable then format('(%s)%s', value, pgchorus.collate_clause(collation_oid))
        when spelt_one_way then format('pg_catalog.format(''%%s'', %s)', value)
    end;
end $$;

-- Whether an operator is the equality that the hash functions of its type agree with.
create or replace function pgchorus.is_usual_equality(operator_oid oid) returns bool language plpgsql stable as $$
begin
    return exists (
        select from pg_amop o
        join pg_opclass c on c.opcfamily = o.amopfamily and c.opcintype = o.amoplefttype and c.opcdefault
        join pg_am m on m.oid = c.opcmethod and m.amname = 'btree'
        where o.amopopr = operator_oid and o.amopstrategy = 3);
end $$;

create or replace function pgchorus.stores_hashes(index pg_index) returns bool language plpgsql stable as $$
begin
    return (select amname = 'hash' from pg_class c join pg_am m on m.oid = relam where c.oid = index.indexrelid);
end $$;

-- The key columns of a unique or exclusion index: as an expression over a row, and with the operator that makes two
-- of them clash. A plain column is taken from the row `side`, if one is given.
create or replace function pgchorus.index_columns(index pg_index, side text, with_terms bool default true)
returns table (place int, value text, term text, type oid, operator_oid oid) language plpgsql stable rows 2 as $$
declare
    is_exact constant bool := with_terms and pgchorus.cluster_format() >= 2;
    clash constant oid[] := (
        select conexclop from pg_constraint where conrelid = index.indrelid and conindid = index.indexrelid and contype = 'x');
    looser oid;
begin
    foreach place in array array(select generate_series(1, index.indnkeyatts)) loop
        if index.indkey[place - 1] <> 0 then
            select coalesce(pgchorus.field(side, attname), quote_ident(attname)), atttypid into value, type
            from pg_attribute where attrelid = index.indrelid and attnum = index.indkey[place - 1];
        else
            value := pg_get_indexdef(index.indexrelid, place, false);
            -- Not by planning the expression, which would run its constant calls as a superuser.
            select case when c.opckeytype <> 0 or is_exact and pgchorus.stores_hashes(index) then c.opcintype else a.atttypid end
            into type from pg_attribute a, pg_opclass c
            where a.attrelid = index.indexrelid and a.attnum = place and c.oid = index.indclass[place - 1];
        end if;
        operator_oid := coalesce(clash[place], (
            select o.amopopr from pg_opclass c join pg_amop o on o.amopfamily = c.opcfamily
            where c.oid = index.indclass[place - 1] and o.amopstrategy = 3
                and o.amoplefttype = c.opcintype and o.amoprighttype = c.opcintype));
        looser := case when is_exact then pgchorus.looser_type(type, operator_oid) end;
        term := case when with_terms and pgchorus.is_usual_equality(operator_oid) then pgchorus.hash_term(
            coalesce('(' || value || ')::' || format_type(looser, -1), value), coalesce(looser, type),
            index.indcollation[place - 1]) end;
        return next;
    end loop;
end $$;

create or replace function pgchorus.hash_call(terms text) returns text language sql immutable
return coalesce('pg_catalog.hash_record_extended(row(' || terms || '), 0)', '0::bigint');

-- The bytes of one certification key. Modes: u is a value that the applier's insert waits for; U is one that it does
-- not wait for; r is a reference to such a value, which any number of transactions may share.
create or replace function pgchorus.key_call(mode text, space text, terms text) returns text language sql stable
return format('decode(%L, ''hex'') || int8send(%s)',
    encode(convert_to(mode, 'UTF8') || substr(sha256(convert_to(space, 'UTF8')), 1, 8), 'hex'), pgchorus.hash_call(terms));

-- The row `side` (old or new) has the key that `expression` computes, if it differs from the other in `columns`.
create type pgchorus.certification_key as (side text, columns name[], expression text);

create or replace function pgchorus.change_condition(key pgchorus.certification_key) returns text
language plpgsql stable as $$
begin
    return (select format('not pg_catalog.record_image_eq(row(%s), row(%s))',
        string_agg(pgchorus.field('old', c), ', '), string_agg(pgchorus.field('new', c), ', ')) from unnest(key.columns) c);
end $$;

-- A PL/pgSQL statement that adds such a key to `keys`.
create or replace function pgchorus.key_statement(key pgchorus.certification_key) returns text language plpgsql stable as $$
begin
    return format(
        E'    if operation = %L or operation = ''UPDATE'' and %s then\n'
        '        keys := coalesce(keys, '''') || coalesce(%s, '''');\n    end if;\n',
        case key.side when 'new' then 'INSERT' else 'DELETE' end, pgchorus.change_condition(key), key.expression);
end $$;

-- A query for expressions over a table's columns, as they are in the new row. It names each column, since `new.*` does
-- not work on a row that a loop has fetched.
create or replace function pgchorus.over_new_row(relation oid, expressions text, condition text) returns text
language plpgsql stable as $$
begin
    return format('(select %s from (select %s) %I where %s)', expressions,
        (select string_agg(format('%s as %I', pgchorus.field('new', attname), attname), ', ' order by attnum)
         from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped),
        (select relname from pg_class where oid = relation), coalesce(condition, 'true'));
end $$;

-- The key for the new value of a unique or exclusion index. The old one needs none: nobody can take it before seeing
-- the commit that freed it.
create or replace function pgchorus.index_key(index pg_index) returns pgchorus.certification_key
language plpgsql stable as $$
declare
    plain constant bool := index.indexprs is null and index.indpred is null;
    predicate constant text := pg_get_expr(index.indpred, index.indrelid);
    read_columns constant name[] := array(
        select attname from pg_attribute
        where attrelid = index.indrelid and attnum > 0 and not attisdropped and (attnum = any (index.indkey) or exists (
            select from regexp_matches(concat(index.indexprs, index.indpred), E':varattno (\\d+)', 'g') m
            where m[1]::int in (attnum, 0)))
        order by attname);
    key_values text;
    terms text;
    key text;
begin
    select string_agg(value, ', ' order by place), string_agg(term, ', ' order by place) into key_values, terms
    from pgchorus.index_columns(index, case when plain then 'new' end);

    -- Expressions are printed otherwise after a full copy, and by other major versions. So their columns stand for them.
    key := pgchorus.key_call(case when index.indimmediate then 'u' else 'U' end,
        concat_ws(' ', 'index', pgchorus.qualified_name(index.indrelid), case when plain or pgchorus.cluster_format() < 2
            then concat_ws(' ', key_values, predicate) else array_to_string(read_columns, ' ') end),
        terms);
    if not index.indnullsnotdistinct then
        key := format('case when pg_catalog.num_nulls(%s) = 0 then %s end', key_values, key);
    end if;
    if not plain then
        key := pgchorus.over_new_row(index.indrelid, key, predicate);
    end if;
    return row('new'::text, read_columns, key);
end $$;

-- The key for one end of a foreign key: the child's new reference, or the key that the parent gives up.
-- Both ends hash the values as the parent's types, in the order of the parent's column names. From format 2 on, those
-- that are compared loosely are left out.
create or replace function pgchorus.reference_key(fk pg_constraint, as_child bool) returns pgchorus.certification_key
language plpgsql stable as $$
declare
    side constant text := case when as_child then 'new' else 'old' end;
    integers constant regtype[] := '{int2, int4, int8}';
    left_out constant int2[] := case when pgchorus.cluster_format() >= 2 then pgchorus.loosely_compared(fk) else '{}' end;
    columns name[];
    parent_columns name[];
    key_values text;
    terms text;
begin
    select array_agg(own_name order by p.attname), array_agg(p.attname order by p.attname),
           string_agg(value, ', ' order by p.attname),
           string_agg(pgchorus.hash_term(
               case when own_type = parent_type or array[own_type, parent_type]::regtype[] <@ integers then value
                    when own_type < 16384 then format('%s::%s', value, format_type(parent_type, -1))
                    -- A cast from a user's type is that user's code.
                    else format('pg_catalog.format(''%%s'', %s)::%s', value, format_type(parent_type, -1)) end,
               parent_type, p.attcollation), ', ' order by p.attname) filter (where k.parent <> all (left_out))
    into columns, parent_columns, key_values, terms
    from unnest(fk.conkey, fk.confkey) k (child, parent)
    join pg_attribute c on c.attrelid = fk.conrelid and c.attnum = k.child
    join pg_attribute p on p.attrelid = fk.confrelid and p.attnum = k.parent,
    lateral (select case when as_child then c.attname else p.attname end,
                    pgchorus.base_type(case when as_child then c.atttypid else p.atttypid end),
                    pgchorus.base_type(p.atttypid)) types (own_name, own_type, parent_type),
    lateral (select pgchorus.field(side, own_name)) _ (value);

    return row(side, columns, format('case when pg_catalog.num_nulls(%s) = 0 then %s end', key_values,
        pgchorus.key_call(case when as_child then 'r' else 'U' end,
            concat_ws(' ', 'reference', pgchorus.qualified_name(coalesce(pg_partition_root(fk.confrelid), fk.confrelid)),
                parent_columns),
            terms)));
end $$;

-- The keys by which other rows refer to an old row. They are found through the table's triggers, since pg_constraint has
-- no index on the referenced table. A table may have hundreds, and those that compare the same columns alike are one key.
create or replace function pgchorus.referenced_keys(relation oid) returns setof pgchorus.certification_key
language plpgsql stable rows 2 as $$
begin
    return query select key.* from (
        select distinct on (confkey, conpfeqop) k from pg_constraint k
        where k.oid = any (array(select tgconstraint from pg_trigger where tgrelid = relation))
            and k.confrelid = relation and k.contype = 'f') _, pgchorus.reference_key(k, false) key;
end $$;

-- Every certification key of a row but its primary key, which travels with the row itself.
create or replace function pgchorus.keys_of(relation oid) returns pgchorus.certification_key[]
language plpgsql stable as $$
begin
    return array(select distinct key from (
        select pgchorus.index_key(i) from pg_index i
        where i.indrelid = relation and (i.indisunique or i.indisexclusion) and not (i.indisprimary and i.indimmediate)
        union all
        select pgchorus.reference_key(k, true) from pg_constraint k
        where k.conrelid = relation and case when k.contype = 'f' then not to_jsonb(k) @> '{"conenforced": false}' end
        union all
        select k from pgchorus.referenced_keys(relation) k
    ) _ (key) order by key);
end $$;

-- The tables whose keys would be hashed differently in a later format.
create or replace function pgchorus.rekeyed_relations(new_format int) returns setof pgchorus.relation
language sql stable
begin atomic
    select * from pgchorus.relation
    where pgchorus.cluster_format() < 2 and new_format >= 2 and relid in (
        select unnest(array[conrelid, confrelid]) from pg_constraint k
        where contype = 'f' and pgchorus.loosely_compared(k) <> '{}'
        union all select indrelid from pg_index i, pgchorus.index_columns(i, null, with_terms => false)
        where indrelid >= 16384 and (indisunique or indisexclusion)
            and (pgchorus.looser_type(type, operator_oid) is not null or indexprs is not null or indpred is not null));
end;
