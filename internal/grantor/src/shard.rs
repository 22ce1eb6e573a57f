//! How a process with several grantors divides its carriers among them.

use rimlock_proto::{CarrierId, Tenure};

/// One of several grantors that share a process's carriers. A carrier's id says which has it, and
/// so does its tenure, which is all that a read names.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    /// The shard's number, which is below `count`.
    pub index: u32,
    /// How many shards there are.
    pub count: u32,
}

impl Shard {
    /// The one shard of a grantor that has all the carriers.
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    /// The number of the shard, among `count`, that has the carrier `id`.
    pub fn of_carrier(id: CarrierId, count: usize) -> usize {
        id.session().0 as usize % count
    }

    /// The number of the shard, among `count`, that can have given `tenure`.
    pub fn of_tenure(tenure: Tenure, count: usize) -> usize {
        (tenure.0 % count as u64) as usize
    }

    /// A tenure of this shard, made from a `random` number.
    pub(crate) fn tenure_from(self, random: u64) -> Tenure {
        let count = u64::from(self.count);
        Tenure(random % (u64::MAX / count) * count + u64::from(self.index))
    }
}
