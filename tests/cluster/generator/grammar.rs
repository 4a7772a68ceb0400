//! Expands the templates in the `.grammar` files beside this one.
//!
//! | Notation | Meaning |
//! | --- | --- |
//! | `size: small \| 3* big` | A rule, in which `big` is three times as likely. Indented lines continue it |
//! | `a b: ...` | The same rule for two symbols |
//! | `<size>` | A random expansion of that symbol. `<nothing>` is empty |
//! | `<Size>` | One expansion of `size`, which is the same throughout the statement |
//! | `<Table.column>` | An expansion of `t1.column`, if `<Table>` is `t1` |

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

type Rules = BTreeMap<String, Vec<String>>;

#[derive(Clone)]
pub struct Grammar {
    written: Rules,
    /// Those that describe what a database holds at the moment. They hide written ones.
    learnt: Rules,
}

impl Grammar {
    /// Reads the files at run time, so that trying a change needs no build.
    pub fn load(names: &[&str]) -> Self {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cluster/generator");
        let read = |name: &&str| fs::read_to_string(folder.join(name).with_extension("grammar")).unwrap();
        let mut written = parse(&names.iter().map(read).collect::<String>());
        written.insert("nothing".into(), vec![String::new()]);
        Self { written, learnt: Rules::new() }
    }

    /// Replaces the learnt rules by these pairs of a symbol and an expansion.
    pub fn learn<'a>(&mut self, pairs: impl Iterator<Item = (&'a str, &'a str)>) {
        self.learnt.clear();
        pairs.for_each(|(symbol, expansion)| self.learnt.entry(symbol.into()).or_default().push(expansion.into()));
    }

    pub fn define(&mut self, symbol: String, expansions: Vec<String>) {
        self.written.insert(symbol, expansions);
    }

    pub fn symbols(&self) -> impl Iterator<Item = &str> {
        self.written.keys().map(String::as_str)
    }

    pub fn expansions(&self, symbol: &str) -> &[String] {
        self.learnt.get(symbol).or_else(|| self.written.get(symbol)).map_or(&[], Vec::as_slice)
    }

    /// Gives nothing if it meets a symbol without expansions, such as `<view>` while there is no view.
    pub fn expand(&self, template: &str, bound: &[(&str, &str)], random: &mut StdRng) -> Option<String> {
        let bound = bound.iter().map(|&(name, text)| (name.into(), text.into())).collect();
        Expansion { grammar: self, bound, random }.template(template)
    }
}

fn parse(text: &str) -> Rules {
    let mut paragraphs: Vec<String> = Vec::new();
    for line in text.lines().filter(|line| !line.is_empty() && !line.trim_start().starts_with('#')) {
        match line.starts_with(' ') {
            true => paragraphs.last_mut().unwrap().extend([" ", line.trim_start()]),
            false => paragraphs.push(line.into()),
        }
    }
    let mut rules = Rules::new();
    for paragraph in &paragraphs {
        let (symbols, body) = paragraph.split_once(':').unwrap_or_else(|| panic!("{paragraph:?} is no rule"));
        let expansions = body.split(" | ").map(str::trim).filter(|it| !it.is_empty()).flat_map(|alternative| {
            let weighted = alternative.split_once("* ").and_then(|(count, text)| Some((count.parse().ok()?, text)));
            let (count, text) = weighted.unwrap_or((1, alternative));
            vec![text.to_owned(); count]
        });
        for symbol in symbols.split(' ') {
            assert!(rules.insert(symbol.into(), expansions.clone().collect()).is_none(), "{symbol} has two rules");
        }
    }
    rules
}

/// The making of one statement.
struct Expansion<'a> {
    grammar: &'a Grammar,
    bound: BTreeMap<String, String>,
    random: &'a mut StdRng,
}

impl Expansion<'_> {
    fn template(&mut self, template: &str) -> Option<String> {
        let mut pieces = template.split('<');
        let mut text = pieces.next()?.to_owned();
        for piece in pieces {
            match piece.split_once('>').filter(|(symbol, _)| is_symbol(symbol)) {
                Some((symbol, rest)) => text.extend([&self.symbol(symbol)?, rest]),
                None => text.extend(["<", piece]),
            }
        }
        Some(text)
    }

    fn symbol(&mut self, symbol: &str) -> Option<String> {
        let mut parts = Vec::new();
        for part in symbol.split('.') {
            parts.push(if is_capitalised(part) { self.binding(part)? } else { part.into() });
        }
        if is_capitalised(symbol) && parts.len() == 1 { parts.pop() } else { self.choose(&parts.join(".")) }
    }

    fn binding(&mut self, name: &str) -> Option<String> {
        if !self.bound.contains_key(name) {
            let text = self.choose(&name.to_lowercase())?;
            self.bound.insert(name.into(), text);
        }
        self.bound.get(name).cloned()
    }

    fn choose(&mut self, symbol: &str) -> Option<String> {
        let template = self.grammar.expansions(symbol).choose(self.random)?;
        self.template(template)
    }
}

fn is_symbol(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "_.".contains(letter))
}

fn is_capitalised(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_uppercase())
}
