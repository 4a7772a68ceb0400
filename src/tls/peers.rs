//! Every node derives the same Ed25519 key from the cluster's secret, and accepts no other, except while that secret is
//! being changed. So both ends prove that they hold it, in plain TLS 1.3 with raw public keys (RFC 7250), and nobody has
//! to make a certificate.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};

use ring::hmac;
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::provider;

/// All of a PKCS #8 document for Ed25519 but its last 32 bytes, which are the key.
const PKCS8_HEAD: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Clones follow a [replacement](Self::replace).
#[derive(Clone)]
pub struct PeerKey(Arc<Mutex<(TlsConnector, TlsAcceptor)>>);

impl fmt::Debug for PeerKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PeerKey")
    }
}

fn key_from(secret: &[u8]) -> Arc<CertifiedKey> {
    let seed = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"pgchorus peer key 1");
    let document = PrivatePkcs8KeyDer::from([PKCS8_HEAD, seed.as_ref()].concat());
    let key = rustls::crypto::ring::sign::any_eddsa_type(&document).expect("any 32 bytes are an Ed25519 key");
    let public = key.public_key().expect("ring tells the public key").to_vec();
    Arc::new(CertifiedKey::new(vec![public.into()], key))
}

impl PeerKey {
    #[cfg(any(test, feature = "fuzz"))]
    pub fn derive(secret: &[u8]) -> Self {
        Self::accepting(secret, [secret])
    }

    #[cfg(test)]
    pub fn mismatched(own_secret: &[u8], accepted_secret: &[u8]) -> Self {
        Self::accepting(own_secret, [accepted_secret])
    }

    pub fn accepting<'a>(own_secret: &[u8], accepted_secrets: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let public = accepted_secrets.into_iter().map(|secret| key_from(secret).cert[0].to_vec()).collect();
        let (key, algorithms) = (key_from(own_secret), provider().signature_verification_algorithms);
        let same = Arc::new(SameKey { public, algorithms });
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(same.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.clone())));
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(same)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
        (client.enable_sni, server.send_tls13_tickets) = (false, 0);
        Self(Arc::new(Mutex::new((Arc::new(client).into(), Arc::new(server).into()))))
    }

    fn ends(&self) -> MutexGuard<'_, (TlsConnector, TlsAcceptor)> {
        self.0.lock().expect("a panic ends the process")
    }

    pub fn connector(&self) -> TlsConnector {
        self.ends().0.clone()
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.ends().1.clone()
    }

    /// Links that are open stay so.
    pub fn replace(&self, other: &Self) {
        let ends = other.ends().clone();
        *self.ends() = ends;
    }
}

#[derive(Debug)]
struct SameKey {
    public: Vec<Vec<u8>>,
    algorithms: WebPkiSupportedAlgorithms,
}

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl SameKey {
    fn check(&self, presented: &[u8]) -> Result<(), rustls::Error> {
        if self.public.iter().any(|known| known == presented) {
            Ok(())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    fn check_signature(&self, message: &[u8], presented: &[u8], signature: &DigitallySignedStruct) -> Signed {
        self.check(presented)?;
        let key = SubjectPublicKeyInfoDer::from(presented);
        verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }
}

/// What the two traits of a verifier have in common.
macro_rules! checks_signatures {
    () => {
        fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer, _: &DigitallySignedStruct) -> Signed {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(&self, message: &[u8], key: &CertificateDer, by: &DigitallySignedStruct) -> Signed {
            self.check_signature(message, key, by)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SameKey {
    checks_signatures!();

    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.check(presented).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for SameKey {
    checks_signatures!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.check(presented).map(|()| ClientCertVerified::assertion())
    }
}
