//! Conflicts that only certification can find, and so only if both nodes hash a key alike.
//!
//! An applier that meets a rival's lock evicts the rival, whatever the hashes are. So the loser's applier is kept
//! from seeing the winner: it waits in a check constraint, where it blocks on nothing that it could evict.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::support::{Client, Cluster};

const GATE: &str = "
    create function await_opening() returns bool language plpgsql as $$
    begin
        while exists (select from pg_locks where locktype = 'advisory' and objid = 4242) loop
            perform pg_sleep(0.02);
        end loop;
        return true;
    end $$;
    create table gate (id serial primary key check (await_opening()))";

/// A table, the type of its keys, and the key that stands for the number `#`.
const TYPES: [(&str, &str, &str); 7] = [
    ("by_integer", "bigint", "#"),
    ("by_text", "text", r#"'é,"\#'"#),
    ("by_numeric", "numeric", "#.50"),
    ("by_uuid", "uuid", "md5('#')::uuid"),
    ("by_time", "timestamptz", "to_timestamp(#)"),
    ("by_array", "int[]", "array[#, 1]"),
    ("by_row", "card", "row('hearts', #)::card"),
];

/// What the winner does, and what the loser then tries. Rows 0 to 3 exist.
const CLASHES: [(&str, &str); 5] = [
    ("insert into {table} values ({4})", "insert into {table} values ({4})"),
    ("update {table} set note = 'won' where id = {1}", "update {table} set note = 'lost' where id = {1}"),
    ("insert into {table} values ({5}, {5})", "insert into {table} values ({6}, {5})"),
    ("insert into {table} values ({7}, null, {2})", "delete from {table} where id = {2}"),
    ("delete from {table} where id = {3}", "insert into {table} values ({8}, null, {3})"),
];
const PREPARATION: &str = "insert into {table} values ({0}), ({1}), ({2}), ({3})";
const HARMLESS: &str = "insert into {table} values ({9}, {9}, {0})";
const KEYS_PER_ROUND: u32 = 10;

pub fn schema() -> String {
    let table = |(table, key, _)| {
        format!(
            "create table {table} (id {key} primary key, alias {key} unique, parent {key} references {table}, note text);"
        )
    };
    let types = "create type suit as enum ('hearts'); create type card as (suit suit, rank int)";
    format!("{types}; {} {GATE}", TYPES.map(table).concat())
}

/// Has `winner` commit first, and `loser` then commit the same primary keys, unique values and references unawares.
#[track_caller]
pub fn assert_conflicts(cluster: &Cluster, winner: usize, loser: usize) {
    static NEXT_KEY: AtomicU32 = AtomicU32::new(0);
    let first_key = NEXT_KEY.fetch_add(KEYS_PER_ROUND, Ordering::Relaxed);
    let for_each_type = |template: &str| {
        TYPES.map(|(table, _, key)| {
            let fill =
                |sql: String, n: u32| sql.replace(&format!("{{{n}}}"), &key.replace('#', &(first_key + n).to_string()));
            (0..KEYS_PER_ROUND).fold(template.replace("{table}", table), fill)
        })
    };

    let [mut first, mut second] = cluster.clients([winner, loser]);
    // A fresh read would wait for the applier.
    second.run("set pgchorus.consistency = 'local'");
    cluster.catch_up(winner);
    first.run(&for_each_type(PREPARATION).join(";"));
    cluster.catch_up(loser);

    let mut gatekeeper = cluster.backend(loser);
    gatekeeper.run("select pg_advisory_lock(4242)");
    first.run("insert into gate default values");
    // An applier that took the next commit in the same batch would hold its rows' locks while it waits.
    gatekeeper.comes_to_see("select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "1");
    first.run(&CLASHES.map(|(winning, _)| for_each_type(winning).join(";")).join(";"));
    for losing in CLASHES.iter().flat_map(|(_, losing)| for_each_type(losing)) {
        assert_loses(&mut second, &losing, &format!("on n{loser} against n{winner}"));
    }

    // Other keys of the same tables do not conflict. This commit returns once its node has applied what precedes it.
    second.run(&format!("begin; {}", for_each_type(HARMLESS).join(";")));
    second.start("commit");
    gatekeeper.run("select pg_advisory_unlock(4242)");
    second.finish().unwrap_or_else(|error| panic!("n{loser} has lost over unrelated keys: {error}"));
}

/// A commit that wrongly passes waits for the applier, and so fails the test by timing out.
#[track_caller]
fn assert_loses(client: &mut Client, sql: &str, context: &str) {
    client.run(&format!("begin; {sql}"));
    let outcome = client.attempt("commit");
    assert!(outcome.as_ref().is_err_and(|error| error.is("40001")), "{sql}, {context}: {outcome:?}");
}
