//! Reading certificates and keys.

use std::{fmt::Display, fs, path::Path, sync::Arc};

use tokio_rustls::rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::Resumption,
    crypto::ring,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{NoServerSessionStorage, WebPkiClientVerifier},
};
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use super::InvalidTls;

const AUTHORITIES: &str = "ca.crt";
const CERTIFICATE: &str = "tls.crt";
const KEY: &str = "tls.key";

/// The bytes of the three files.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Files([Vec<u8>; 3]);

pub(super) struct Loaded {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    pub principal: String,
    pub expires: i64,
}

fn invalid(dir: &Path, file: &str, why: impl Display) -> InvalidTls {
    InvalidTls(format!("{}: {why}", dir.join(file).display()))
}

impl Files {
    pub fn read(dir: &Path) -> Result<Self, InvalidTls> {
        let read = |file| {
            let bytes = fs::read(dir.join(file)).map_err(|error| invalid(dir, file, error))?;
            Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
        };
        Ok(Self([read(AUTHORITIES)?, read(CERTIFICATE)?, read(KEY)?]))
    }

    pub fn load(&self, dir: &Path) -> Result<Loaded, InvalidTls> {
        let [authorities, chain, key] = &self.0;
        let certificates = |file, pem| match CertificateDer::pem_slice_iter(pem)
            .collect::<Result<Vec<_>, _>>()
        {
            Ok(found) if found.is_empty() => Err(invalid(dir, file, "it holds no PEM certificate")),
            found => found.map_err(|error| invalid(dir, file, error)),
        };
        let mut roots = RootCertStore::empty();
        for authority in certificates(AUTHORITIES, authorities)? {
            roots.add(authority).map_err(|error| invalid(dir, AUTHORITIES, error))?;
        }
        let (roots, chain) = (Arc::new(roots), certificates(CERTIFICATE, chain)?);
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| invalid(dir, KEY, "it holds no unencrypted PEM key"))?;
        let (_, own) =
            parse_x509_certificate(&chain[0]).map_err(|error| invalid(dir, CERTIFICATE, error))?;
        let expires = own.validity().not_after.timestamp();
        let principal = principal_of(&chain[0])
            .ok_or_else(|| invalid(dir, CERTIFICATE, "it has no common name, DNS name or URI"))?;

        #[allow(
            deprecated,
            reason = "the other provider can need CMake, and we build with only a C compiler"
        )]
        let provider = Arc::new(ring::default_provider());
        let mismatch =
            |error| invalid(dir, KEY, format!("it does not go with {CERTIFICATE}: {error}"));
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let verifier = verifier.map_err(|error| invalid(dir, AUTHORITIES, error))?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(mismatch)?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_root_certificates(roots).with_client_auth_cert(chain, key)
            })
            .map_err(mismatch)?;
        // Every connection proves itself afresh, against the authorities that are trusted now.
        (server.session_storage, server.send_tls13_tickets) =
            (Arc::new(NoServerSessionStorage {}), 0);
        client.resumption = Resumption::disabled();
        (server.alpn_protocols, client.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);
        Ok(Loaded { client: Arc::new(client), server: Arc::new(server), principal, expires })
    }
}

/// The certificate's common name, else its first DNS or URI name.
pub(super) fn principal_of(der: &[u8]) -> Option<String> {
    let (_, certificate) = parse_x509_certificate(der).ok()?;
    let common = certificate.subject().iter_common_name().find_map(|name| name.as_str().ok());
    let alternative = || {
        let names = certificate.subject_alternative_name().ok()??.value.general_names.iter();
        names
            .filter_map(|name| {
                if let GeneralName::DNSName(name) | GeneralName::URI(name) = name {
                    Some(*name)
                } else {
                    None
                }
            })
            .next()
    };
    let usable = |name: &&str| (1..=255).contains(&name.len()) && !name.contains(char::is_control);
    common.filter(usable).or_else(alternative).filter(usable).map(str::to_owned)
}
