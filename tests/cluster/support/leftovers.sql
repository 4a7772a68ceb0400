-- The statements that remove what a test has made, in an order that works.
with own_role as (select string_agg(quote_ident(rolname), ', ') as names from pg_roles where oid >= 16384)
select statement from (
    select 1, format('drop database %I with (force)', datname) from pg_database
    where datname not in ('postgres', 'template0', 'template1')
    union all
    select 2, 'drop schema ' || string_agg(quote_ident(nspname), ', ') || ' cascade' from pg_namespace
    where nspname !~ '^pg_' and nspname not in ('public', 'information_schema', 'pgchorus')
    union all
    select 3, format('drop extension if exists %I cascade', extname) from pg_extension where extname <> 'plpgsql'
    union all
    select 4, 'drop owned by ' || names || ' cascade' from own_role
    union all
    select 5, 'drop role ' || names from own_role
) _ (place, statement)
where statement is not null order by place
