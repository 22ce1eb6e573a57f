//! The members of a node, which are its files that hold an address. This module does no I/O.
//!
//! A directory's members are the files directly in it. A file is its own only member.

use std::net::IpAddr;

use hickory_server::proto::rr::Name;
use rand::seq::IteratorRandom;

use super::{
    address::{Address, Host, NoAddress, labels::is_plain_label},
    node::{FileValue, Node},
    omissions::{Omission, Reason},
};

const GENERATED_LABEL_PREFIX: &str = "ip-";

/// A file that holds an address.
pub(super) struct Member<'a> {
    /// The file's name in the directory, or `None` if the node is this file itself.
    pub file: Option<&'a str>,
    pub address: Address,
}

/// A member whose address is a host name.
pub(super) struct HostName<'file, 'name> {
    /// The same as [`Member::file`].
    pub file: Option<&'file str>,
    pub name: &'name Name,
}

/// The files of one node, sorted into members and files that give no address.
pub(super) struct Members<'a> {
    node: &'a Node,
    pub all: Vec<Member<'a>>,
    /// The files that give no address. Whoever builds an answer adds the members that it leaves
    /// out.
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

    pub fn host_names(&self) -> impl Iterator<Item = HostName<'a, '_>> {
        self.all.iter().filter_map(|member| match &member.address.host {
            Host::Name(name) => Some(HostName { file: member.file, name }),
            Host::Ip(_) => None,
        })
    }

    /// If the node is to be served as an alias, returns one of its host names at random.
    ///
    /// A node is an alias only if all its members are host names. An alias can have no TXT record,
    /// so two kinds of node whose contents matter are excepted: a file that holds more than a host
    /// and a port, and a directory of settings of which some only happen to look like host names.
    pub fn alias_target(&self) -> Option<Name> {
        let settings = self.omissions.iter().filter(|other| other.reason == Reason::NoAddress);
        if self.ips().next().is_some() || settings.count() >= self.all.len() {
            return None;
        }
        if let Node::File(value) = self.node
            && Address::parse_bare(value.contents().ok()?).is_none()
        {
            return None;
        }
        self.host_names().choose(&mut rand::rng()).map(|host| host.name.clone())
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

/// Makes a label from a member's address, such as `ip-10-0-0-7`. An SRV record uses it as the
/// member's name when the name of the member's file is not a plain label.
pub(super) fn generated_label(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => format!("{GENERATED_LABEL_PREFIX}{ip}").replace('.', "-"),
        IpAddr::V6(ip) => format!("{GENERATED_LABEL_PREFIX}{:032x}", ip.to_bits()),
    }
}

pub(super) fn may_be_generated_label(label: &str) -> bool {
    label.starts_with(GENERATED_LABEL_PREFIX)
}

/// Finds the member of `directory` for which `label` was generated, and returns a file that holds
/// only that member's IP address.
pub(super) fn member_by_generated_label(directory: &Node, label: &str) -> Option<Node> {
    for Member { file, address } in Members::of(directory).all {
        if file.is_some_and(|name| !is_plain_label(name))
            && let Some(ip) = address.ip()
            && generated_label(ip) == label
        {
            return Some(Node::File(FileValue::Plain(ip.to_string().into())));
        }
    }
    None
}
