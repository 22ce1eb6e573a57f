//! Mutual TLS: who a process is, and the authority of a cell that the campaign starts.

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

/// A folder of TLS files, or by default none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Identity {
    pub dir: Option<PathBuf>,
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

/// The folder of one process, and the principal that its certificate names.
#[derive(Clone)]
pub struct Holder {
    pub dir: PathBuf,
    pub principal: &'static str,
}

impl Holder {
    pub fn identity(&self) -> Identity {
        Identity { dir: Some(self.dir.clone()), server_name: None }
    }

    pub fn trust(&self, authorities: &[&Authority]) -> Result<()> {
        let bundle: String = authorities.iter().map(|authority| authority.0.pem()).collect();
        replace(&self.dir, "ca.crt", &bundle)
    }
}

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Result<Self> {
        let mut params = CertificateParams::default();
        // Its own name tells it from another in a bundle.
        let name = format!("Load test CA {:08x}", rand::random::<u32>());
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        Ok(Self(CertifiedIssuer::self_signed(params, KeyPair::generate()?)?))
    }

    /// Gives `holder` a new key, and a certificate that is valid on loopback.
    pub fn issue(&self, holder: &Holder) -> Result<()> {
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, holder.principal);
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.0)?;
        replace(&holder.dir, "tls.key", &key.serialize_pem())?;
        replace(&holder.dir, "tls.crt", &certificate.pem())
    }
}

/// By rename, so that a running process never reads half a file.
fn replace(dir: &Path, name: &str, text: &str) -> Result<()> {
    fs::create_dir_all(dir)?;
    let file = tempfile::NamedTempFile::new_in(dir)?;
    fs::write(&file, text)?;
    Ok(file.persist(dir.join(name)).map(drop)?)
}
