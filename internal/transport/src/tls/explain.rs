//! Turns rustls's errors into messages that tell an operator what to mend.

use std::io;

use tokio_rustls::rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

const SUPPORTED_SIGNATURES: &str = "an authority must sign with ECDSA P-256 or P-384 (not P-521) \
    and SHA-256 or SHA-384 (not SHA-512), with Ed25519, or with a plain RSA key of at least 2048 \
    bits and SHA-256 or stronger";

pub(super) const NO_HTTP2: &str =
    "the peer does not offer HTTP/2: a load balancer that ends TLS must offer h2 by ALPN";

/// Explains why a server has not spoken after the client's side of the handshake was done.
pub(super) fn refusal(error: &io::Error) -> io::Error {
    if error.get_ref().is_some_and(|inner| inner.is::<Error>()) {
        return handshake_failure(error);
    }
    io::Error::other(format!(
        "TLS: the peer hung up after the handshake: if it is a load balancer, it has refused our \
         certificate, reaches no proxy, or does not offer h2 by ALPN ({error})"
    ))
}

/// Explains why a handshake has failed.
pub(super) fn handshake_failure(error: &io::Error) -> io::Error {
    let cause = error.get_ref().and_then(|inner| inner.downcast_ref());
    io::Error::other(format!("TLS: {} ({error})", advice(cause)))
}

/// Explains why the certificate of an open connection's peer would no longer pass a handshake.
pub(super) fn peer_no_longer_valid(error: &Error) -> String {
    format!("TLS: {} ({error})", advice(Some(error)))
}

/// Names the likely cause of `error`, which is `None` if the connection failed outside TLS.
fn advice(error: Option<&Error>) -> &'static str {
    match error {
        Some(Error::InvalidCertificate(Certificate::UnknownIssuer)) => {
            "the peer's certificate is not signed by an authority in our ca.crt"
        }
        // rustls reports a signature by a key that is too short as a bad signature.
        Some(Error::InvalidCertificate(Certificate::BadSignature)) => {
            "the peer's certificate is not signed by an authority in our ca.crt, or its \
             authority's RSA key has fewer than 2048 bits"
        }
        Some(Error::InvalidCertificate(
            Certificate::NotValidForName | Certificate::NotValidForNameContext { .. },
        )) => "issue the server's certificate for this host, or give --tls-server-name",
        Some(Error::InvalidCertificate(Certificate::ExpiredContext { .. })) => {
            "the peer's certificate has expired"
        }
        Some(error) if is_unsupported_signature(error) => SUPPORTED_SIGNATURES,
        Some(Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError)) => {
            "our certificate is not signed by an authority in the peer's ca.crt"
        }
        Some(Error::AlertReceived(Alert::CertificateExpired)) => {
            "our certificate has expired, or is not yet valid"
        }
        Some(Error::AlertReceived(Alert::UnsupportedCertificate)) => {
            "our certificate may not be used in this role"
        }
        Some(Error::AlertReceived(Alert::NoApplicationProtocol)) => NO_HTTP2,
        Some(Error::InvalidMessage(_)) => "the peer may not be using TLS",
        None => "the peer may not be using TLS, or be a load balancer that reaches no proxy",
        Some(_) => "the handshake failed",
    }
}

/// Explains why this process's own certificate would not pass a handshake.
pub(super) fn own_certificate(error: &Error) -> String {
    match error {
        _ if is_unsupported_signature(error) => {
            format!("its signature is of a kind that is not supported: {SUPPORTED_SIGNATURES}")
        }
        Error::InvalidCertificate(Certificate::ExpiredContext { .. }) => {
            "an intermediate certificate in it has expired".into()
        }
        Error::InvalidCertificate(Certificate::InvalidPurposeContext { .. }) => {
            "it does not allow client authentication, which servers and proxies need too".into()
        }
        Error::InvalidCertificate(cause) => format!("peers would refuse it: {cause}"),
        _ => format!("peers would refuse it: {error}"),
    }
}

fn is_unsupported_signature(error: &Error) -> bool {
    matches!(
        error,
        Error::InvalidCertificate(
            Certificate::UnsupportedSignatureAlgorithmContext { .. }
                | Certificate::UnsupportedSignatureAlgorithmForPublicKeyContext { .. }
        )
    )
}
