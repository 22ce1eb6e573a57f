//! The certificate authorities that a process trusts, and the check of a certificate against them.

use std::sync::Arc;

use tokio_rustls::rustls::{
    Error, RootCertStore,
    client::{WebPkiServerVerifier, danger::ServerCertVerifier},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use x509_parser::parse_x509_certificate;

use super::{crypto::provider, pem};

/// Finds the certificate in the PEM `bundle` that has `public_key`. The error says why there is
/// none.
pub fn authority_with_key(
    bundle: &[u8],
    public_key: &[u8],
) -> Result<CertificateDer<'static>, String> {
    let has_key = |der: &CertificateDer<'static>| {
        parse_x509_certificate(der)
            .is_ok_and(|(_, parsed)| *parsed.public_key().subject_public_key.data == *public_key)
    };
    let found = pem::certificates(bundle)?.into_iter().find(has_key);
    found.ok_or_else(|| "none of its certificates goes with the key".to_owned())
}

/// The part that a certificate's holder plays in a connection.
#[derive(Clone)]
pub(super) enum Side {
    Client,
    /// A server, whose certificate must be valid for this name.
    Server(ServerName<'static>),
}

/// The authorities in `ca.crt`.
pub(super) struct Authorities {
    roots: Arc<RootCertStore>,
    pub client_verifier: Arc<dyn ClientCertVerifier>,
    pub server_verifier: Arc<WebPkiServerVerifier>,
}

impl Authorities {
    pub fn parse(file: &[u8]) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        for (index, authority) in pem::certificates(file)?.into_iter().enumerate() {
            let damaged = |error| format!("its certificate {} is damaged: {error}", index + 1);
            roots.add(authority).map_err(damaged)?;
        }
        let roots = Arc::new(roots);
        let client_verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
                .build()
                .map_err(|error| error.to_string())?;
        let server_verifier =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), provider())
                .build()
                .map_err(|error| error.to_string())?;
        Ok(Self { roots, client_verifier, server_verifier })
    }

    /// Whether every authority of `others` is also one of these.
    pub fn include(&self, others: &Self) -> bool {
        others.roots.roots.iter().all(|root| self.roots.roots.contains(root))
    }

    /// Judges `chain` as a handshake at the time `now` would.
    pub fn verify(
        &self,
        chain: &[CertificateDer<'_>],
        side: &Side,
        now: UnixTime,
    ) -> Result<(), Error> {
        let (own, intermediates) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        match side {
            Side::Client => {
                self.client_verifier.verify_client_cert(own, intermediates, now).map(drop)
            }
            Side::Server(name) => self
                .server_verifier
                .verify_server_cert(own, intermediates, name, &[], now)
                .map(drop),
        }
    }
}
