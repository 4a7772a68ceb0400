//! Whatever a cluster has accepted can be copied to a node.

use crate::support::{Client, Cluster};

/// Tables are loaded in the order of their names, so `rate` comes after all that read it.
const READERS: &str = "
    create role clerk; create table rate (factor int); insert into rate values (3); grant select on rate to clerk;
    alter table rate enable row level security; create policy anyone on rate using (true);
    create function scaled(n int) returns int immutable language plpgsql as
        'declare f int; begin select factor into strict f from public.rate; return n * f; end';
    create function lenient(n int) returns int immutable language plpgsql as
        'begin return n * (select factor from public.rate); end';
    create function unqualified(n int) returns int immutable language plpgsql as
        'begin return n * (select factor from rate); end';
    create table amount (n int primary key); alter table amount owner to clerk; create unique index on amount (scaled(n));
    create table bare (n int); create index on bare (unqualified(n));
    create table folded (n int); create index on folded ((n + scaled(1))); create statistics skew on (n - scaled(1)) from folded;
    create table quiet (n int); create index on quiet (lenient(n));
    create materialized view frozen as select 1 as n; create index on frozen (scaled(n));
    insert into amount values (1); insert into bare values (1); insert into folded values (1); insert into quiet values (1)";

const NOT_VALID: &str = "
    create domain positive as int; create table lax (id int primary key, n int, p positive[], parent int);
    insert into lax values (1, null, '{-1}', 7); alter domain positive add check (value > 0) not valid;
    alter table lax add check (id > 1) not valid, add foreign key (parent) references lax not valid;
    do $$ begin
        if current_setting('server_version_num')::int >= 180000 then
            execute 'alter table lax add not null n not valid';
            create schema unreadable;
            execute 'create table unreadable.t (a int, inverse int generated always as (10 / a) virtual)';
            insert into unreadable.t values (0); alter table unreadable.t add luck float8 default random();
            create table unreadable.indexed (like unreadable.t including all);
            create index on unreadable.indexed (scaled(a)); insert into unreadable.indexed values (0);
        end if;
    end $$;
    create table heir () inherits (lax)";

/// A dump has `second` pass UPDATE on before it has got it, and `first` grant in a schema that it may no longer use.
const DELEGATED: &str = "
    create role first; create role second; create role third; create schema vault; create table vault.t ();
    grant usage on schema vault to first, second; grant select on vault.t to second with grant option;
    set role second; grant select on vault.t to third; reset role;
    grant update on vault.t to first with grant option; set role first; grant update on vault.t to second with grant option;
    set role second; grant update on vault.t to third; reset role; revoke usage on schema vault from first;
    grant create on database postgres to third with grant option; set role third;
    grant create on database postgres to second with grant option; set role second;
    grant create on database postgres to first; reset role;
    create role team; grant team to third with admin option; grant team to second with admin option granted by third;
    grant team to first with admin option granted by second";

/// Moves every setting of a kind that allows it away from its default.
const HOSTILE_SETTINGS: &str = "
    do $$ declare s record; begin
        for s in
            select name, case vartype when 'bool' then (not boot_val::bool)::text
                when 'integer' then greatest(min_val::int, 1)::text
                else (select v from unnest(enumvals) v order by v = boot_val, v limit 1) end as value
            from pg_settings where context in ('user', 'superuser') and vartype in ('bool', 'integer', 'enum')
                and name !~ '^(log|debug_print|trace|transaction_(isolation|read_only|deferrable))'
            union all values ('local_preload_libraries', 'missing'), ('session_preload_libraries', 'missing'),
                ('plpgsql.extra_errors', 'all'), ('dynamic_library_path', '/missing'), ('search_path', 'missing')
        loop
            begin
                execute format('alter database hostile set %I = %L', s.name, s.value);
                execute format('alter role postgres in database hostile set %I = %L', s.name, s.value);
            exception when invalid_parameter_value or feature_not_supported then
                null;
            end;
        end loop;
    end $$";

/// A parent's later column comes last in its child, where a dump would put it before the child's own.
const HEIRS: &str = "
    create table elder (a int default 1, twice int generated always as (a * 2) stored, note text);
    alter table elder alter note set storage external, alter note set compression pglz;
    create table reordered (own int, thrice int generated always as (own * 3) stored) inherits (elder);
    create foreign data wrapper w; create server s foreign data wrapper w;
    create foreign table far_heir (own int) inherits (elder) server s;
    alter table elder add late int; create table orderly () inherits (elder);
    create table other (a int default 1, note text); alter table other alter note set storage external;
    create table of_both () inherits (elder, other);
    alter table only other alter a set default 2, alter note set storage main;
    create table second () inherits (orderly); alter table second alter a set default 2;
    create table third (a int default 2); create table of_equals () inherits (second, third);
    do $$ begin if current_setting('server_version_num')::int >= 170000 then
        create table doubled (a int, g int generated always as (a * 2) stored);
        create table tripled (like doubled including generated); create table mixed () inherits (doubled, tripled);
        execute 'alter table tripled alter g set expression as (a * 3)';
    end if; end $$;
    insert into reordered (own, late) values (5, 7); insert into of_both default values";

/// What a dump's script would trip over, or leave out.
const UNDUMPED: &str = "
    create function hundred() returns int immutable language sql as 'select 100';
    create table shares (n int, owner uuid, part int generated always as (n + 1000 / (hundred() - 1)) stored);
    create index on shares (n) where owner <> root()::uuid;
    alter table shares add check (owner <> root()::uuid) not valid; create table more_shares () inherits (shares);
    create function greet(int) returns int language sql as 'select 1'; create view greeting as select greet(1);
    create function greet(int, int default 0) returns int language sql as 'select 2';
    create table keyless (id int primary key); alter table keyless replica identity using index keyless_pkey;
    alter table keyless drop constraint keyless_pkey;
    create domain basis as int; create domain derived as basis; create domain farther as derived;
    alter domain basis set default 1;
    create type grown as (a int); create domain growing as grown default row(1);
    create domain vetted as int check (value > 0); alter type grown add attribute b vetted;
    revoke usage on schema information_schema from public; revoke select on information_schema.tables from public;
    create role auditor; grant usage on schema information_schema to auditor";

fn rebuild_and_verify(cluster: &Cluster) {
    cluster.operate(3, &["rebuild"]);
    cluster.operate(1, &["verify"]);
}

#[test]
fn indexes_that_read_tables_constraints_that_are_not_valid_and_delegated_grants() {
    let cluster = Cluster::start(&format!("{READERS}; {NOT_VALID}; {DELEGATED}"));
    rebuild_and_verify(&cluster);
    let mut client = cluster.client(3);
    client.run("set enable_seqscan = off");
    client.sees("select n from quiet where lenient(n) = 3", "1");
    client.sees("select count(*) from pg_index where not (indisvalid and indisready)", "0");
    client.sees("select has_table_privilege('third', 'vault.t', 'update')", "t");
    client.fails("insert into lax values (0, 0)", "23514");
    client.run("insert into amount values (2); revoke create on database postgres from third cascade");

    // No node could build these indexes any more.
    client.run("drop table folded; delete from rate");
    cluster.operate(3, &["rebuild"]);
    assert!(cluster.log(3).contains("public.amount_scaled_idx"));
    cluster.client(3).sees("select count(*) from amount", "2");
    cluster.client(1).run("insert into rate values (3)");
    cluster.catch_up(3);
    cluster.client(3).run("reindex index amount_scaled_idx");
    cluster.client(3).fails("insert into amount values (2)", "23505");
}

#[test]
fn what_has_changed_since_it_was_made_and_indexes_whose_functions_have_gone_bad() {
    let mut cluster = Cluster::start(
        "create extension hstore version '1.4'; create type span as range (subtype = int); create type pair as (a int);
         create table spans (s span default span(1, 2), p pair default row(1)); create table twin (id int not null);
         create table terms (t interval default '1 year 2 days'::interval::interval year, n int default 1);
         create table alike (like twin); alter type pair add attribute b int2vector; create schema far;
         alter type span rename to stretch; alter type stretch set schema far; alter type span_multirange rename to many;
         create function lax(int) returns int immutable language plpgsql as 'begin return $1; end';
         create table t (n int); create index on t (lax(n)); alter function lax volatile;
         create function root() returns text immutable language sql as $$ select repeat('1', 32) $$;
         create table owned (n int, owner uuid check (owner <> root()::uuid)) partition by list (n);
         create table owned_1 partition of owned for values in (1);
         create function picky(int) returns int immutable language plpgsql as $$ begin
             if current_setting('session_replication_role') = 'replica' then
                 if $1 = 1 then raise serialization_failure; end if;
                 perform pg_sleep(1000) where current_query() ~ 'build_index';
             end if;
             return $1; end $$;
         create table whole (n int) partition by list (n); create table part partition of whole default;
         create index on whole (picky(n)); comment on index part_picky_idx is 'fails';
         create table slow (n int); create index on slow (picky(n))",
    );
    cluster.set_up(&format!("{HEIRS}; {UNDUMPED}"));
    cluster.set_up("insert into whole values (1); insert into slow values (2)");
    cluster.reconfigure(1, "user_code_timeout = '400ms'");
    cluster.operate(1, &["rebuild"]);
    cluster.operate(1, &["verify"]);
    let unused = "select indexrelid::regclass::text from pg_index where not indisvalid order by 1";
    cluster.backend(1).sees(unused, "part_picky_idx;slow_picky_idx");
    let mut client = cluster.client(1);
    client.sees("table reordered", "1|2||5|15|7");
    client.sees("select attstorage from pg_attribute where attrelid = 'of_both'::regclass and attname = 'note'", "e");
    client.sees("select has_table_privilege('auditor', 'information_schema.tables', 'select')", "f");
    client.sees("select has_schema_privilege('auditor', 'information_schema', 'usage')", "t");
}

#[test]
fn rows_and_index_entries_that_fit_on_their_origin_alone() {
    let cluster = Cluster::start(
        "create function noise(seed text, bytes int) returns text language sql return (
             select seed || string_agg(encode(sha256((seed || g)::bytea), 'base64'), '') from generate_series(1, bytes / 44) g);
         create table ranged (body text); create index summary on ranged using brin (body);
         create table keyed (body text primary key);
         create table plain (n int, body text); insert into plain values (1, repeat('x', 20000));
         create table loose (n int, body text primary key); insert into loose values (1, repeat('x', 5000))",
    );
    // The old rows stay compressed.
    cluster
        .client(1)
        .run("alter table plain alter body set storage plain; alter table loose alter body set storage external");
    cluster.client(1).run("update plain set n = 2; update loose set n = 2");
    // Until a range is summarized, it takes any row.
    cluster.client(1).run("select brin_desummarize_range('summary', 0)");
    cluster.client(1).run("insert into ranged values (noise('a', 5000)), (noise('z', 5000))");
    cluster.client(1).run(
        "select set_config(name, 'lz4', true) from pg_settings where 'lz4' = any (enumvals) and name ~ 'toast';
         insert into keyed select unnest(array[noise('a', 2500) || repeat('x', 400), noise('b', 1500) || repeat('x', 9000)])
         where current_setting('default_toast_compression') = 'lz4'",
    );
    rebuild_and_verify(&cluster);
    cluster.check_no_repairs();
    cluster.backend(2).sees("select indexrelid::regclass from pg_index where not indisvalid", "summary");
}

#[test]
fn comparisons_that_cannot_name_the_schema_of_their_operator() {
    let cluster = Cluster::start(
        "create extension ltree; create extension citext;
         create table t (path ltree check (nullif(path, 'x') is not null), name citext); insert into t values ('a', 'Ann');
         create trigger moved before update on t for each row when (old.path is distinct from new.path)
             execute function suppress_redundant_updates_trigger();
         create materialized view joined as select path from t join t other using (path);
         create view known as select name is not distinct from 'ANN' as is_ann, case name when 'ANN' then 1 end from t",
    );
    rebuild_and_verify(&cluster);
    cluster.all_see("table known", "t|1");
}

#[test]
fn a_child_that_has_dropped_the_not_null_of_its_parent() {
    let cluster = Cluster::start(
        "create table parent (a int not null, b int); create table child () inherits (parent);
         create table grandchild () inherits (child);
         do $$ begin if current_setting('server_version_num')::int < 180000 then
             alter table child alter a drop not null; alter table only parent add primary key (b);
             insert into child values (null, null); insert into grandchild values (null, null);
         end if; end $$",
    );
    rebuild_and_verify(&cluster);
}

#[test]
fn checks_and_indexes_whose_functions_need_a_search_path() {
    let cluster = Cluster::start(
        "create function positive(int) returns bool language sql as 'select $1 > 0';
         create function valid(int) returns bool language sql as 'select positive($1)';
         create table whole (n int check (valid(n))) partition by range (n);
         create table part partition of whole for values from (0) to (10); insert into whole values (1);
         create extension earthdistance cascade; create table place (lat float8, lon float8);
         create index on place using gist (ll_to_earth(lat, lon)); insert into place values (1, 2)",
    );
    rebuild_and_verify(&cluster);
    cluster.client(3).sees("select count(*) from pg_index where not indisvalid", "0");
    cluster.client(3).fails("insert into whole values (0)", "23514");
}

#[test]
fn what_a_dump_spells_differently_is_no_difference() {
    let cluster = Cluster::start(
        "create role ann; create role bob; create table t (id int); create policy p on t to bob, ann, bob using (true);
         create foreign data wrapper w options (z '1', a '2'); create server s foreign data wrapper w options (z '1', a '2');
         create user mapping for ann server s options (user 'ann', password 'secret');
         create foreign table far (id int options (z '1', a '2')) server s options (z '1', a '2');
         select set_config('search_path', 'public,$user', true);
         create function all_rows() returns setof t language sql set search_path from current as 'table t';
         create view v as select * from all_rows(); alter table t add late int",
    );
    cluster.client(1).run("alter schema public rename to former");
    rebuild_and_verify(&cluster);
    cluster.client(1).run(
        "alter policy p on former.t using (id > 0); alter server s options (set z '3');
         alter user mapping for ann server s options (set password 'new'); grant execute on function former.all_rows to ann",
    );
}

#[test]
fn the_owner_of_an_extension_and_the_names_of_the_foreign_keys_of_partitions() {
    let cluster = Cluster::start(
        "create role app; grant create on database postgres to app; set role app; create extension pgcrypto; reset role;
         create table target (id int primary key); create table whole (n int references target) partition by list (n);
         create table middle (n int references target) partition by list (n); create table leaf (n int references target);
         alter table middle attach partition leaf default; alter table whole attach partition middle default",
    );
    rebuild_and_verify(&cluster);
    let mut client = cluster.client(3);
    client.run("alter table middle detach partition leaf; alter table whole detach partition middle");
    client.run("revoke create on database postgres from app");
    client.fails("drop role app", "2BP01");
    client.run("set role app; drop extension pgcrypto");
}

#[test]
fn comments_and_sequence_types_that_a_dump_takes_for_granted() {
    let cluster = Cluster::start(
        "create table parent (n int constraint sane check (n > 0)); create table child () inherits (parent);
         comment on constraint sane on child is 'inherited'; comment on type child is 'rows';
         comment on type _child is 'arrays of rows'; create extension hstore; comment on extension hstore is null;
         create table numbered (id smallint generated always as identity); alter sequence numbered_id_seq as bigint",
    );
    rebuild_and_verify(&cluster);
    let mut client = cluster.client(3);
    client.sees("select obj_description('child'::regtype, 'pg_type')", "rows");
    client.sees("select seqtypid::regtype from pg_sequence where seqrelid = 'numbered_id_seq'::regclass", "bigint");
}

/// Applications that date from before PostgreSQL 8.3 ask for these. They make `'a' || 1` ambiguous.
#[test]
fn implicit_casts_to_text() {
    let cluster = Cluster::start("");
    for source in ["int2", "int4", "int8", "oid", "numeric", "float8", "date", "timestamptz", "regproc"] {
        cluster.client(1).run(&format!("create cast ({source} as text) with inout as implicit"));
    }
    let mut client = cluster.client(2);
    client.run(
        "create role clerk; create function same(int) returns int immutable language plpgsql as 'begin return $1; end'",
    );
    client.run("create table t (id serial primary key, span int4range); create unique index on t (same(id))");
    client
        .run("insert into t default values; truncate t; insert into t default values; alter table t alter id type int");
    client.run("alter table t add luck float8 default random(); alter table t alter luck type numeric");
    client.run("alter table t owner to clerk");
    client.run("reassign owned by clerk to postgres");
    client.run("table pgchorus.status");
    rebuild_and_verify(&cluster);
    client.run("drop cast (int4 as text)");
    cluster.check_no_repairs();
}

#[test]
fn no_setting_of_a_database_or_role_binds_the_node() {
    let cluster = Cluster::start("");
    cluster.client(1).run("create database hostile");
    let mut client = Client::login_to("hostile", cluster.node(1).port(), "postgres", "", "public").unwrap();
    cluster.client(1).run(HOSTILE_SETTINGS);
    client.run("create table t (id serial primary key, body text); create index on t (md5(body))");
    client.run("insert into t (body) select repeat(g::text, 20) from generate_series(1, 5000) g");
    client.run("update t set body = 'short' where id % 2 = 0");
    rebuild_and_verify(&cluster);
}

#[test]
#[ignore = "needs PostGIS, which scripts/test-postgis installs"]
fn a_database_with_postgis() {
    let cluster = Cluster::start("");
    let mut client = cluster.client(1);
    client.run("create schema gis; create extension postgis schema gis");
    client.run("alter database postgres set search_path = public, gis");
    let mut client = Client::superuser(cluster.node(1).port(), "public, gis").unwrap();
    client.run("create extension postgis_topology");
    client.run(
        "insert into spatial_ref_sys values (990000, 'own', 1, null, '+proj=longlat +a=3396190 +b=3376200 +no_defs');
         create table crater (at geography(point, 990000)); insert into crater values ('SRID=990000;POINT(1 2)');
         create table city (at geometry(point, 4326)); create index on city using gist (st_transform(at, 3857));
         insert into city values ('SRID=4326;POINT(1 2)')",
    );
    client.run("select topology.createtopology('roads', 4326)");
    client.run("select topology.topogeo_addlinestring('roads', 'SRID=4326;LINESTRING(0 0, 1 1)')");
    client.run("create table street (id int primary key)");
    client.run("select topology.addtopogeometrycolumn('roads', 'public', 'street', 'shape', 'LINE')");
    client.run("insert into street values (1, topology.totopogeom('SRID=4326;LINESTRING(1 1, 2 0)', 'roads', 1))");
    cluster.operate(1, &["verify"]);

    rebuild_and_verify(&cluster);
    let mut client = Client::superuser(cluster.node(3).port(), "public, gis").unwrap();
    client.sees("select st_astext(shape::geometry) from street", "MULTILINESTRING((1 1,2 0))");
    client.run("select topology.createtopology('rivers', 990000)");
    client.run("select topology.droptopology('roads')");
    cluster.operate(1, &["verify"]);
}

#[test]
fn a_copied_node_that_prints_an_index_otherwise_still_has_the_same_keys() {
    let cluster = Cluster::start(
        "create table t (id int primary key, code int, state varchar(9));
         create unique index on t (code) where state in ('new', 'open')",
    );
    cluster.operate(3, &["rebuild"]);
    cluster.await_serving(3);
    let predicate = |node| cluster.backend(node).run("select max(pg_get_expr(indpred, indrelid)) from pg_index");
    assert_ne!(predicate(1), predicate(3));
    // `Cluster::race` would wait for the definitions to read alike.
    for code in 0..5 {
        let mut clients = cluster.clients([1, 3]);
        for (id, client) in (2 * code..).zip(&mut clients) {
            client.run(&format!("begin; insert into t values ({id}, {code}, 'new')"));
        }
        clients.iter_mut().for_each(|client| client.start("commit"));
        let [first, second] = clients.map(|mut client| client.finish().is_ok());
        assert_ne!(first, second, "whether each was committed");
    }
    cluster.verify(1);
    cluster.check_no_repairs();
}
