//! The pool of connections that clients reach a cell through.

use std::{fmt, path::Path};

use rimlock_transport::{Env, net::Dialer, tls::Tls};

use crate::{Error, Result};

/// A pool of connections, to pass to [`Builder::connections`](crate::Builder::connections).
///
/// Each client makes its own pool by default. Make one yourself to use TLS, or to let many clients
/// in one process share their connections. Clones of a pool share its connections.
#[derive(Clone)]
pub struct Connections(pub(crate) Env);

impl Connections {
    /// Creates a pool without TLS. It opens each connection when a client first needs it.
    pub fn new() -> Self {
        Self(Env::real(Dialer::default()))
    }

    /// Creates a pool that uses mutual TLS, with the files `ca.crt`, `tls.crt` and `tls.key` in
    /// `dir`. The files are read again when they change.
    ///
    /// A server's certificate must be valid for `server_name`. With `None`, it must be valid for
    /// the host that is dialled. The call fails with [`Error::Invalid`] if the files cannot be
    /// used.
    pub fn with_tls(dir: impl AsRef<Path>, server_name: Option<&str>) -> Result<Self> {
        let tls = Tls::load(dir.as_ref(), server_name)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self(Env::real(Dialer(Some(tls)))))
    }

    /// Creates a pool on a simulated clock and network. Only Rimlock's own simulation uses this.
    #[cfg(feature = "simulation")]
    pub fn from_env(env: Env) -> Self {
        Self(env)
    }
}

impl Default for Connections {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Connections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections").finish_non_exhaustive()
    }
}
