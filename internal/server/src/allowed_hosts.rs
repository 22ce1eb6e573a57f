//! Which names an HTTP port answers to.
//!
//! A web page can make its own site's name stand for 127.0.0.1, and its scripts may then read
//! whatever listens there (DNS rebinding). Such requests still name that site in `Host`.

use std::{net::IpAddr, sync::Arc};

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, header, uri::Authority},
    middleware::map_request,
    response::IntoResponse,
};

/// The names that a request's `Host` may have, besides `localhost` and any IP address.
#[derive(Clone, Debug)]
pub struct AllowedHosts {
    /// The listed names, in normal form. With `None`, every name is allowed.
    names: Option<Arc<[String]>>,
}

impl AllowedHosts {
    /// The hosts allowed on a port at `address`. A port beyond loopback was opened to the network on
    /// purpose, under names that the process cannot know. So such a port allows every name, unless
    /// `names` lists some.
    pub fn new(address: IpAddr, names: &[String]) -> Self {
        let is_open = !address.to_canonical().is_loopback() && names.is_empty();
        if is_open {
            return Self { names: None };
        }
        Self { names: Some(names.iter().map(|name| normal_form(name)).collect()) }
    }

    /// Refuses requests for other names, on every route of `pages` and on its fallback.
    pub fn guard(self, pages: Router) -> Router {
        let check = move |request: Request| {
            let checked = if self.allows_request(&request) { Ok(request) } else { Err(refusal()) };
            std::future::ready(checked)
        };
        pages.layer(map_request(check))
    }

    /// A request that names no host is allowed, since no browser sends one.
    fn allows_request(&self, request: &Request) -> bool {
        let in_target = request.uri().authority().map(|authority| authority.as_str().as_bytes());
        let in_headers = request.headers().get_all(header::HOST).iter().map(|host| host.as_bytes());
        in_headers.chain(in_target).all(|authority| self.allows(authority))
    }

    fn allows(&self, authority: &[u8]) -> bool {
        let Some(names) = &self.names else { return true };
        let Ok(authority) = Authority::try_from(authority) else { return authority.is_empty() };
        let host = normal_form(authority.host());
        // No site can choose what an IP address or `localhost` stands for.
        host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || host == "localhost"
            || names.contains(&host)
    }
}

/// Host names compare without regard to case or to a final dot.
fn normal_form(name: &str) -> String {
    name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase()
}

fn refusal() -> impl IntoResponse {
    let body = "{\"error\":\"this port does not answer to that host name: use its IP address or \
        localhost, or start it with --allow-host NAME\"}\n";
    (StatusCode::FORBIDDEN, [(header::CONTENT_TYPE, "application/json")], body)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(address: &str, names: &[&str], host: &str) -> bool {
        let names = Vec::from_iter(names.iter().map(|name| name.to_string()));
        AllowedHosts::new(address.parse().unwrap(), &names).allows(host.as_bytes())
    }

    #[test]
    fn loopback_answers_to_addresses_and_localhost_and_listed_names() {
        for address in ["127.0.0.1", "127.0.0.2", "::1", "::ffff:127.0.0.1"] {
            for host in ["127.0.0.1:7480", "[::1]:80", "10.0.0.7", "LocalHost.:1", "door.example:8"]
            {
                assert!(allows(address, &["Door.Example."], host), "{host}");
            }
            for host in [
                "other.example",
                "localhost.other.example",
                "127.0.0.1.other.example",
                "localhost@other.example",
                "a.door.example",
                "two words",
            ] {
                assert!(!allows(address, &["door.example"], host), "{host}");
                assert!(!allows(address, &[], host), "{host}");
            }
        }
    }

    #[test]
    fn another_address_answers_to_every_name_unless_some_are_listed() {
        assert!(allows("0.0.0.0", &[], "other.example"));
        assert!(allows("0.0.0.0", &["door.example"], "door.example"));
        assert!(!allows("0.0.0.0", &["door.example"], "other.example"));
    }
}
