//! Mutual TLS: the identity with which a process connects, and the certificate authority of a cell
//! that the campaign starts.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair,
};
use rimlock_client::Connections;
use rimlock_server::Security;
use rimlock_transport::{net::Dialer, tls::Tls};
use serde::{Deserialize, Serialize};

/// The TLS settings of one process. The default is to use no TLS.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Identity {
    /// The folder that holds `ca.crt`, `tls.crt` and `tls.key`.
    pub dir: Option<PathBuf>,
    /// The name to expect in servers' certificates, in place of the host that is dialled.
    pub server_name: Option<String>,
}

impl Identity {
    pub fn dialer(&self) -> Result<Dialer> {
        let load = |dir| Tls::load(dir, self.server_name.as_deref());
        Ok(Dialer(self.dir.as_deref().map(load).transpose()?))
    }

    pub fn connections(&self) -> Result<Connections> {
        Ok(match &self.dir {
            Some(dir) => Connections::with_tls(dir, self.server_name.as_deref())?,
            None => Connections::new(),
        })
    }

    pub fn security(&self) -> Result<Option<Security>> {
        Ok(self.dialer()?.0.map(|tls| Security { tls, roles: Default::default() }))
    }
}

/// A folder of TLS files that the campaign writes, and the principal that its certificate names.
#[derive(Clone)]
pub struct TlsFolder {
    pub dir: PathBuf,
    pub principal: &'static str,
}

impl TlsFolder {
    pub fn identity(&self) -> Identity {
        Identity { dir: Some(self.dir.clone()), server_name: None }
    }

    /// Replaces the folder's `ca.crt`, so that exactly these authorities are trusted.
    pub fn trust(&self, authorities: &[&Authority]) -> Result<()> {
        let bundle: String = authorities.iter().map(|authority| authority.0.pem()).collect();
        replace(&self.dir, "ca.crt", &bundle)
    }
}

/// A certificate authority that is made for one run.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Result<Self> {
        let mut params = CertificateParams::default();
        // During a rotation two authorities share a bundle, where their names must differ.
        let name = format!("Load test CA {:08x}", rand::random::<u32>());
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        Ok(Self(CertifiedIssuer::self_signed(params, KeyPair::generate()?)?))
    }

    /// Gives `folder` a new key, and a certificate that is valid on loopback.
    pub fn issue(&self, folder: &TlsFolder) -> Result<()> {
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, folder.principal);
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.0)?;
        replace(&folder.dir, "tls.key", &key.serialize_pem())?;
        replace(&folder.dir, "tls.crt", &certificate.pem())
    }
}

/// Replaces a file by renaming a new one over it, so that a running process never reads half a
/// file.
fn replace(dir: &Path, name: &str, text: &str) -> Result<()> {
    fs::create_dir_all(dir)?;
    let file = tempfile::NamedTempFile::new_in(dir)?;
    fs::write(&file, text)?;
    Ok(file.persist(dir.join(name)).map(drop)?)
}
