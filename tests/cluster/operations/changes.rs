//! Addresses, the secret, the password and the roles of nodes change under load.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::{Client, Cluster, Load, Ports, eventually};

fn peer_address(cluster: &Cluster, node: usize) -> String {
    let config = cluster.sandbox.read(cluster.state_dir(node).with_file_name("pgchorus.toml"));
    let line = config.lines().find(|line| line.starts_with("peer_listen")).unwrap();
    line.split('"').nth(1).unwrap().to_owned()
}

#[track_caller]
fn await_status(cluster: &Cluster, node: usize, words: &str) {
    eventually(|| {
        let (_, output) = cluster.sandbox.run(&mut cluster.command(node, &["status"]));
        output.contains(words).then_some(()).ok_or(output)
    });
}

#[test]
fn one_node_moves_to_another_address_and_then_all_do() {
    let mut cluster = Cluster::start(Load::TABLE);
    let (ports, copies) = (Ports::reserve(), |cluster: &Cluster| cluster.log(2).matches("full copy").count());
    let (address, copies_before) = (|place: u16| format!("127.0.0.1:{}", ports.first + place), copies(&cluster));
    let load = Load::on(cluster.clients([1, 3]));
    cluster.stop_proxy(2);
    let old = peer_address(&cluster, 2);
    cluster.edit_config(2, |config| config.replace(&old, &address(0)));
    cluster.restart_proxy(2);
    cluster.await_serving(2);
    [1, 3].into_iter().for_each(|node| await_status(&cluster, node, &address(0)));
    let written = load.stop();

    // The others have stored the address, since their files still give the old one.
    cluster.stop_proxy(3);
    cluster.kill_proxy(1);
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    cluster.client(1).run("insert into entry (note) values ('two of three')");

    [1, 2].into_iter().for_each(|node| cluster.stop_proxy(node));
    let members: String = (1..=3).map(|node| format!("n{node} = '{}'\n", address(node))).collect();
    for node in cluster.numbers() {
        let old = peer_address(&cluster, node);
        cluster.edit_config(node, |config| {
            let settings = config.split("[members]").next().unwrap().replace(&old, &address(node as u16));
            format!("{settings}[members]\n{members}")
        });
        cluster.restart_proxy(node);
    }
    for node in cluster.numbers() {
        cluster.await_serving(node);
        cluster.insist(node, &format!("insert into entry values (-{node}) on conflict do nothing"));
    }
    cluster.all_see("select count(*) from entry", &(written + 4).to_string());
    cluster.verify(3);
    assert_eq!(copies(&cluster), copies_before);
}

#[test]
fn the_secret_is_rotated_and_the_old_one_opens_nothing() {
    let mut cluster = Cluster::start(Load::TABLE);
    let old = cluster.sandbox.read("demo/pgchorus.secret");
    let outsider = cluster.sandbox.path("old.secret");
    fs::copy(cluster.sandbox.path("demo/pgchorus.secret"), &outsider).unwrap();
    for node in cluster.numbers() {
        let own = cluster.state_dir(node).with_file_name("own.secret");
        fs::copy(&outsider, own).unwrap();
        cluster.edit_config(node, |config| config.replace("../pgchorus.secret", "own.secret"));
        cluster.operate(node, &["reload"]);
    }
    let secret_of = |cluster: &Cluster, node| cluster.sandbox.read(format!("demo/n{node}/own.secret"));

    cluster.stop_proxy(3);
    cluster.is_refused(1, &["rotate-secret"], &["n3", "needs every member"]);
    assert_eq!(secret_of(&cluster, 1), old);
    cluster.restart_proxy(3);
    cluster.await_serving(3);

    let load = Load::on(cluster.clients([1, 2]));
    cluster.operate(2, &["rotate-secret"]);
    let new = secret_of(&cluster, 1);
    assert_ne!(new, old);
    assert_eq!([2, 3].map(|node| secret_of(&cluster, node)), [new.clone(), new]);
    cluster.kill_proxy(3);
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    cluster.all_see(Load::COUNT, &load.stop().to_string());

    cluster.edit_config(1, |config| config.replace("own.secret", outsider.to_str().unwrap()));
    cluster.is_refused(1, &["status"], &["secret"]);
}

#[test]
fn the_password_of_the_nodes_is_changed_through_a_proxy() {
    let mut cluster = Cluster::start(&format!("{}; alter role postgres password 'old'", Load::TABLE));
    let load = Load::on(cluster.clients([1, 2]));
    let (mut client, backends) = (cluster.client(1), cluster.backends());
    for (node, mut backend) in cluster.numbers().zip(backends) {
        let file = cluster.state_dir(node).with_file_name("pgchorus.toml");
        fs::set_permissions(file, fs::Permissions::from_mode(0o600)).unwrap();
        cluster.edit_config(node, |config| config.replace("postgres@", "postgres:old@"));
        cluster.operate(node, &["reload"]);
        fs::write(cluster.node(node).pgdata.join("pg_hba.conf"), "local all all scram-sha-256\nhost all all all trust")
            .unwrap();
        backend.run("select pg_reload_conf()");
    }
    let announce = |node| {
        cluster.edit_config(node, |config| format!("next_password = 'new'\n{config}"));
        cluster.operate(node, &["reload"]);
    };
    for change in ["password 'new'", "password null", "valid until '2000-01-01'"] {
        client.fails(&format!("alter role postgres {change}"), "0A000");
    }
    client.run("alter role postgres valid until 'infinity' connection limit 500; create role other password 'new'");
    [1, 2].into_iter().for_each(announce);
    let refusal = client.attempt("alter role postgres password 'new'").unwrap_err().to_string();
    assert!(refusal.contains("n3") && refusal.contains("next_password"), "{refusal}");
    announce(3);
    client.run("alter role postgres password 'new'");

    // That takes new connections to each server.
    client.run("create database later");
    cluster.stop_proxy(3);
    cluster.edit_config(3, |config| config.replace(":old@", ":new@").replace("next_password = 'new'", ""));
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    let written = load.stop().to_string();
    cluster.backends().iter_mut().for_each(|backend| backend.comes_to_see(Load::COUNT, &written));
    cluster.verify(1);
}

#[test]
fn a_drained_node_lets_its_transactions_finish_and_comes_back() {
    let cluster = Cluster::start(Load::TABLE);
    let load = Load::on(cluster.clients([1, 3]));
    let [mut busy, mut idle] = cluster.clients([2, 2]);
    busy.run("begin; insert into entry (note) values ('last')");
    let mut draining = cluster.sandbox.spawn(&mut cluster.command(2, &["drain", "--delay", "0"]), "drain.log");
    eventually(|| idle.attempt("select").err().ok_or("the idle session goes on"));
    assert!(Client::superuser(cluster.node(2).port(), "public").is_err_and(|error| error.is("57P03")));
    busy.run("commit");
    assert!(draining.wait().unwrap().success(), "{}", cluster.sandbox.read("drain.log"));
    await_status(&cluster, 1, "drained");
    if cluster.protocol != "elect" {
        cluster.is_refused(1, &["switchover", "n2"], &["takes no writes"]);
    }

    cluster.operate(2, &["resume"]);
    cluster.all_see("select count(*) from entry", &(load.stop() + 1).to_string());
}

#[test]
fn a_switchover_moves_the_leader_and_the_writer() {
    let cluster = Cluster::start(Load::TABLE);
    let load = Load::on(cluster.clients([1, 2, 3]));
    cluster.is_refused(1, &["switchover", "n9"], &["n1, n2, n3"]);
    for node in [2, 3, 1] {
        let route = [("options", "-c pgchorus.route=writer")];
        cluster.operate(node % 3 + 1, &["switchover", &format!("n{node}")]);
        assert!(cluster.protocol != "certify" || cluster.leader() == node);
        let mut routed = Client::login_with(cluster.node(node % 3 + 1).port(), "postgres", "", &route).unwrap();
        routed.sees("show port", &cluster.node(node).backend_port().to_string());
        load.await_progress();
    }
    assert!(!cluster.operate(1, &["switchover"]).contains("n1"));
    cluster.all_see(Load::COUNT, &load.stop().to_string());
}

#[test]
fn a_server_that_was_readied_for_an_upgrade_can_crash_and_go_on_as_it_is() {
    let mut cluster = Cluster::start(Load::TABLE);
    cluster.set_up("create database other");
    let load = Load::on(cluster.clients([1, 2]));
    cluster.stop_proxy(3);
    cluster.operate(3, &["prepare-upgrade"]);
    cluster.crash_database(3);
    cluster.restart_database(3);
    cluster.strong_client(1, "other").run("create table t as select 1 as n");
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    cluster.strong_client(3, "other").sees("update t set n = 2 returning n", "2");
    cluster.all_see(Load::COUNT, &load.stop().to_string());
    cluster.verify(3);
}

#[test]
fn a_rebuild_that_takes_long_shows_how_far_it_has_got() {
    let cluster = Cluster::start(Load::TABLE);
    let mut obstacles = [1, 2].map(|donor| cluster.meddler(donor));
    obstacles.iter_mut().for_each(|obstacle| drop(obstacle.run("begin; lock table entry")));
    let mut rebuilding = cluster.sandbox.spawn(&mut cluster.command(3, &["rebuild"]), "rebuild.log");
    eventually(|| cluster.sandbox.read("rebuild.log").find("copying rows: ").ok_or("it has shown no progress"));
    drop(obstacles);
    assert!(rebuilding.wait().unwrap().success(), "{}", cluster.sandbox.read("rebuild.log"));
}
