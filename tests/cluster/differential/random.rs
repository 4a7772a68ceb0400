//! Scripts that nobody thought of. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` choose more of them, or others.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner, contextualize_config};

use super::Pair;
use super::script::{Pace, Script};

/// `#` stands for an id. There are few ids, so that statements meet each other's rows.
const WRITES: &[&str] = &[
    "insert into t values (#, 'new')",
    "insert into t values (#, 'loud') returning id",
    "insert into t values (#) on conflict (id) do update set v = 'again'",
    "update t set v = v || ';commit;' where id = #",
    "delete from t where id = #",
    "insert into child values (#)",
    "select put(#)",
    "table sly",
    "with gone as (delete from child returning 1) select count(*) from gone",
];

const CONTROL: &[&str] = &[
    "begin",
    "begin",
    "start transaction isolation level repeatable read",
    "commit",
    "commit",
    "end",
    "commit and chain",
    "rollback",
    "rollback and chain",
    "savepoint s",
    "release s",
    "rollback to s",
];

const OTHERS: &[&str] = &[
    "select * from t order by id",
    "select generate_series(1, #)",
    "select 1 / (# - 1)",
    "select no_such_column from t",
    "selec #",
    "",
    "/* commit */",
    "set constraints all immediate",
    "set application_name = 'app#'",
    "set local application_name = 'local#'",
    "show transaction_isolation",
    "copy (select * from t order by id) to stdout",
    "create table if not exists extra (id int)",
    "insert into extra values (#)",
    "deallocate all",
];

fn filled(templates: impl Strategy<Value = &'static str>) -> impl Strategy<Value = String> {
    (templates, 1..5_u8).prop_map(|(template, id)| template.replace('#', &id.to_string()))
}

fn statement() -> impl Strategy<Value = String> {
    filled(prop_oneof![4 => select(WRITES), 4 => select(CONTROL), 2 => select(OTHERS)])
}

/// The proxy opens a block around a pipeline that holds DDL or ends in a Query, and so these lose their warning there.
fn warns_outside_a_block(sql: &str) -> bool {
    sql.starts_with("set constraints") || sql.starts_with("set local")
}

/// Messages of the extended protocol. None waits for a reply, since after an error there is none until the Sync.
fn extended() -> impl Strategy<Value = String> {
    let statement = || statement().prop_filter("a known difference", |sql| !warns_outside_a_block(sql));
    let names = || (select(&["-", "a", "b"]), select(&["-", "a", "b"]));
    prop_oneof![
        10 => statement().prop_map(|sql| format!("Run {sql}")),
        4 => (names(), statement(), 0..3_u8).prop_map(|((portal, name), sql, rows)| {
            format!("Close S {name}\nParse {name} {sql}\nBind {portal} {name}\nExecute {portal} {rows}")
        }),
        1 => (names(), statement()).prop_map(|((_, name), sql)| format!("Parse {name} {sql}\nDescribe S {name}")),
        2 => names().prop_map(|(portal, name)| format!("Bind {portal} {name}\nExecute {portal}")),
        1 => names().prop_map(|(portal, name)| format!("Bind {portal} {name}")),
        1 => names().prop_map(|(portal, _)| format!("Execute {portal} 1")),
        1 => names().prop_map(|(portal, _)| format!("Close P {portal}")),
        1 => Just("Flush".to_owned()),
        1 => statement().prop_map(|sql| format!("Query {sql} => nothing")),
        1 => copy_data().prop_map(|data| format!("Run copy t (id) from stdin\n{data}")),
    ]
}

fn copy_data() -> impl Strategy<Value = String> {
    filled(select(&["CopyData #\nCopyDone", "CopyData #\nCopyData 9\nCopyDone", "CopyData #\nCopyFail never mind"]))
}

/// Lines that end with the server ready for a query.
fn exchange() -> impl Strategy<Value = String> {
    prop_oneof![
        4 => statement().prop_map(|sql| format!("Query {sql}")),
        3 => vec(statement(), 2..6).prop_map(|statements| format!("Query {}", statements.join("; "))),
        6 => vec(extended(), 0..6).prop_map(|messages| format!("{}\nSync", messages.join("\n"))),
        // Never after a write: the proxy refuses to commit a transaction that has become read-only since.
        1 => Just("Query rollback\nQuery begin read only".to_owned()),
        1 => copy_data().prop_map(|data| format!("Query copy t (id) from stdin => nothing\n{data} => Z")),
    ]
}

#[test]
fn random_scripts() {
    let pair = Pair::new();
    let config = Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        max_shrink_time: 60_000,
        failure_persistence: None,
        ..Config::default()
    };
    let scripts = vec(exchange(), 1..12).prop_map(|exchanges| exchanges.join("\n"));
    let cases = (scripts, select(&Pace::ALL), pair.cluster.numbers());
    let outcome = TestRunner::new(contextualize_config(config))
        .run(&cases, |(text, pace, node)| pair.compare(&Script::parse(&text), pace, node).map_err(TestCaseError::fail));
    match outcome {
        Ok(()) => {}
        Err(TestError::Fail(difference, (text, ..))) => panic!("\n{text}\n{difference}"),
        Err(TestError::Abort(reason)) => panic!("{reason}"),
    }
}
