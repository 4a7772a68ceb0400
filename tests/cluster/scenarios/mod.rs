//! What SQL does on a cluster, told in the `.scenarios` files beside this one. `SCENARIO` picks some by title.
//!
//! | Line | Meaning |
//! | --- | --- |
//! | `## title` | Starts a scenario in a new schema, for whose name `@` stands. It ends with the replicas compared |
//! | `## title (from 17)` | The same, for a feature that older major versions of PostgreSQL lack |
//! | `2> SQL` | Runs on node 2, once that shows all earlier commits. `2b>` is another client, `*>` each node in turn |
//! | `2 name> SQL` | The same, in that database |
//! | `race> SQL <> SQL` | Overlapping transactions on nodes 1 and 2, and gives how many committed |
//! | `  = a\|b;c\|d` | The step above gives these rows |
//! | `  ! 0A000` | The step above fails with this SQLSTATE |
//!
//! Any other indented line continues the step. A race is run under READ COMMITTED unless a level follows `race`.
//! Steps before a file's first title open each of its scenarios.

mod load;
mod secrets;

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::path::Path;
use std::sync::OnceLock;
use std::{env, fs};

use crate::support::{Client, Cluster, shared};

struct Step {
    actor: String,
    sql: String,
    expected: Option<Result<String, String>>,
}

fn steps(text: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for line in text.lines().filter(|line| !line.is_empty()) {
        let Some(indented) = line.strip_prefix("  ") else {
            let (actor, sql) = line.split_once("> ").unwrap_or_else(|| panic!("{line:?} is no step"));
            steps.push(Step { actor: actor.into(), sql: sql.into(), expected: None });
            continue;
        };
        let step = steps.last_mut().unwrap();
        match indented.split_at(1) {
            ("=", rows) => step.expected = Some(Ok(rows.trim().into())),
            ("!", sqlstate) => step.expected = Some(Err(sqlstate.trim().into())),
            _ => step.sql.extend(["\n", indented.trim_start()]),
        }
    }
    steps
}

struct Stage<'a> {
    cluster: &'a Cluster,
    clients: BTreeMap<String, Client>,
    /// Needs no catching up.
    latest_node: usize,
}

impl Stage<'_> {
    fn play(&mut self, step: &Step) {
        match step.actor.split_once(' ').unwrap_or((&step.actor, "")) {
            ("race", level) => self.race(if level.is_empty() { "read committed" } else { level }, step),
            ("*", database) => self.cluster.numbers().for_each(|node| self.run(&node.to_string(), database, step)),
            (name, database) => self.run(name, database, step),
        }
    }

    fn run(&mut self, name: &str, database: &str, step: &Step) {
        let (cluster, node) = (self.cluster, name[..1].parse().unwrap());
        if std::mem::replace(&mut self.latest_node, node) != node {
            cluster.catch_up(node);
        }
        // A client of another database lasts for one step, so that it is never in the way of dropping that.
        let mut visitor;
        let client = if database.is_empty() {
            self.clients.entry(name.into()).or_insert_with(|| cluster.client(node))
        } else {
            visitor = Client::login_to(database, cluster.node(node).port(), "postgres", "", "public").unwrap();
            &mut visitor
        };
        match &step.expected {
            None => drop(client.run(&step.sql)),
            Some(Ok(rows)) => client.sees(&step.sql, rows),
            Some(Err(sqlstate)) => client.fails(&step.sql, sqlstate),
        }
    }

    fn race(&mut self, level: &str, step: &Step) {
        self.cluster.numbers().for_each(|node| self.cluster.catch_up(node));
        let (first, second) = step.sql.split_once("<>").unwrap();
        let committed = self.cluster.race(level, [(1, first), (2, second)]).into_iter().filter(|&won| won).count();
        assert_eq!(Some(Ok(committed.to_string())), step.expected, "how many commit of {}", step.sql);
        self.latest_node = 0;
    }
}

fn play(text: &str) {
    let cluster = shared("");
    let mut stage = Stage { cluster: &cluster, clients: BTreeMap::new(), latest_node: 0 };
    steps(&text.replace('@', &cluster.schema)).iter().for_each(|step| stage.play(step));
    cluster.is_identical_in("postgres");
}

fn suits_the_server(title: &str) -> bool {
    let Some((_, oldest)) = title.strip_suffix(')').and_then(|title| title.rsplit_once("(from ")) else { return true };
    shared("").backend(1).run(&format!("select current_setting('server_version_num')::int / 10000 >= {oldest}")) == "t"
}

/// Plays those scenarios of a file that have `wanted` in their titles. Gives each one's title, and whether it passed.
fn play_matching(file: &Path, wanted: &str) -> Vec<(String, bool)> {
    let file = fs::read_to_string(file).unwrap();
    let mut parts = file.split("## ");
    let opening = parts.next().unwrap();
    parts
        .map(|scenario| scenario.split_once('\n').unwrap())
        .filter(|(title, _)| title.contains(wanted) && suits_the_server(title))
        .map(|(title, text)| (title.to_owned(), catch_unwind(|| play(&[opening, text].concat())).is_ok()))
        .collect()
}

/// With `SCENARIO` set, every test stands for one run of the matches in all files, so none passes with nothing played.
fn play_file(name: &str) {
    static PICKED: OnceLock<Vec<(String, bool)>> = OnceLock::new();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cluster/scenarios");
    let wanted = env::var("SCENARIO").unwrap_or_default();
    let play_picked = || {
        let files = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        let files = files.filter(|file| file.extension().is_some_and(|it| it == "scenarios"));
        files.flat_map(|file| play_matching(&file, &wanted)).collect()
    };
    let outcomes = if wanted.is_empty() {
        &play_matching(&folder.join(name).with_extension("scenarios"), "")
    } else {
        PICKED.get_or_init(play_picked)
    };
    assert!(!outcomes.is_empty(), "no scenario has {wanted:?} in its title");
    let failed: Vec<_> = outcomes.iter().filter(|(_, has_passed)| !has_passed).map(|(title, _)| title).collect();
    assert!(failed.is_empty(), "these scenarios failed: {failed:#?}");
}

#[test]
fn values() {
    play_file("values");
}

#[test]
fn constraints() {
    play_file("constraints");
}

#[test]
fn sequences() {
    play_file("sequences");
}

#[test]
fn ddl() {
    play_file("ddl");
}

#[test]
fn temporary_objects() {
    play_file("temporary");
}

#[test]
fn roles() {
    play_file("roles");
}

#[test]
fn containment() {
    play_file("containment");
}

#[test]
fn catalog() {
    play_file("catalog");
}

#[test]
fn databases() {
    play_file("databases");
}

#[test]
fn refusals() {
    play_file("refusals");
}

#[test]
fn trials() {
    play_file("trials");
}

#[test]
fn users_objects_do_not_bind_replicas() {
    play_file("unbound");
}

#[test]
fn routines_that_commit() {
    play_file("routines");
}

#[test]
fn large_objects() {
    play_file("large_objects");
}

#[test]
fn concurrently_and_maintenance() {
    play_file("concurrently");
}

#[test]
fn results_of_ddl() {
    play_file("results");
}
