//! `pgchorus verify` notices whatever has been changed on one server alone.

use crate::support::Cluster;

const OBJECTS: &str = "
    create role ann; create table t (id int primary key, n int); insert into t values (1, 1), (2, 2);
    create table child (like t, word text default 'a b');
    create type pair as (a int); create sequence s; create view v as select 1 as one;
    create function f(a int default 1) returns int language sql return a; create publication feed for table t;
    create statistics stats on id, n from t; create extension citext; create text search configuration words (copy = simple)";

/// Each with the object that is then named.
const CHANGES: &[(&str, &str)] = &[
    ("comment on column t.n is 'only here'", "table column public.t.n"),
    ("grant update (id) on t to ann", "table column public.t.id"),
    ("alter table t set (fillfactor = 50)", "table public.t"),
    ("alter table child inherit t", "table public.child"),
    ("alter type pair add attribute b int", "composite type column public.pair.b"),
    ("alter table child alter word set default 'ab'", "default value for public.child.word"),
    ("alter sequence s cache 5", "sequence public.s"),
    ("alter view v set (security_barrier)", "view public.v"),
    ("create or replace function f(a int default 2) returns int language sql return a", "function public.f(integer)"),
    ("alter publication feed set (publish = 'insert')", "publication feed"),
    ("alter statistics stats owner to ann", "statistics object public.stats"),
    ("alter text search configuration words drop mapping for email", "text search configuration public.words"),
    ("alter default privileges grant select on tables to ann", "default acl for role postgres on tables"),
    ("create cast (pair as int) with inout", "cast (public.pair AS integer)"),
    ("create collation plain from \"C\"", "collation public.plain"),
    ("grant execute on function pg_reload_conf to ann", "privileges on function pg_reload_conf()"),
    ("revoke execute on function citext_hash from public", "privileges on function public.citext_hash(public.citext)"),
    ("select lo_from_bytea(77, 'x')", "large object 77"),
    ("alter role ann login", "roles and database settings"),
];

#[test]
fn every_kind_of_definition_is_compared_and_survives_a_copy() {
    let cluster = Cluster::start(OBJECTS);
    cluster.operate(1, &["verify"]);
    let statements: Vec<_> = CHANGES.iter().map(|(statement, _)| *statement).collect();
    cluster.meddler(2).run(&statements.join(";"));
    let objects: Vec<_> = CHANGES.iter().map(|(_, object)| format!(": {object} ")).collect();
    cluster.is_refused(1, &["verify"], &objects.iter().map(String::as_str).collect::<Vec<_>>());

    for node in [1, 3] {
        cluster.meddler(node).run(&statements.join(";"));
    }
    cluster.operate(3, &["rebuild"]);
    cluster.operate(1, &["verify"]);
}

#[test]
fn an_index_that_lacks_a_row_is_found() {
    let cluster = Cluster::start(
        "create table t (id int primary key); create function f(int) returns int immutable language plpgsql as
            'begin return $1; end'; create index computed on t (f(id))",
    );
    assert!(cluster.operate(1, &["verify", "--indexes"]).contains("sound: 6, faulty: 0"));
    let set_ready = |is_ready| {
        format!(
            "update pg_index set indisready = {is_ready} where indexrelid = 'public.computed'::regclass;
             alter table public.t set (fillfactor = 90); alter table public.t reset (fillfactor)"
        )
    };
    cluster.meddler(2).run(&set_ready(false));
    cluster.set_up("insert into t values (1)");
    cluster.meddler(2).run(&set_ready(true));
    cluster.operate(1, &["verify"]);
    cluster.is_refused(1, &["verify", "--indexes"], &["n2: database postgres: index public.computed is corrupt"]);
    cluster.client(2).run("reindex index computed");
    cluster.operate(1, &["verify", "--indexes"]);
}
