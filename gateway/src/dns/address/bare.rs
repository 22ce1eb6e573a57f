//! An address, and how to read one that stands alone, such as `10.0.0.7:80` or `db.example.com`.

use std::net::{IpAddr, Ipv6Addr};

use hickory_server::proto::rr::Name;

use super::labels::domain_name;

/// Longer contents are not searched for an address, since every query would pay for the search.
const MAX_CONTENTS_BYTES: usize = 16 * 1024;
/// Some editors put this character at the start of each file that they save.
const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Ip(IpAddr),
    Name(Name),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub host: Host,
    pub port: Option<u16>,
}

/// Why a file's contents give no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoAddress {
    /// The contents hold no address, or a malformed one.
    Missing,
    /// The contents name two different hosts, or two different ports.
    Several,
    /// A `port` field holds something other than a number from 1 to 65535.
    BadPort,
}

impl Address {
    /// Parses contents that hold an IP address or a host name, with or without a port, and nothing
    /// else but white space. A single word such as `production` is not taken for a host name.
    pub fn parse_bare(contents: &[u8]) -> Option<Self> {
        let text = trimmed_text(contents)?;
        if !text.contains(['.', ':']) {
            return None;
        }
        parse_host_and_port(text)
    }

    pub fn ip(&self) -> Option<IpAddr> {
        match self.host {
            Host::Ip(ip) => Some(ip),
            Host::Name(_) => None,
        }
    }
}

/// Returns `contents` without the white space around it, unless it is too long or is not UTF-8.
pub(super) fn trimmed_text(contents: &[u8]) -> Option<&str> {
    if contents.len() > MAX_CONTENTS_BYTES {
        return None;
    }
    Some(str::from_utf8(contents).ok()?.trim_start_matches(BYTE_ORDER_MARK).trim())
}

/// Parses `HOST` or `HOST:PORT`, where a single word counts as a host name.
pub(super) fn parse_host_and_port(text: &str) -> Option<Address> {
    // An IPv6 address without brackets has no port, whatever its last group looks like.
    if let Some(host) = parse_ip(text) {
        return Some(Address { host, port: None });
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, digits)) => (host, Some(parse_port(digits)?)),
        None => (text, None),
    };
    if host.contains(':') && !host.starts_with('[') {
        return None;
    }
    Some(Address { host: parse_ip(host).or_else(|| parse_host_name(host))?, port })
}

pub(super) fn parse_port(digits: &str) -> Option<u16> {
    // Rust's own parser would accept a leading plus sign.
    if digits.starts_with('+') {
        return None;
    }
    digits.parse().ok().filter(|&port| port != 0)
}

fn parse_ip(text: &str) -> Option<Host> {
    let ip = match text.strip_prefix('[') {
        Some(rest) => IpAddr::V6(rest.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?),
        None => text.parse().ok()?,
    };
    Some(Host::Ip(ip))
}

fn parse_host_name(text: &str) -> Option<Host> {
    // Text whose last label is all digits is a mistyped IP address or a lone port.
    let last_label = text.trim_end_matches('.').rsplit('.').next()?;
    if last_label.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    domain_name(text).map(Host::Name)
}
