//! A process's own certificate and key, and the checks that they must pass before they are used.
//!
//! The checks catch a bad certificate when its file is read, where the error can name the file.
//! Otherwise it would show only as failed handshakes, perhaps after it had replaced a good one.

use std::{net::IpAddr, sync::Arc};

use tokio_rustls::rustls::{
    CertificateError, Error, InconsistentKeys,
    client::verify_server_name,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
    sign::CertifiedKey,
};
use x509_parser::{
    certificate::X509Certificate, extensions::GeneralName, parse_x509_certificate, time::ASN1Time,
    x509::X509Version,
};

use super::{
    authorities::{Authorities, Side},
    crypto::provider,
    explain, pem,
    principal::principal_of,
    problem::{CERTIFICATE, KEY, Problem},
};

/// The certificate in `tls.crt`, with the key in `tls.key`.
pub(super) struct Credentials {
    /// The key, and the chain of certificates. The chain is never empty, and this process's own
    /// certificate is its first.
    pub key: Arc<CertifiedKey>,
    /// The principal that the certificate names.
    pub principal: String,
    pub not_before: ASN1Time,
    pub not_after: ASN1Time,
    /// Whether the certificate allows server authentication.
    may_serve: bool,
    /// The names and addresses that the certificate is valid for.
    hosts: Vec<Host>,
}

/// One DNS name or IP address in a certificate.
enum Host {
    Exact(ServerName<'static>),
    /// A wildcard, or anything else that is not the name of one host.
    Pattern,
}

impl Credentials {
    pub fn parse(certificate_file: &[u8], key_file: &[u8]) -> Result<Self, Problem> {
        let chain = pem::certificates(certificate_file).map_err(bad_certificate)?;
        let (_, own) = parse_x509_certificate(&chain[0]).map_err(|error| {
            bad_certificate(format!("its first certificate is damaged: {error}"))
        })?;
        if own.version() != X509Version::V3 {
            return Err(bad_certificate(
                "it is not an X.509 version 3 certificate: issue it again with an extension, such \
                 as `extendedKeyUsage = clientAuth, serverAuth`",
            ));
        }
        let principal = principal_of(&own)
            .ok_or_else(|| bad_certificate("it has no common name, DNS name or URI"))?;
        let usage = own.extended_key_usage().ok().flatten();
        Ok(Self {
            key: Arc::new(certified_key(chain.clone(), key_file, &principal)?),
            principal,
            not_before: own.validity().not_before,
            not_after: own.validity().not_after,
            may_serve: usage.is_none_or(|usage| usage.value.server_auth),
            hosts: hosts_of(&own),
        })
    }

    /// Refuses a certificate that every peer would refuse. A peer may trust other authorities than
    /// this process does, so an issuer that is not among `authorities` is no fault.
    pub fn check(&self, authorities: &Authorities, now: UnixTime) -> Result<(), Problem> {
        let seconds = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
        if seconds > self.not_after.timestamp() {
            return Err(bad_certificate(format!("it expired on {}", self.not_after)));
        }
        if seconds < self.not_before.timestamp() {
            let why = format!("it is not valid until {}", self.not_before);
            return Err(Problem::early(CERTIFICATE, why));
        }
        match authorities.verify(&self.key.cert, &Side::Client, now) {
            Ok(())
            | Err(Error::InvalidCertificate(
                CertificateError::UnknownIssuer | CertificateError::BadSignature,
            )) => Ok(()),
            Err(error) => Err(bad_certificate(explain::own_certificate(&error))),
        }
    }

    /// Refuses to let these credentials replace `old`, if `old` is signed by one of `authorities`
    /// and these are not. Peers most likely trust the same authorities, and would refuse them.
    pub fn check_successor_of(
        &self,
        old: &Self,
        authorities: &Authorities,
        now: UnixTime,
    ) -> Result<(), Problem> {
        let is_trusted = |credentials: &Self| {
            authorities.verify(&credentials.key.cert, &Side::Client, now).is_ok()
        };
        if is_trusted(old) && !is_trusted(self) {
            return Err(bad_certificate(
                "unlike the one in use, it is not signed by an authority in ca.crt: append its \
                 authority to ca.crt, or its intermediates to tls.crt",
            ));
        }
        Ok(())
    }

    /// Refuses a certificate that a server or proxy cannot use: one that names none of
    /// `principals`, or does not allow server authentication.
    pub fn check_server(&self, principals: &[String]) -> Result<(), Problem> {
        if !principals.contains(&self.principal) {
            let own = &self.principal;
            let wanted = principals.join(" or ");
            return Err(bad_certificate(format!(
                "it is {own}'s, and this process must be {wanted}"
            )));
        }
        if !self.may_serve {
            return Err(bad_certificate(
                "it does not allow server authentication: `certs issue` needs --host for that",
            ));
        }
        Ok(())
    }

    /// Refuses another machine's certificate: one that is valid for none of the hosts of `old`.
    pub fn check_same_host(&self, old: &Self) -> Result<(), Problem> {
        let own = ParsedCertificate::try_from(&self.key.cert[0]).map_err(bad_certificate)?;
        let may_cover = |host: &Host| match host {
            Host::Exact(name) => verify_server_name(&own, name).is_ok(),
            // Which host the old certificate was used for is unknown, so any new one may be right.
            Host::Pattern => true,
        };
        if old.hosts.is_empty() || old.hosts.iter().any(may_cover) {
            return Ok(());
        }
        let names = old.hosts.iter().filter_map(|host| match host {
            Host::Exact(name) => Some(name.to_str()),
            Host::Pattern => None,
        });
        let hosts = Vec::from_iter(names).join(", ");
        Err(bad_certificate(format!(
            "it is valid for none of the hosts of the one in use: {hosts}"
        )))
    }
}

fn bad_certificate(why: impl ToString) -> Problem {
    Problem::new(CERTIFICATE, why)
}

/// Reads the key in `key_file`, and checks that it goes with the first certificate of `chain`.
fn certified_key(
    chain: Vec<CertificateDer<'static>>,
    key_file: &[u8],
    principal: &str,
) -> Result<CertifiedKey, Problem> {
    let key = pem::key(key_file).map_err(|why| Problem::new(KEY, why))?;
    let key = provider().key_provider.load_private_key(key).map_err(|_| {
        let why = "this kind or size of key is not supported: use ECDSA P-256 or P-384 (not P-521), \
                   Ed25519, or RSA of 2048 to 4096 bits. An ECDSA key must name its curve and \
                   include its public key";
        Problem::new(KEY, why)
    })?;
    let certified = CertifiedKey::new(chain, key);
    match certified.keys_match() {
        Ok(()) | Err(Error::InconsistentKeys(InconsistentKeys::Unknown)) => Ok(certified),
        Err(Error::InconsistentKeys(_)) => Err(Problem::new(
            KEY,
            format!("it does not go with {CERTIFICATE}, whose first certificate is {principal}'s"),
        )),
        Err(error) => Err(bad_certificate(explain::own_certificate(&error))),
    }
}

fn hosts_of(certificate: &X509Certificate<'_>) -> Vec<Host> {
    let Ok(Some(names)) = certificate.subject_alternative_name() else { return Vec::new() };
    let mut hosts = Vec::new();
    for name in &names.value.general_names {
        let exact = match *name {
            GeneralName::DNSName(name) => ServerName::try_from(name.to_owned()).ok(),
            GeneralName::IPAddress(bytes) => ip_address(bytes).map(ServerName::from),
            _ => continue,
        };
        hosts.push(exact.map_or(Host::Pattern, Host::Exact));
    }
    hosts
}

fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    if let Ok(v4) = <[u8; 4]>::try_from(bytes) {
        return Some(v4.into());
    }
    <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from)
}
