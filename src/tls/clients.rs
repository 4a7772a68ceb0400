//! The certificate that clients see.

use std::path::PathBuf;
use std::sync::Arc;

use ring::digest::{self, Algorithm};
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;

use super::files::{self, Error, Reloading};
use super::{POSTGRESQL, provider};

pub struct Certificate(Reloading<Identity>);

pub struct Identity {
    pub acceptor: TlsAcceptor,
    /// What SCRAM binds a login to (RFC 5929). Some kinds of signature define none.
    pub end_point: Option<Vec<u8>>,
}

impl Certificate {
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Self, Error> {
        let paths = vec![chain.clone(), key.clone()];
        let load = move || {
            let chain = files::certificates(&chain)?;
            let end_point = signature_hash(&chain[0]).map(|hash| digest::digest(hash, &chain[0]).as_ref().to_vec());
            let config = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
            let mut config = config.with_no_client_auth().with_single_cert(chain, files::key(&key)?)?;
            // PostgreSQL resumes no sessions either, and some drivers do not expect the offer.
            (config.alpn_protocols, config.send_tls13_tickets) = (vec![POSTGRESQL.into()], 0);
            Ok(Identity { acceptor: Arc::new(config).into(), end_point })
        };
        Reloading::new(paths, load).map(Self)
    }

    pub fn current(&self) -> Arc<Identity> {
        self.0.get()
    }
}

/// Splits DER into the contents of its first element, and what follows that.
fn element(der: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&[_tag, first], rest) = der.split_first_chunk()?;
    let (digits, rest) = rest.split_at_checked(usize::from(first.saturating_sub(0x80)).min(4))?;
    let long = digits.iter().fold(0, |length, &digit| length << 8 | usize::from(digit));
    rest.split_at_checked(if digits.is_empty() { first.into() } else { long })
}

fn signature_hash(certificate: &[u8]) -> Option<&'static Algorithm> {
    const RSA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01";
    const ECDSA: &[u8] = b"\x2a\x86\x48\xce\x3d\x04";
    let (_signed_part, rest) = element(element(certificate)?.0)?;
    let identifier = element(element(rest)?.0)?.0;
    // MD5 and SHA-1 count as SHA-256.
    match (identifier.strip_prefix(RSA), identifier.strip_prefix(ECDSA)) {
        (Some([4 | 5 | 11]), _) | (_, Some([1] | [3, 2])) => Some(&digest::SHA256),
        (Some([12]), _) | (_, Some([3, 3])) => Some(&digest::SHA384),
        (Some([13]), _) | (_, Some([3, 4])) => Some(&digest::SHA512),
        _ => None,
    }
}
