//! A rolling upgrade of PostgreSQL. `PG_OLD_BINDIR` and `PG_NEW_BINDIR` name the programs of 15 and of 18.

use std::path::PathBuf;
use std::{env, fs};

use super::assemble;
use crate::support::{Client, Load, Machine, eventually};

const SCHEMA: &str = "
    create type mood as enum ('sad', 'fine');
    create table keyed (t text unique, n numeric unique, i interval unique, m mood unique, j jsonb unique, a int[] unique,
        r tstzrange unique, u uuid unique, e varchar, p jsonpath);
    create unique index on keyed (lower(e)) where e in ('X', 'x', 'y');
    create view seen as select t from keyed;
    create role reader; grant select on keyed, pgchorus.status to reader;
    create role member login createrole in role reader; grant pg_monitor to member with admin option;
    create extension citext; select lo_from_bytea(4242, 'blob')";

/// Each pair is one value, spelled in two ways.
const KEYS: [(&str, [&str; 2]); 9] = [
    ("t", ["é", "é"]),
    ("n", ["1.0", "1.00"]),
    ("i", ["1 day", "24 hours"]),
    ("m", ["fine", "fine"]),
    ("j", [r#"{"a": 1.0}"#, r#"{"a":1}"#]),
    ("a", ["{1,2}", "{1, 2}"]),
    ("r", ["[2020-01-01 00:00Z,)", "[2020-01-01 01:00+01,)"]),
    ("u", ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "A0EEBC999C0B4EF8BB6D6BB9BD380A11"]),
    ("e", ["X", "x"]),
];

fn bindir(variable: &str) -> PathBuf {
    env::var_os(variable).unwrap_or_else(|| panic!("set {variable}, as scripts/test does")).into()
}

/// Leaves the server stopped, and empty in the new version.
fn install_new_version(machine: &mut Machine) -> [PathBuf; 2] {
    machine.stop_server();
    let old_data = machine.sandbox.path("old");
    fs::rename(machine.pgdata(), &old_data).unwrap();
    let old_bindir = std::mem::replace(&mut machine.bindir, bindir("PG_NEW_BINDIR"));
    machine.initdb();
    [old_bindir, old_data]
}

fn upgrade_in_place(machine: &mut Machine) {
    machine.is_refused(&mut machine.command(&["prepare-upgrade"]), "in use");
    machine.stop();
    machine.operate(&["prepare-upgrade"]);
    let [old_bindir, old_data] = install_new_version(machine);
    machine.sandbox.succeed(machine.tool("pg_checksums").args(["--disable", "-N"]).arg(machine.pgdata()));
    let mut upgrade = machine.tool("pg_upgrade");
    upgrade.args(["--link", "-N", "-U", "postgres", "-b"]).arg(old_bindir).arg("-d").arg(old_data);
    upgrade.arg("-D").arg(machine.pgdata()).arg("-s").arg(machine.sandbox.path(""));
    machine.sandbox.succeed(&mut upgrade);
    machine.start_server();
    machine.run();
    machine.await_vote();
    assert!(!machine.has_taken_full_copy());
}

fn upgrade_by_copy(machine: &mut Machine) {
    machine.stop();
    install_new_version(machine);
    machine.start_server();
    machine.run();
    machine.await_vote();
}

/// Both transactions are certified before either node has applied the other's, so only their keys can tell.
fn check_keys(machines: [&Machine; 2]) {
    for (column, values) in KEYS {
        let mut clients = machines.map(Machine::client);
        for (client, value) in clients.iter_mut().zip(values) {
            client.run(&format!("begin; insert into keyed ({column}) values ('{value}')"));
        }
        clients.iter_mut().for_each(|client| client.start("commit"));
        let [first, second] = clients.map(|mut client| client.finish().is_ok());
        assert_ne!(first, second, "whether each of {values:?} was committed");
    }
    machines[0].client().run("delete from keyed");
}

#[test]
fn a_cluster_goes_from_15_to_18_one_node_at_a_time() {
    let old = bindir("PG_OLD_BINDIR");
    let [mut first, mut second, mut third] = assemble(["db1", "db2", "db3"].map(|it| Machine::of_version(it, &old)));
    first.client().run(SCHEMA);
    first.client().run("create database other");
    let in_other = |machine: &Machine| Client::login_to("other", machine.port(), "postgres", "", "public").unwrap();
    in_other(&first).run("create table t (id serial primary key); insert into t default values");

    let load = Load::on([second.client(), third.client()]);
    upgrade_by_copy(&mut first);
    let mut written = load.stop();
    let load = Load::on([first.client(), third.client()]);
    upgrade_in_place(&mut second);

    third.client().run("create table named (c regconfig)");
    for newer in [&first, &second] {
        check_keys([newer, &third]);
        let mut client = newer.client();
        client.fails("create table virtual (a int, b int generated always as (a + 1) virtual)", "0A000");
        client.fails("create table random (id uuid default uuidv7())", "0A000");
        client.fails("grant maintain on keyed to reader", "0A000");
        client.fails("insert into keyed (i) values ('infinity')", "0A000");
        client.fails("insert into keyed (p) values ('$.price.decimal(6,2)')", "0A000");
        client.fails("insert into named values ('estonian')", "0A000");
        in_other(newer).run("insert into t default values");
    }
    for machine in [&first, &second, &third] {
        let name = machine.name;
        machine.client().run(&format!(
            "create table by_{name} (id serial primary key, v text not null check (v <> ''), e int references entry);
             create index on by_{name} (lower(v)); insert into by_{name} (v) values ('a');
             alter table by_{name} add w int default 3; create view of_{name} as select * from by_{name};
             create role {name} login; grant select on by_{name} to {name}; alter role {name} set work_mem = '8MB'"
        ));
        machine.client().run(&format!("create database of_{name}"));
    }
    // No pg_upgrade takes such a column.
    third.client().run("drop table named");
    assert!(third.operate(&["verify"]).contains("Only rows were compared"));
    assert!(first.operate(&["check"]).contains("on db3"));

    written += load.stop();
    let load = Load::on([first.client(), second.client()]);
    upgrade_in_place(&mut third);
    written += load.stop();
    eventually(|| first.client().attempt("insert into keyed (i) values ('infinity')"));
    first.client().run("create table virtual (a int, b int generated always as (a + 1) virtual)");
    for machine in [&first, &second, &third] {
        machine.client().sees(Load::COUNT, &written.to_string());
        machine.client().sees("select has_table_privilege('reader', 'pgchorus.status', 'select')", "t");
        assert!(!machine.sandbox.path("state/repairs").exists());
    }
    let verdict = third.operate(&["verify"]);
    assert!(verdict.contains("identical (members: 3") && !verdict.contains("Only rows"), "{verdict}");
}
