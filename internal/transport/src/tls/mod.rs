//! Mutual TLS from a folder of files, which are read again when they change.

mod authorities;
mod explain;
mod files;
mod identity;
mod peer;
mod pem;
mod principal;

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak},
    time::{Duration, Instant},
};

use authorities::Side;
pub use authorities::authority_with_key;
use files::{Files, Loaded};
use peer::{Peer, Reviewed};
use principal::principal_of;
use rimlock_proto::Endpoint;
use tokio::{
    io::AsyncBufReadExt,
    net::TcpStream,
    task::{JoinHandle, spawn_blocking},
    time::{sleep, timeout},
};
use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{
        crypto::{CryptoProvider, ring},
        pki_types::{ServerName, UnixTime},
    },
};
use x509_parser::parse_x509_certificate;

use crate::net::Io;

/// If reading the files takes longer, a connection goes on with the old ones.
const READ_PATIENCE: Duration = Duration::from_millis(250);
/// How often the peers of open connections are held against the files and the time.
const REVIEW_EVERY: Duration = Duration::from_secs(1);

/// Files that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct InvalidTls {
    message: String,
    is_early: bool,
}

impl InvalidTls {
    /// Whether the files may simply have yet to arrive: one is missing, empty or unreadable, or the
    /// certificate is not valid yet.
    pub fn is_early(&self) -> bool {
        self.is_early
    }
}

/// One process's certificate, and the authorities that it trusts. Cheap to clone.
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    server_name: Option<ServerName<'static>>,
    /// Set in a server or proxy: the principals that have its role.
    server_principals: OnceLock<Vec<String>>,
    loaded: Mutex<Arc<Loaded>>,
    /// Held while the files are read.
    last_look: Arc<tokio::sync::Mutex<Look>>,
    open: Mutex<OpenConnections>,
}

struct Look {
    began: Instant,
    /// What was read, whether or not it could be used.
    seen: Files,
}

#[derive(Default)]
struct OpenConnections {
    peers: Vec<Weak<Peer>>,
    /// The task that reviews them. It runs for as long as there are any.
    reviewer: Option<JoinHandle<()>>,
}

/// How the files stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TlsHealth {
    /// When the certificate in use expires, in seconds since 1970.
    pub expires: i64,
    /// Whether the files are unusable now, so that earlier ones are still in use.
    pub reload_failed: bool,
}

impl Tls {
    /// Reads `ca.crt`, which may be a bundle, `tls.crt` and `tls.key` in `dir`. A server's
    /// certificate must be valid for `server_name`, or else for the host that is dialled.
    pub fn load(dir: &Path, server_name: Option<&str>) -> Result<Self, InvalidTls> {
        let parse_name = |name: &str| {
            ServerName::try_from(name.to_owned()).map_err(|_| InvalidTls {
                message: format!("{name:?} is not a server's name"),
                is_early: false,
            })
        };
        let server_name = server_name.map(parse_name).transpose()?;
        let look = Look { began: Instant::now(), seen: Files::read(dir) };
        let loaded =
            Loaded::first(&look.seen, UnixTime::now()).map_err(|problem| problem.in_folder(dir))?;
        Ok(Self(Arc::new(Shared {
            dir: dir.to_owned(),
            server_name,
            server_principals: OnceLock::new(),
            loaded: Mutex::new(Arc::new(loaded)),
            last_look: Arc::new(look.into()),
            open: Mutex::default(),
        })))
    }

    /// Checks that the certificate suits a server or proxy that must be one of `principals`, and
    /// holds every later certificate to the same.
    pub fn serve_as(&self, principals: &[String]) -> Result<(), InvalidTls> {
        let principals = self.0.server_principals.get_or_init(|| principals.to_vec());
        let checked = self.0.loaded().identity.check_server(principals);
        checked.map_err(|problem| problem.in_folder(&self.0.dir))
    }

    /// Who this process is to others.
    pub fn principal(&self) -> String {
        self.0.loaded().identity.principal.clone()
    }

    /// Looks at the files again, as a new connection does.
    pub async fn health(&self) -> TlsHealth {
        let loaded = self.refreshed().await;
        TlsHealth {
            expires: loaded.identity.not_after.timestamp(),
            reload_failed: !loaded.problems.is_empty(),
        }
    }

    /// One reading serves all the connections that came before it began, and blocks none of their
    /// threads.
    async fn refreshed(&self) -> Arc<Loaded> {
        let arrived = Instant::now();
        let look = async {
            let mut last = self.0.last_look.clone().lock_owned().await;
            if last.began <= arrived {
                let shared = self.0.clone();
                let _ = spawn_blocking(move || shared.reload(&mut last)).await;
            }
        };
        let _ = timeout(READ_PATIENCE, look).await;
        self.0.loaded()
    }

    pub(crate) async fn connect(&self, to: &Endpoint, tcp: TcpStream) -> io::Result<Box<dyn Io>> {
        let host = || ServerName::try_from(to.host().to_owned()).map_err(io::Error::other);
        let name = self.0.server_name.clone().map_or_else(host, Ok)?;
        let loaded = self.refreshed().await;
        let began = UnixTime::now();
        let handshake = async {
            let connector = TlsConnector::from(loaded.client.clone());
            let mut stream = connector.connect(name.clone(), tcp).await?;
            // In TLS 1.3 our certificate is refused only after our side of the handshake is done.
            // An HTTP/2 server speaks first, so its first byte shows that we were let in.
            match stream.fill_buf().await? {
                [] => Err(io::ErrorKind::UnexpectedEof.into()),
                _ => Ok(stream),
            }
        };
        let stream = handshake.await.map_err(|error| explain::failure(&error))?;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        let peer = Peer::new(chain, Side::Server(name), loaded.authorities.clone(), began);
        Ok(self.keep_under_review(stream, peer))
    }

    /// Completes a handshake, and returns who is at the other end.
    pub async fn accept(&self, tcp: TcpStream) -> io::Result<(Box<dyn Io>, String)> {
        let loaded = self.refreshed().await;
        let began = UnixTime::now();
        let acceptor = TlsAcceptor::from(loaded.server.clone());
        let stream = match acceptor.accept(tcp).into_fallible().await {
            Ok(stream) => stream,
            Err((error, mut tcp)) => {
                // Closing with bytes unread would reset the connection, and lose our alert.
                let _ = tokio::io::copy(
                    &mut tokio::io::AsyncReadExt::take(&mut tcp, 64 * 1024),
                    &mut tokio::io::sink(),
                )
                .await;
                return Err(explain::failure(&error));
            }
        };
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        let principal = chain
            .first()
            .and_then(|der| principal_of(&parse_x509_certificate(der).ok()?.1))
            .ok_or_else(|| io::Error::other("TLS: the peer's certificate names nobody"))?;
        let peer = Peer::new(chain, Side::Client, loaded.authorities.clone(), began);
        Ok((self.keep_under_review(stream, peer), principal))
    }

    fn keep_under_review(&self, stream: impl Io, peer: Peer) -> Box<dyn Io> {
        let peer = Arc::new(peer);
        let mut open = lock(&self.0.open);
        open.peers.push(Arc::downgrade(&peer));
        // The last reviewer may have ended with its runtime.
        if open.reviewer.as_ref().is_none_or(JoinHandle::is_finished) {
            open.reviewer = Some(tokio::spawn(self.clone().review_peers()));
        }
        Box::new(Reviewed { stream, peer })
    }

    /// It polls, since a timer would not follow the wall clock through a step or a suspend.
    async fn review_peers(self) {
        loop {
            sleep(REVIEW_EVERY).await;
            let peers = {
                let mut open = lock(&self.0.open);
                open.peers.retain(|peer| peer.strong_count() > 0);
                if open.peers.is_empty() {
                    open.reviewer = None;
                    return;
                }
                open.peers.clone()
            };
            let authorities = self.refreshed().await.authorities.clone();
            // When an authority goes, this checks a signature for every connection.
            let review = move || {
                for peer in peers.iter().filter_map(Weak::upgrade) {
                    peer.review(&authorities, UnixTime::now());
                }
            };
            let _ = spawn_blocking(review).await;
        }
    }
}

impl Shared {
    fn loaded(&self) -> Arc<Loaded> {
        lock(&self.loaded).clone()
    }

    /// Files that cannot be used leave the old ones in force: they may be half replaced. It blocks.
    fn reload(&self, last: &mut Look) {
        let look = Look { began: Instant::now(), seen: Files::read(&self.dir) };
        let old = self.loaded();
        // Files that were refused are tried again, since time alone can make a certificate valid.
        if look.seen != last.seen || !old.problems.is_empty() {
            let principals = self.server_principals.get().map(Vec::as_slice);
            let new = Arc::new(old.next(&look.seen, principals, UnixTime::now()));
            *lock(&self.loaded) = new.clone();
            if new.problems.is_empty() {
                tracing::info!("now using the new TLS files in {}", self.dir.display());
            }
            for problem in new.problems.iter().filter(|problem| !old.problems.contains(problem)) {
                tracing::error!("keeping the old TLS files: {}", problem.in_folder(&self.dir));
            }
        }
        *last = look;
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tls").field(&self.0.dir).finish()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[allow(deprecated, reason = "the other provider can need CMake, and we need only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}
