//! Addresses, as people write them in files.

mod described;

use std::net::{IpAddr, Ipv6Addr};

use hickory_server::proto::rr::Name;

/// Longer contents are not searched for an address, since every query would pay for that.
const MAX_BYTES: usize = 16 * 1024;

/// Why contents give no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NoAddress {
    Missing,
    Several,
    BadPort,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Host {
    Ip(IpAddr),
    Name(Name),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address {
    pub host: Host,
    pub port: Option<u16>,
}

impl Address {
    /// The one address in `contents`: bare, in a URL, before labels, or in JSON.
    pub fn parse(contents: &[u8]) -> Result<Self, NoAddress> {
        match Self::parse_bare(contents) {
            Some(address) => Ok(address),
            None => described::parse(text(contents).ok_or(NoAddress::Missing)?),
        }
    }

    /// An IP address or a host name, with or without a port, and nothing else but white space. A
    /// single word such as `production` is not taken for a host name.
    pub fn parse_bare(contents: &[u8]) -> Option<Self> {
        text(contents).filter(|text| text.contains(['.', ':'])).and_then(host_and_port)
    }

    pub fn ip(&self) -> Option<IpAddr> {
        match self.host {
            Host::Ip(ip) => Some(ip),
            Host::Name(_) => None,
        }
    }

    /// A host name with no port might as well be a file's name or a version.
    fn is_unmistakable(&self) -> bool {
        self.port.is_some() || self.ip().is_some()
    }
}

fn text(contents: &[u8]) -> Option<&str> {
    if contents.len() > MAX_BYTES {
        return None;
    }
    Some(str::from_utf8(contents).ok()?.trim_start_matches('\u{feff}').trim())
}

fn host_and_port(text: &str) -> Option<Address> {
    // A bare IPv6 address has no port, whatever its last group looks like.
    if let Some(host) = ip(text) {
        return Some(Address { host, port: None });
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, digits)) => (host, Some(port(digits)?)),
        None => (text, None),
    };
    if host.contains(':') && !host.starts_with('[') {
        return None;
    }
    Some(Address { host: ip(host).or_else(|| name(host))?, port })
}

fn ip(text: &str) -> Option<Host> {
    match text.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse::<Ipv6Addr>().ok().map(IpAddr::V6),
        None => text.parse().ok(),
    }
    .map(Host::Ip)
}

fn port(digits: &str) -> Option<u16> {
    digits.parse().ok().filter(|&port| port != 0 && !digits.starts_with('+'))
}

fn name(text: &str) -> Option<Host> {
    // A last label of digits is a mistyped address or a lone port.
    let last = text.trim_end_matches('.').rsplit('.').next()?;
    domain_name(text).filter(|_| !last.bytes().all(|byte| byte.is_ascii_digit())).map(Host::Name)
}

/// A name of plain labels, with or without its last dot.
pub(super) fn domain_name(text: &str) -> Option<Name> {
    let text = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let labels = text.split('.').map(str::as_bytes);
    text.split('.').all(is_plain_label).then(|| Name::from_labels(labels).ok())?
}

/// Whether every resolver takes `label` as part of a host name, and it is in lower case.
pub(super) fn is_plain_label(label: &str) -> bool {
    let plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
    (1..=63).contains(&label.len())
        && label.bytes().all(plain)
        && !label.starts_with(['-', '_'])
        && !label.ends_with('-')
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn values_are_read_as_people_write_them() {
        for (value, expected, expected_port) in [
            ("10.0.0.7", "10.0.0.7", None),
            ("10.0.0.7:80\n", "10.0.0.7", Some(80)),
            ("\u{feff}10.0.0.7:80\r\n", "10.0.0.7", Some(80)),
            (" \t10.0.0.7:65535 \n\n", "10.0.0.7", Some(65535)),
            ("fd00::7", "fd00::7", None),
            ("FD00::7:80", "fd00::7:80", None),
            ("[fd00::7]\n", "fd00::7", None),
            ("[fd00::7]:80", "fd00::7", Some(80)),
            ("DB-1.example.com:5432", "db-1.example.com.", Some(5432)),
            ("db.example.com.", "db.example.com.", None),
            ("db1:5432", "db1.", Some(5432)),
            ("\u{a0}10.0.0.7:80\u{a0}", "10.0.0.7", Some(80)),
            ("http://10.0.0.7:8080", "10.0.0.7", Some(8080)),
            ("HTTPS://[fd00::7]/a?b=c#d", "fd00::7", Some(443)),
            ("http://web/", "web.", Some(80)),
            ("redis://10.0.0.7", "10.0.0.7", None),
            ("postgres://app:p@ss@db.example.com:5432/app", "db.example.com.", Some(5432)),
            ("jdbc:postgresql://10.0.0.7:5432/app?ssl=true", "10.0.0.7", Some(5432)),
            ("10.0.0.7:80 zone=b", "10.0.0.7", Some(80)),
            ("10.0.0.7:80,zone=b;metrics=10.0.0.8:9100", "10.0.0.7", Some(80)),
            ("10.0.0.7:80\tprimary # was 10.0.0.6:80", "10.0.0.7", Some(80)),
            ("# web\r\n10.0.0.7 port=80\r\n", "10.0.0.7", Some(80)),
            ("db.example.com zone=b", "db.example.com.", None),
            ("host=db1 port='5432' dbname=app", "db1.", Some(5432)),
            (r#""10.0.0.7:80""#, "10.0.0.7", Some(80)),
            (r#"{"host": "10.0.0.7", "port": 80, "tags": ["a"]}"#, "10.0.0.7", Some(80)),
            (r#"{"Addr": "10.0.0.7:80", "Host": null, "Port": "80"}"#, "10.0.0.7", Some(80)),
            (r#"{"url": "https://db.example.com"}"#, "db.example.com.", Some(443)),
        ] {
            let Address { host, port } = Address::parse(value.as_bytes()).expect(value);
            let host = match host {
                Host::Ip(ip) => ip.to_string(),
                Host::Name(name) => name.to_ascii(),
            };
            assert_eq!((host.as_str(), port), (expected, expected_port), "{value:?}");
        }
    }

    #[test]
    fn anything_else_is_malformed() {
        let (long_label, long_name) = ("a".repeat(64), "a.".repeat(140));
        let values = "|:|.|:80|8080|10.0.0|10.0.0.256|10.0.0.7:|10.0.0.7:0|10.0.0.7:65536|\
            10.0.0.7:+80|10.0.0.7:http|[10.0.0.7]|[fd00::7|[fd00::7]80|fd00::7:65535|fe80::1%eth0|\
            two words|a..b|-a|é|production|example.com is down|moved to 10.0.0.7|http://|http://10.0.0|\
            http://8080|unix:///run/a|pg://app:12/34@db|{\"host\":1}|{\"port\":80}|{\"host\"|zone=b";
        for value in values.split('|').chain([&*long_label, &long_name]) {
            assert_eq!(Address::parse(value.as_bytes()), Err(NoAddress::Missing), "{value:?}");
        }
        assert_eq!(Address::parse(b"\xff"), Err(NoAddress::Missing));
        assert_eq!(Address::parse(b"10.0.0.7 port=http"), Err(NoAddress::BadPort));
    }

    #[test]
    fn no_choice_is_made_between_addresses() {
        for value in [
            "10.0.0.7\n10.0.0.8",
            "10.0.0.7:80,10.0.0.7:81",
            "10.0.0.7:80 port=81",
            "mongodb://a.example:1,b.example:1/app",
            "http://10.0.0.7 https://10.0.0.8",
            "http://10.0.0.7/,http://10.0.0.8/",
            "a.example:1, b.example",
            r#"{"host": "db.example.com", "ip": "10.0.0.7"}"#,
        ] {
            assert!(Address::parse(value.as_bytes()).is_err(), "{value:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn an_address_is_read_however_it_was_saved(
            ip: IpAddr,
            port in prop::option::of(1..=u16::MAX),
            (before, after) in ("\u{feff}?[ \t\r\n]{0,3}", "[ \t\r\n]{0,3}"),
        ) {
            let text = port.map_or(ip.to_string(), |port| std::net::SocketAddr::new(ip, port).to_string());
            let read = Address::parse(format!("{before}{text}{after}").as_bytes());
            prop_assert_eq!(read, Ok(Address { host: Host::Ip(ip), port }));
        }

        #[test]
        fn a_host_name_is_read_in_any_case(
            host in r"([a-zA-Z0-9]{1,20}\.){0,5}[a-zA-Z]([a-z0-9-]{0,61}[0-9])?",
            port in 1..=u16::MAX,
        ) {
            let name = Name::from_ascii(format!("{host}.")).unwrap();
            let read = Address::parse(format!("{host}:{port}\n").as_bytes());
            prop_assert_eq!(read, Ok(Address { host: Host::Name(name), port: Some(port) }));
        }

        #[test]
        fn any_text_is_malformed_or_reads_back(
            text in r"([\[\]:. _-]|::|[0-9]{1,5}|[a-fA-F]{1,2}|1\.2\.3\.4|http://|host=|port=|a{62,64}|\PC){0,7}",
        ) {
            if let Ok(address) = Address::parse(text.as_bytes()) {
                let host = match &address.host {
                    Host::Ip(IpAddr::V6(ip)) => format!("[{ip}]"),
                    Host::Ip(ip) => ip.to_string(),
                    Host::Name(name) => name.to_ascii(),
                };
                let port = address.port.map(|port| format!(":{port}")).unwrap_or_default();
                prop_assert_eq!(Address::parse((host + &port).as_bytes()), Ok(address));
            }
        }
    }
}
