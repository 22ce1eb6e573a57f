//! Reads an address that is embedded in other text: in a URL, before other words, or in fields.
//!
//! The parser never guesses. Text that names two different hosts or ports gives no address.

use serde_json::Value;

use super::bare::{Address, Host, NoAddress, parse_host_and_port, parse_port};

/// The keys whose values are addresses, in JSON and in `key=value` words. Their case is ignored.
const ADDRESS_KEYS: [&str; 8] =
    ["address", "addr", "host", "hostname", "ip", "url", "uri", "endpoint"];
const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;

/// Finds the address in a JSON object, in a JSON string or in plain words.
pub(super) fn parse(text: &str) -> Result<Address, NoAddress> {
    if !text.starts_with(['{', '"']) {
        return parse_words(text);
    }
    match serde_json::from_str(text).map_err(|_| NoAddress::Missing)? {
        Value::String(text) => parse_words(&text),
        Value::Object(object) => {
            let mut parts = Parts::default();
            for (key, value) in &object {
                match value {
                    Value::Null => {}
                    Value::String(text) => parts.add_field(key, text)?,
                    other => parts.add_field(key, &other.to_string())?,
                }
            }
            parts.finish()
        }
        _ => Err(NoAddress::Missing),
    }
}

/// Finds the address in the first word, or in `key=value` words. A `#` starts a comment.
fn parse_words(text: &str) -> Result<Address, NoAddress> {
    let uncommented = |line| str::split_whitespace(line).take_while(|word| !word.starts_with('#'));
    // Semicolons and commas separate words too. But a comma in a URL may separate several hosts, so
    // such a URL is kept whole for `parse_url` to reject.
    let words = text.lines().flat_map(uncommented).flat_map(|word| {
        let is_url = word.contains("://");
        word.split(move |c| c == ';' || c == ',' && !is_url).filter(|word| !word.is_empty())
    });
    let mut parts = Parts::default();
    let mut has_other_words = false;
    let mut starts_with_clear_address = false;
    for (index, word) in words.enumerate() {
        let address = Address::parse_bare(word.as_bytes()).or_else(|| parse_url(word));
        match (address, word.split_once('=')) {
            (Some(address), _) if index == 0 => {
                // A host name with no port might as well be a file's name or a version.
                starts_with_clear_address =
                    address.port.is_some() || address.ip().is_some() || word.contains("://");
                parts.add(address)?;
            }
            // A further address is an error, unless it agrees with the one that is known.
            (Some(address), _) if parts.host.is_some() => {
                parts.add(address)?;
            }
            (_, Some((key, value))) => parts.add_field(key, value.trim_matches(['"', '\'']))?,
            _ => has_other_words = true,
        }
    }
    // Without this rule, a sentence such as "example.com is down" would be served as an address.
    if has_other_words && !starts_with_clear_address {
        return Err(NoAddress::Missing);
    }
    parts.finish()
}

/// Returns the host and port of a URL. The schemes of HTTP and WebSocket imply their usual ports.
fn parse_url(text: &str) -> Option<Address> {
    let (scheme, rest) = text.split_once("://")?;
    // A scheme may hold a colon, as `jdbc:postgresql` does.
    let is_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.:".contains(c);
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    // A list of URLs does not name one single address.
    if path.split(',').skip(1).any(|item| item.contains("://")) {
        return None;
    }
    if scheme.is_empty() || !scheme.chars().all(is_scheme) {
        return None;
    }
    // An `@` after the first slash may follow a password that has a slash in it. The user's name
    // would then be taken for the host.
    if path.contains('@') {
        return None;
    }
    let mut address = parse_host_and_port(authority.rsplit('@').next()?)?;
    let usual_port = match scheme.to_ascii_lowercase().as_str() {
        "http" | "ws" => Some(HTTP_PORT),
        "https" | "wss" => Some(HTTPS_PORT),
        _ => None,
    };
    address.port = address.port.or(usual_port);
    Some(address)
}

/// The parts of an address that have been found so far. A text may repeat its host or its port, but
/// may not give two different ones.
#[derive(Default)]
struct Parts {
    host: Option<Host>,
    port: Option<u16>,
}

impl Parts {
    fn add(&mut self, address: Address) -> Result<(), NoAddress> {
        set_consistently(&mut self.host, address.host)?;
        if let Some(port) = address.port {
            set_consistently(&mut self.port, port)?;
        }
        Ok(())
    }

    /// Adds a field's value if its key is a known one. Other keys and empty values are ignored.
    fn add_field(&mut self, key: &str, value: &str) -> Result<(), NoAddress> {
        let value = value.trim();
        if value.is_empty() {
            Ok(())
        } else if key.eq_ignore_ascii_case("port") {
            set_consistently(&mut self.port, parse_port(value).ok_or(NoAddress::BadPort)?)
        } else if ADDRESS_KEYS.iter().any(|known| key.eq_ignore_ascii_case(known)) {
            self.add(
                parse_host_and_port(value)
                    .or_else(|| parse_url(value))
                    .ok_or(NoAddress::Missing)?,
            )
        } else {
            Ok(())
        }
    }

    fn finish(self) -> Result<Address, NoAddress> {
        Ok(Address { host: self.host.ok_or(NoAddress::Missing)?, port: self.port })
    }
}

/// Stores `new` in `known`, unless `known` already holds a different value.
fn set_consistently<T: PartialEq>(known: &mut Option<T>, new: T) -> Result<(), NoAddress> {
    if known.as_ref().is_some_and(|known| *known != new) {
        return Err(NoAddress::Several);
    }
    *known = Some(new);
    Ok(())
}
