//! Checks that must hold for any bytes at all. `scripts/fuzz` runs them under libFuzzer, and a test runs each briefly.

mod services;

use crate::{peer, wire};

struct Target {
    name: &'static str,
    /// Panics at what it finds.
    check: fn(&[u8]),
    /// Inputs to start from.
    examples: fn() -> Vec<Vec<u8>>,
}

const TARGETS: [Target; 4] = [
    Target { name: "wire", check: wire::fuzz::check, examples: wire::fuzz::examples },
    Target { name: "sql", check: wire::sql::fuzz::check, examples: wire::sql::fuzz::examples },
    Target { name: "peer", check: peer::fuzz::check, examples: peer::fuzz::examples },
    Target { name: "services", check: services::check, examples: services::examples },
];

#[cfg(feature = "fuzz")]
mod entry {
    use std::sync::LazyLock;
    use std::{env, fs};

    use super::{TARGETS, Target};

    static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
        let name = env::var("FUZZ_TARGET").unwrap_or_default();
        TARGETS.iter().find(|target| target.name == name).expect("FUZZ_TARGET names no target")
    });

    fn seed_corpus() {
        let Ok(corpus) = env::var("FUZZ_CORPUS") else { return };
        for (number, example) in (CHOSEN.examples)().iter().enumerate() {
            fs::write(format!("{corpus}/example-{number}"), example).expect("FUZZ_CORPUS is a folder");
        }
    }

    libfuzzer_sys::fuzz_target!(init: seed_corpus(), |bytes| (CHOSEN.check)(bytes));
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::TestRunner;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn every_target_bears_its_examples_and_damaged_copies_of_them() {
        for Target { name, check, examples } in TARGETS {
            examples().iter().for_each(|example| check(example));
            let edits = vec((any::<Index>(), 0..2_usize, vec(prop_oneof![0..4_u8, any::<u8>()], 0..2)), 1..4);
            let outcome = TestRunner::new(seeded(512)).run(&(select(examples()), edits), |(mut bytes, edits)| {
                for (place, removed, inserted) in edits {
                    let start = place.index(bytes.len() + 1);
                    bytes.splice(start..bytes.len().min(start + removed), inserted);
                }
                check(&bytes);
                Ok(())
            });
            outcome.unwrap_or_else(|failure| panic!("{name}: {failure}"));
        }
    }
}
