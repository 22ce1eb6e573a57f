//! Mutual TLS from a folder of files, which are read again when they change.

mod explain;
mod files;

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use files::{Files, Loaded, principal_of};
use tokio::{io::AsyncBufReadExt, net::TcpStream, task::spawn_blocking, time::timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, rustls::pki_types::ServerName, server};

use crate::Endpoint;

/// If reading the files takes longer, a connection goes on with the old ones.
const READ_PATIENCE: Duration = Duration::from_millis(250);

/// Files that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidTls(String);

/// One process's certificate, and the authorities that it trusts. Cheap to clone.
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    server_name: Option<ServerName<'static>>,
    current: Mutex<Current>,
    /// Held while the files are read.
    last_look: Arc<tokio::sync::Mutex<Look>>,
}

#[derive(Clone)]
struct Current {
    loaded: Arc<Loaded>,
    usable: bool,
}

struct Look {
    began: Instant,
    /// What was read, whether or not it could be used.
    seen: Result<Files, InvalidTls>,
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
        let name = |name: &str| {
            ServerName::try_from(name.to_owned())
                .map_err(|_| InvalidTls(format!("{name:?} is not a server's name")))
        };
        let (server_name, files) = (server_name.map(name).transpose()?, Files::read(dir)?);
        let current = Current { loaded: Arc::new(files.load(dir)?), usable: true };
        Ok(Self(Arc::new(Shared {
            dir: dir.to_owned(),
            server_name,
            current: Mutex::new(current),
            last_look: Arc::new(Look { began: Instant::now(), seen: Ok(files) }.into()),
        })))
    }

    /// Who this process is to others.
    pub fn principal(&self) -> String {
        self.0.current().loaded.principal.clone()
    }

    /// Looks at the files again, as a new connection does.
    pub async fn health(&self) -> TlsHealth {
        let Current { loaded, usable } = self.refreshed().await;
        TlsHealth { expires: loaded.expires, reload_failed: !usable }
    }

    /// One reading serves all the connections that came before it began, and blocks none of their
    /// threads.
    async fn refreshed(&self) -> Current {
        let arrived = Instant::now();
        let look = async {
            let mut last = self.0.last_look.clone().lock_owned().await;
            if last.began <= arrived {
                let shared = self.0.clone();
                let _ = spawn_blocking(move || shared.reload(&mut last)).await;
            }
        };
        let _ = timeout(READ_PATIENCE, look).await;
        self.0.current().clone()
    }

    pub(crate) async fn connect(
        &self,
        to: &Endpoint,
        tcp: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let host = || ServerName::try_from(to.host().to_owned()).map_err(io::Error::other);
        let name = self.0.server_name.clone().map_or_else(host, Ok)?;
        let connector = TlsConnector::from(self.refreshed().await.loaded.client.clone());
        let handshake = async {
            let mut stream = connector.connect(name, tcp).await?;
            // In TLS 1.3 our certificate is refused only after our side of the handshake is done.
            // An HTTP/2 server speaks first, so its first byte shows that we were let in.
            match stream.fill_buf().await? {
                [] => Err(io::ErrorKind::UnexpectedEof.into()),
                _ => Ok(stream),
            }
        };
        handshake.await.map_err(|error| explain::failure(&error))
    }

    /// Completes a handshake, and returns who is at the other end.
    pub async fn accept(
        &self,
        tcp: TcpStream,
    ) -> io::Result<(server::TlsStream<TcpStream>, String)> {
        let acceptor = TlsAcceptor::from(self.refreshed().await.loaded.server.clone());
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
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let principal = certificate.and_then(|certificate| principal_of(certificate));
        Ok((
            stream,
            principal
                .ok_or_else(|| io::Error::other("TLS: the peer's certificate names nobody"))?,
        ))
    }
}

impl Shared {
    fn current(&self) -> MutexGuard<'_, Current> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Files that cannot be used leave the old ones in force: they may be half replaced. It blocks.
    fn reload(&self, last: &mut Look) {
        let look = Look { began: Instant::now(), seen: Files::read(&self.dir) };
        if look.seen != last.seen {
            match look.seen.clone().and_then(|files| files.load(&self.dir)) {
                Ok(loaded) => {
                    *self.current() = Current { loaded: Arc::new(loaded), usable: true };
                    tracing::info!("now using the new TLS files in {}", self.dir.display());
                }
                Err(error) => {
                    self.current().usable = false;
                    tracing::error!("keeping the old TLS files: {error}");
                }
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
