//! The records for one question.
//!
//! A name that has a CNAME has no other record (RFC 2181, section 10.1), since a resolver that has
//! seen the CNAME asks its target for every type. So whether a name is an alias never depends on
//! the type that is asked. `_NAME._tcp` is never an alias, and always has the node's own records.

use std::{collections::BTreeSet, net::IpAddr, sync::Arc};

use futures_util::future::join_all;
use hickory_server::proto::{
    op::ResponseCode,
    rr::{Name, RData, RecordType},
};
use rand::seq::IteratorRandom;
use rimlock_partition_map::Path;

use super::{
    Names, Zone,
    hosts::Hosts,
    members::{Members, is_stand_in, member_by_label},
    node::Found,
    omissions::{Omission, Reason, report},
    zone::{Records, Subject},
};

/// How many aliases within the domain are followed.
const MAX_ALIASES: usize = 4;

pub(super) struct Answers {
    pub zone: Zone,
    pub names: Arc<Names>,
    pub hosts: Hosts,
}

impl Answers {
    /// Up to `most` records of `kind` for `name`, after any aliases that lead to them.
    pub async fn to(
        &self,
        name: &Name,
        kind: RecordType,
        most: usize,
    ) -> Result<Records, ResponseCode> {
        let mut records = self.at(name, kind, most).await?;
        while !matches!(kind, RecordType::CNAME | RecordType::ANY)
            && records.answers.len() <= MAX_ALIASES
            && let Some(RData::CNAME(alias)) = records.answers.last().map(|record| &record.data)
            && records.answers.iter().all(|record| record.name != alias.0)
            && let Some(more) = self.at_target(&alias.0, kind, most).await
            && !more.answers.is_empty()
        {
            records.answers.extend(more.answers);
            records.additionals.extend(more.additionals);
        }
        Ok(records)
    }

    /// The records at the target of an alias. Outside the domain only addresses are known.
    async fn at_target(&self, target: &Name, kind: RecordType, most: usize) -> Option<Records> {
        if self.zone.subject(target) != Subject::Foreign {
            return self.at(target, kind, most).await.ok();
        } else if !matches!(kind, RecordType::A | RecordType::AAAA) {
            return None;
        }
        let ips = self.hosts.addresses(target).await;
        Some(Records::of(self.zone.addresses(target, ips, kind, most)))
    }

    /// The records that `owner` itself has.
    async fn at(
        &self,
        owner: &Name,
        kind: RecordType,
        most: usize,
    ) -> Result<Records, ResponseCode> {
        if let Some(record) = self.zone.own_record(owner, kind) {
            return Ok(Records::of(vec![record]));
        }
        let (path, name) = match self.zone.subject(owner) {
            Subject::Foreign => return Err(ResponseCode::Refused),
            Subject::Impossible => return Err(ResponseCode::NXDomain),
            Subject::Protocol(path) => (path, None),
            Subject::Node(path, name) => (path, Some(name)),
        };
        let (found, name) = match (self.find(&path).await?, name) {
            (Some(found), Some(name)) => (found, name),
            (None, _) if !self.zone.is_root(&path) => return Err(ResponseCode::NXDomain),
            _ => return Ok(Records::default()),
        };
        let mut members = Members::of(&found.node);
        // The domain's own name has SOA and NS records, so it cannot be an alias either.
        let alias = members.alias().filter(|_| *owner == name && !self.zone.is_root(&path));
        let mut records = match (alias, kind) {
            (Some(target), _) => {
                if matches!(kind, RecordType::SRV | RecordType::TXT) {
                    members.omissions.push(Omission { file: None, reason: Reason::Alias });
                }
                Records::of(vec![self.zone.alias(owner, target)])
            }
            (None, RecordType::A | RecordType::AAAA | RecordType::ANY) => {
                let ips = self.addresses(&mut members, most).await;
                Records::of(self.zone.addresses(owner, ips, kind, most))
            }
            (None, RecordType::SRV) => {
                let mut records = self.zone.services(owner, &name, &mut members, most);
                self.add_addresses_of_hosts(&members, &mut records).await;
                records
            }
            (None, RecordType::TXT) => {
                let (texts, omissions) = self.zone.texts(owner, &found.node, most);
                let is_too_long = |omission: &Omission| omission.reason == Reason::LongText;
                if texts.is_empty() && omissions.iter().any(is_too_long) {
                    return Err(ResponseCode::ServFail);
                }
                members.omissions = omissions;
                Records::of(texts)
            }
            (None, _) => return Ok(Records::default()),
        };
        records.report = report(&found.path, members.omissions);
        Ok(records)
    }

    /// The members' own addresses, and those of up to `most` of their host names.
    async fn addresses(&self, members: &mut Members<'_>, most: usize) -> Vec<IpAddr> {
        let mut ips = Vec::from_iter(members.ips());
        if ips.len() == members.all.len() {
            return ips;
        }
        let hosts = members.hosts().sample(&mut rand::rng(), most);
        let resolved = join_all(hosts.iter().map(|(_, host)| self.resolve(host))).await;
        let files = Vec::from_iter(hosts.into_iter().map(|(file, _)| file));
        for (file, resolved) in files.into_iter().zip(resolved) {
            if resolved.is_empty() {
                members.omissions.push(Omission { file, reason: Reason::Unresolved });
            }
            ips.extend(resolved);
        }
        ips
    }

    /// A load balancer asks only the gateway, which would refuse a question about such a target.
    async fn add_addresses_of_hosts(&self, members: &Members<'_>, records: &mut Records) {
        let hosts = BTreeSet::from_iter(members.hosts().map(|(_, host)| host));
        let targets = records.answers.iter().filter_map(|record| match &record.data {
            RData::SRV(service) => hosts.get(&service.target).copied(),
            _ => None,
        });
        let targets = BTreeSet::from_iter(targets);
        let resolved = join_all(targets.iter().map(|target| self.resolve(target))).await;
        for (target, ips) in targets.into_iter().zip(resolved) {
            for kind in [RecordType::A, RecordType::AAAA] {
                records.additionals.extend(self.zone.addresses(
                    target,
                    ips.clone(),
                    kind,
                    usize::MAX,
                ));
            }
        }
    }

    /// The addresses that a host name leads to. Within the domain it follows one chain of aliases,
    /// so that directories which name each other cannot multiply the work.
    async fn resolve(&self, host: &Name) -> Vec<IpAddr> {
        let mut host = host.clone();
        for _ in 0..MAX_ALIASES {
            let path = match self.zone.subject(&host) {
                Subject::Foreign => return self.hosts.addresses(&host).await,
                Subject::Node(path, _) => path,
                Subject::Impossible | Subject::Protocol(_) => break,
            };
            let Ok(Some(found)) = self.find(&path).await else { break };
            let members = Members::of(&found.node);
            let ips = Vec::from_iter(members.ips());
            match members.hosts().choose(&mut rand::rng()) {
                Some((_, next)) if ips.is_empty() => host = next.clone(),
                _ => return ips,
            }
        }
        Vec::new()
    }

    async fn find(&self, path: &Path) -> Result<Option<Found>, ResponseCode> {
        // The directory comes first, as only that can be recalled in an outage.
        if is_stand_in(path.name())
            && !self.zone.is_root(path)
            && let Some(parent) = path.parent()
            && let Ok(Some(Found { node: directory, .. })) = self.names.find(&parent).await
            && let Some(member) = member_by_label(&directory, path.name())
        {
            let member = directory.child(path.name()).unwrap_or(member);
            return Ok(Some(Found { path: path.clone(), node: Arc::new(member) }));
        }
        self.names.find(path).await
    }
}
