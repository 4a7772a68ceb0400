//! The passwords with which the node may log in to its server. It has two while that is being changed.

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, MutexGuard};

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::{hmac, pbkdf2};

use crate::config::Settings;

/// The one that has last worked comes first. Clones follow any change.
#[derive(Clone, Default)]
pub struct Passwords(Arc<Mutex<Vec<Vec<u8>>>>);

impl Passwords {
    fn list(&self) -> MutexGuard<'_, Vec<Vec<u8>>> {
        self.0.lock().expect("a panic ends the process")
    }

    pub fn of(settings: &Settings) -> Self {
        let (present, next) = (settings.postgres.config.get_password(), settings.next_password.as_deref());
        Self(Arc::new(Mutex::new(present.into_iter().chain(next.map(str::as_bytes)).map(Vec::from).collect())))
    }

    pub fn replace(&self, other: &Self) {
        *self.list() = other.all();
    }

    pub fn all(&self) -> Vec<Vec<u8>> {
        self.list().clone()
    }

    pub(super) fn prefer(&self, password: &[u8]) {
        self.list().sort_by_key(|known| known != password);
    }

    /// Whether the node could still log in if its role had this `rolpassword`.
    pub fn allow(&self, verifier: Option<&str>) -> bool {
        let passwords = self.all();
        let matches = |password: &Vec<u8>| verifier.and_then(|verifier| is_scram_of(verifier, password)) == Some(true);
        passwords.is_empty() || passwords.iter().any(matches)
    }
}

/// None if the verifier is not one of SCRAM (RFC 5802).
fn is_scram_of(verifier: &str, password: &[u8]) -> Option<bool> {
    let [iterations, salt, _, server_key] =
        verifier.strip_prefix("SCRAM-SHA-256$")?.split(['$', ':']).collect::<Vec<_>>().try_into().ok()?;
    let (iterations, salt): (NonZeroU32, _) = (iterations.parse().ok()?, BASE64_STANDARD.decode(salt).ok()?);
    let prepared = str::from_utf8(password).ok().and_then(|text| stringprep::saslprep(text).ok());
    let mut salted = [0; 32];
    let password = prepared.as_ref().map_or(password, |text| text.as_bytes());
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, &salt, password, &mut salted);
    let expected = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &salted), b"Server Key");
    Some(BASE64_STANDARD.encode(expected) == server_key)
}

#[cfg(test)]
mod tests {
    use postgres_protocol::password::scram_sha_256;

    use super::*;

    #[test]
    fn a_node_allows_the_passwords_that_it_has_and_any_if_it_needs_none() {
        let passwords = Passwords::default();
        assert!(passwords.allow(None));
        *passwords.list() = vec!["old".into(), "ne\u{ad}w".into()];
        let allows = |password: &str| passwords.allow(Some(&scram_sha_256(password.as_bytes())));
        assert_eq!(["old", "new", "other"].map(allows), [true, true, false]);
        assert!(!passwords.allow(None) && !passwords.allow(Some("md5d41d8cd98f00b204e9800998ecf8427e")));
    }
}
