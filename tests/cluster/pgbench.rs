//! PostgreSQL's own benchmark, unchanged, on all nodes at once.

use std::thread;

use crate::support::shared;

#[test]
fn the_books_balance() {
    let cluster = shared("");
    let pgbench = |node, arguments: &[&str]| {
        let mut command = cluster.tool("pgbench");
        command.env("PGOPTIONS", format!("-c search_path={} -c statement_timeout=120s", cluster.schema));
        cluster.sandbox.succeed(command.args(arguments).arg(&cluster.node(node).url))
    };
    pgbench(2, &["--initialize", "--scale=1", "--quiet"]);
    cluster.all_see("select count(*) from pgbench_accounts", "100000");

    thread::scope(|scope| {
        for (node, mode) in cluster.numbers().zip(["prepared", "simple", "extended"]) {
            let arguments = ["--no-vacuum", "--client=3", "--transactions=20", "--max-tries=10000", "--protocol", mode];
            scope.spawn(move || pgbench(node, &arguments));
        }
    });
    cluster.all_see(
        "select count(*),
                sum(delta) = (select sum(abalance) from pgbench_accounts),
                sum(delta) = (select sum(tbalance) from pgbench_tellers),
                sum(delta) = (select sum(bbalance) from pgbench_branches)
         from pgbench_history",
        "180|t|t|t",
    );
}
