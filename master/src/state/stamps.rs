//! When a node was last changed, and by whom. A stamp is for people, and no decision reads one.

use std::sync::Arc;

use foldhash::HashSet;

/// With fewer principals than this, none is forgotten.
const FEW_PRINCIPALS: usize = 64;

/// The time and the principal of one change. The default says that neither is known.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Stamp {
    /// The master's wall clock in milliseconds since 1970, or 0.
    pub at_ms: u64,
    pub by: Option<Arc<str>>,
}

/// Makes stamps that share one copy of each principal's name.
#[derive(Default)]
pub(super) struct Stamper {
    principals: HashSet<Arc<str>>,
    /// How many principals some stamp still had when the others were last forgotten.
    in_use: usize,
}

impl Stamper {
    /// The stamp of a change by `principal`, which is empty if there is none.
    pub fn stamp(&mut self, at_ms: u64, principal: &str) -> Stamp {
        Stamp { at_ms, by: (!principal.is_empty()).then(|| self.share(principal)) }
    }

    fn share(&mut self, principal: &str) -> Arc<str> {
        if let Some(shared) = self.principals.get(principal) {
            return shared.clone();
        }
        if self.principals.len() >= FEW_PRINCIPALS.max(2 * self.in_use) {
            self.principals.retain(|name| Arc::strong_count(name) > 1);
            self.in_use = self.principals.len();
        }
        let shared = Arc::<str>::from(principal);
        self.principals.insert(shared.clone());
        shared
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_shared_while_it_is_in_use_and_forgotten_afterwards() {
        let mut stamper = Stamper::default();
        let kept = stamper.stamp(1, "alice").by.unwrap();
        for number in 0..1000 {
            stamper.stamp(1, &number.to_string());
        }
        assert!(stamper.principals.len() <= FEW_PRINCIPALS);
        assert!(Arc::ptr_eq(&kept, &stamper.stamp(2, "alice").by.unwrap()));
    }
}
