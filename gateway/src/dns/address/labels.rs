//! The host names and labels that every resolver accepts.

use hickory_server::proto::rr::Name;

const MAX_LABEL_BYTES: usize = 63;

/// Parses a name that consists of plain labels in any case, with or without its last dot.
pub fn domain_name(text: &str) -> Option<Name> {
    let text = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    if !text.split('.').all(is_plain_label) {
        return None;
    }
    Name::from_labels(text.split('.').map(str::as_bytes)).ok()
}

/// Returns whether `label` is in lower case, and every resolver takes it as part of a host name.
pub fn is_plain_label(label: &str) -> bool {
    let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
    (1..=MAX_LABEL_BYTES).contains(&label.len())
        && label.bytes().all(is_plain)
        && !label.starts_with(['-', '_'])
        && !label.ends_with('-')
}
