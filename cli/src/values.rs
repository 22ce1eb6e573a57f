//! Parsing and checking the values of options and arguments that several commands share.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    str::FromStr,
    time::Duration,
};

use clap::builder::RangedI64ValueParser;
use rimlock_client::MAX_FILE_BYTES;
use rimlock_partition_map::{InvalidPath, Path};
pub use rimlock_proto::duration;
use rimlock_proto::{
    Endpoint,
    lease::{LONGEST_LEASE, MIN_LEASE},
    limits::MAX_PARTITIONS,
};

use crate::exit::{Failure, Result};

/// The bytes in the unit of the options that end in `-mib`.
pub const MIB: u64 = 1 << 20;

/// A path that `--sequential` may take for the start of one. A slash at its end then matters.
#[derive(Clone, Debug)]
pub struct PathOrPrefix {
    pub path: Path,
    /// The text as it was given.
    pub prefix: String,
}

impl FromStr for PathOrPrefix {
    type Err = InvalidPath;

    fn from_str(text: &str) -> Result<Self, InvalidPath> {
        Ok(Self { path: text.parse()?, prefix: text.to_owned() })
    }
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    let span = duration(text)?;
    if span.is_zero() {
        return Err("it must be more than 0".into());
    }
    Ok(span)
}

/// Parses the length of a lease, and checks its range.
pub fn lease(text: &str) -> Result<Duration, String> {
    check_lease(duration(text)?)
}

pub fn check_lease(lease: Duration) -> Result<Duration, String> {
    if !(MIN_LEASE..=LONGEST_LEASE).contains(&lease) {
        return Err("a lease lasts from 2s to 1h".into());
    }
    Ok(lease)
}

pub fn partition_count() -> RangedI64ValueParser<u32> {
    RangedI64ValueParser::new().range(1..=i64::from(MAX_PARTITIONS))
}

/// Parses an address to listen on, and resolves its host.
pub fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let endpoint = text.parse::<Endpoint>().map_err(|error| error.to_string())?;
    let found = (endpoint.host(), endpoint.port()).to_socket_addrs();
    let found = found.map_err(|error| format!("cannot resolve {}: {error}", endpoint.host()))?;
    // IPv4 is preferred, so that `localhost` means the address that clients try by default.
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| format!("{text} has no address"))
}

/// Parses the value of `--endpoints`.
pub fn endpoint_list(text: &str) -> Result<Vec<Endpoint>> {
    Endpoint::parse_list(text).map_err(|error| Failure::usage(error.to_string()))
}

/// Refuses a value that would not fit in a file, before the command has changed anything.
pub fn check_size(bytes: usize) -> Result {
    if bytes > MAX_FILE_BYTES {
        let why = format!(
            "the value is too large: a file holds at most 256 KiB ({MAX_FILE_BYTES} bytes)"
        );
        return Err(Failure::usage(why));
    }
    Ok(())
}
