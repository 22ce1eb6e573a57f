//! A failed handshake, in words that say what to mend.

use std::io;

use tokio_rustls::rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

pub(super) fn failure(error: &io::Error) -> io::Error {
    let advice = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(Certificate::UnknownIssuer | Certificate::BadSignature)) => {
            "the peer's certificate is not signed by an authority in our ca.crt"
        }
        Some(Error::InvalidCertificate(
            Certificate::NotValidForName | Certificate::NotValidForNameContext { .. },
        )) => "issue the server's certificate for this host, or give --tls-server-name",
        Some(Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError)) => {
            "our certificate is not signed by an authority in the peer's ca.crt"
        }
        Some(Error::AlertReceived(Alert::CertificateExpired)) => {
            "our certificate has expired, or is not yet valid"
        }
        Some(Error::AlertReceived(Alert::UnsupportedCertificate)) => {
            "our certificate may not be used in this role"
        }
        Some(Error::InvalidMessage(_)) | None => "the peer may not be using TLS",
        Some(_) => "the handshake failed",
    };
    io::Error::other(format!("TLS: {advice} ({error})"))
}
