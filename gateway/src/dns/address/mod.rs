//! Reads an address from a file's contents, in the forms in which people write one.
//!
//! `checks/fuzz` compiles this module into another crate, so neither it nor its children may import
//! anything from the rest of the gateway.

mod bare;
mod embedded;
pub(super) mod labels;

use std::net::IpAddr;

pub(super) use bare::{Address, Host, NoAddress};

impl Address {
    /// Finds the one address in `contents`. It may stand alone, be part of a URL, be followed by
    /// other words, or be given in fields.
    pub fn parse(contents: &[u8]) -> Result<Self, NoAddress> {
        match Self::parse_bare(contents) {
            Some(address) => Ok(address),
            None => embedded::parse(bare::trimmed_text(contents).ok_or(NoAddress::Missing)?),
        }
    }
}

/// Asserts that if `contents` give an address, then writing that address out and parsing it again
/// gives the same address.
#[allow(dead_code, reason = "only the property test and `checks/fuzz` call this")]
pub(super) fn assert_round_trip(contents: &[u8]) {
    let Ok(address) = Address::parse(contents) else { return };
    let host = match &address.host {
        Host::Ip(IpAddr::V6(ip)) => format!("[{ip}]"),
        Host::Ip(ip) => ip.to_string(),
        Host::Name(name) => name.to_ascii(),
    };
    let port = address.port.map(|port| format!(":{port}")).unwrap_or_default();
    assert_eq!(Address::parse((host + &port).as_bytes()), Ok(address));
}

#[cfg(test)]
mod tests {
    use hickory_server::proto::rr::Name;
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
        let long_label = "a".repeat(64);
        let long_name = "a.".repeat(140);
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
            assert_round_trip(text.as_bytes());
        }
    }
}
