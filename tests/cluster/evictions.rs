//! A transaction that holds a lock which the applier needs loses, in whatever state it is, and its connection lives.

use crate::differential::script::Script;
use crate::support::{Cluster, shared};

const TABLE: &str = "create table t (id int primary key, n int); insert into t values (1, 0)";

/// Returns once the write has been applied everywhere, so whoever held the row has let go.
fn write_elsewhere(cluster: &Cluster) {
    cluster.client(1).run("update t set n = n + 1 where id = 1");
    cluster.settle();
}

/// Each case is what the client sends before it is evicted, what it sends afterwards, and the replies to that.
fn check(cases: &[(&str, &str, &str)]) {
    let cluster = shared(TABLE);
    let mut client = cluster.client(2);
    for (before, after, replies) in cases {
        let hold = "update t set n = -100 where id = 1";
        Script::outline(&before.replace("HOLD", hold), &mut client);
        write_elsewhere(&cluster);
        assert_eq!(Script::outline(after, &mut client), *replies, "{before}\n{after}");
        assert_eq!(Script::outline("Query select count(*) from t where n > 0", &mut client), "TD(1)CZ(I)", "{before}");
    }
    cluster.all_see("table t", &format!("1|{}", cases.len()));
}

#[test]
fn in_a_block() {
    check(&[
        ("Query begin; HOLD", "Query commit", "E(40001)Z(I)"),
        ("Query begin; HOLD", "Query commit and chain", "E(40001)Z(I)"),
        ("Query begin; HOLD", "Run commit\nSync", "12nE(40001)Z(I)"),
        ("Query begin; HOLD", "Query rollback", "CZ(I)"),
        ("Query begin; HOLD", "Query rollback; select 1", "CTD(1)CZ(I)"),
        ("Query begin; HOLD", "Query select 1; commit; select 2\nQuery commit", "E(40001)Z(E)CZ(I)"),
        ("Query begin; HOLD", "Parse a table t\nSync\nBind - a\nExecute -\nSync\nQuery end", "1Z(T)2E(40001)Z(E)CZ(I)"),
        ("Query begin; HOLD\nParse - rollback\nBind - -\nFlush => 2", "Execute -\nSync", "CZ(I)"),
    ]);
}

#[test]
fn behind_a_savepoint() {
    let twice = "Query rollback to s\nQuery rollback to s\nQuery commit";
    check(&[
        ("Query begin; HOLD; savepoint s", twice, "E(40001)Z(E)E(40001)Z(E)CZ(I)"),
        ("Query begin; HOLD; savepoint s; select 1 / 0", twice, "E(40001)Z(E)E(40001)Z(E)CZ(I)"),
        ("Query begin; HOLD; savepoint s\nRun select 1 / 0\nFlush => E", "Sync\nQuery rollback", "Z(E)CZ(I)"),
    ]);
}

#[test]
fn in_a_pipeline() {
    check(&[
        ("Run HOLD\nFlush => C", "Sync", "E(40001)Z(I)"),
        ("Run HOLD\nFlush => C", "Run insert into t values (2, 1)\nSync", "12nE(40001)Z(I)"),
        ("Run HOLD\nFlush => C", "Run begin\nRun commit\nSync", "12nE(40001)Z(I)"),
        ("Run HOLD\nFlush => C", "Run commit\nSync", "12nNE(40001)Z(I)"),
        (
            "Query begin; HOLD\nParse - values (1), (2)\nBind p -\nExecute p 1\nSync",
            "Execute p 1\nSync\nQuery rollback",
            "E(40001)Z(E)CZ(I)",
        ),
    ]);
}

#[test]
fn while_running() {
    let sleep = "Run HOLD\nFlush => C\nRun select pg_sleep(3600)";
    check(&[
        (&format!("{sleep}\nFlush => nothing"), "Run begin\nSync", "12TE(40001)Z(I)"),
        (&format!("{sleep}\nRun begin\nRun commit\nSync => nothing"), "Flush => Z", "12TE(40001)Z(I)"),
    ]);
}

#[test]
fn during_copy() {
    check(&[
        ("Query HOLD; copy t from stdin => G\nCopyData 2%091", "CopyData 3%091\nCopyDone => Z", "E(40001)Z(I)"),
        ("Run HOLD\nRun copy t from stdin\nSync => G", "CopyData 3%091\nCopyDone\nSync", "E(40001)Z(I)"),
        ("Query begin; HOLD; copy t from stdin => G", "CopyDone => Z\nQuery rollback", "E(40001)Z(E)CZ(I)"),
    ]);
}
