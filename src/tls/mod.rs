//! TLS on each of a node's three kinds of link: to its peers, to its clients, and to its PostgreSQL.

mod clients;
mod files;
mod peers;
mod postgres;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

pub use self::clients::{Certificate, Identity};
pub use self::files::Error;
pub use self::peers::PeerKey;
pub use self::postgres::{Connector, Mode, Settings};

/// The name of PostgreSQL's protocol in ALPN.
const POSTGRESQL: &[u8] = b"postgresql";

#[allow(deprecated, reason = "it has no post-quantum key exchange, but the alternative takes minutes to build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
