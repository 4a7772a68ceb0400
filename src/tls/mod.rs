//! TLS on each of a node's three kinds of link: to its peers, to its clients, and to its PostgreSQL.

mod authority;
mod clients;
mod files;
mod peers;
mod postgres;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::kx_group;

pub use self::authority::{Authority, Credentials};
pub use self::clients::Certificate;
pub use self::files::Error;
pub use self::peers::PeerKey;
pub use self::postgres::{Connector, Mode, Settings};

/// The name of PostgreSQL's protocol in ALPN.
const POSTGRESQL: &[u8] = b"postgresql";

#[allow(deprecated, reason = "it has no post-quantum key exchange, but the alternative takes minutes to build")]
fn provider() -> Arc<CryptoProvider> {
    // Nodes call each other often, and the default's first choice, P-384, takes milliseconds at each end.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..rustls::crypto::ring::default_provider() })
}
