//! The whole cluster is killed, and comes back in this release, which has to apply what the previous one logged.

use super::ddl::Round;
use super::tentative;
use crate::support::{Cluster, Release};

/// It has no key, so a row that is applied twice shows.
const LEDGER: &str = "create table ledger (entry text)";
const ENTRIES: &str = "select string_agg(entry, ',' order by entry) from ledger";

under_each_protocol!(commits_that_were_only_logged_are_applied_by_the_new_release);

fn commits_that_were_only_logged_are_applied_by_the_new_release(protocol: &str) {
    let mut cluster = Cluster::of_release(Release::Previous, protocol, 3, &format!("{LEDGER}; {}", tentative::SCHEMA));
    let copies_at_founding = cluster.full_copies();
    let round = Round::prepare(&cluster, 1, "logged");
    cluster.client(1).run("insert into ledger values ('applied')");
    cluster.numbers().for_each(|node| cluster.catch_up(node));

    // A node goes on logging and voting while its database is down.
    [2, 3].into_iter().for_each(|node| cluster.stop_database(node));
    cluster.client(1).run("insert into ledger values ('before ddl')");
    round.change(&cluster);
    cluster.client(1).run("create database second");
    cluster.strong_client(1, "second").run("create table ledger as select 'in second' as entry");
    cluster.client(1).run("insert into ledger values ('past ddl')");

    // This one is decided, and no database at all has it.
    cluster.stop_proxy(1);
    cluster.restart_doomed(1, "after-verdict");
    cluster.await_serving(1);
    cluster.client(1).attempt("insert into ledger values ('unanswered')").unwrap_err();
    cluster.await_failpoint(1, "after-verdict");

    for node in [2, 3] {
        cluster.kill_proxy(node);
        cluster.restart_database(node);
        cluster.backend(node).sees(ENTRIES, "applied");
        cluster.backend(node).sees("select count(*) from pg_database where datname = 'second'", "0");
    }
    cluster.backend(1).sees(ENTRIES, "applied,before ddl,past ddl");

    // Two sites work apart, and catch up in doing so. The third still has everything to apply.
    let undecided = (protocol == "elect").then(|| {
        (tentative::book_alone::<1>(&mut cluster, 1, "ann"), tentative::book_alone::<2>(&mut cluster, 2, "bo"))
    });
    if undecided.is_some() {
        let guests =
            cluster.numbers().map(|node| cluster.backend(node).run("select guest from cabin where number = 1"));
        assert_eq!(guests.collect::<Vec<_>>(), ["ann 0", "bo 1", ""]);
    }

    for node in cluster.numbers() {
        cluster.replace_binary(node, Release::Current);
        cluster.restart_proxy(node);
    }
    cluster.await_switch();

    if let Some((fewer, more)) = undecided {
        tentative::assert_fates(&cluster, &fewer, "aborted");
        tentative::assert_fates(&cluster, &more, "committed");
        cluster.all_see("select guest from cabin where number = 1", "bo 1");
        cluster.all_see("select old_row, new_row from pgchorus.aborted_rows", "(1,)|(1,\"ann 0\")");
        tentative::dismiss(&cluster, 3, &fewer[0]);
    }
    round.assert_effects(&cluster);
    for node in cluster.numbers() {
        cluster.strong_client(node, "postgres").sees(ENTRIES, "applied,before ddl,past ddl,unanswered");
        cluster.strong_client(node, "second").sees(ENTRIES, "in second");
    }
    assert_eq!(cluster.full_copies(), copies_at_founding);
    cluster.verify(3);
}
