//! The names of the three TLS files, and the errors that say why one of them cannot be used.

use std::path::Path;

pub(super) const AUTHORITIES: &str = "ca.crt";
pub(super) const CERTIFICATE: &str = "tls.crt";
pub(super) const KEY: &str = "tls.key";

/// The error for TLS files or settings that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct InvalidTls {
    message: String,
    is_early: bool,
}

impl InvalidTls {
    pub(super) fn server_name(name: &str) -> Self {
        Self { message: format!("{name:?} is not a server's name"), is_early: false }
    }

    /// Whether waiting may cure the error, as is usual while a machine boots: a file is missing,
    /// empty or unreadable, or the certificate is not valid yet.
    pub fn is_early(&self) -> bool {
        self.is_early
    }
}

/// Why one of the files cannot be used. The code that judges the files' contents does not know
/// their folder, which [`Problem::in_folder`] adds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Problem {
    file: &'static str,
    why: String,
    /// See [`InvalidTls::is_early`].
    is_early: bool,
}

impl Problem {
    pub fn new(file: &'static str, why: impl ToString) -> Self {
        Self { file, why: why.to_string(), is_early: false }
    }

    /// Makes a problem that waiting may cure.
    pub fn early(file: &'static str, why: impl ToString) -> Self {
        Self { is_early: true, ..Self::new(file, why) }
    }

    pub fn in_folder(&self, dir: &Path) -> InvalidTls {
        let message = format!("{}: {}", dir.join(self.file).display(), self.why);
        InvalidTls { message, is_early: self.is_early }
    }
}
