//! `pgchorus demo` itself.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::{Cluster, Ports, Sandbox, eventually, shared};

#[test]
fn it_prints_a_psql_line_for_each_node() {
    let cluster = shared("");
    let output = cluster.sandbox.read("demo.log");
    for node in cluster.numbers() {
        assert!(output.contains(&format!("psql {}", cluster.node(node).url)), "{output}");
    }
}

#[test]
fn it_reopens_with_its_data_however_it_ended() {
    let mut cluster = Cluster::start("create table t (signal text primary key)");
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        cluster.client(2).run(&format!("insert into t values ('{signal}')"));
        let old_port = cluster.node(1).port();
        cluster.stop_demo(signal);
        cluster.reopen();
        Ports::check_free(old_port).expect("the earlier proxy should be gone");
    }
    cluster.client(3).run("insert into t values ('none')");
    cluster.all_see("select lower(signal) from t order by 1", "none;sigint;sigkill");
}

#[test]
fn it_outlives_its_servers_and_at_last_stops_them_all() {
    let mut cluster = Cluster::start("");
    cluster.crash_database(1);
    cluster.restart_database(1);
    cluster.kill_proxy(2);
    eventually(|| cluster.sandbox.read("demo.log").find("n2's proxy has stopped").ok_or("the death is not reported"));
    cluster.freeze_proxy(3);

    assert!(cluster.stop_demo(Signal::SIGTERM).success());
    for node in cluster.numbers().map(|number| cluster.node(number)) {
        Ports::check_free(node.port()).and(Ports::check_free(node.backend_port())).unwrap();
    }
    assert!(!cluster.sandbox.path("demo/cluster.json").exists());

    let (code, output) = cluster.sandbox.run(Cluster::demo_command(cluster.node(1).port()).args(["--nodes", "5"]));
    assert!(code == Some(2) && output.contains("holds a cluster of 3"), "{output}");
}

#[test]
fn a_second_demo_in_the_same_folder_is_refused() {
    let cluster = shared("");
    let ports = Ports::reserve();
    let (code, output) = cluster.sandbox.run(&mut Cluster::demo_command(ports.first));
    assert!(code == Some(1) && output.contains("another demo is running"), "{output}");
    assert!(cluster.sandbox.path("demo/cluster.json").exists());
}

#[test]
fn a_port_in_use_is_named() {
    let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
    let taken = ports.first + 1;
    let _listener = TcpListener::bind((Ipv4Addr::LOCALHOST, taken)).unwrap();
    let (code, output) = sandbox.run(&mut Cluster::demo_command(ports.first));
    assert!(code == Some(1) && output.contains(&format!("port {taken}")) && output.contains("--port"), "{output}");
}

#[test]
fn a_folder_without_postgres_is_named() {
    let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
    let (code, output) = sandbox.run(Cluster::demo_command(ports.first).env("PG_BINDIR", "nowhere"));
    assert!(code == Some(2) && output.contains("nowhere holds no working initdb"), "{output}");
}

#[test]
fn an_unsupported_version_is_named() {
    let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
    for major in [14, 19] {
        fs::create_dir(sandbox.path(major.to_string())).unwrap();
        // Written by a child, since a file that this process has open cannot be run while another test forks.
        let script = format!(
            "printf '#!/bin/sh\necho postgres {major}.1' | tee {major}/initdb {major}/pg_ctl {major}/postgres; chmod +x {major}/*"
        );
        sandbox.succeed(Command::new("sh").args(["-c", &script]));
        let (code, output) = sandbox.run(Cluster::demo_command(ports.first).env("PG_BINDIR", major.to_string()));
        assert!(code == Some(2) && output.contains(&format!("PostgreSQL {major}; pgchorus supports 15")), "{output}");
    }
}

#[test]
fn a_proxy_that_cannot_start_has_its_log_shown() {
    let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
    fs::create_dir_all(sandbox.path("demo/n1")).unwrap();
    fs::write(sandbox.path("demo/n1/state"), "a file, where the state folder belongs").unwrap();
    let (code, output) = sandbox.run(Cluster::demo_command(ports.first).args(["--nodes", "2"]));
    let log = sandbox.read("demo/n1/pgchorus.log");
    assert!(code == Some(1) && output.contains(log.lines().last().unwrap()), "{output}");
    assert!(!sandbox.path("demo/n1/pgdata/postmaster.pid").exists());
}
