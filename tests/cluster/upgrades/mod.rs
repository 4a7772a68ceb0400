//! Clusters of the previous release become clusters of this one. `scripts/test-upgrade` builds that release.

/// Makes three tests of a function that takes a protocol's name, whatever `PROTOCOL` says.
macro_rules! under_each_protocol {
    ($test:ident) => {
        mod $test {
            #[test]
            fn certify() {
                super::$test("certify");
            }

            #[test]
            fn vote() {
                super::$test("vote");
            }

            #[test]
            fn elect() {
                super::$test("elect");
            }
        }
    };
}

// The tests.
mod awkward;
mod catalogs;
mod fixtures;
mod interrupted;
mod many_tables;
mod rekeyed;
mod rolling;
mod stopped;
mod temporal;

// What they are made of.
mod bank;
mod ddl;
mod keys;
mod tentative;
