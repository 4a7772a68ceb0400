//! Reads the configuration file again, on SIGHUP or for `pgchorus reload`.

use std::convert::Infallible;
use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tokio::signal::unix::Signal;
use tokio::sync::watch;

use crate::config::keys::Absence;
use crate::config::{self, Config, Settings};
use crate::proxy::Limits;

/// The keys behind [`Limits`].
const LIVE_KEYS: [&str; 5] = ["max_write_set", "autocommit_retries", "allow_trust", "require_tls", "login_timeout"];

pub struct Reloader {
    file: PathBuf,
    at_start: Settings,
    /// Only the live keys count.
    in_force: std::sync::Mutex<Settings>,
    pub limits: watch::Sender<Limits>,
}

/// Which keys have changed.
#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    applied: Vec<String>,
    need_restart: Vec<String>,
}

impl fmt::Display for Reloaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |keys: &[String]| if keys.is_empty() { "nothing".into() } else { keys.join(", ") };
        write!(f, "applied: {}; waiting for a restart: {}", list(&self.applied), list(&self.need_restart))
    }
}

fn limits(settings: &Settings) -> Limits {
    Limits {
        write_set_bytes: settings.max_write_set_bytes,
        autocommit_retries: settings.autocommit_retries,
        allows_trust: settings.allow_trust,
        requires_tls: settings.require_tls,
        login_timeout: settings.login_timeout,
    }
}

impl Reloader {
    pub fn new(config: &Config) -> Self {
        let settings = Settings::clone(config);
        let limits = watch::Sender::new(limits(&settings));
        Self { file: config.file.clone(), in_force: settings.clone().into(), at_start: settings, limits }
    }

    /// A file that is wrong changes nothing.
    pub fn reload(&self) -> Result<Reloaded, config::Error> {
        let written = Config::load(&self.file, Absence::Leave)
            .inspect_err(|error| tracing::warn!("the earlier settings stay in force: {error}"))?;
        // No client could meet that demand before the node has a certificate.
        let wanted = Settings { require_tls: written.require_tls && self.at_start.tls.is_some(), ..written.clone() };
        let earlier = std::mem::replace(&mut *self.in_force.lock().expect("a panic ends the process"), wanted.clone());
        self.limits.send_replace(limits(&wanted));

        let applied = wanted.changes_from(&earlier).filter(|key| LIVE_KEYS.contains(key));
        let waiting = wanted.changes_from(&self.at_start).filter(|key| !LIVE_KEYS.contains(key));
        let waiting = waiting.chain(written.changes_from(&wanted));
        let reloaded =
            Reloaded { applied: applied.map(Into::into).collect(), need_restart: waiting.map(Into::into).collect() };
        tracing::info!("reloaded {}; {reloaded}", self.file.display());
        Ok(reloaded)
    }

    pub async fn follow(&self, mut hang_ups: Signal) -> Infallible {
        while hang_ups.recv().await.is_some() {
            let _ = self.reload();
        }
        std::future::pending().await
    }
}
