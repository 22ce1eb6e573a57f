//! `certs`: a small certificate authority, for users who have none of their own.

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
/// How long an authority is valid.
const AUTHORITY_DAYS: u32 = 3650;
/// The longest common name that X.509 allows.
const MAX_PRINCIPAL_BYTES: usize = 64;

const FOLDER_MODE: u32 = 0o755;
const CERTIFICATE_MODE: u32 = 0o644;
const KEY_MODE: u32 = 0o600;
const GROUP_READS: u32 = 0o040;
const OTHERS_READ: u32 = 0o004;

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
        /// The folder to write to, which is later given to --tls
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// A name or address at which a server or proxy is dialled. Repeat it for several
        #[arg(long, value_name = "H")]
        host: Vec<Endpoint>,
        /// For how many days the certificate is valid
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
    // A random name tells this authority from any other in the same bundle.
    let mut params =
        params(&format!("Rimlock CA {:08x}", rand::random::<u32>()), Vec::new(), AUTHORITY_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = KeyPair::generate().map_err(Failure::other)?;
    let certificate = params.self_signed(&key).map_err(Failure::other)?;
    write(ca, "ca.key", &key.serialize_pem())?;
    write(ca, "ca.crt", &certificate.pem())
}

fn issue(ca: &Path, name: &str, out: &Path, hosts: &[Endpoint], days: u32) -> Result {
    if !(1..=MAX_PRINCIPAL_BYTES).contains(&name.len())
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
    let authority = read("ca.crt")?;
    let key = KeyPair::from_pem(&read("ca.key")?).map_err(|error| unusable("ca.key", &error))?;
    // During a rotation `ca.crt` is a bundle, whose first certificate may be another authority's.
    let own = authority_with_key(authority.as_bytes(), key.public_key_raw())
        .map_err(|why| unusable("ca.crt", &why))?;
    let issuer = Issuer::from_ca_cert_der(&own, key).map_err(|error| unusable("ca.crt", &error))?;

    let mut params = params(name, hosts.iter().map(|host| host.host().to_owned()).collect(), days)?;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    // Only a certificate that names a host may be used by a server.
    if !hosts.is_empty() {
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    }
    params.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate().map_err(Failure::other)?;
    let certificate = params.signed_by(&key, &issuer).map_err(Failure::other)?;

    trust(out, &authority)?;
    write(out, "tls.key", &key.serialize_pem())?;
    write(out, "tls.crt", &certificate.pem())
}

/// Adds the PEM text `authority` to the `ca.crt` in `out`, and keeps the authorities that are
/// there.
fn trust(out: &Path, authority: &str) -> Result {
    let trusted = match fs::read_to_string(out.join("ca.crt")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        read => read.map_err(|error| {
            Failure::other(format!("{}: {error}", out.join("ca.crt").display()))
        })?,
    };
    if !trusted.replace('\r', "").contains(authority.replace('\r', "").trim()) {
        write(out, "ca.crt", format!("{}\n{authority}", trusted.trim_end()).trim_start())?;
    }
    Ok(())
}

fn params(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams> {
    let mut params =
        CertificateParams::new(hosts).map_err(|error| Failure::usage(error.to_string()))?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    let now =
        date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().map_err(Failure::other)?;
    // The certificate is valid from a day ago, because another machine's clock may be behind.
    params.not_before = now - DAY;
    params.not_after = now + DAY * days;
    Ok(params)
}

fn write(dir: &Path, name: &str, text: &str) -> Result {
    replace(dir, name, text).map_err(|error| {
        Failure::other(format!("cannot write {}: {error}", dir.join(name).display()))
    })
}

/// Writes a file by rename, so that a running process never reads half of it. Whatever the umask
/// is, only the owner may read a new key or change a new folder.
fn replace(dir: &Path, name: &str, text: &str) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(dir)?;
    let path = dir.join(name);
    // The temporary file is private from its creation, so a key is never exposed.
    let mut temporary = tempfile::NamedTempFile::new_in(dir)?;
    let mut mode = if name.ends_with(".key") { KEY_MODE } else { CERTIFICATE_MODE };
    // When root renews a service's key, the service must still be able to read the key. So the file
    // keeps its owner and group, and a group that alone could read it still can.
    if let Ok(old) = fs::metadata(&path)
        && fchown(&temporary, Some(old.uid()), Some(old.gid())).is_ok()
        && old.mode() & (GROUP_READS | OTHERS_READ) == GROUP_READS
    {
        mode |= GROUP_READS;
    }
    temporary.write_all(text.as_bytes())?;
    temporary.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
    temporary.as_file().sync_all()?;
    temporary.persist(path)?;
    Ok(())
}
