//! The three files, and which of their contents are put in force.

use std::{fs, path::Path, sync::Arc};

use tokio_rustls::rustls::{
    ClientConfig, ServerConfig, client::Resumption, pki_types::UnixTime,
    server::NoServerSessionStorage, sign::SingleCertAndKey,
};

use super::{InvalidTls, authorities::Authorities, identity::Identity, provider};

const AUTHORITIES: &str = "ca.crt";
pub(super) const CERTIFICATE: &str = "tls.crt";
pub(super) const KEY: &str = "tls.key";

/// Why one of the files cannot be used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Problem {
    file: &'static str,
    why: String,
    is_early: bool,
}

impl Problem {
    pub fn new(file: &'static str, why: impl ToString) -> Self {
        Self { file, why: why.to_string(), is_early: false }
    }

    /// A problem that is usual while a machine boots.
    pub fn early(file: &'static str, why: impl ToString) -> Self {
        Self { is_early: true, ..Self::new(file, why) }
    }

    pub fn in_folder(&self, dir: &Path) -> InvalidTls {
        let message = format!("{}: {}", dir.join(self.file).display(), self.why);
        InvalidTls { message, is_early: self.is_early }
    }
}

type Contents = Result<Vec<u8>, Problem>;

/// What reading each file gave.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Files {
    authorities: Contents,
    certificate: Contents,
    key: Contents,
}

impl Files {
    /// It blocks.
    pub fn read(dir: &Path) -> Self {
        let read = |file| match fs::read(dir.join(file)) {
            Ok(bytes) if bytes.is_empty() => Err(Problem::early(file, "it is empty")),
            read => read.map_err(|error| Problem::early(file, error)),
        };
        Self { authorities: read(AUTHORITIES), certificate: read(CERTIFICATE), key: read(KEY) }
    }

    fn authorities(&self) -> Result<Authorities, Problem> {
        Authorities::parse(&self.authorities.clone()?).map_err(|why| Problem::new(AUTHORITIES, why))
    }

    fn identity(&self) -> Result<Identity, Problem> {
        Identity::parse(&self.certificate.clone()?, &self.key.clone()?)
    }
}

/// The authorities and the identity that are in force.
pub(super) struct Loaded {
    pub authorities: Arc<Authorities>,
    pub identity: Arc<Identity>,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    /// Why some of the files, as they were last read, are not in force.
    pub problems: Vec<Problem>,
}

impl Loaded {
    pub fn first(files: &Files, now: UnixTime) -> Result<Self, Problem> {
        let authorities = files.authorities()?;
        let identity = files.identity()?;
        identity.check(&authorities, now)?;
        Ok(Self::new(Arc::new(authorities), Arc::new(identity), Vec::new()))
    }

    /// Takes what can be used of `files`, and keeps the rest as it is. The authorities and the
    /// identity are judged apart, so that a bad certificate does not keep an authority trusted.
    ///
    /// `server_principals` is set if this process is a server or a proxy.
    pub fn next(&self, files: &Files, server_principals: Option<&[String]>, now: UnixTime) -> Self {
        let mut problems = Vec::new();
        let authorities = files.authorities().map(Arc::new).unwrap_or_else(|problem| {
            problems.push(problem);
            self.authorities.clone()
        });
        let identity = files.identity().and_then(|new| {
            new.check(&authorities, now)?;
            new.check_successor_of(&self.identity, &authorities, now)?;
            if let Some(principals) = server_principals {
                new.check_server(principals)?;
                new.check_same_host(&self.identity)?;
            }
            Ok(Arc::new(new))
        });
        let identity = identity.unwrap_or_else(|problem| {
            problems.push(problem);
            self.identity.clone()
        });
        Self::new(authorities, identity, problems)
    }

    fn new(authorities: Arc<Authorities>, identity: Arc<Identity>, problems: Vec<Problem>) -> Self {
        const SUPPORTED: &str = "ring supports the default versions of TLS";
        let certificate = Arc::new(SingleCertAndKey::from(identity.key.clone()));
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect(SUPPORTED)
            .with_client_cert_verifier(authorities.of_clients.clone())
            .with_cert_resolver(certificate.clone());
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect(SUPPORTED)
            .with_webpki_verifier(authorities.of_servers.clone())
            .with_client_cert_resolver(certificate);
        // Every connection proves itself afresh, against the authorities that are trusted now.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        server.alpn_protocols = vec![b"h2".into()];
        client.alpn_protocols = vec![b"h2".into()];
        Self { authorities, identity, client: Arc::new(client), server: Arc::new(server), problems }
    }
}
