//! A process's own certificate and key, and whether peers would accept them.

use std::sync::Arc;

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
    explain,
    files::{CERTIFICATE, KEY, Problem},
    pem,
    principal::principal_of,
    provider,
};

/// What `tls.crt` and `tls.key` hold.
pub(super) struct Identity {
    pub key: Arc<CertifiedKey>,
    pub principal: String,
    pub not_before: ASN1Time,
    pub not_after: ASN1Time,
    may_serve: bool,
    /// The names and addresses that it is valid for. None stands for a wildcard.
    hosts: Vec<Option<ServerName<'static>>>,
}

impl Identity {
    pub fn parse(certificate_file: &[u8], key_file: &[u8]) -> Result<Self, Problem> {
        let chain = pem::certificates(certificate_file).map_err(unfit)?;
        let (_, own) = parse_x509_certificate(&chain[0])
            .map_err(|error| unfit(format!("its first certificate is damaged: {error}")))?;
        if own.version() != X509Version::V3 {
            return Err(unfit(
                "it is not an X.509 version 3 certificate: issue it again with an extension, such \
                 as `extendedKeyUsage = clientAuth, serverAuth`",
            ));
        }
        let principal =
            principal_of(&own).ok_or_else(|| unfit("it has no common name, DNS name or URI"))?;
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

    /// Refuses what every peer would refuse. A peer may trust other authorities than we do, so an
    /// issuer that we do not know is no fault.
    pub fn check(&self, authorities: &Authorities, now: UnixTime) -> Result<(), Problem> {
        let seconds = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
        if seconds > self.not_after.timestamp() {
            return Err(unfit(format!("it expired on {}", self.not_after)));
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
            Err(error) => Err(unfit(explain::own_certificate(&error))),
        }
    }

    /// Refuses to put this in place of `old` if only `old` is signed by one of our authorities.
    pub fn check_successor_of(
        &self,
        old: &Self,
        authorities: &Authorities,
        now: UnixTime,
    ) -> Result<(), Problem> {
        let is_trusted =
            |identity: &Self| authorities.verify(&identity.key.cert, &Side::Client, now).is_ok();
        if is_trusted(old) && !is_trusted(self) {
            return Err(unfit(
                "unlike the one in use, it is not signed by an authority in ca.crt: append its \
                 authority to ca.crt, or its intermediates to tls.crt",
            ));
        }
        Ok(())
    }

    /// Refuses what a server or proxy that must be one of `principals` cannot use.
    pub fn check_server(&self, principals: &[String]) -> Result<(), Problem> {
        if !principals.contains(&self.principal) {
            let (own, wanted) = (&self.principal, principals.join(" or "));
            return Err(unfit(format!("it is {own}'s, and this process must be {wanted}")));
        }
        if !self.may_serve {
            return Err(unfit(
                "it does not allow server authentication: `certs issue` needs --host for that",
            ));
        }
        Ok(())
    }

    /// Refuses another machine's certificate: one that is valid for none of the hosts of `old`.
    pub fn check_same_host(&self, old: &Self) -> Result<(), Problem> {
        let own = ParsedCertificate::try_from(&self.key.cert[0]).map_err(unfit)?;
        let may_cover = |host: &Option<ServerName<'_>>| {
            host.as_ref().is_none_or(|host| verify_server_name(&own, host).is_ok())
        };
        if old.hosts.is_empty() || old.hosts.iter().any(may_cover) {
            return Ok(());
        }
        let hosts = Vec::from_iter(old.hosts.iter().flatten().map(ServerName::to_str)).join(", ");
        Err(unfit(format!("it is valid for none of the hosts of the one in use: {hosts}")))
    }
}

fn unfit(why: impl ToString) -> Problem {
    Problem::new(CERTIFICATE, why)
}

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
        Err(error) => Err(unfit(explain::own_certificate(&error))),
    }
}

fn hosts_of(certificate: &X509Certificate<'_>) -> Vec<Option<ServerName<'static>>> {
    let names = certificate.subject_alternative_name().ok().flatten();
    let host = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) => Some(ServerName::try_from(name.to_owned()).ok()),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(std::net::IpAddr::from);
            let address = v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(Into::into));
            Some(address.ok().map(ServerName::from))
        }
        _ => None,
    };
    names.iter().flat_map(|names| &names.value.general_names).filter_map(host).collect()
}
