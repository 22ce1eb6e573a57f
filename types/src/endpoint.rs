//! The addresses of servers and proxies, and the forms in which people type them.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
    sync::Arc,
};

/// The port of an endpoint that names none.
pub const DEFAULT_PORT: u16 = 7400;
/// The longest name that DNS allows.
const MAX_HOST_BYTES: usize = 253;

/// The host and port of a server or proxy. A host name is resolved afresh for each connection.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    host: Arc<str>,
    port: u16,
}

/// The error for text that is not an endpoint.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an endpoint: {reason}")]
pub struct InvalidEndpoint {
    text: String,
    reason: &'static str,
}

impl Endpoint {
    /// Parses a list that is separated by commas or white space, keeping its order and dropping
    /// repeats. An empty list is an error.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, InvalidEndpoint> {
        let mut endpoints = Vec::new();
        for item in text.split(|c: char| c == ',' || c.is_whitespace()).filter(|s| !s.is_empty()) {
            let endpoint = item.parse()?;
            if !endpoints.contains(&endpoint) {
                endpoints.push(endpoint);
            }
        }
        if endpoints.is_empty() {
            return Err(InvalidEndpoint { text: text.to_owned(), reason: "the list is empty" });
        }
        Ok(endpoints)
    }

    /// The host: a name in lower case, or an IP address without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port, which is [`DEFAULT_PORT`] if the text named none.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl FromStr for Endpoint {
    type Err = InvalidEndpoint;

    /// Parses `host`, `host:port`, `:port` for this machine, or an IPv6 address with or without
    /// brackets. A leading `http://`, `https://`, `grpc://` or `tcp://` is ignored.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let refuse = |reason| InvalidEndpoint { text: text.to_owned(), reason };
        let lower = text.trim().to_ascii_lowercase();
        let rest = match lower.split_once("://") {
            None => &lower,
            Some(("http" | "https" | "grpc" | "tcp", rest)) => rest,
            Some(_) => return Err(refuse("write it as host:port")),
        };
        let (host, port) = split_port(rest.trim_end_matches('/')).map_err(refuse)?;
        let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        if let Ok(ip) = bare.parse::<IpAddr>() {
            return Ok(SocketAddr::new(ip, port).into());
        }
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if host.is_empty() || host.len() > MAX_HOST_BYTES || !host.bytes().all(is_allowed) {
            return Err(refuse("the host is neither a name nor an IP address"));
        }
        if host.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(refuse("write a port as host:port, or :port for this machine"));
        }
        Ok(Self { host: host.into(), port })
    }
}

/// Splits `text` into its host and its port, and fills in whichever is left out.
fn split_port(text: &str) -> Result<(&str, u16), &'static str> {
    // The last colon of a lone IPv6 address is part of the address.
    if text.ends_with(']') || text.parse::<Ipv6Addr>().is_ok() {
        return Ok((text, DEFAULT_PORT));
    }
    let Some((host, port)) = text.rsplit_once(':') else { return Ok((text, DEFAULT_PORT)) };
    let port = port.parse().map_err(|_| "a port is a number up to 65535")?;
    let host = if host.is_empty() { "127.0.0.1" } else { host };
    Ok((host, port))
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string().into(), port: address.port() }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn endpoints_are_read_as_people_type_them() {
        for (text, meant) in [
            ("db1", "db1:7400"),
            (" DB1.example.com:99 ", "db1.example.com:99"),
            (":7401", "127.0.0.1:7401"),
            ("http://10.0.0.1:1/", "10.0.0.1:1"),
            ("::1", "[::1]:7400"),
            ("[::1]", "[::1]:7400"),
            ("[0::1]:5", "[::1]:5"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn mistakes_are_refused() {
        for text in ["", "7400", "a:b", "a:70000", "a/b", "unix:///run/x", "[db1]:1", "a b:1"] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_list_keeps_its_order_and_drops_repeats() {
        let list = Endpoint::parse_list("b, a:7400,a,").unwrap();
        assert_eq!(list.iter().map(Endpoint::host).collect::<Vec<_>>(), ["b", "a"]);
        assert!(Endpoint::parse_list(" , ").is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn an_address_is_read_in_each_of_its_spellings(ip: IpAddr, port: u16, scheme in "(https?://)?") {
            let address = SocketAddr::new(ip, port);
            prop_assert_eq!(format!("{scheme}{address}").parse(), Ok(Endpoint::from(address)));
            let usual = Endpoint::from(SocketAddr::new(ip, DEFAULT_PORT));
            prop_assert_eq!(format!(" {scheme}{ip}\r\n").parse(), Ok(usual));
        }

        #[test]
        fn a_list_of_names_is_read_whatever_separates_them(
            items in prop::collection::vec(("[a-zA-Z][a-zA-Z0-9.-]{0,20}", any::<u16>(), "[, \r\n]{1,3}"), 1..5),
        ) {
            let text: String = items.iter().map(|(host, port, gap)| format!("{host}:{port}{gap}")).collect();
            let read = Endpoint::parse_list(&text).unwrap();
            let read = Vec::from_iter(read.iter().map(|one| (one.host().to_owned(), one.port())));
            let meant = Vec::from_iter(items.iter().map(|(host, port, _)| (host.to_lowercase(), *port)));
            prop_assert_eq!(read, meant);
        }

        #[test]
        fn any_text_is_refused_or_reads_back(
            text in r"(tcp://|[\[\]:/. +]|::|[0-9]{1,5}|[a-fA-F]{1,2}|1\.2\.3\.4|\PC){0,7}",
        ) {
            if let Ok(endpoint) = text.parse::<Endpoint>() {
                prop_assert_eq!(endpoint.to_string().parse(), Ok(endpoint));
            }
        }
    }
}
