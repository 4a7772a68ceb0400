//! The certificate that clients see.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use ring::digest::{self, Algorithm};
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;
use x509_cert::der::Decode;

use super::files::{self, Error, Reloading};
use super::{POSTGRESQL, provider};

/// How the identifiers of their signature algorithms begin.
const RSA: &str = "1.2.840.113549.1.1.";
const ECDSA: &str = "1.2.840.10045.4.";

pub struct Certificate(Reloading<Identity>);

pub struct Identity {
    pub acceptor: TlsAcceptor,
    /// What SCRAM binds a login to (RFC 5929). Some kinds of signature define none.
    pub end_point: Option<Vec<u8>>,
    /// Of the first in the chain to expire.
    pub expiry: Option<SystemTime>,
}

impl Certificate {
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Self, Error> {
        let paths = vec![chain.clone(), key.clone()];
        let load = move || {
            let chain = files::certificates(&chain)?;
            let parsed: Vec<_> = chain.iter().map(|der| x509_cert::Certificate::from_der(der).ok()).collect();
            let hash = parsed[0].as_ref().and_then(signature_hash);
            let end_point = hash.map(|hash| digest::digest(hash, &chain[0]).as_ref().to_vec());
            let ends = parsed.iter().flatten().map(|it| it.tbs_certificate().validity().not_after.to_unix_duration());
            let expiry = ends.min().map(|end| UNIX_EPOCH + end);
            let config = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
            let mut config = config.with_no_client_auth().with_single_cert(chain, files::key(&key)?)?;
            // PostgreSQL resumes no sessions either, and some drivers do not expect the offer.
            (config.alpn_protocols, config.send_tls13_tickets) = (vec![POSTGRESQL.into()], 0);
            Ok(Identity { acceptor: Arc::new(config).into(), end_point, expiry })
        };
        Reloading::new(paths, load).map(Self)
    }

    pub fn current(&self) -> Arc<Identity> {
        self.0.get()
    }
}

fn signature_hash(certificate: &x509_cert::Certificate) -> Option<&'static Algorithm> {
    let identifier = certificate.signature_algorithm().oid.to_string();
    // MD5 and SHA-1 count as SHA-256.
    match (identifier.strip_prefix(RSA), identifier.strip_prefix(ECDSA)) {
        (Some("4" | "5" | "11"), _) | (_, Some("1" | "3.2")) => Some(&digest::SHA256),
        (Some("12"), _) | (_, Some("3.3")) => Some(&digest::SHA384),
        (Some("13"), _) | (_, Some("3.4")) => Some(&digest::SHA512),
        _ => None,
    }
}
