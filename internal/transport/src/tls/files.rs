//! Reads the three TLS files, and decides which of their contents to put in force.

use std::{fs, path::Path, sync::Arc};

use tokio_rustls::rustls::{
    ClientConfig, ServerConfig, client::Resumption, pki_types::UnixTime,
    server::NoServerSessionStorage, sign::SingleCertAndKey,
};

use super::{
    authorities::Authorities,
    credentials::Credentials,
    crypto::provider,
    problem::{AUTHORITIES, CERTIFICATE, KEY, Problem},
};

/// The bytes of one file, or why they could not be read.
type Contents = Result<Vec<u8>, Problem>;

/// The files as they were at one reading, before any parsing.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Files {
    authorities: Contents,
    certificate: Contents,
    key: Contents,
}

impl Files {
    /// Reads the files in `dir`. This blocks the thread.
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

    fn credentials(&self) -> Result<Credentials, Problem> {
        Credentials::parse(&self.certificate.clone()?, &self.key.clone()?)
    }
}

/// The authorities and the credentials that are in force, and rustls's settings for each side of a
/// connection.
pub(super) struct Loaded {
    pub authorities: Arc<Authorities>,
    pub credentials: Arc<Credentials>,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    /// Why some of the files, as they were last read, are not in force.
    pub problems: Vec<Problem>,
}

impl Loaded {
    /// Loads the files at start-up, when there is nothing to fall back on, so any problem is an
    /// error.
    pub fn first(files: &Files, now: UnixTime) -> Result<Self, Problem> {
        let authorities = files.authorities()?;
        let credentials = files.credentials()?;
        credentials.check(&authorities, now)?;
        Ok(Self::new(Arc::new(authorities), Arc::new(credentials), Vec::new()))
    }

    /// Takes what can be used of `files`, and keeps the rest as it is. The authorities and the
    /// credentials are judged apart, so that a bad `tls.crt` cannot keep in force an authority that
    /// has been removed from `ca.crt`.
    ///
    /// `server_principals` is `Some` in a server or a proxy, whose certificate must name one of
    /// them.
    pub fn reload(
        &self,
        files: &Files,
        server_principals: Option<&[String]>,
        now: UnixTime,
    ) -> Self {
        let mut problems = Vec::new();
        let authorities = match files.authorities() {
            Ok(new) => Arc::new(new),
            Err(problem) => {
                problems.push(problem);
                self.authorities.clone()
            }
        };
        let credentials = match self.new_credentials(files, &authorities, server_principals, now) {
            Ok(new) => Arc::new(new),
            Err(problem) => {
                problems.push(problem);
                self.credentials.clone()
            }
        };
        Self::new(authorities, credentials, problems)
    }

    /// Returns the credentials in `files`, if they are fit to replace those in force.
    fn new_credentials(
        &self,
        files: &Files,
        authorities: &Authorities,
        server_principals: Option<&[String]>,
        now: UnixTime,
    ) -> Result<Credentials, Problem> {
        let new = files.credentials()?;
        new.check(authorities, now)?;
        new.check_successor_of(&self.credentials, authorities, now)?;
        if let Some(principals) = server_principals {
            new.check_server(principals)?;
            new.check_same_host(&self.credentials)?;
        }
        Ok(new)
    }

    fn new(
        authorities: Arc<Authorities>,
        credentials: Arc<Credentials>,
        problems: Vec<Problem>,
    ) -> Self {
        const SUPPORTED: &str = "ring supports the default versions of TLS";
        let certificate = Arc::new(SingleCertAndKey::from(credentials.key.clone()));
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect(SUPPORTED)
            .with_client_cert_verifier(authorities.client_verifier.clone())
            .with_cert_resolver(certificate.clone());
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect(SUPPORTED)
            .with_webpki_verifier(authorities.server_verifier.clone())
            .with_client_cert_resolver(certificate);
        // Resuming a TLS session would skip the check of the certificate. Every connection must
        // pass that check, against the authorities that are trusted at the time.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        server.alpn_protocols = vec![b"h2".into()];
        client.alpn_protocols = vec![b"h2".into()];
        Self {
            authorities,
            credentials,
            client: Arc::new(client),
            server: Arc::new(server),
            problems,
        }
    }
}
