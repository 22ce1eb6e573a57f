//! The byte stream under HTTP/2, which hides whether a connection uses TLS.

use tokio::io::{AsyncRead, AsyncWrite};

/// A connection, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for T {}
