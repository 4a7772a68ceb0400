//! The builds of pgchorus that a test can run.

use std::path::Path;
use std::process::Command;

use super::pgchorus;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Release {
    /// The one that users upgrade from, as `scripts/released.sh` builds it.
    Previous,
    #[default]
    Current,
}

impl Release {
    pub fn number(self) -> &'static str {
        match self {
            Self::Previous => "0.1.0",
            Self::Current => env!("CARGO_PKG_VERSION"),
        }
    }

    #[track_caller]
    pub fn command(self) -> Command {
        if self == Self::Current {
            return pgchorus();
        }
        let binary = format!("{}/target/released/pgchorus-{}", env!("CARGO_MANIFEST_DIR"), self.number());
        assert!(Path::new(&binary).exists(), "{binary} is missing; run scripts/test-upgrade, which builds it");
        Command::new(binary)
    }
}
