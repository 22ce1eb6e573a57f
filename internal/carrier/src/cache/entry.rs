//! What is cached under one key, and which queries it answers.

use std::sync::Arc;

use rimlock_partition_map::Key;
use rimlock_proto::{PartitionId, time::Time, v1::ReadReply};

use super::store::Weigh;
use crate::{Detail, Found, Query, query::Part};

/// A cached result.
#[derive(Clone, Debug)]
pub struct Hit {
    /// The result itself.
    pub found: Found,
    /// The end of the result's own term, if it has one. No renewal extends it.
    pub term_ends: Option<Time>,
}

/// All that is cached under one key, which one invalidation drops together.
#[derive(Clone)]
pub(super) struct Entry {
    pub partition: PartitionId,
    /// The partition's count of flushes when the entry was stored.
    pub flushes: u64,
    /// The node's result, or the result for each cached page of the listing.
    pub results: Arc<[Stored]>,
}

impl Entry {
    /// The answer to `query`, unless its own term has ended.
    pub fn answer(&self, now: Time, query: &Query) -> Option<Hit> {
        let stored = self.results.iter().find(|it| it.is_in_term(now) && it.answers(query))?;
        Some(stored.hit.clone())
    }

    /// What this listing says about its child `name`. The answer has the term of its page.
    pub fn answer_for_child(&self, now: Time, name: &str, detail: Detail) -> Option<Hit> {
        self.results.iter().filter(|page| page.is_in_term(now)).find_map(|page| {
            let found = Found::Node(Arc::new(page.child(name, detail)?));
            Some(Hit { found, term_ends: page.hit.term_ends })
        })
    }
}

/// A result, with the fields of the query that fetched it.
#[derive(Clone)]
pub(super) struct Stored {
    detail: Detail,
    part: Part,
    hit: Hit,
}

impl Stored {
    pub fn new(query: &Query, hit: Hit) -> Self {
        Self { detail: query.detail, part: query.part.clone(), hit }
    }

    pub fn is_in_term(&self, now: Time) -> bool {
        self.hit.term_ends.is_none_or(|ends| now < ends)
    }

    fn answers(&self, query: &Query) -> bool {
        self.part == query.part && self.detail >= query.detail
    }

    /// Whether the result of `query` has all that this result has.
    pub fn is_replaced_by(&self, query: &Query) -> bool {
        self.part == query.part && query.detail >= self.detail
    }

    /// What this page of a listing says about the child `name`, if that answers a read of the
    /// child.
    fn child(&self, name: &str, detail: Detail) -> Option<ReadReply> {
        let Found::Page(page) = &self.hit.found else { return None };
        match &self.part {
            Part::First => {}
            Part::After(after) if name > &**after => {}
            Part::After(_) | Part::ChangedSince(_) => return None,
        }
        let child = match page.children.binary_search_by(|child| child.name.as_str().cmp(name)) {
            Ok(_) if detail > self.detail => return None,
            Ok(index) if page.children[index].denied => return None,
            Ok(index) => Some(&page.children[index]),
            // The name may be on a later page.
            Err(index) if index == page.children.len() && page.more => return None,
            Err(_) => None,
        };
        Some(ReadReply {
            stat: child.and_then(|child| child.stat.clone()),
            contents: child.map(|child| child.contents.clone()).unwrap_or_default(),
            partition: page.partition,
            version: page.version,
            cache_from: 0,
            term_ms: None,
        })
    }
}

impl Weigh for Entry {
    fn weigh(key: &Key, entry: &Self) -> u32 {
        /// The bytes that are counted for each entry, node and child, beside names and contents.
        const OVERHEAD: usize = 256;
        let size = |stored: &Stored| match &stored.hit.found {
            Found::Node(node) => OVERHEAD + node.contents.len(),
            Found::Page(page) => {
                let children = page.children.iter();
                children.map(|child| OVERHEAD + child.name.len() + child.contents.len()).sum()
            }
        };
        let bytes =
            OVERHEAD + key.path().as_str().len() + entry.results.iter().map(size).sum::<usize>();
        bytes.try_into().unwrap_or(u32::MAX)
    }
}
