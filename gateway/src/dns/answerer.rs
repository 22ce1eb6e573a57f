//! Chooses the records that answer one question.
//!
//! A node whose members are host names is served as an alias, with a CNAME record. A name that has
//! a CNAME may have no other record (RFC 2181, section 10.1), since a resolver that has seen the
//! CNAME asks its target for every type. So whether a name is an alias never depends on the type
//! that is asked for. `_NAME._tcp` is never an alias, and always has the node's own records.

use std::{collections::BTreeSet, net::IpAddr, sync::Arc};

use futures_util::future::join_all;
use hickory_server::proto::{
    op::ResponseCode,
    rr::{Name, RData, Record, RecordType},
};
use rand::seq::IteratorRandom;
use rimlock_partition_map::Path;

use super::{
    finder::NodeFinder,
    hosts::{HostCache, Resolver},
    members::{Members, may_be_generated_label, member_by_generated_label},
    node::FoundNode,
    omissions::{Omission, Reason, report},
    zone::{ParsedName, Records, Zone},
};

/// The most aliases that are followed in a row. Files may name each other in a circle.
const MAX_ALIASES: usize = 4;

/// Answers questions from the cell's nodes, and from the hosts that those nodes name.
pub(crate) struct Answerer {
    zone: Zone,
    finder: Arc<NodeFinder>,
    hosts: HostCache,
}

impl Answerer {
    pub fn new(zone: Zone, finder: NodeFinder, resolver: Arc<dyn Resolver>) -> Self {
        Self { zone, finder: Arc::new(finder), hosts: HostCache::new(resolver) }
    }

    pub(super) fn soa(&self) -> &Record {
        &self.zone.soa
    }

    /// Returns up to `limit` records of `kind` for `name`, after any aliases that lead to them.
    pub(super) async fn answer(
        &self,
        name: &Name,
        kind: RecordType,
        limit: usize,
    ) -> Result<Records, ResponseCode> {
        let mut records = self.own_records(name, kind, limit).await?;
        if matches!(kind, RecordType::CNAME | RecordType::ANY) {
            return Ok(records);
        }
        while let Some(target) = alias_to_follow(&records.answers) {
            let Some(more) = self.records_of_target(target, kind, limit).await else { break };
            if more.answers.is_empty() {
                break;
            }
            records.answers.extend(more.answers);
            records.additionals.extend(more.additionals);
        }
        Ok(records)
    }

    /// Returns the records of an alias's target. For a target outside the domain, the gateway can
    /// find only addresses.
    async fn records_of_target(
        &self,
        target: &Name,
        kind: RecordType,
        limit: usize,
    ) -> Option<Records> {
        if self.zone.parse_name(target) != ParsedName::OutsideDomain {
            return self.own_records(target, kind, limit).await.ok();
        }
        if !matches!(kind, RecordType::A | RecordType::AAAA) {
            return None;
        }
        let ips = self.hosts.addresses(target).await;
        Some(Records::of(self.zone.address_records(target, ips, kind, limit)))
    }

    /// Returns the records that `owner` itself has, without following an alias.
    async fn own_records(
        &self,
        owner: &Name,
        kind: RecordType,
        limit: usize,
    ) -> Result<Records, ResponseCode> {
        if let Some(record) = self.zone.apex_record(owner, kind) {
            return Ok(Records::of(vec![record]));
        }
        match self.zone.parse_name(owner) {
            ParsedName::OutsideDomain => Err(ResponseCode::Refused),
            ParsedName::NoValidPath => Err(ResponseCode::NXDomain),
            ParsedName::ProtocolLabel { parent } => match self.find(&parent).await? {
                Some(_) => Ok(Records::default()),
                None => self.answer_for_missing(&parent),
            },
            ParsedName::Node { path, plain_name } => match self.find(&path).await? {
                Some(found) => self.records_of_node(owner, &plain_name, &found, kind, limit).await,
                None => self.answer_for_missing(&path),
            },
        }
    }

    /// The domain's own name exists even before the root directory has been created.
    fn answer_for_missing(&self, path: &Path) -> Result<Records, ResponseCode> {
        if self.zone.is_root(path) { Ok(Records::default()) } else { Err(ResponseCode::NXDomain) }
    }

    /// Returns the records of a node that was asked for as `owner`. That is either the node's
    /// `plain_name`, or its name in the form `_NAME._tcp`.
    async fn records_of_node(
        &self,
        owner: &Name,
        plain_name: &Name,
        found: &FoundNode,
        kind: RecordType,
        limit: usize,
    ) -> Result<Records, ResponseCode> {
        let mut members = Members::of(&found.node);
        // The domain's own name has SOA and NS records, so it cannot be an alias.
        let alias = match members.alias_target() {
            Some(target) if owner == plain_name && !self.zone.is_root(&found.path) => Some(target),
            _ => None,
        };
        let mut records = match (alias, kind) {
            (Some(target), _) => {
                if matches!(kind, RecordType::SRV | RecordType::TXT) {
                    members.omissions.push(Omission { file: None, reason: Reason::Alias });
                }
                Records::of(vec![self.zone.alias_record(owner, target)])
            }
            (None, RecordType::A | RecordType::AAAA | RecordType::ANY) => {
                let ips = self.addresses_of_members(&mut members, limit).await;
                Records::of(self.zone.address_records(owner, ips, kind, limit))
            }
            (None, RecordType::SRV) => {
                let mut records = self.zone.service_records(owner, plain_name, &mut members, limit);
                self.add_addresses_of_targets(&members, &mut records).await;
                records
            }
            (None, RecordType::TXT) => {
                let (texts, omissions) = self.zone.text_records(owner, &found.node, limit);
                // An empty answer would say that the node has no value, when it only does not fit.
                let is_too_long = |omission: &Omission| omission.reason == Reason::LongText;
                if texts.is_empty() && omissions.iter().any(is_too_long) {
                    return Err(ResponseCode::ServFail);
                }
                // A file needs no address for TXT, so the omissions for lack of one do not apply.
                members.omissions = omissions;
                Records::of(texts)
            }
            (None, _) => return Ok(Records::default()),
        };
        records.report = report(&found.path, members.omissions);
        Ok(records)
    }

    /// Returns the IP addresses that the members hold, and those of up to `limit` of the host names
    /// that they hold. A host name that does not resolve is added to the omissions.
    async fn addresses_of_members(&self, members: &mut Members<'_>, limit: usize) -> Vec<IpAddr> {
        let mut ips = Vec::from_iter(members.ips());
        if ips.len() == members.all.len() {
            return ips;
        }
        let hosts = members.host_names().sample(&mut rand::rng(), limit);
        let resolved = join_all(hosts.iter().map(|host| self.resolve(host.name))).await;
        let files = Vec::from_iter(hosts.into_iter().map(|host| host.file));
        for (file, resolved) in files.into_iter().zip(resolved) {
            if resolved.is_empty() {
                members.omissions.push(Omission { file, reason: Reason::Unresolved });
            }
            ips.extend(resolved);
        }
        ips
    }

    /// Adds the addresses of the SRV targets that are host names, as additional records. A load
    /// balancer asks only the gateway, which would refuse a question about a name outside its
    /// domain.
    async fn add_addresses_of_targets(&self, members: &Members<'_>, records: &mut Records) {
        let hosts = BTreeSet::from_iter(members.host_names().map(|host| host.name));
        let targets = records.answers.iter().filter_map(|record| match &record.data {
            RData::SRV(service) => hosts.get(&service.target).copied(),
            _ => None,
        });
        let targets = BTreeSet::from_iter(targets);
        let resolved = join_all(targets.iter().map(|target| self.resolve(target))).await;
        for (target, ips) in targets.into_iter().zip(resolved) {
            for kind in [RecordType::A, RecordType::AAAA] {
                let addresses = self.zone.address_records(target, ips.clone(), kind, usize::MAX);
                records.additionals.extend(addresses);
            }
        }
    }

    /// Returns the addresses that a host name leads to. Within the domain, only one host name of
    /// each node is followed, so that directories which name each other cannot multiply the work.
    async fn resolve(&self, host: &Name) -> Vec<IpAddr> {
        let mut host = host.clone();
        for _ in 0..MAX_ALIASES {
            let path = match self.zone.parse_name(&host) {
                ParsedName::OutsideDomain => return self.hosts.addresses(&host).await,
                ParsedName::Node { path, .. } => path,
                ParsedName::NoValidPath | ParsedName::ProtocolLabel { .. } => break,
            };
            let Ok(Some(found)) = self.find(&path).await else { break };
            let members = Members::of(&found.node);
            let ips = Vec::from_iter(members.ips());
            match members.host_names().choose(&mut rand::rng()) {
                Some(next) if ips.is_empty() => host = next.name.clone(),
                _ => return ips,
            }
        }
        Vec::new()
    }

    /// Finds the node that `path` stands for. Its last name may be a generated label, such as
    /// `ip-10-0-0-7`, that an SRV record gave to a member of the parent directory.
    async fn find(&self, path: &Path) -> Result<Option<FoundNode>, ResponseCode> {
        // The directory is tried before the path itself. A generated label is normally missing from
        // the cell, and during an outage a missing name gets SERVFAIL, while the directory is still
        // among the stale answers.
        if may_be_generated_label(path.name())
            && !self.zone.is_root(path)
            && let Some(parent) = path.parent()
            && let Ok(Some(FoundNode { node: directory, .. })) = self.finder.find(&parent).await
            && let Some(member) = member_by_generated_label(&directory, path.name())
        {
            // A file that really has this name takes precedence.
            let member = directory.child(path.name()).unwrap_or(member);
            return Ok(Some(FoundNode { path: path.clone(), node: Arc::new(member) }));
        }
        self.finder.find(path).await
    }
}

/// Returns the target of the CNAME that `answers` end with, unless the chain of aliases is too long
/// or has come back to one of its own names.
fn alias_to_follow(answers: &[Record]) -> Option<&Name> {
    let RData::CNAME(alias) = &answers.last()?.data else { return None };
    let target = &alias.0;
    if answers.len() > MAX_ALIASES || answers.iter().any(|record| record.name == *target) {
        return None;
    }
    Some(target)
}
