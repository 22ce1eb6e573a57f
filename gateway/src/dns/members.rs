//! The addresses that a node holds, and the files that hold none. It does no I/O.

use std::net::IpAddr;

use hickory_server::proto::rr::Name;
use rand::seq::IteratorRandom;

use super::{
    address::{Address, Host, NoAddress, is_plain_label},
    node::{Node, Value},
    omissions::{Omission, Reason},
};

/// A file that holds an address.
pub(super) struct Member<'a> {
    /// Its name in the directory, or None if the node is this file itself.
    pub file: Option<&'a str>,
    pub address: Address,
}

pub(super) struct Members<'a> {
    node: &'a Node,
    pub all: Vec<Member<'a>>,
    pub omissions: Vec<Omission<'a>>,
}

impl<'a> Members<'a> {
    pub fn of(node: &'a Node) -> Self {
        let mut members = Self { node, all: Vec::new(), omissions: Vec::new() };
        for (file, value) in node.values() {
            let parse = |contents| Address::parse(contents).map_err(Reason::from);
            match value.contents().and_then(parse) {
                Ok(address) => members.all.push(Member { file, address }),
                Err(reason) => members.omissions.push(Omission { file, reason }),
            }
        }
        members
    }

    pub fn ips(&self) -> impl Iterator<Item = IpAddr> {
        self.all.iter().filter_map(|member| member.address.ip())
    }

    /// The members that are host names.
    pub fn hosts(&self) -> impl Iterator<Item = (Option<&'a str>, &Name)> {
        self.all.iter().filter_map(|member| match &member.address.host {
            Host::Name(name) => Some((member.file, name)),
            Host::Ip(_) => None,
        })
    }

    /// The host for which the node's name is an alias, if all its members are host names. An alias
    /// can have no TXT record, so a file that holds more than a host and a port is never one. Nor is
    /// a directory of settings, of which some happen to look like host names.
    pub fn alias(&self) -> Option<Name> {
        let others = self.omissions.iter().filter(|other| other.reason == Reason::NoAddress);
        if self.ips().next().is_some() || others.count() >= self.all.len() {
            return None;
        }
        if let Node::File(value) = self.node {
            Address::parse_bare(value.contents().ok()?)?;
        }
        self.hosts().choose(&mut rand::rng()).map(|(_, host)| host.clone())
    }
}

impl From<NoAddress> for Reason {
    fn from(cause: NoAddress) -> Self {
        match cause {
            NoAddress::Missing => Self::NoAddress,
            NoAddress::Several => Self::SeveralAddresses,
            NoAddress::BadPort => Self::BadPort,
        }
    }
}

/// The label that stands in for a member whose own name is no plain label.
pub(super) fn label_of(ip: IpAddr) -> String {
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
    let members = Members::of(directory).all.into_iter();
    let members = members.filter(|member| member.file.is_some_and(|name| !is_plain_label(name)));
    let ip = members.filter_map(|member| member.address.ip()).find(|&ip| label_of(ip) == label)?;
    Some(Node::File(Value::Plain(ip.to_string().into())))
}
