//! Reads certificates and keys from PEM files, which people may have joined and edited by hand.

use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

/// Returns every certificate in `file`, of which there is at least one. It fails if the file holds
/// a certificate that cannot be read, since leaving out an authority in silence would shut out
/// everyone whom that authority has signed for.
pub(super) fn certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = with_markers_at_line_starts(file)?;
    let found: Vec<_> =
        CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().map_err(
            |_| "a certificate in it is cut short or damaged, or has lost its line breaks",
        )?;
    // The parser skips what it does not recognise. Each certificate has two markers, so any further
    // markers belong to one that was skipped.
    let markers = text.lines().filter(|line| is_certificate_marker(line)).count();
    if markers > 2 * found.len() {
        return Err(format!(
            "only {} of its {} certificates can be read: each must stand between \
             -----BEGIN CERTIFICATE----- and -----END CERTIFICATE-----, as `openssl x509` writes it",
            found.len(),
            markers.div_ceil(2),
        ));
    }
    if found.is_empty() {
        return Err("it holds no PEM certificate".into());
    }
    Ok(found)
}

/// Returns the first private key in `file`.
pub(super) fn key(file: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    let text = with_markers_at_line_starts(file)?;
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("the key is encrypted: take off its passphrase with `openssl pkey`".into());
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| "it holds no unencrypted PEM key".into())
}

/// Returns the text of `file`, with a line break before each BEGIN and END marker. The PEM parser
/// skips a marker that does not start its line, and `cat` leaves such markers when it joins files
/// that lack their last newline or start with a byte-order mark.
fn with_markers_at_line_starts(file: &[u8]) -> Result<String, String> {
    if file.contains(&0) {
        return Err("some or all of it is UTF-16 or DER: save it as PEM, in ASCII or UTF-8".into());
    }
    Ok(String::from_utf8_lossy(file)
        .replace('\r', "\n")
        .replace("-----BEGIN ", "\n-----BEGIN ")
        .replace("-----END ", "\n-----END "))
}

/// Whether `line` starts or ends certificates in any form, even one that the parser does not know.
fn is_certificate_marker(line: &str) -> bool {
    let is_marker = line.contains("BEGIN ") || line.contains("END ");
    let names_certificates = line.contains("CERTIFICATE") || line.contains("PKCS7");
    is_marker && names_certificates && !line.contains("REQUEST")
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &str = "-----BEGIN CERTIFICATE-----\nb2xk\n-----END CERTIFICATE-----\n";
    const NEW: &str = "-----BEGIN CERTIFICATE-----\nbmV3\n-----END CERTIFICATE-----\n";

    #[test]
    fn both_of_two_joined_files_count() {
        for file in [
            format!("{}{NEW}", OLD.trim_end()),
            format!("\u{feff}{OLD}\u{feff}{NEW}"),
            format!("{}\u{feff}{NEW}", OLD.trim_end()),
            format!("{OLD}{NEW}").replace('\n', "\r\n"),
            format!("{OLD}{NEW}").replace('\n', "\n    "),
            format!("subject=CN = Old\n{OLD}# The new one\n{NEW}"),
        ] {
            let found = certificates(file.as_bytes()).unwrap();
            assert_eq!(Vec::from_iter(found.iter().map(|der| &der[..])), [b"old", b"new"]);
        }
    }

    #[test]
    fn a_file_with_a_certificate_that_would_be_left_out_is_refused() {
        let utf16 = NEW.chars().flat_map(|c| [c, '\0']).collect();
        for (second, cause) in [
            (NEW.replace("CERTIFICATE", "TRUSTED CERTIFICATE"), "only 1 of its 2"),
            (NEW.replace("CERTIFICATE", "PKCS7"), "only 1 of its 2"),
            (NEW.replace("-----", "\u{2014}\u{2013}"), "only 1 of its 2"),
            (NEW[1..].to_owned(), "only 1 of its 2"),
            (NEW[..32].to_owned(), "cut short"),
            (NEW.replace('\n', " "), "line breaks"),
            (format!("{}\n{NEW}", &NEW[..32]), "only 2 of its 3"),
            (utf16, "UTF-16"),
        ] {
            let refusal = certificates(format!("{OLD}{second}").as_bytes()).unwrap_err();
            assert!(refusal.contains(cause), "{second:?}: {refusal}");
        }
    }
}
