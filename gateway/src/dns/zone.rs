//! Which path a name stands for, and which records a node has. It does no I/O.

use std::{net::IpAddr, time::Duration};

use hickory_server::proto::rr::{
    Name, RData, Record, RecordType,
    rdata::{CNAME, NS, SOA, SRV, TXT},
};
use rand::seq::SliceRandom;
use rimlock_partition_map::Path;

use super::{
    address::{Host, domain_name, is_plain_label},
    members::{Member, Members, label_of},
    node::Node,
    omissions::{Omission, Reason},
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
    /// The path that its labels spell in lower case, and its name without `_service._tcp`.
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
    /// What the answer leaves out, for people.
    pub report: Option<String>,
}

impl Records {
    pub fn of(answers: Vec<Record>) -> Self {
        Self { answers, ..Self::default() }
    }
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

    pub(super) fn alias(&self, owner: &Name, target: Name) -> Record {
        self.record(owner, RData::CNAME(CNAME(target)))
    }

    /// Up to `most` of those among `ips` that are of `kind`, in random order.
    pub(super) fn addresses(
        &self,
        owner: &Name,
        mut ips: Vec<IpAddr>,
        kind: RecordType,
        most: usize,
    ) -> Vec<Record> {
        // ANY gets one set of records, as RFC 8482 allows.
        let v4 =
            kind == RecordType::A || kind == RecordType::ANY && ips.iter().any(IpAddr::is_ipv4);
        ips.retain(|ip| ip.is_ipv4() == v4);
        some_of(ips, most).map(|ip| self.record(owner, ip.into())).collect()
    }

    /// Up to `most` of the values of `node` in random order, and the files that can give none.
    pub(super) fn texts<'a>(
        &self,
        owner: &Name,
        node: &'a Node,
        most: usize,
    ) -> (Vec<Record>, Vec<Omission<'a>>) {
        let mut texts = Vec::new();
        let mut omissions = Vec::new();
        for (file, value) in node.values() {
            match value.contents() {
                Ok(contents) if contents.len() <= MAX_TEXT_BYTES => texts.push(contents),
                Ok(_) => omissions.push(Omission { file, reason: Reason::LongText }),
                Err(reason) => omissions.push(Omission { file, reason }),
            }
        }
        let records = some_of(texts, most).filter_map(text).map(|text| self.record(owner, text));
        (records.collect(), omissions)
    }

    /// SRV records for up to `most` of `members`, in random order. Their node was asked for as
    /// `owner`, and its own name is `name`.
    pub(super) fn services(
        &self,
        owner: &Name,
        name: &Name,
        members: &mut Members<'_>,
        most: usize,
    ) -> Records {
        let mut served = Vec::new();
        for Member { file, address } in &members.all {
            match address.port {
                Some(port) => served.push((&address.host, port, *file)),
                None => members.omissions.push(Omission { file: *file, reason: Reason::NoPort }),
            }
        }
        // Members with one address count once.
        served.sort_unstable();
        served.dedup_by_key(|(host, port, _)| (*host, *port));
        served.shuffle(&mut rand::rng());
        let mut records = Records::default();
        for (host, port, file) in served.into_iter().take(most) {
            let Some(target) = target(name, file, host) else {
                members.omissions.push(Omission { file, reason: Reason::LongName });
                continue;
            };
            if let Host::Ip(ip) = host {
                let address = self.record(&target, (*ip).into());
                // Only members that share an address can share a target, by a stand-in label.
                if file.is_none_or(is_plain_label) || !records.additionals.contains(&address) {
                    records.additionals.push(address);
                }
            }
            records.answers.push(self.record(owner, RData::SRV(SRV::new(0, 1, port, target))));
        }
        records
    }

    fn record(&self, owner: &Name, data: RData) -> Record {
        Record::from_rdata(owner.clone(), self.ttl, data)
    }
}

/// The SRV target for a member of the node `name`. None if it would be too long.
fn target(name: &Name, file: Option<&str>, host: &Host) -> Option<Name> {
    match (host, file) {
        (Host::Name(host), _) => Some(host.clone()),
        (Host::Ip(_), None) => Some(name.to_lowercase()),
        (Host::Ip(_), Some(file)) if is_plain_label(file) => {
            name.to_lowercase().prepend_label(file.as_bytes()).ok()
        }
        (Host::Ip(ip), Some(_)) => name.to_lowercase().prepend_label(label_of(*ip).as_bytes()).ok(),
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
