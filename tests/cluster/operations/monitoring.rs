//! The status page, `check` on a running cluster, and the dashboard and the alerts under a real Prometheus.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::assemble;
use crate::support::{Load, Machine, Ports, eventually};
use crate::watching::{comes_to_answer, get};

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/examples/alerts.yml");
const DASHBOARD: &str = include_str!("../../../docs/examples/dashboard.json");

#[test]
fn the_page_and_check_show_what_is_wrong() {
    let [first, second, mut third] = assemble(["db1", "db2", "db3"].map(Machine::new));
    let row = |state: &str| format!("<td>db3<td>voter<td class={state}");
    comes_to_answer(first.http_port(), "/", &["200 OK", "takes writes", &row("good>serving"), "<polyline"]);
    let page = get(first.http_port(), "/").unwrap();
    assert!(!["127.0.0.1", "http:", "<script"].iter().any(|it| page.contains(it)), "{page}");
    assert!(first.operate(&["check"]).contains("no fault"));

    let rules = second.pgdata().join("pg_hba.conf");
    fs::write(&rules, "host all all 127.0.0.1/32 trust\nhost all all 192.0.2.0/24 scram-sha-256").unwrap();
    second.add_to_server_config("timezone = 'Asia/Tokyo'");
    second.backend().run("select pg_reload_conf()");
    third.kill();
    for words in ["fault: node db3", "node db2: line 2 of its pg_hba.conf", "\"Asia/Tokyo\" on db2"] {
        first.is_refused(&mut first.command(&["check"]), words);
    }
    comes_to_answer(first.http_port(), "/", &[&row("bad>unreachable")]);
}

#[test]
fn every_query_of_the_dashboard_and_the_alerts_has_data() {
    let mut machines = assemble(["db1", "db2", "db3"].map(Machine::new));
    let (load, ports) = (Load::on([machines[0].client()]), Ports::reserve());
    let targets = machines.each_ref().map(|machine| format!("127.0.0.1:{}", machine.http_port()));
    let sandbox = &Machine::without_server("monitor").sandbox;
    let config = format!(
        "{{global: {{scrape_interval: 1s, evaluation_interval: 1s}}, rule_files: [{ALERTS:?}],
           scrape_configs: [{{job_name: pgchorus, static_configs: [{{targets: {targets:?}}}]}}]}}"
    );
    fs::write(sandbox.path("prometheus.yml"), config).unwrap();
    sandbox.succeed(Command::new("promtool").args(["check", "config", "prometheus.yml"]));
    let (address, mut prometheus) = (format!("127.0.0.1:{}", ports.first), Command::new("prometheus"));
    prometheus.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address", &address]);
    let mut prometheus = sandbox.spawn(&mut prometheus, "prometheus.log");
    let ask = |query: &str| {
        let url = format!("http://{address}");
        let (_, output) = sandbox.run(Command::new("promtool").args(["query", "instant", "-o", "json", &url, query]));
        serde_json::from_str::<Vec<Value>>(&output).map_err(|_| output)
    };
    let has_data = |query: &str| eventually(|| ask(query)?.pop().ok_or(format!("{query} gives nothing")));

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    for target in dashboard["panels"].as_array().unwrap().iter().flat_map(|it| it["targets"].as_array().unwrap()) {
        has_data(&target["expr"].as_str().unwrap().replace("$__rate_interval", "1m").replace("$instance", ".*"));
    }
    let alerts = fs::read_to_string(ALERTS).unwrap();
    let words = alerts.split(|it: char| !it.is_alphanumeric() && it != '_');
    words.filter(|word| word.starts_with("pgchorus_")).for_each(|metric| drop(has_data(metric)));
    eventually(|| Some(ask("ALERTS")?).filter(Vec::is_empty).ok_or(format!("while healthy: {:?}", ask("ALERTS"))));

    load.stop();
    machines[2].kill();
    has_data("ALERTS{alertname='PgchorusDown'}");
    has_data("ALERTS{alertname='PgchorusPeerUnreachable', peer='db3'}");
    machines[1].kill();
    has_data("ALERTS{alertname='PgchorusNoMajority'}");
    prometheus.kill().and_then(|()| prometheus.wait()).unwrap();
}
