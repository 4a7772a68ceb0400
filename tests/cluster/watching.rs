//! What an operator can see: status in SQL, metrics and health over HTTP, logs, and `check`.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use crate::support::{Client, Cluster, Ports, eventually};

pub fn get(port: u16, path: &str) -> std::io::Result<String> {
    let (mut stream, mut response) = (TcpStream::connect((Ipv4Addr::LOCALHOST, port))?, String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    stream.read_to_string(&mut response).map(|_| response)
}

#[track_caller]
pub fn comes_to_answer(port: u16, path: &str, parts: &[&str]) {
    eventually(|| match get(port, path).map_err(|error| error.to_string())? {
        response if parts.iter().all(|part| response.contains(part)) => Ok(()),
        response => Err(response),
    });
}

#[test]
fn commits_conflicts_and_a_lost_majority_show_in_sql_and_over_http() {
    let mut cluster = Cluster::start("create table t (n int); insert into t values (0); create role ann login");
    let http = Ports::reserve();
    cluster.stop_proxy(2);
    cluster.edit_config(2, |config| format!("http_listen = '127.0.0.1:{}'\n{config}", http.first));
    cluster.restart_proxy(2);
    comes_to_answer(http.first, "/ready", &["200 OK"]);

    let mut client = cluster.client(2);
    client.run("update t set n = 1");
    client.run("begin; update t set n = 2");
    cluster.catch_up(1);
    cluster.set_up("update t set n = 3");
    client.fails("commit", "40001");
    client.sees("select subject, other_node, cause, count from pgchorus.conflicts", "table public.t|n1|evicted|1");
    client.sees("select name, state, lag from pgchorus.status", "n1|serving|0;n2|serving|0;n3|serving|0");
    Client::login(cluster.node(2).port(), "ann", "", "public").unwrap().fails("table pgchorus.status", "42501");
    let metrics = [
        "pgchorus_commits_total 1\n",
        "pgchorus_aborts_total{cause=\"evicted\"} 1\n",
        "pgchorus_commit_phase_seconds_count{phase=\"decide\"} 1\n",
        "pgchorus_lag_versions 0\n",
        "pgchorus_clients 1\n",
    ];
    comes_to_answer(http.first, "/metrics", &metrics);
    assert!(!get(http.first, "/metrics").unwrap().contains("pgchorus_log_bytes 0\n"));
    comes_to_answer(http.first, "/nowhere", &["404"]);

    let mut watch = cluster.sandbox.spawn(&mut cluster.command(2, &["status", "--watch", "--json"]), "watch.log");
    [1, 3].into_iter().for_each(|node| cluster.kill_proxy(node));
    let (readiness, state) = if cluster.protocol == "elect" {
        // A site that is cut off goes on taking writes, and so stays ready.
        client.fails("truncate t", "25006");
        (["200 OK", "takes writes"], r#""state":"unreachable""#)
    } else {
        (["503", "cannot reach a majority"], r#""state":"read-only""#)
    };
    comes_to_answer(http.first, "/ready", &readiness);
    comes_to_answer(http.first, "/live", &["200 OK"]);
    eventually(|| cluster.sandbox.read("watch.log").find(state).ok_or(state));
    watch.kill().and_then(|()| watch.wait()).unwrap();

    let (_, log) = cluster.sandbox.run(&mut cluster.command(2, &["run", "--log-format", "json"]));
    assert!(serde_json::from_str::<serde_json::Value>(&log).unwrap()["message"].as_str().unwrap().contains("in use"));
}

#[test]
fn check_says_what_init_would_refuse_or_change_and_leaves_no_trace() {
    let cluster = Cluster::alone("");
    cluster.stop_proxy(1);
    cluster.operate(1, &["uninstall", "--force"]);
    let mut server = cluster.backend(1);
    server.run("create unlogged table scratch (id serial, origin oid generated always as (tableoid) stored)");
    let findings = [
        "refused: database postgres, table public.scratch: ",
        "table public.scratch: it has no primary key",
        "table public.scratch: it is unlogged",
        "sequence public.scratch_id_seq: it will advance in steps of 11",
        "if this trust rule matches the proxy",
    ];
    cluster.is_refused(1, &["check"], &findings);
    cluster.is_refused(1, &["init"], &["tableoid"]);
    server.run("alter table scratch drop origin");
    assert!(cluster.operate(1, &["check"]).contains("can adopt"));
    server.sees("select to_regnamespace('pgchorus'), relpersistence from pg_class where relname = 'scratch'", "|u");
    cluster.operate(1, &["init"]);
    cluster.operate(1, &["check"]);
}

#[test]
fn the_log_tells_of_an_outage_by_name() {
    let mut cluster = Cluster::start("");
    let told = |cluster: &Cluster, words: &str| cluster.log(1).matches(words).count();
    cluster.await_log(1, "node n1 is starting, with release");
    cluster.await_log(1, "node n3 is in touch");
    let (losses, returns) = (told(&cluster, "node n3 is out of reach"), told(&cluster, "node n3 is in touch"));

    cluster.kill_proxy(3);
    eventually(|| (told(&cluster, "node n3 is out of reach") > losses).then_some(()).ok_or("n3 is not missed"));
    cluster.kill_proxy(2);
    cluster.await_log(1, "this node has lost its majority");
    cluster.restart_proxy(3);
    eventually(|| (told(&cluster, "node n3 is in touch") > returns).then_some(()).ok_or("n3 is not greeted"));
    cluster.restart_proxy(2);
    cluster.await_serving(2);
}

#[test]
fn a_reload_applies_what_it_can_and_a_wrong_file_changes_nothing() {
    let cluster = Cluster::alone("create table t (v text)");
    let (mut client, large) =
        (cluster.client(1), "insert into t select md5(n::text) from generate_series(1, 100000) n");
    cluster.edit_config(1, |config| format!("max_write_set = '1MB'\nmax_clients = 7\nrequire_tls = false\n{config}"));
    let said = cluster.operate(1, &["reload"]);
    assert!(said.contains("applied: max_write_set; waiting for a restart: max_clients."), "{said}");
    client.fails(large, "54000");

    cluster.edit_config(1, |config| config.replace("'1MB'", "'much'"));
    cluster.hang_up_on_proxy(1);
    cluster.await_log(1, "the earlier settings stay in force");
    client.fails(large, "54000");

    cluster.edit_config(1, |config| config.replace("'much'", "'1GB'").replace("max_clients = 7", ""));
    cluster.hang_up_on_proxy(1);
    cluster.await_log(1, "applied: max_write_set; waiting for a restart: nothing");
    client.run(large);
}
