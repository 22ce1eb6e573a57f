//! An address among other things: in a URL, before labels, or in JSON.

use serde_json::Value;

use super::{Address, Host, NoAddress, host_and_port, port};

/// The keys whose values are addresses, in JSON and in `key=value` words. Case does not count.
const ADDRESS_KEYS: [&str; 8] =
    ["address", "addr", "host", "hostname", "ip", "url", "uri", "endpoint"];

pub(super) fn parse(text: &str) -> Result<Address, NoAddress> {
    if !text.starts_with(['{', '"']) {
        return in_words(text);
    }
    match serde_json::from_str(text).map_err(|_| NoAddress::Missing)? {
        Value::String(text) => in_words(&text),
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

/// The address is the first word, or is in `key=value` words. A `#` starts a comment.
fn in_words(text: &str) -> Result<Address, NoAddress> {
    let uncommented = |line| str::split_whitespace(line).take_while(|word| !word.starts_with('#'));
    // A comma parts words too, but in a URL it may part several hosts, which `url` must see.
    let words = text.lines().flat_map(uncommented).flat_map(|word| {
        let is_url = word.contains("://");
        word.split(move |c| c == ';' || c == ',' && !is_url).filter(|word| !word.is_empty())
    });
    let mut parts = Parts::default();
    let mut has_other_words = false;
    let mut is_certain = false;
    for (place, word) in words.enumerate() {
        let address = Address::parse_bare(word.as_bytes()).or_else(|| url(word));
        match (address, word.split_once('=')) {
            (Some(address), _) if place == 0 => {
                is_certain = address.is_unmistakable() || word.contains("://");
                parts.add(address)?;
            }
            // Which of two addresses is meant is not ours to guess.
            (Some(address), _) if parts.host.is_some() => {
                parts.add(address)?;
            }
            (_, Some((key, value))) => parts.add_field(key, value.trim_matches(['"', '\'']))?,
            _ => has_other_words = true,
        }
    }
    // Otherwise a sentence such as "example.com is down" would be served.
    if has_other_words && !is_certain {
        return Err(NoAddress::Missing);
    }
    parts.finish()
}

fn url(text: &str) -> Option<Address> {
    let (scheme, rest) = text.split_once("://")?;
    // The colon is for `jdbc:postgresql`.
    let is_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.:".contains(c);
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    // A list of URLs names no one address.
    if path.split(',').skip(1).any(|item| item.contains("://")) {
        return None;
    }
    // After a password with a slash in it, the user's name would be taken for the host.
    if scheme.is_empty() || !scheme.chars().all(is_scheme) || path.contains('@') {
        return None;
    }
    let mut address = host_and_port(authority.rsplit('@').next()?)?;
    let usual_port = match scheme.to_ascii_lowercase().as_str() {
        "http" | "ws" => Some(80),
        "https" | "wss" => Some(443),
        _ => None,
    };
    address.port = address.port.or(usual_port);
    Some(address)
}

/// What a value has said so far. It may say a thing twice, but not two different things.
#[derive(Default)]
struct Parts {
    host: Option<Host>,
    port: Option<u16>,
}

impl Parts {
    fn add(&mut self, address: Address) -> Result<(), NoAddress> {
        agree(&mut self.host, address.host)?;
        address.port.map_or(Ok(()), |port| agree(&mut self.port, port))
    }

    fn add_field(&mut self, key: &str, value: &str) -> Result<(), NoAddress> {
        let value = value.trim();
        if value.is_empty() {
            Ok(())
        } else if key.eq_ignore_ascii_case("port") {
            agree(&mut self.port, port(value).ok_or(NoAddress::BadPort)?)
        } else if ADDRESS_KEYS.iter().any(|known| key.eq_ignore_ascii_case(known)) {
            self.add(host_and_port(value).or_else(|| url(value)).ok_or(NoAddress::Missing)?)
        } else {
            Ok(())
        }
    }

    fn finish(self) -> Result<Address, NoAddress> {
        Ok(Address { host: self.host.ok_or(NoAddress::Missing)?, port: self.port })
    }
}

fn agree<T: PartialEq>(known: &mut Option<T>, new: T) -> Result<(), NoAddress> {
    if known.as_ref().is_some_and(|known| *known != new) {
        return Err(NoAddress::Several);
    }
    *known = Some(new);
    Ok(())
}
