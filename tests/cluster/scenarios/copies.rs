//! A full copy and a comparison read every table as a superuser, and must not run its owner's code as one.

use std::fs;

use crate::support::Cluster;

/// Each use of `humble` is one that PostgreSQL evaluates on seeing the definition, or on planning a query.
const SCHEMA: &str = "
    create role clerk; grant all on schema public to clerk; set role clerk;
    create function humble(int) returns int language plpgsql immutable as $$ begin
        assert current_user = 'clerk' or current_setting('application_name') !~ '^pgchorus'; return $1; end $$;
    create function bound(int) returns int language sql immutable return humble($1);
    create domain modest as int check (public.humble(value) > 0);
    create table t (id int primary key, list modest[] default '{1}', n int generated always as (id + bound(1)) stored);
    create index on t ((id + humble(1))); create statistics s on (id - humble(1)) from t;
    create table p (id int) partition by list ((id % humble(2))); create table odd partition of p for values in (1);
    insert into t values (1); insert into p values (3);
    alter table t enable row level security, force row level security";

#[test]
fn no_code_of_an_owner_runs_as_a_superuser_in_a_copy_or_a_comparison() {
    let mut cluster = Cluster::start(SCHEMA);
    cluster.stop_proxy(3);
    fs::remove_dir_all(cluster.state_dir(3)).unwrap();
    cluster.restart_proxy(3);
    cluster.await_voters();
    cluster.operate(1, &["verify"]);

    let mut client = cluster.client(3);
    client.run("set role clerk");
    client.sees("select bound(7), id from odd", "7|3");
    client.fails("select 0::modest", "23514");
}
