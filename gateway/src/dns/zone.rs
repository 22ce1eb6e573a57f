//! Which path a name stands for, and which records a node has. It does no I/O.

use std::{net::IpAddr, time::Duration};

use hickory_server::proto::rr::{
    Name, RData, Record, RecordType,
    rdata::{CNAME, NS, SOA, SRV, TXT},
};
use rand::seq::SliceRandom;
use rimlock_partition_map::Path;

use super::{
    address::{Address, Host, domain_name, is_plain_label},
    node::{Node, Value},
};

const MAX_TTL_SECONDS: u64 = i32::MAX as u64;
/// What one message surely holds, besides the question.
const MAX_TEXT_BYTES: usize = 64_000;

pub(crate) struct Zone {
    apex: Name,
    root: Path,
    ttl: u32,
    pub(super) soa: Record,
}

/// What a name stands for.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Subject {
    /// It is not in our domain.
    Foreign,
    /// No node can have it.
    Impossible,
    /// A node, and its name without `_service._tcp`.
    Node(Path, Name),
    /// `_tcp` under this node. It has no records, but must exist for resolvers that ask label by
    /// label.
    Protocol(Path),
}

#[derive(Debug, Default)]
pub(super) struct Records {
    pub answers: Vec<Record>,
    /// The addresses of SRV targets.
    pub additionals: Vec<Record>,
}

impl Zone {
    pub fn new(domain: &str, root: Path, ttl: Duration) -> Result<Self, String> {
        let apex = domain_name(domain).ok_or_else(|| {
            format!("{domain:?} is not a domain: one looks like rimlock or cell.example.com")
        })?;
        if ttl.subsec_nanos() != 0 || ttl.as_secs() > MAX_TTL_SECONDS {
            return Err(format!("a TTL is a whole number of seconds below 2^31, not {ttl:?}"));
        }
        let (ttl, nobody) = (ttl.as_secs() as u32, domain_name("nobody.invalid"));
        // The zone is never transferred, so only the last number, the TTL of absence, has a use.
        let soa = SOA::new(apex.clone(), nobody.unwrap_or_default(), 1, 3600, 600, 86_400, ttl);
        Ok(Self { soa: Record::from_rdata(apex.clone(), ttl, RData::SOA(soa)), apex, root, ttl })
    }

    pub(super) fn subject(&self, name: &Name) -> Subject {
        if !self.apex.zone_of(name) {
            return Subject::Foreign;
        }
        let mut labels: Vec<_> = name.iter().collect();
        labels.truncate(labels.len().saturating_sub(self.apex.iter().len()));
        let is_protocol =
            |label: &[u8]| [b"_tcp", b"_udp"].iter().any(|p| label.eq_ignore_ascii_case(*p));
        let subject = match labels[..] {
            [first, ref rest @ ..] if is_protocol(first) => self.path(rest).map(Subject::Protocol),
            [[b'_', service @ ..], second, ..] if is_protocol(second) => {
                labels.splice(..2, [service]);
                let plain = Name::from_labels(labels.iter().copied().chain(&self.apex)).ok();
                self.path(&labels).zip(plain).map(|(path, name)| Subject::Node(path, name))
            }
            _ => self.path(&labels).map(|path| Subject::Node(path, name.clone())),
        };
        subject.unwrap_or(Subject::Impossible)
    }

    fn path(&self, labels: &[&[u8]]) -> Option<Path> {
        let mut path = String::with_capacity(64);
        path.push_str(self.root.as_str().trim_end_matches('/'));
        let start = path.len();
        for label in labels.iter().rev() {
            path.push('/');
            path.push_str(str::from_utf8(label).ok().filter(|label| !label.contains('/'))?);
        }
        path[start..].make_ascii_lowercase();
        if labels.is_empty() { Some(self.root.clone()) } else { Path::parse(&path).ok() }
    }

    /// The root has a name even before it is created.
    pub(super) fn is_root(&self, path: &Path) -> bool {
        *path == self.root
    }

    /// The records that the domain has whatever the cell holds.
    pub(super) fn own_record(&self, name: &Name, kind: RecordType) -> Option<Record> {
        match kind {
            RecordType::SOA if *name == self.apex => Some(self.soa.clone()),
            RecordType::NS if *name == self.apex => {
                Some(Record::from_rdata(name.clone(), self.ttl, RData::NS(NS(self.apex.clone()))))
            }
            _ => None,
        }
    }

    /// Up to `most` of the records of `node`, in random order. It was asked for as `owner`, and
    /// its own name is `name`. None if its contents are too long for DNS.
    pub(super) fn records(
        &self,
        node: &Node,
        (owner, name): (&Name, &Name),
        kind: RecordType,
        most: usize,
    ) -> Option<Records> {
        let record = |data| Record::from_rdata(owner.clone(), self.ttl, data);
        let answers = match kind {
            RecordType::A | RecordType::AAAA | RecordType::CNAME | RecordType::ANY => {
                let ips = addresses(node).filter_map(|(_, address)| address.ip());
                let mut ips: Vec<_> = ips.collect();
                // ANY gets one set of records, as RFC 8482 allows.
                let any = kind == RecordType::ANY;
                let v4 = kind == RecordType::A || any && ips.iter().any(IpAddr::is_ipv4);
                ips.retain(|ip| ip.is_ipv4() == v4 && kind != RecordType::CNAME);
                let ips = some_of(ips, most).map(RData::from);
                ips.chain(alias(node).map(|host| RData::CNAME(CNAME(host)))).map(record).collect()
            }
            RecordType::SRV => return Some(self.services(node, (owner, name), most)),
            RecordType::TXT => {
                let mut texts: Vec<_> = values(node).map(|(_, contents)| contents).collect();
                texts.retain(|text| text.len() <= MAX_TEXT_BYTES);
                if texts.is_empty() && values(node).next().is_some() {
                    return None;
                }
                some_of(texts, most).filter_map(text).map(record).collect()
            }
            _ => Vec::new(),
        };
        Some(Records { answers, additionals: Vec::new() })
    }

    fn services(&self, node: &Node, (owner, name): (&Name, &Name), most: usize) -> Records {
        // Members with one address count once.
        let mut members: Vec<_> = addresses(node).filter(|(_, a)| a.port.is_some()).collect();
        members.sort_by(|a, b| a.1.cmp(&b.1));
        members.dedup_by(|a, b| a.1 == b.1);
        members.shuffle(&mut rand::rng());
        let mut records = Records::default();
        for (child, Address { host, port }) in members.into_iter().take(most) {
            let (target, ip) = match (host, child) {
                (Host::Name(host), _) => (Ok(host), None),
                (Host::Ip(ip), None) => (Ok(name.to_lowercase()), Some(ip)),
                (Host::Ip(ip), Some(child)) => {
                    let stand_in = (!is_plain_label(child)).then(|| label_of(ip));
                    let label = stand_in.as_deref().unwrap_or(child);
                    (name.to_lowercase().prepend_label(label.as_bytes()), Some(ip))
                }
            };
            let (Ok(target), Some(port)) = (target, port) else { continue };
            let address = ip.map(|ip| Record::from_rdata(target.clone(), self.ttl, ip.into()));
            // Only members that share an address can share a target, and by stand-in labels alone.
            let is_new = |record: &Record| {
                child.is_none_or(is_plain_label) || !records.additionals.contains(record)
            };
            records.additionals.extend(address.filter(is_new));
            let service = RData::SRV(SRV::new(0, 1, port, target));
            records.answers.push(Record::from_rdata(owner.clone(), self.ttl, service));
        }
        records
    }
}

/// The contents of a file, or of a directory's files with their names.
fn values(node: &Node) -> impl Iterator<Item = (Option<&str>, &[u8])> {
    let own = match node {
        Node::File(value) => Some((None, value)),
        Node::Directory(_) => None,
    };
    let files = node.files().iter().map(|(name, value)| (Some(name.as_str()), value));
    own.into_iter().chain(files).filter_map(|(name, value)| Some((name, value.contents()?)))
}

fn addresses(node: &Node) -> impl Iterator<Item = (Option<&str>, Address)> {
    values(node).filter_map(|(name, contents)| Some((name, Address::parse(contents)?)))
}

/// The host name that a file holds.
fn alias(node: &Node) -> Option<Name> {
    let Node::File(value) = node else { return None };
    match Address::parse(value.contents()?)?.host {
        Host::Name(name) => Some(name),
        Host::Ip(_) => None,
    }
}

fn some_of<T: Ord>(mut items: Vec<T>, most: usize) -> impl Iterator<Item = T> {
    items.sort_unstable();
    items.dedup();
    items.shuffle(&mut rand::rng());
    items.into_iter().take(most)
}

fn text(contents: &[u8]) -> Option<RData> {
    let strings = contents.chunks(255).chain(contents.is_empty().then_some(contents));
    TXT::try_new(strings).ok().map(RData::TXT)
}

/// Stands in for a member whose own name is no host name.
fn label_of(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => format!("ip-{ip}").replace('.', "-"),
        IpAddr::V6(ip) => format!("ip-{:032x}", ip.to_bits()),
    }
}

/// Whether `label` may be one that [`member_by_label`] knows.
pub(super) fn is_stand_in(label: &str) -> bool {
    label.starts_with("ip-")
}

/// The address of the member that `label` stands in for, as a file.
pub(super) fn member_by_label(directory: &Node, label: &str) -> Option<Node> {
    let members = addresses(directory).filter(|(name, _)| name.is_some_and(|n| !is_plain_label(n)));
    let ip = members.filter_map(|(_, address)| address.ip()).find(|&ip| label_of(ip) == label)?;
    Some(Node::File(Value::Plain(ip.to_string().into())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn subject(root: &str, labels: &[&[u8]]) -> Subject {
        let zone = Zone::new("Cell.Example.", root.parse().unwrap(), Duration::ZERO).unwrap();
        let apex = [&b"cELL"[..], b"example"];
        zone.subject(&Name::from_labels(labels.iter().copied().chain(apex)).unwrap())
    }

    fn node(path: &str, name: &str) -> Subject {
        Subject::Node(path.parse().unwrap(), Name::from_ascii(name).unwrap())
    }

    #[test]
    fn labels_name_a_path_under_the_root_in_lower_case() {
        let web = "web.svc.cell.example.";
        assert_eq!(subject("/", &[b"WEB", b"Svc"]), node("/svc/web", web));
        assert_eq!(subject("/Top", &[b"_Web", b"_TCP", b"svc"]), node("/Top/svc/web", web));
        assert_eq!(subject("/Top", &[]), node("/Top", "cell.example."));
        assert_eq!(subject("/", &[b"_udp", b"svc"]), Subject::Protocol("/svc".parse().unwrap()));
    }

    #[test]
    fn no_label_leads_out_of_the_root() {
        for label in [&b".."[..], b".", b"a/b", b"/", b"\0", b"\xff"] {
            assert_eq!(subject("/top", &[b"secret", label]), Subject::Impossible, "{label:?}");
        }
        assert_eq!(subject("/top", &[b"_", b"_tcp"]), Subject::Impossible);
    }

    #[test]
    fn bad_settings_are_named() {
        let error = |domain, ttl| Zone::new(domain, Path::root(), ttl).err().unwrap();
        assert!(error(".", Duration::ZERO).contains("not a domain"));
        assert!(error("a b", Duration::ZERO).contains("not a domain"));
        assert!(error("a", Duration::from_millis(500)).contains("whole number"));
    }
}
