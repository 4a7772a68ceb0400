//! Databases that hold something which could get in an upgrade's way, or be destroyed by it.

use super::{ddl, temporal};
use crate::support::{Client, Cluster, Release};

/// It covers pgchorus's own tables too, and PostgreSQL then refuses to update any that has no replica identity.
const PUBLICATION: &str = "create publication everything for all tables";

const DEFAULT_PRIVILEGES: &str = "
    create role greedy; create role modest;
    alter default privileges grant all on tables to greedy;
    alter default privileges grant all on sequences to greedy;
    alter default privileges grant all on functions to greedy;
    alter default privileges grant all on types to greedy;
    alter default privileges grant all on schemas to greedy";

const WHAT_GREED_GAINS: &str = "
    select oid::regclass::text from pg_class, unnest('{select, insert, update, delete, truncate, trigger}'::text[]) what
    where relnamespace = 'pgchorus'::regnamespace and relkind in ('r', 'v', 'S')
        and has_table_privilege('greedy', oid, what) and not has_table_privilege('modest', oid, what)
    union select oid::regproc::text from pg_proc
    where pronamespace = 'pgchorus'::regnamespace
        and has_function_privilege('greedy', oid, 'execute') and not has_function_privilege('modest', oid, 'execute')
    union select 'the schema' where has_schema_privilege('greedy', 'pgchorus', 'create')";

const DEPENDENTS: &str = "
    create role watcher login;
    create view members as select name, release from pgchorus.status;
    create view losses as select subject, count from pgchorus.conflicts;
    create view pending as select id, state, pgchorus.fate(id), pgchorus.await_fate(id) from pgchorus.tentative;
    create view undone as select id, old_row from pgchorus.aborted_rows;
    create view sums as select relation, column_name from pgchorus.counters;
    create function fate_of(id text) returns text language sql return pgchorus.fate(id);
    create function forget(id text) returns bool language sql return pgchorus.dismiss(id);
    grant select on members to watcher";

const GRANTS: &str = "
    grant select on pgchorus.status, pgchorus.tentative to watcher with grant option;
    grant select (subject) on pgchorus.conflicts to watcher;
    grant execute on function pgchorus.fate, pgchorus.dismiss to watcher with grant option;
    grant select on all tables in schema pgchorus to modest, greedy;
    revoke execute on function pgchorus.declare_counter from public";

const GRANTS_HELD: &str = "
    select has_table_privilege('watcher', 'pgchorus.status', 'select with grant option'),
        has_table_privilege('watcher', 'pgchorus.tentative', 'select with grant option'),
        has_column_privilege('watcher', 'pgchorus.conflicts', 'subject', 'select'),
        has_function_privilege('watcher', 'pgchorus.fate(text)', 'execute with grant option'),
        has_function_privilege('watcher', 'pgchorus.dismiss(text)', 'execute with grant option'),
        not has_function_privilege('watcher', 'pgchorus.declare_counter(regclass, name, bool)', 'execute')";

under_each_protocol!(publications_privileges_views_and_closed_databases_survive);

fn publications_privileges_views_and_closed_databases_survive(protocol: &str) {
    let table = "create table item (id serial primary key, sold int not null default 0)";
    let setup = format!("{PUBLICATION}; {DEFAULT_PRIVILEGES}; {DEPENDENTS}; {table}; insert into item default values");
    let mut cluster = Cluster::of_release(Release::Previous, protocol, 2, &setup);
    cluster.set_up(GRANTS);
    cluster.client(1).run("create database closed allow_connections false");
    cluster.catch_up(2);
    let copies = cluster.full_copies();

    cluster.upgrade_all();

    cluster.strong_client(1, "postgres").run("alter table item add name text unique; update item set sold = 1");
    cluster.strong_client(2, "postgres").run("insert into item (name) values ('new'); delete from item where sold = 1");
    cluster.client(2).run("select pgchorus.declare_counter('item', 'sold')");
    let release = Release::Current.number();
    for node in cluster.numbers() {
        let mut client = cluster.strong_client(node, "postgres");
        client.sees("select name from item", "new");
        client.sees("select puballtables from pg_publication", "t");
        client.sees(WHAT_GREED_GAINS, "");
        client.sees(GRANTS_HELD, "t|t|t|t|t|t");
        client.comes_to_see("table members order by name", &format!("n1|{release};n2|{release}"));
        client.sees("table sums", "item|sold");
        client.sees("select count(*) from pending union all select count(*) from undone", "0;0");
        client.run("table losses");
        client.sees("select fate_of('no such id'), forget('no such id')", "unknown|f");
    }

    Client::login_to("closed", cluster.node(1).port(), "postgres", "", "public").map(drop).unwrap_err();
    ddl::commit(&mut cluster.client(1), "alter database closed allow_connections true");
    cluster.catch_up(2);
    let tables = temporal::Tables::create(&mut cluster.strong_client(2, "closed"));
    tables.assert_hold(&cluster, "closed", 1, [1, 2]);
    tables.assert_hold(&cluster, "closed", 2, [2, 1]);
    cluster.verify(1);
    assert_eq!(cluster.full_copies(), copies);
}

#[test]
fn a_database_that_cannot_be_upgraded_leaves_all_as_the_previous_release_needs_them() {
    let mut cluster = Cluster::of_release(Release::Previous, "certify", 1, "");
    cluster.client(1).run("create database last");
    cluster.strong_client(1, "last").run("create table odd (node pgchorus.node)");

    cluster.stop_proxy(1);
    cluster.replace_binary(1, Release::Current);
    cluster.is_refused(
        1,
        &["run"],
        &["database last cannot be upgraded", "column node of table public.odd depends on"],
    );

    cluster.replace_binary(1, Release::Previous);
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    cluster.strong_client(1, "last").run("drop table odd");
    cluster.upgrade_all();
}
