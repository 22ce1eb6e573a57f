//! The check for each parser. For any input, a parser must not panic, and a value that it accepts
//! must be the same after it has been written out and parsed again.

// The gateway keeps its parser of addresses private, so its source is compiled in here.
#[path = "../../../gateway/src/dns/address/mod.rs"]
mod address;

use std::{
    fmt::{Debug, Display},
    str::FromStr,
};

use rimlock_master::Backup;
use rimlock_partition_map::Path;
use rimlock_proto::{
    Endpoint, Sequencer,
    datagram::{UnverifiedRequest, open_answer},
    v1::KeepAliveRequest,
};
use xxhash_rust::xxh3::xxh3_64;

/// Gives one input to a parser, and panics if the parser breaks a rule.
pub type Check = fn(&[u8]);

/// The size of the checksum with which a backup ends.
const CHECKSUM_BYTES: usize = size_of::<u64>();

const PARSERS: [(&str, Check); 7] = [
    ("path", path),
    ("endpoint", endpoint),
    ("duration", duration),
    ("sequencer", sequencer),
    ("datagram", datagram),
    ("backup", backup),
    ("address", address::assert_round_trip),
];

/// Returns the check for the parser that is named `wanted`.
pub fn check_for(wanted: &str) -> Result<Check, String> {
    let found = PARSERS.iter().find(|(name, _)| *name == wanted).map(|(_, check)| *check);
    found.ok_or_else(|| format!("name a parser: {}", PARSERS.map(|(name, _)| name).join(", ")))
}

fn assert_round_trip<T: FromStr + Display + Debug + PartialEq>(value: &T) {
    assert_eq!(value.to_string().parse().ok().as_ref(), Some(value));
}

fn path(input: &[u8]) {
    let Ok(path) = Path::parse(&String::from_utf8_lossy(input)) else { return };
    assert_round_trip(&path);
    if let Some(parent) = path.parent() {
        assert!(path.is_within(&parent) && !parent.is_within(&path));
        assert_eq!(parent.join(path.name()), Ok(path));
    }
}

fn endpoint(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(endpoint) = text.parse::<Endpoint>() {
        assert_round_trip(&endpoint);
    }
    for endpoint in Endpoint::parse_list(&text).unwrap_or_default() {
        assert_round_trip(&endpoint);
    }
}

fn duration(input: &[u8]) {
    use rimlock_proto::duration;
    let Ok(span) = duration(&String::from_utf8_lossy(input)) else { return };
    assert_eq!(duration(&humantime::format_duration(span).to_string()), Ok(span));
}

fn sequencer(input: &[u8]) {
    if let Ok(sequencer) = String::from_utf8_lossy(input).parse::<Sequencer>() {
        assert_round_trip(&sequencer);
    }
}

/// The fuzzer does not know the session's secret, so no datagram that it makes may pass as
/// authentic.
fn datagram(input: &[u8]) {
    let request = KeepAliveRequest { secret: "sixteen bytes ok".into(), ..Default::default() };
    assert_eq!(open_answer(&request, input), None);
    assert_eq!(UnverifiedRequest::parse(input).and_then(|sent| sent.verify(request.secret)), None);
}

/// Parses the input twice: as it is, and with a correct checksum in its last bytes. The fuzzer
/// would never guess a checksum, so without the second attempt the backup's body would never be
/// parsed.
fn backup(input: &[u8]) {
    let body = &input[..input.len().saturating_sub(CHECKSUM_BYTES)];
    for file in [input.to_vec(), [body, &xxh3_64(body).to_be_bytes()].concat()] {
        if let Ok(backup) = Backup::parse(file.into()) {
            assert!((1..input.len()).contains(&backup.nodes()) && backup.bytes() < input.len());
        }
    }
}
