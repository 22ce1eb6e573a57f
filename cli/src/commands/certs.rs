//! `certs`: a certificate authority, for those who have none.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use clap::Subcommand;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, date_time_ymd,
};
use rimlock_proto::Endpoint;
use rimlock_transport::tls::authority_with_key;

use crate::exit::{CONDITION, Failure, Result};

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Subcommand, Debug)]
pub enum Certs {
    /// Make an authority: ca.crt and ca.key in a folder
    #[command(after_help = "Examples:\n  rimlock certs init ./ca")]
    Init {
        /// The folder. Keep it away from the cell's machines
        ca: PathBuf,
    },
    /// Write ca.crt, tls.crt and tls.key for one principal
    ///
    /// A ca.crt that is already there keeps its authorities, so that one can be rotated out later.
    #[command(
        after_help = "Examples:\n  rimlock certs issue ./ca rimlock-server --out ./db1 --host db1\n  \
        rimlock certs issue ./ca alice --out ./alice"
    )]
    Issue {
        /// The authority's folder
        ca: PathBuf,
        /// The principal: rimlock-server, rimlock-proxy, rimlock-admin or a user's name
        name: String,
        /// Where to write, for --tls
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// A name or address at which a server or proxy is dialled. Repeat it for several
        #[arg(long, value_name = "H")]
        host: Vec<Endpoint>,
        /// How long it is valid
        #[arg(long, value_name = "N", default_value_t = 365, value_parser = clap::value_parser!(u32).range(1..=36_500))]
        days: u32,
    },
}

impl Certs {
    pub fn run(self) -> Result {
        match self {
            Self::Init { ca } => init(&ca),
            Self::Issue { ca, name, out, host, days } => issue(&ca, &name, &out, &host, days),
        }
    }
}

fn init(ca: &Path) -> Result {
    if ca.join("ca.key").exists() || ca.join("ca.crt").exists() {
        return Err(Failure::new(
            CONDITION,
            format!("{} already holds an authority", ca.display()),
        ));
    }
    // Its own name tells it from another in a bundle.
    let mut params =
        params(&format!("Rimlock CA {:08x}", rand::random::<u32>()), Vec::new(), 3650)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = KeyPair::generate().map_err(Failure::other)?;
    let certificate = params.self_signed(&key).map_err(Failure::other)?;
    write(ca, "ca.key", &key.serialize_pem())?;
    write(ca, "ca.crt", &certificate.pem())
}

fn issue(ca: &Path, name: &str, out: &Path, hosts: &[Endpoint], days: u32) -> Result {
    if !(1..=64).contains(&name.len())
        || name.contains(char::is_control)
        || name.trim() != name
        || name.starts_with(['#', '*'])
    {
        return Err(Failure::usage(format!(
            "{name:?} cannot be a principal: it must fit on a line of an ACL, in 64 bytes"
        )));
    }
    let unusable = |file: &str, error: &dyn std::fmt::Display| {
        Failure::usage(format!("{}: {error}", ca.join(file).display()))
    };
    let read = |file| fs::read_to_string(ca.join(file)).map_err(|error| unusable(file, &error));
    let (authority, key) = (
        read("ca.crt")?,
        KeyPair::from_pem(&read("ca.key")?).map_err(|error| unusable("ca.key", &error))?,
    );
    // During a rotation the file is a bundle, whose first certificate may be another authority's.
    let own = authority_with_key(authority.as_bytes(), key.public_key_raw())
        .map_err(|why| unusable("ca.crt", &why))?;
    let issuer = Issuer::from_ca_cert_der(&own, key).map_err(|error| unusable("ca.crt", &error))?;

    // Only a certificate with a host can pass for a server's.
    let mut params = params(name, hosts.iter().map(|host| host.host().to_owned()).collect(), days)?;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    params
        .extended_key_usages
        .extend((!hosts.is_empty()).then_some(ExtendedKeyUsagePurpose::ServerAuth));
    params.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate().map_err(Failure::other)?;
    let certificate = params.signed_by(&key, &issuer).map_err(Failure::other)?;

    let trusted = match fs::read_to_string(out.join("ca.crt")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        read => read.map_err(|error| {
            Failure::other(format!("{}: {error}", out.join("ca.crt").display()))
        })?,
    };
    if !trusted.replace('\r', "").contains(authority.replace('\r', "").trim()) {
        write(out, "ca.crt", format!("{}\n{authority}", trusted.trim_end()).trim_start())?;
    }
    write(out, "tls.key", &key.serialize_pem())?;
    write(out, "tls.crt", &certificate.pem())
}

fn params(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams> {
    let mut params =
        CertificateParams::new(hosts).map_err(|error| Failure::usage(error.to_string()))?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    let now =
        date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().map_err(Failure::other)?;
    // Another machine's clock may be behind.
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    Ok(params)
}

fn write(dir: &Path, name: &str, text: &str) -> Result {
    replace(dir, name, text).map_err(|error| {
        Failure::other(format!("cannot write {}: {error}", dir.join(name).display()))
    })
}

/// By rename, so that a running process never reads half a file. Whatever the umask, only the owner
/// may read a key or change the folder.
fn replace(dir: &Path, name: &str, text: &str) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o755).create(dir)?;
    let path = dir.join(name);
    // The draft is private from its creation.
    let mut draft = tempfile::NamedTempFile::new_in(dir)?;
    let mut mode = if name.ends_with(".key") { 0o600 } else { 0o644 };
    // When root renews a service's key, the service must still be able to read it.
    if let Ok(old) = fs::metadata(&path)
        && fchown(&draft, Some(old.uid()), Some(old.gid())).is_ok()
        && old.mode() & 0o044 == 0o040
    {
        mode |= 0o040;
    }
    draft.write_all(text.as_bytes())?;
    draft.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    Ok(())
}
