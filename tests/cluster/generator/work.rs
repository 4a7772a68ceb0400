//! The statements that a twin is given: random ones from `work.grammar`, every value in turn, or those of a script.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::grammar::Grammar;
use super::twin::Twin;
use super::types;

/// Yields the rules that describe what the session can see, such as `table` and `t1.column`.
const OBJECTS: &str = include_str!("objects.sql");

pub struct Work<'a, 'b> {
    twin: &'a mut Twin<'b>,
    grammar: Grammar,
    random: StdRng,
    /// Whether objects may have changed since the grammar learnt of them.
    is_stale: bool,
}

impl<'a, 'b> Work<'a, 'b> {
    pub fn new(twin: &'a mut Twin<'b>, grammar: &Grammar, seed: u64) -> Self {
        let mut grammar = grammar.clone();
        twin.run(&types::create_extensions());
        types::define(&mut grammar, twin.model());
        let version: u32 = twin.model().run("show server_version_num").parse().unwrap();
        let majors = 15..=version / 10_000;
        let novelties = majors.flat_map(|major| grammar.expansions(&format!("new_in_{major}")).to_vec()).collect();
        grammar.define("novelty".into(), novelties);
        Self { twin, grammar, random: StdRng::seed_from_u64(seed), is_stale: true }
    }

    /// Stores each value of each type through node 1, moves its row through node 2, and compares it through node 3.
    pub fn sweep(&mut self) {
        let types = types::with_values(&self.grammar);
        let columns: String = types.iter().map(|name| format!(r#", v_{name} "{name}", a_{name} "{name}"[]"#)).collect();
        self.twin.run(&format!("create table keyed (id int primary key{columns}); create table bare (like keyed)"));
        let mut comparisons = Vec::new();
        for name in &types {
            for template in self.grammar.expansions(&format!("{name}.value")).to_vec() {
                let (id, value) = (comparisons.len(), self.expand(&template));
                self.twin
                    .play(&format!("insert into keyed (id, v_{name}, a_{name}) select {id}, {value}, array[{value}]"));
                comparisons.push(format!("select a_{name} = array[{value}] from keyed where id = {id}"));
            }
        }
        self.twin.move_to(2);
        self.twin.run("insert into bare table keyed; update keyed set id = id + 10000");
        self.twin.run("update bare set id = -id; update keyed set id = id - 10000");
        self.twin.move_to(3);
        comparisons.iter().for_each(|comparison| drop(self.twin.play(comparison)));
    }

    /// Moves from node to node, with a few transactions on each, until that many statements have been played.
    pub fn wander(&mut self, statements: usize) {
        let goal = self.twin.record.tally.statements + statements;
        for template in self.grammar.expansions("opening").to_vec() {
            self.is_stale = true;
            self.play(&template);
        }
        while self.twin.record.tally.statements < goal {
            self.twin.move_to(self.random.random_range(1..=3));
            for _ in 0..self.random.random_range(2..20) {
                if self.random.random_bool(0.6) {
                    self.statement();
                } else {
                    self.block();
                }
            }
            // Another node's DDL would drop temporary objects that are in its way, where PostgreSQL fails the DDL.
            self.send("reset role; discard temp");
            self.is_stale = true;
        }
    }

    fn block(&mut self) {
        let (recovers, mut has_altered) = (self.random.random_bool(0.7), false);
        self.send("<begin>");
        for _ in 0..self.random.random_range(1..12) {
            if recovers {
                self.send("savepoint s");
            }
            let has_succeeded = self.statement();
            has_altered |= self.is_stale;
            if recovers && (!has_succeeded || self.random.random_bool(0.05)) {
                self.send("rollback to s");
            } else if !has_succeeded {
                break;
            }
        }
        // It counts, because some checks refuse a transaction only now.
        let end = self.expand("<end>");
        self.twin.play(&end);
        self.is_stale |= has_altered;
    }

    /// Whether it succeeded.
    fn statement(&mut self) -> bool {
        let kind = self.expand("<kind>");
        let has_succeeded = self.play(&format!("<{kind}>"));
        self.is_stale |= has_succeeded && kind != "dml";
        has_succeeded
    }

    fn play(&mut self, template: &str) -> bool {
        if std::mem::take(&mut self.is_stale) {
            let rules = self.twin.model().run(OBJECTS);
            self.grammar.learn(rules.split(';').filter_map(|rule| rule.split_once('|')));
        }
        let sql = self.expand(template);
        self.twin.play(&sql).error.is_none()
    }

    fn send(&mut self, template: &str) {
        let sql = self.expand(template);
        self.twin.send(&sql);
    }

    fn expand(&mut self, template: &str) -> String {
        let sql = (0..1000).find_map(|_| self.grammar.expand(template, &[], &mut self.random));
        sql.unwrap_or_else(|| panic!("{template} has no expansion"))
    }
}

/// Plays a script as a failed run leaves it, or a part of one, and prints the answers.
pub fn replay(twin: &mut Twin, script: &str) {
    for line in script.lines().filter(|line| !line.is_empty() && !line.starts_with([' ', '#'])) {
        let (node, sql) = line.split_once("> ").unwrap_or_else(|| panic!("{line:?} is no step"));
        twin.move_to(node.parse().unwrap());
        let outcome = twin.play(sql);
        let answer =
            outcome.error.map_or_else(|| format!("= {}", outcome.rows.join(";")), |error| format!("! {error}"));
        println!("{line}\n  {answer}");
    }
}
