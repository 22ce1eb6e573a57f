//! What must hold for any input: no panic, and whatever is taken can be written and read back.

use std::{
    fmt::{Debug, Display},
    net::IpAddr,
    str::FromStr,
};

use rimlock_master::Backup;
use rimlock_partition_map::Path;
use rimlock_proto::{
    Endpoint, Sequencer,
    datagram::{Unproved, open_answer},
    v1::KeepAliveRequest,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::address::{Address, Host};

pub type Check = fn(&[u8]);

const PARSERS: [(&str, Check); 7] = [
    ("path", path),
    ("endpoint", endpoint),
    ("duration", duration),
    ("sequencer", sequencer),
    ("datagram", datagram),
    ("backup", backup),
    ("address", address),
];

pub fn named(wanted: &str) -> Result<Check, String> {
    let found = PARSERS.iter().find(|(name, _)| *name == wanted).map(|(_, check)| *check);
    found.ok_or_else(|| format!("name a parser: {}", PARSERS.map(|(name, _)| name).join(", ")))
}

fn reads_back<T: FromStr + Display + Debug + PartialEq>(value: &T) {
    assert_eq!(value.to_string().parse().ok().as_ref(), Some(value));
}

fn path(input: &[u8]) {
    let Ok(path) = Path::parse(&String::from_utf8_lossy(input)) else { return };
    reads_back(&path);
    if let Some(parent) = path.parent() {
        assert!(path.is_within(&parent) && !parent.is_within(&path));
        assert_eq!(parent.join(path.name()), Ok(path));
    }
}

fn endpoint(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    text.parse::<Endpoint>().iter().for_each(reads_back);
    Endpoint::parse_list(&text).iter().flatten().for_each(reads_back);
}

fn duration(input: &[u8]) {
    use rimlock_proto::duration;
    let Ok(span) = duration(&String::from_utf8_lossy(input)) else { return };
    assert_eq!(duration(&humantime::format_duration(span).to_string()), Ok(span));
}

fn sequencer(input: &[u8]) {
    String::from_utf8_lossy(input).parse::<Sequencer>().iter().for_each(reads_back);
}

/// The fuzzer does not know the secret, so nothing that it makes may be believed.
fn datagram(input: &[u8]) {
    let request = KeepAliveRequest { secret: "sixteen bytes ok".into(), ..Default::default() };
    assert_eq!(open_answer(&request, input), None);
    assert_eq!(Unproved::parse(input).and_then(|sent| sent.prove(request.secret)), None);
}

/// Once as it is, and once with its checksum put right, or the body would never be read.
fn backup(input: &[u8]) {
    let body = &input[..input.len().saturating_sub(8)];
    for file in [input.to_vec(), [body, &xxh3_64(body).to_be_bytes()].concat()] {
        if let Ok(backup) = Backup::parse(file.into()) {
            assert!((1..input.len()).contains(&backup.nodes()) && backup.bytes() < input.len());
        }
    }
}

fn address(input: &[u8]) {
    let Ok(address) = Address::parse(input) else { return };
    let host = match &address.host {
        Host::Ip(IpAddr::V6(ip)) => format!("[{ip}]"),
        Host::Ip(ip) => ip.to_string(),
        Host::Name(name) => name.to_ascii(),
    };
    let port = address.port.map(|port| format!(":{port}")).unwrap_or_default();
    assert_eq!(Address::parse((host + &port).as_bytes()), Ok(address));
}
