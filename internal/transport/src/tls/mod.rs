//! Mutual TLS from a folder of three files: `ca.crt`, `tls.crt` and `tls.key`.
//!
//! Certificates can be replaced without a restart. The files are read again for each new
//! connection, and whatever cannot be used leaves the old contents in force. While connections are
//! open, a task also reads the files every second, and closes each connection whose peer is no
//! longer trusted.

mod authorities;
mod credentials;
mod crypto;
mod explain;
mod files;
mod greeting;
mod peer;
mod pem;
mod principal;
mod problem;

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, Weak},
    time::{Duration, Instant},
};

use authorities::Side;
pub use authorities::authority_with_key;
use files::{Files, Loaded};
use parking_lot::Mutex;
use peer::{CheckedStream, Peer};
use principal::principal_of;
pub use problem::InvalidTls;
use rimlock_proto::Endpoint;
use tokio::{
    io::AsyncReadExt,
    net::TcpStream,
    task::{JoinHandle, spawn_blocking},
    time::{sleep, timeout},
};
use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::pki_types::{ServerName, UnixTime},
};
use x509_parser::parse_x509_certificate;

use crate::io::Io;

/// How long a new connection waits for the files to be read, before it goes on with the old ones.
const READ_TIMEOUT: Duration = Duration::from_millis(250);
/// How often the peers of open connections are checked against the files and the time.
const REVERIFY_PERIOD: Duration = Duration::from_secs(1);
/// The most that is read and thrown away from a client whose handshake has failed.
const MAX_DISCARDED_BYTES: u64 = 64 * 1024;

/// One process's certificate, and the authorities that it trusts. It is cheap to clone.
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    /// The name that every server's certificate must be valid for. `None` means the host that is
    /// dialled.
    server_name: Option<ServerName<'static>>,
    /// The principals that this process's certificate may name. Only servers and proxies set it.
    server_principals: OnceLock<Vec<String>>,
    /// What is in force. A handshake keeps the value that it began with.
    loaded: Mutex<Arc<Loaded>>,
    /// The lock is held while the files are read, so there is only one reading at a time.
    last_reading: Arc<tokio::sync::Mutex<Reading>>,
    open: Mutex<OpenConnections>,
}

/// One reading of the files.
struct Reading {
    began: Instant,
    /// What was read, whether or not it could be used.
    files: Files,
}

impl Reading {
    /// Reads the files in `dir`. This blocks the thread.
    fn of(dir: &Path) -> Self {
        Self { began: Instant::now(), files: Files::read(dir) }
    }
}

#[derive(Default)]
struct OpenConnections {
    /// Each connection owns its peer, so the entry of one that has closed is dead.
    peers: Vec<Weak<Peer>>,
    /// The task that verifies the peers again and again. It runs for as long as there are any.
    reverifier: Option<JoinHandle<()>>,
}

/// The state of a process's TLS files, for its metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TlsHealth {
    /// When the certificate in use expires, in seconds since 1970.
    pub expires: i64,
    /// Whether some of the files cannot be used, so that their earlier contents are still in force.
    pub reload_failed: bool,
}

impl Tls {
    /// Reads `ca.crt`, which may hold several authorities, `tls.crt` and `tls.key` in `dir`. The
    /// certificate of a server that this process dials must be valid for `server_name`, or if that
    /// is `None`, for the host that is dialled.
    pub fn load(dir: &Path, server_name: Option<&str>) -> Result<Self, InvalidTls> {
        let parse_name = |name: &str| {
            ServerName::try_from(name.to_owned()).map_err(|_| InvalidTls::server_name(name))
        };
        let server_name = server_name.map(parse_name).transpose()?;
        let reading = Reading::of(dir);
        let loaded = Loaded::first(&reading.files, UnixTime::now())
            .map_err(|problem| problem.in_folder(dir))?;
        Ok(Self(Arc::new(Shared {
            dir: dir.to_owned(),
            server_name,
            server_principals: OnceLock::new(),
            loaded: Mutex::new(Arc::new(loaded)),
            last_reading: Arc::new(reading.into()),
            open: Mutex::default(),
        })))
    }

    /// Checks that the certificate suits a server or proxy, and names one of `principals`. Every
    /// certificate that is loaded later must pass the same check.
    pub fn serve_as(&self, principals: &[String]) -> Result<(), InvalidTls> {
        let principals = self.0.server_principals.get_or_init(|| principals.to_vec());
        let checked = self.0.loaded().credentials.check_server(principals);
        checked.map_err(|problem| problem.in_folder(&self.0.dir))
    }

    /// The principal that this process's certificate names.
    pub fn principal(&self) -> String {
        self.0.loaded().credentials.principal.clone()
    }

    /// Reads the files again, as a new connection does, and reports their state.
    pub async fn health(&self) -> TlsHealth {
        let loaded = self.refreshed().await;
        TlsHealth {
            expires: loaded.credentials.not_after.timestamp(),
            reload_failed: !loaded.problems.is_empty(),
        }
    }

    /// Reads the files again, and returns what is then in force. One reading serves all the callers
    /// that arrived before it began, and it blocks none of their threads.
    async fn refreshed(&self) -> Arc<Loaded> {
        let arrived = Instant::now();
        let read = async {
            let mut last = self.0.last_reading.clone().lock_owned().await;
            if last.began <= arrived {
                let shared = self.0.clone();
                let _ = spawn_blocking(move || shared.reload(&mut last)).await;
            }
        };
        let _ = timeout(READ_TIMEOUT, read).await;
        self.0.loaded()
    }

    /// The name that servers' certificates must have, if that is not the host that is dialled.
    pub(crate) fn server_name(&self) -> Option<&ServerName<'static>> {
        self.0.server_name.as_ref()
    }

    /// Does the client's side of a handshake with the server at `to`.
    pub(crate) async fn connect(&self, to: &Endpoint, tcp: TcpStream) -> io::Result<Box<dyn Io>> {
        let name = match &self.0.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(to.host().to_owned()).map_err(io::Error::other)?,
        };
        let loaded = self.refreshed().await;
        let began = UnixTime::now();
        let handshake = TlsConnector::from(loaded.client.clone()).connect(name.clone(), tcp);
        let stream = handshake.await.map_err(|error| explain::handshake_failure(&error))?;
        let (_, connection) = stream.get_ref();
        let chain = connection.peer_certificates().unwrap_or_default().to_vec();
        let peer = Peer::new(chain, Side::Server(name), loaded.authorities.clone(), began);
        Ok(self.track_peer(greeting::greet(stream).await?, peer))
    }

    /// Does the server's side of a handshake. Returns the connection, and the client's principal.
    /// The caller sets the timeout.
    pub async fn accept(&self, tcp: TcpStream) -> io::Result<(Box<dyn Io>, String)> {
        let loaded = self.refreshed().await;
        let began = UnixTime::now();
        let acceptor = TlsAcceptor::from(loaded.server.clone());
        let stream = match acceptor.accept(tcp).into_fallible().await {
            Ok(stream) => stream,
            Err((error, tcp)) => {
                // Closing a socket with bytes unread resets the connection. The client would then
                // lose the alert that tells it why it was refused.
                let mut unread = tcp.take(MAX_DISCARDED_BYTES);
                let _ = tokio::io::copy(&mut unread, &mut tokio::io::sink()).await;
                return Err(explain::handshake_failure(&error));
            }
        };
        let (_, connection) = stream.get_ref();
        let chain = connection.peer_certificates().unwrap_or_default().to_vec();
        let principal = chain
            .first()
            .and_then(|der| parse_x509_certificate(der).ok())
            .and_then(|(_, certificate)| principal_of(&certificate))
            .ok_or_else(|| io::Error::other("TLS: the peer's certificate names nobody"))?;
        let peer = Peer::new(chain, Side::Client, loaded.authorities.clone(), began);
        Ok((self.track_peer(stream, peer), principal))
    }

    /// Wraps `stream` so that it fails once `peer` is no longer trusted.
    fn track_peer(&self, stream: impl Io, peer: Peer) -> Box<dyn Io> {
        let peer = Arc::new(peer);
        let mut open = self.0.open.lock();
        open.peers.push(Arc::downgrade(&peer));
        // A `Tls` can outlive a runtime, whose end stops the task without clearing its handle.
        if open.reverifier.as_ref().is_none_or(JoinHandle::is_finished) {
            open.reverifier = Some(tokio::spawn(self.clone().reverify_peers()));
        }
        Box::new(CheckedStream { stream, peer })
    }

    /// Checks the peers of the open connections, until there are none. It polls, since a timer set
    /// for a certificate's expiry would not follow the wall clock through a step or a suspend.
    async fn reverify_peers(self) {
        loop {
            sleep(REVERIFY_PERIOD).await;
            let peers = {
                let mut open = self.0.open.lock();
                open.peers.retain(|peer| peer.strong_count() > 0);
                if open.peers.is_empty() {
                    open.reverifier = None;
                    return;
                }
                open.peers.clone()
            };
            let authorities = self.refreshed().await.authorities.clone();
            // When an authority has been removed this checks a signature for every connection,
            // which is too slow for the runtime's own threads.
            let reverify = move || {
                for peer in peers.iter().filter_map(Weak::upgrade) {
                    peer.reverify(&authorities, UnixTime::now());
                }
            };
            let _ = spawn_blocking(reverify).await;
        }
    }
}

impl Shared {
    fn loaded(&self) -> Arc<Loaded> {
        self.loaded.lock().clone()
    }

    /// Reads the files, and puts in force what can be used of them. A file that cannot be used
    /// leaves its old contents in force, since the files may be half way through being replaced.
    /// This blocks the thread.
    fn reload(&self, last: &mut Reading) {
        let reading = Reading::of(&self.dir);
        let old = self.loaded();
        // Files that were refused are tried again, since time alone can make a certificate valid.
        if reading.files != last.files || !old.problems.is_empty() {
            let principals = self.server_principals.get().map(Vec::as_slice);
            let new = Arc::new(old.reload(&reading.files, principals, UnixTime::now()));
            *self.loaded.lock() = new.clone();
            if new.problems.is_empty() {
                tracing::info!("now using the new TLS files in {}", self.dir.display());
            }
            for problem in new.problems.iter().filter(|problem| !old.problems.contains(problem)) {
                tracing::error!("keeping the old TLS files: {}", problem.in_folder(&self.dir));
            }
        }
        *last = reading;
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tls").field(&self.0.dir).finish()
    }
}
