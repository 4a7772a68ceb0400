//! Reads the configuration file again, on SIGHUP or for `pgchorus reload`.

use std::convert::Infallible;
use std::fmt;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};

use serde::{Deserialize, Serialize};
use tokio::signal::unix::Signal;
use tokio::sync::watch;

use super::operator::Outcome;
use crate::config::keys::{Absence, Rotation};
use crate::config::{self, Config, Settings};
use crate::postgres::Passwords;
use crate::proxy::Limits;
use crate::tls::PeerKey;

/// Beside these, the secret and the password in `postgres` can change while the node runs.
const LIVE_KEYS: [&str; 8] = [
    "max_write_set",
    "autocommit_retries",
    "allow_trust",
    "require_tls",
    "login_timeout",
    "proxy_protocol_from",
    "next_password",
    "secret_file",
];

pub struct Reloader {
    pub file: PathBuf,
    pub at_start: Settings,
    /// Only what can change counts. With the secret.
    in_force: Mutex<(Settings, Vec<u8>)>,
    peer_key: PeerKey,
    pub passwords: Passwords,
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
        balancers: settings.proxy_protocol_from.as_slice().into(),
    }
}

impl Reloader {
    pub fn new(config: &Config) -> Self {
        let settings = Settings::clone(config);
        let limits = watch::Sender::new(limits(&settings));
        let (in_force, passwords) = ((settings.clone(), config.keys.secret.clone()).into(), Passwords::of(config));
        Self {
            file: config.file.clone(),
            in_force,
            at_start: settings,
            peer_key: config.keys.peers.clone(),
            passwords,
            limits,
        }
    }

    fn in_force(&self) -> MutexGuard<'_, (Settings, Vec<u8>)> {
        self.in_force.lock().expect("a panic ends the process")
    }

    pub fn rotate(&self, step: &Rotation) -> Outcome<()> {
        let (settings, secret) = self.in_force().clone();
        Config::load(&self.file, Absence::Leave).map_err(|error| error.to_string())?;
        step.write(&settings.secret_file, &secret).map_err(|error| {
            format!(
                "cannot write beside {}: {error}; allow that, or change the secret by hand",
                settings.secret_file.display()
            )
        })?;
        self.reload().map(drop).map_err(|error| error.to_string())
    }

    /// A file that is wrong changes nothing.
    pub fn reload(&self) -> Result<Reloaded, config::Error> {
        let written = Config::load(&self.file, Absence::Leave)
            .inspect_err(|error| tracing::warn!("the earlier settings stay in force: {error}"))?;
        // No client could meet that demand before the node has a certificate.
        let wanted = Settings { require_tls: written.require_tls && self.at_start.tls.is_some(), ..written.clone() };
        let (earlier, secret) = std::mem::replace(&mut *self.in_force(), (wanted.clone(), written.keys.secret.clone()));
        self.limits.send_replace(limits(&wanted));
        self.peer_key.replace(&written.keys.peers);
        let is_same_login = wanted.postgres.differs_only_in_password(&self.at_start.postgres);
        if is_same_login {
            self.passwords.replace(&Passwords::of(&wanted));
        }

        let is_live = |key: &&str| LIVE_KEYS.contains(key) || *key == "postgres" && is_same_login;
        let applied = wanted.changes_from(&earlier).filter(is_live);
        let applied = applied.chain((secret != written.keys.secret).then_some("the secret"));
        let waiting = wanted.changes_from(&self.at_start).filter(|key| !is_live(key));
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
