//! A certificate authority of the cluster's own, so that clients can verify every node with one root certificate.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, Error, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use serde::{Deserialize, Serialize};

const LIFETIME: Duration = Duration::from_secs(10 * 365 * 86_400);
/// For clients whose clocks are behind.
const BACKDATING: Duration = Duration::from_secs(86_400);

/// Both are in PEM form.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    pub certificate: String,
    pub key: String,
}

pub struct Authority(pub Credentials);

fn parameters(name: &str, hosts: &[String]) -> Result<CertificateParams, Error> {
    let (mut parameters, now) = (CertificateParams::new(hosts)?, SystemTime::now());
    parameters.distinguished_name.push(DnType::CommonName, name);
    (parameters.not_before, parameters.not_after) = ((now - BACKDATING).into(), (now + LIFETIME).into());
    Ok(parameters)
}

fn own_parameters() -> Result<CertificateParams, Error> {
    let mut parameters = parameters("pgchorus authority", &[])?;
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(parameters)
}

impl Authority {
    pub fn found() -> Result<Self, Error> {
        let key = KeyPair::generate()?;
        Ok(Self(Credentials { certificate: own_parameters()?.self_signed(&key)?.pem(), key: key.serialize_pem() }))
    }

    /// For a server that clients know by any of these names or addresses.
    pub fn issue(&self, hosts: &[String]) -> Result<Credentials, Error> {
        let issuer = Issuer::new(own_parameters()?, KeyPair::from_pem(&self.0.key)?);
        let (key, mut parameters) = (KeyPair::generate()?, parameters(&hosts[0], hosts)?);
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        parameters.use_authority_key_identifier_extension = true;
        Ok(Credentials { certificate: parameters.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
    }
}
