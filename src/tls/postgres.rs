//! TLS towards PostgreSQL, with libpq's meaning of `sslmode`.

use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect};
use tokio_rustls::TlsConnector;

use super::files::{self, Error, Reloading};
use super::{POSTGRESQL, provider};
use crate::wire::Stream;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Mode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub mode: Mode,
    /// With these the server's certificate is verified in any mode.
    pub roots: Option<PathBuf>,
    /// A certificate and its key, to log in with.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone)]
pub struct Connector(Arc<Reloading<TlsConnector>>);

impl Connector {
    pub fn load(settings: Settings) -> Result<Self, Error> {
        let identity = settings.identity.iter().flat_map(|(chain, key)| [chain, key]);
        let paths = identity.chain(&settings.roots).cloned().collect();
        Reloading::new(paths, move || settings.connector()).map(|connector| Self(Arc::new(connector)))
    }

    /// For a stream on which the server has agreed to TLS.
    pub async fn secure(&self, host: &str, stream: impl Stream + 'static) -> io::Result<Box<dyn Stream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Box::new(self.0.get().connect(name, stream).await?))
    }
}

impl Settings {
    fn connector(&self) -> Result<TlsConnector, Error> {
        let (trusted, mut roots) =
            (self.roots.as_deref().map(files::certificates).transpose()?, RootCertStore::empty());
        roots.add_parsable_certificates(trusted.iter().flatten().cloned());
        let (checks_name, algorithms) = (self.mode == Mode::VerifyFull, provider().signature_verification_algorithms);
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { trusted, roots, checks_name, algorithms }));
        let mut config = match &self.identity {
            Some((chain, key)) => config.with_client_auth_cert(files::certificates(chain)?, files::key(key)?)?,
            None => config.with_no_client_auth(),
        };
        config.alpn_protocols = vec![POSTGRESQL.into()];
        Ok(Arc::new(config).into())
    }
}

#[derive(Debug)]
struct Verifier {
    trusted: Option<Vec<CertificateDer<'static>>>,
    roots: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(presented)?;
        // A self-signed certificate usually calls itself an authority, which the usual check allows no server.
        if self.trusted.as_ref().is_some_and(|trusted| !trusted.contains(presented)) {
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all)?;
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], signer: &CertificateDer, by: &DigitallySignedStruct) -> Signed {
        verify_tls12_signature(message, signer, by, &self.algorithms)
    }

    fn verify_tls13_signature(&self, message: &[u8], signer: &CertificateDer, by: &DigitallySignedStruct) -> Signed {
        verify_tls13_signature(message, signer, by, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The rest is what `tokio_postgres` needs to use a [`Connector`].
pub struct Handshake(Connector, String);

pub struct Secured(Box<dyn Stream>);

impl<S: Stream + 'static> MakeTlsConnect<S> for Connector {
    type Stream = Secured;
    type TlsConnect = Handshake;
    type Error = io::Error;

    fn make_tls_connect(&mut self, host: &str) -> io::Result<Handshake> {
        Ok(Handshake(self.clone(), host.to_owned()))
    }
}

impl<S: Stream + 'static> TlsConnect<S> for Handshake {
    type Stream = Secured;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Secured>>;

    fn connect(self, stream: S) -> Self::Future {
        Box::pin(async move { self.0.secure(&self.1, stream).await.map(Secured) })
    }
}

impl tokio_postgres::tls::TlsStream for Secured {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl AsyncRead for Secured {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Secured {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
