//! The gateway's domain: which path a name stands for, and how records are built. This module does
//! no I/O.
//!
//! As in the RFCs, a record's *owner* is the name that the record belongs to, and the *apex* is the
//! name of the domain itself. The apex stands for the gateway's root directory.

use std::{net::IpAddr, time::Duration};

use hickory_server::proto::rr::{
    Name, RData, Record, RecordType,
    rdata::{CNAME, NS, SOA, SRV, TXT},
};
use rand::seq::SliceRandom;
use rimlock_partition_map::Path;

use super::{
    address::{
        Host,
        labels::{domain_name, is_plain_label},
    },
    members::{Member, Members, generated_label},
    node::Node,
    omissions::{Omission, Reason},
};

const MAX_TTL_SECONDS: u64 = i32::MAX as u64;
/// The longest value that is served as TXT. It fits in one message over TCP, with any question.
const MAX_TEXT_BYTES: usize = 64_000;
/// A TXT record holds its value as a list of strings, each of at most this length.
const MAX_TEXT_STRING_BYTES: usize = 255;
/// Most paths fit in a buffer of this size.
const USUAL_PATH_BYTES: usize = 64;

// All members of a service have the same priority and the same weight.
const SRV_PRIORITY: u16 = 0;
const SRV_WEIGHT: u16 = 1;

// Only secondary servers read these fields of the SOA record, and the zone is never transferred.
const SOA_SERIAL: u32 = 1;
const SOA_REFRESH_SECONDS: i32 = 3600;
const SOA_RETRY_SECONDS: i32 = 600;
const SOA_EXPIRE_SECONDS: i32 = 86_400;

pub(crate) struct Zone {
    apex: Name,
    root: Path,
    /// The TTL of every record, and of every absence, in seconds.
    ttl: u32,
    pub(super) soa: Record,
}

/// What a DNS name stands for, judged by its labels alone.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum ParsedName {
    OutsideDomain,
    /// The name is in the domain, but its labels spell no valid path.
    NoValidPath,
    /// The name stands for a node, as `web.svc.rimlock` and `_web._tcp.svc.rimlock` do.
    Node {
        /// The path that the labels spell, in lower case.
        path: Path,
        /// The name with any `_NAME._tcp` replaced by `NAME`.
        plain_name: Name,
    },
    /// The name starts with `_tcp` or `_udp`, as `_tcp.svc.rimlock` does. Such a name has no
    /// records, but must exist whenever `parent` does, for resolvers that ask label by label.
    ProtocolLabel {
        parent: Path,
    },
}

/// The records that answer one question.
#[derive(Debug, Default)]
pub(super) struct Records {
    pub answers: Vec<Record>,
    /// The addresses of SRV targets.
    pub additionals: Vec<Record>,
    /// A description, for people to read, of the files that the answer leaves out.
    pub report: Option<String>,
}

impl Records {
    pub fn of(answers: Vec<Record>) -> Self {
        Self { answers, ..Self::default() }
    }
}

/// A member that has a port, and so can have an SRV record. The order of the fields sorts members
/// with the same address together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Service<'host, 'file> {
    host: &'host Host,
    port: u16,
    file: Option<&'file str>,
}

impl Zone {
    pub fn new(domain: &str, root: Path, ttl: Duration) -> Result<Self, String> {
        let apex = domain_name(domain).ok_or_else(|| {
            format!("{domain:?} is not a domain: one looks like rimlock or cell.example.com")
        })?;
        if ttl.subsec_nanos() != 0 || ttl.as_secs() > MAX_TTL_SECONDS {
            return Err(format!("a TTL is a whole number of seconds below 2^31, not {ttl:?}"));
        }
        let ttl = ttl.as_secs() as u32;
        let mailbox = domain_name("nobody.invalid").expect("the constant name has plain labels");
        // The last field tells resolvers how long they may cache an absence.
        let soa = SOA::new(
            apex.clone(),
            mailbox,
            SOA_SERIAL,
            SOA_REFRESH_SECONDS,
            SOA_RETRY_SECONDS,
            SOA_EXPIRE_SECONDS,
            ttl,
        );
        Ok(Self { soa: Record::from_rdata(apex.clone(), ttl, RData::SOA(soa)), apex, root, ttl })
    }

    pub(super) fn parse_name(&self, name: &Name) -> ParsedName {
        if !self.apex.zone_of(name) {
            return ParsedName::OutsideDomain;
        }
        self.parse_name_in_domain(name).unwrap_or(ParsedName::NoValidPath)
    }

    fn parse_name_in_domain(&self, name: &Name) -> Option<ParsedName> {
        let mut labels: Vec<_> = name.iter().collect();
        labels.truncate(labels.len().saturating_sub(self.apex.iter().len()));
        match labels[..] {
            [first, ref rest @ ..] if is_protocol_label(first) => {
                Some(ParsedName::ProtocolLabel { parent: self.path(rest)? })
            }
            [[b'_', service @ ..], second, ..] if is_protocol_label(second) => {
                labels.splice(..2, [service]);
                let plain_name =
                    Name::from_labels(labels.iter().copied().chain(&self.apex)).ok()?;
                Some(ParsedName::Node { path: self.path(&labels)?, plain_name })
            }
            _ => Some(ParsedName::Node { path: self.path(&labels)?, plain_name: name.clone() }),
        }
    }

    /// Returns the path under the root that `labels` spell in lower case. They are in the order of
    /// DNS, with the node's own name first. A label cannot lead out of the root, since one with a
    /// slash is refused here, and `..` is no valid name in a path.
    fn path(&self, labels: &[&[u8]]) -> Option<Path> {
        if labels.is_empty() {
            return Some(self.root.clone());
        }
        let mut path = String::with_capacity(USUAL_PATH_BYTES);
        path.push_str(self.root.as_str().trim_end_matches('/'));
        let root_length = path.len();
        for label in labels.iter().rev() {
            path.push('/');
            path.push_str(str::from_utf8(label).ok().filter(|label| !label.contains('/'))?);
        }
        path[root_length..].make_ascii_lowercase();
        Path::parse(&path).ok()
    }

    pub(super) fn is_root(&self, path: &Path) -> bool {
        *path == self.root
    }

    /// Returns the SOA or NS record if that is what is asked for. The apex has both, whatever the
    /// cell holds.
    pub(super) fn apex_record(&self, name: &Name, kind: RecordType) -> Option<Record> {
        match kind {
            RecordType::SOA if *name == self.apex => Some(self.soa.clone()),
            RecordType::NS if *name == self.apex => {
                Some(self.record(name, RData::NS(NS(self.apex.clone()))))
            }
            _ => None,
        }
    }

    pub(super) fn alias_record(&self, owner: &Name, target: Name) -> Record {
        self.record(owner, RData::CNAME(CNAME(target)))
    }

    /// Returns records for up to `limit` of those `ips` that are of `kind`, in random order.
    pub(super) fn address_records(
        &self,
        owner: &Name,
        mut ips: Vec<IpAddr>,
        kind: RecordType,
        limit: usize,
    ) -> Vec<Record> {
        // A question for ANY gets records of only one type, as RFC 8482 allows.
        let wants_v4 =
            kind == RecordType::A || kind == RecordType::ANY && ips.iter().any(IpAddr::is_ipv4);
        ips.retain(|ip| ip.is_ipv4() == wants_v4);
        distinct_sample(ips, limit).map(|ip| self.record(owner, ip.into())).collect()
    }

    /// Returns TXT records for up to `limit` of the values of `node`, in random order, and the
    /// files that can have no such record.
    pub(super) fn text_records<'a>(
        &self,
        owner: &Name,
        node: &'a Node,
        limit: usize,
    ) -> (Vec<Record>, Vec<Omission<'a>>) {
        let mut values = Vec::new();
        let mut omissions = Vec::new();
        for (file, value) in node.values() {
            match value.contents() {
                Ok(contents) if contents.len() <= MAX_TEXT_BYTES => values.push(contents),
                Ok(_) => omissions.push(Omission { file, reason: Reason::LongText }),
                Err(reason) => omissions.push(Omission { file, reason }),
            }
        }
        let texts = distinct_sample(values, limit).filter_map(text_data);
        (texts.map(|text| self.record(owner, text)).collect(), omissions)
    }

    /// Returns SRV records for up to `limit` of `members`, in random order, with the addresses of
    /// the members that hold IP addresses. Those members' targets are named after `plain_name`,
    /// which is the node's name without `_tcp`. A member that can have no record is added to the
    /// omissions.
    pub(super) fn service_records(
        &self,
        owner: &Name,
        plain_name: &Name,
        members: &mut Members<'_>,
        limit: usize,
    ) -> Records {
        let mut services = Vec::new();
        for Member { file, address } in &members.all {
            match address.port {
                Some(port) => services.push(Service { host: &address.host, port, file: *file }),
                None => members.omissions.push(Omission { file: *file, reason: Reason::NoPort }),
            }
        }
        // Members with the same host and port get one record between them.
        services.sort_unstable();
        services.dedup_by_key(|service| (service.host, service.port));
        services.shuffle(&mut rand::rng());
        let mut records = Records::default();
        for Service { host, port, file } in services.into_iter().take(limit) {
            let Some(target) = service_target(plain_name, file, host) else {
                members.omissions.push(Omission { file, reason: Reason::LongName });
                continue;
            };
            if let Host::Ip(ip) = host {
                let address = self.record(&target, (*ip).into());
                // Two members have the same target only if both get a label generated from the same
                // IP address, so only such members need the search for a duplicate.
                if file.is_none_or(is_plain_label) || !records.additionals.contains(&address) {
                    records.additionals.push(address);
                }
            }
            let service = SRV::new(SRV_PRIORITY, SRV_WEIGHT, port, target);
            records.answers.push(self.record(owner, RData::SRV(service)));
        }
        records
    }

    fn record(&self, owner: &Name, data: RData) -> Record {
        Record::from_rdata(owner.clone(), self.ttl, data)
    }
}

fn is_protocol_label(label: &[u8]) -> bool {
    label.eq_ignore_ascii_case(b"_tcp") || label.eq_ignore_ascii_case(b"_udp")
}

/// Returns the SRV target for a member of the node `name`, or `None` if it is too long for DNS.
fn service_target(name: &Name, file: Option<&str>, host: &Host) -> Option<Name> {
    match (host, file) {
        (Host::Name(host), _) => Some(host.clone()),
        (Host::Ip(_), None) => Some(name.to_lowercase()),
        (Host::Ip(_), Some(file)) if is_plain_label(file) => {
            name.to_lowercase().prepend_label(file.as_bytes()).ok()
        }
        (Host::Ip(ip), Some(_)) => {
            name.to_lowercase().prepend_label(generated_label(*ip).as_bytes()).ok()
        }
    }
}

/// Returns up to `limit` distinct `items`, in random order.
fn distinct_sample<T: Ord>(mut items: Vec<T>, limit: usize) -> impl Iterator<Item = T> {
    items.sort_unstable();
    items.dedup();
    items.shuffle(&mut rand::rng());
    items.into_iter().take(limit)
}

fn text_data(contents: &[u8]) -> Option<RData> {
    // A TXT record needs at least one string, so an empty file gets an empty one.
    let text = if contents.is_empty() {
        TXT::try_new(std::iter::once(contents))
    } else {
        TXT::try_new(contents.chunks(MAX_TEXT_STRING_BYTES))
    };
    text.ok().map(RData::TXT)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(root: &str, labels: &[&[u8]]) -> ParsedName {
        let zone = Zone::new("Cell.Example.", root.parse().unwrap(), Duration::ZERO).unwrap();
        let apex = [&b"cELL"[..], b"example"];
        zone.parse_name(&Name::from_labels(labels.iter().copied().chain(apex)).unwrap())
    }

    fn node(path: &str, name: &str) -> ParsedName {
        ParsedName::Node {
            path: path.parse().unwrap(),
            plain_name: Name::from_ascii(name).unwrap(),
        }
    }

    #[test]
    fn labels_name_a_path_under_the_root_in_lower_case() {
        let web = "web.svc.cell.example.";
        assert_eq!(parse("/", &[b"WEB", b"Svc"]), node("/svc/web", web));
        assert_eq!(parse("/Top", &[b"_Web", b"_TCP", b"svc"]), node("/Top/svc/web", web));
        assert_eq!(parse("/Top", &[]), node("/Top", "cell.example."));
        assert_eq!(
            parse("/", &[b"_udp", b"svc"]),
            ParsedName::ProtocolLabel { parent: "/svc".parse().unwrap() }
        );
    }

    #[test]
    fn no_label_leads_out_of_the_root() {
        for label in [&b".."[..], b".", b"a/b", b"/", b"\0", b"\xff"] {
            assert_eq!(parse("/top", &[b"secret", label]), ParsedName::NoValidPath, "{label:?}");
        }
        assert_eq!(parse("/top", &[b"_", b"_tcp"]), ParsedName::NoValidPath);
    }

    #[test]
    fn bad_settings_are_named() {
        let error = |domain, ttl| Zone::new(domain, Path::root(), ttl).err().unwrap();
        assert!(error(".", Duration::ZERO).contains("not a domain"));
        assert!(error("a b", Duration::ZERO).contains("not a domain"));
        assert!(error("a", Duration::from_millis(500)).contains("whole number"));
    }
}
