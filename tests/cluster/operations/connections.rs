//! Clients that vanish, and clients behind a balancer.

use std::process::Command;

use crate::support::{Client, Cluster, eventually, shared};

/// The seconds until the proxy first probes a silent client, as the kernel tells them.
#[cfg(target_os = "linux")]
#[test]
fn the_keepalive_settings_reach_the_socket_that_faces_the_client() {
    let cluster = shared("create role dozer login; alter role dozer set tcp_keepalives_idle = '3min'");
    cluster.catch_up(2);
    let probe_in = |client: Client| {
        let ends = format!("0100007F:{:04X} 0100007F:{:04X} ", cluster.node(2).port(), client.own_port());
        eventually(|| {
            let sockets = cluster.sandbox.succeed(Command::new("cat").arg("/proc/net/tcp"));
            let line = sockets.lines().find(|line| line.contains(&ends)).ok_or("it is not listed")?;
            let ticks = line.split_whitespace().nth(5).unwrap().strip_prefix("02:").ok_or("it has no keepalive")?;
            Ok::<_, &str>(u32::from_str_radix(ticks, 16).unwrap() / 100)
        })
    };
    let login = |user, options| {
        Client::login_with(cluster.node(2).port(), user, "", &[("database", "postgres"), ("options", options)]).unwrap()
    };
    assert!((120..=180).contains(&probe_in(login("dozer", ""))));
    assert!((540..=600).contains(&probe_in(login("dozer", "-c tcp_keepalives_idle=600"))));
    assert!(probe_in(login("postgres", "")) > 600, "the system's default is two hours");
}

#[test]
fn a_client_that_hangs_up_during_a_query_loses_its_locks() {
    let cluster = shared("create table t (id int primary key); insert into t values (1)");
    let mut client = cluster.client(1);
    client.run("set client_connection_check_interval = 100; begin; delete from t");
    cluster.start_until(1, &mut client, "select pg_sleep(600)", "PgSleep");
    drop(client);
    cluster.client(1).sees("select id from t for update", "1");
}

#[test]
fn a_listed_balancer_says_who_the_client_is() {
    let cluster = Cluster::alone("create role ann login password 'secret' in role pg_monitor");
    let rules = "local all postgres trust\nlocal all ann scram-sha-256\nhost all all all trust";
    std::fs::write(cluster.node(1).pgdata.join("pg_hba.conf"), rules).unwrap();
    cluster.backend(1).run("select pg_reload_conf()");
    let login = |header: &str, user| {
        let mut client = Client::open(cluster.node(1).port()).unwrap();
        client.write(header.as_bytes()).unwrap();
        client.log_in(user, "secret", &[("database", "postgres")])
    };
    let remote = "PROXY TCP4 192.0.2.7 127.0.0.1 5000 6401\r\n";
    assert!(login(remote, "ann").is_err(), "no balancer is listed yet");
    cluster.edit_config(1, |config| format!("proxy_protocol_from = ['127.0.0.0/8']\n{config}"));
    cluster.operate(1, &["reload"]);

    let own_address = "select client_addr, client_port, node from pgchorus.clients where pid = pg_backend_pid()";
    login(remote, "ann").unwrap().sees(own_address, "192.0.2.7|5000|n1");
    assert!(login(remote, "postgres").is_err_and(|error| error.is("28000")), "trust is for this machine alone");
    login("PROXY TCP4 127.0.0.1 127.0.0.1 5000 6401\r\n", "postgres").unwrap();
    assert!(login("", "ann").is_err());
}
