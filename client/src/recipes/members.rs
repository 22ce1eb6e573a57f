//! The members of a registry as a set, and the changes that lead from one set to the next. This
//! module does no I/O.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::Entry;

/// One member of a [`Registry`](super::Registry).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The name of the member's file in the directory.
    pub name: String,
    /// The value that the member registered, such as its address.
    pub value: Bytes,
}

/// One change to the members of a [`Registry`](super::Registry).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberChange {
    /// There is a new member.
    Joined(Member),
    /// A member has another value. This is the member as it is now.
    Changed(Member),
    /// A member has gone. This is the member as it last was.
    Left(Member),
}

/// What has been read of a registry's directory.
pub(super) enum Update {
    /// All the members.
    Whole(Vec<Member>),
    /// Some names, each with its value if it is a member's.
    Partial(Vec<(String, Option<Bytes>)>),
}

#[derive(Debug, Default)]
pub(super) struct MemberSet(BTreeMap<String, Bytes>);

impl Member {
    /// Returns the member that a child is, if it is a readable file whose leader has not gone.
    pub(super) fn of(entry: Entry) -> Option<Self> {
        let value = entry.contents.filter(|_| !entry.stat.leader_gone())?;
        Some(Self { name: entry.name, value })
    }
}

impl MemberSet {
    pub fn get(&self, name: &str) -> Option<&Bytes> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Member> {
        self.0.iter().map(|(name, value)| Member { name: name.clone(), value: value.clone() })
    }

    /// Applies `update`, and returns what that has changed.
    pub fn apply(&mut self, update: Update) -> Vec<MemberChange> {
        let values = match update {
            Update::Partial(values) => values,
            Update::Whole(members) => {
                let mut values =
                    BTreeMap::from_iter(self.0.keys().map(|name| (name.clone(), None)));
                values
                    .extend(members.into_iter().map(|Member { name, value }| (name, Some(value))));
                values.into_iter().collect()
            }
        };
        values.into_iter().filter_map(|(name, value)| self.set(name, value)).collect()
    }

    fn set(&mut self, name: String, value: Option<Bytes>) -> Option<MemberChange> {
        let Some(value) = value else {
            return self.0.remove(&name).map(|value| MemberChange::Left(Member { name, value }));
        };
        match self.0.insert(name.clone(), value.clone()) {
            None => Some(MemberChange::Joined(Member { name, value })),
            Some(old) if old != value => Some(MemberChange::Changed(Member { name, value })),
            Some(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{MemberChange::*, *};

    fn member(name: &str, value: &'static str) -> Member {
        Member { name: name.into(), value: value.into() }
    }

    #[test]
    fn only_differences_are_changes() {
        let mut set = MemberSet::default();
        set.apply(Update::Whole(vec![member("a", "1"), member("b", "1"), member("c", "1")]));
        assert_eq!(
            set.apply(Update::Whole(vec![member("b", "1"), member("c", "2"), member("d", "1")])),
            [Left(member("a", "1")), Changed(member("c", "2")), Joined(member("d", "1"))]
        );
        let some = vec![("a".into(), None), ("b".into(), Some("1".into())), ("c".into(), None)];
        assert_eq!(set.apply(Update::Partial(some)), [Left(member("c", "2"))]);
        assert_eq!(Vec::from_iter(set.iter()), [member("b", "1"), member("d", "1")]);
    }
}
