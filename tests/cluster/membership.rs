//! Nodes leave and join, a cluster starts from existing data, and one survives the loss of its majority.

use std::fs;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::{Cluster, eventually};

const TABLE: &str =
    "create table t (id serial primary key, note text); insert into t (note) values ('first'), ('second')";

fn peer_address(cluster: &Cluster, node: usize) -> String {
    let status = cluster.operate(node, &["status"]);
    let line = status.lines().find(|line| line.starts_with(&format!("n{node}"))).unwrap();
    line.split_whitespace().nth(1).unwrap().to_owned()
}

fn forget_members(cluster: &Cluster, node: usize) {
    cluster.edit_config(node, |config| config.split("[members]").next().unwrap().to_owned());
}

#[test]
fn the_leader_is_removed_and_joins_again_under_load() {
    let mut cluster = Cluster::start(TABLE);
    let (mut writer, done) = (cluster.client(2), AtomicBool::new(false));
    let written = thread::scope(|scope| {
        let writing = scope.spawn(|| {
            let more = std::iter::repeat(()).take_while(|()| !done.load(Ordering::Relaxed));
            more.map(|()| writer.run("insert into t (note) values ('load')")).count()
        });
        let changing = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            cluster.is_refused(3, &["remove", "n9"], &["n1, n2, n3"]);
            cluster.operate(3, &["remove", "n1"]);
            cluster.await_exit(1);
            let last_words = if cluster.protocol == "elect" { "has been retired" } else { "has been removed" };
            eventually(|| cluster.log(1).find(last_words).ok_or(last_words));
            assert!(cluster.operate(2, &["verify"]).contains("members: 2"));

            cluster.operate(1, &["join"]);
            cluster.restart_proxy(1);
            cluster.await_serving(1);
            cluster.client(1).run("insert into t (note) values ('back')");
            assert!(cluster.operate(1, &["verify"]).contains("members: 3"));
        }));
        done.store(true, Ordering::Relaxed);
        changing.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        writing.join().unwrap()
    });
    cluster.all_see("select count(*) from t", &(written + 3).to_string());
}

#[test]
fn a_node_becomes_a_plain_server_and_then_the_seed_of_a_new_cluster() {
    let mut cluster = Cluster::start(TABLE);
    cluster.is_refused(3, &["uninstall"], &["in use"]);
    cluster.stop_proxy(3);
    cluster.is_refused(3, &["uninstall"], &["still a member", "--force"]);
    cluster.operate(1, &["remove", "n3"]);

    // A configuration that was copied from a running node, with its `postgres` left as it was.
    let login = |config: &str| config.lines().find(|line| line.starts_with("postgres =")).unwrap().to_owned();
    let [own, taken] =
        [3, 2].map(|node| login(&fs::read_to_string(cluster.state_dir(node).with_file_name("pgchorus.toml")).unwrap()));
    cluster.edit_config(3, |config| config.replace(&own, &taken));
    cluster.is_refused(3, &["uninstall"], &["another running node"]);
    cluster.is_refused(3, &["join", "--force"], &["another running node"]);
    cluster.edit_config(3, |config| config.replace(&taken, &own));
    cluster.operate(3, &["uninstall"]);

    let mut plain = cluster.backend(3);
    let traces =
        "select (select count(*) from pg_namespace where nspname = 'pgchorus'), (select count(*) from pg_trigger),
        (select count(*) from pg_event_trigger), (select seqincrement from pg_sequence)";
    plain.sees(traces, "0|0|0|1");
    plain.run("insert into t (note) select 'plain' from generate_series(1, 30); select lo_from_bytea(4242, 'blob')");
    plain.run("create role app; alter default privileges grant all on tables to app");

    cluster.is_refused(3, &["run"], &["table public.t", "join --force"]);
    cluster.is_refused(3, &["init"], &["in a cluster already"]);
    forget_members(&cluster, 3);
    cluster.is_refused(3, &["run"], &["knows no other node", "pgchorus init"]);
    cluster.operate(3, &["init"]);
    cluster.restart_proxy(3);
    cluster.await_serving(3);

    cluster.client(3).sees("select has_table_privilege('app', 'pgchorus.node', 'select')", "f");

    let seed = peer_address(&cluster, 3);
    for node in [1, 2] {
        cluster.stop_proxy(node);
        forget_members(&cluster, node);
    }
    cluster.edit_config(1, |config| config.replace("/postgres\"", "/template1\""));
    cluster.is_refused(1, &["join", "--force", &seed], &["database in the connection string is template1"]);
    cluster.edit_config(1, |config| config.replace("/template1\"", "/postgres\""));
    for node in [1, 2] {
        cluster.is_refused(node, &["join", &seed], &["table public.t", "--force"]);
        cluster.operate(node, &["join", "--force", &seed]);
        cluster.restart_proxy(node);
        cluster.await_serving(node);
    }
    for node in cluster.numbers() {
        cluster.client(node).run("insert into t (note) select 'again' from generate_series(1, 30)");
    }
    cluster.all_see("select count(*), lo_get(4242) from t", "122|\\x626c6f62");
}

/// Kills every proxy, and brings back that of node 3 as a cluster of one.
fn recover_alone(cluster: &mut Cluster) {
    cluster.numbers().for_each(|node| cluster.kill_proxy(node));
    cluster.backend(2).run(r#"create database "pgchorus copying" template template0"#);
    cluster.is_refused(2, &["recover", "--yes"], &["needs a full copy itself"]);
    cluster.backend(2).run(r#"drop database "pgchorus copying""#);

    assert!(cluster.operate(3, &["recover"]).contains("Nothing was changed"));
    cluster.operate(3, &["recover", "--yes"]);
    cluster.restart_proxy(3);
    cluster.await_serving(3);
}

/// The same under `elect`, where the survivor runs by itself and retires the others.
fn retire_the_others(cluster: &mut Cluster) {
    cluster.numbers().for_each(|node| cluster.kill_proxy(node));
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    cluster.is_refused(3, &["remove", "n1"], &["no majority", "--force"]);
    cluster.is_refused(3, &["remove", "--force", "n1"], &["may still take effect"]);
    cluster.operate(3, &["remove", "--force", "n2"]);
}

#[test]
fn one_survivor_of_a_lost_majority_starts_the_cluster_again() {
    let mut cluster = Cluster::start(TABLE);
    let is_elect = cluster.protocol == "elect";
    cluster.stop_proxy(3);
    cluster.is_refused(3, &["recover", "--yes"], &[if is_elect { "needs no majority" } else { "has a majority" }]);
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    cluster.client(3).run("insert into t (note) values ('last')");

    if is_elect {
        retire_the_others(&mut cluster)
    } else {
        recover_alone(&mut cluster)
    }
    cluster.client(3).run("insert into t (note) values ('alone')");
    for node in [1, 2] {
        // Recovery founds a new cluster, to which the data of the others is foreign.
        if !is_elect {
            cluster.is_refused(node, &["join"], &["--force"]);
        }
        cluster.operate(node, &["join", "--force"]);
        cluster.restart_proxy(node);
        cluster.await_serving(node);
    }
    cluster.client(1).run("insert into t (note) values ('together')");
    cluster.all_see("select note from t order by note", "alone;first;last;second;together");
}
