//! A queue in which flows take turns by the size of their items: weighted fair queueing.
//!
//! A flow is whoever must not be able to crowd out the others, such as a connection or a session.
//! The items of one flow keep their order. A small item of a quiet flow goes ahead of the large or
//! many items of busy ones, and every flow gets the same share while it has items waiting.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::Hash,
};

use foldhash::HashMap;

/// Shares are counted in fractions of a unit of cost, since one unit is divided among all flows.
const SCALE: u128 = 1 << 32;

/// Items of type `T`, in flows that are named by `K`.
pub struct FairQueue<K, T> {
    /// No flow is empty.
    flows: HashMap<K, Flow<T>>,
    /// Each flow, by when its first item is due.
    order: BTreeMap<Due, K>,
    /// The flows that have no item left, and whose last was served before it was due. They still
    /// divide the share. Otherwise it would pass the items of a burst that are still waiting, and a
    /// small item would have to wait for all of those.
    served_early: HashMap<K, Due>,
    served_early_order: BTreeMap<Due, K>,
    /// What a flow has been due so far, if it has always had items waiting.
    share: u128,
    pushed: u64,
    len: usize,
}

struct Flow<T> {
    items: VecDeque<Item<T>>,
    /// The share from which the first item's cost counts.
    start: u128,
    /// The cost of all the items.
    cost: u64,
}

struct Item<T> {
    value: T,
    cost: u64,
    number: u64,
}

/// The share at which an item is due. Items that are due together go in their order of arrival.
type Due = (u128, u64);

impl<T> Flow<T> {
    fn due(&self) -> Option<Due> {
        self.items.front().map(|first| (self.start + u128::from(first.cost) * SCALE, first.number))
    }
}

impl<K, T> Default for FairQueue<K, T> {
    fn default() -> Self {
        Self {
            flows: HashMap::default(),
            order: BTreeMap::new(),
            served_early: HashMap::default(),
            served_early_order: BTreeMap::new(),
            share: 0,
            pushed: 0,
            len: 0,
        }
    }
}

impl<K: Clone + Eq + Hash, T> FairQueue<K, T> {
    /// How many items wait in all flows together.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether no item waits.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The item that has waited longest in `flow`.
    pub fn first_of(&self, flow: &K) -> Option<&T> {
        Some(&self.flows.get(flow)?.items.front()?.value)
    }

    /// How many items wait in `flow`, and what they cost together.
    pub fn load_of(&self, flow: &K) -> (usize, u64) {
        self.flows.get(flow).map_or((0, 0), |flow| (flow.items.len(), flow.cost))
    }

    /// Every item, in no order.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.flows.values().flat_map(|flow| &flow.items).map(|item| &item.value)
    }

    /// Adds an item at the end of its flow.
    pub fn push(&mut self, key: K, cost: u64, value: T) {
        self.pushed += 1;
        self.len += 1;
        let item = Item { value, cost, number: self.pushed };
        if let Some(flow) = self.flows.get_mut(&key) {
            flow.cost += cost;
            return flow.items.push_back(item);
        }
        let mut start = self.share;
        if let Some(last) = self.served_early.remove(&key) {
            self.served_early_order.remove(&last);
            start = last.0;
        }
        self.insert(key, Flow { items: VecDeque::from([item]), start, cost });
    }

    /// Takes the item whose turn it is.
    pub fn pop(&mut self) -> Option<T> {
        let flows = (self.flows.len() + self.served_early.len()) as u128;
        let (due, key) = self.order.pop_first()?;
        let mut flow = self.flows.remove(&key).expect("only a flow has a turn");
        let item = flow.items.pop_front().expect("no flow is empty");
        self.len -= 1;
        self.share = flow.start.max(self.share + u128::from(item.cost) * SCALE / flows);
        flow.start = due.0;
        flow.cost -= item.cost;
        if flow.items.is_empty() {
            self.served_early.insert(key.clone(), due);
            self.served_early_order.insert(due, key);
        } else {
            self.insert(key, flow);
        }
        self.forget_served();
        Some(item.value)
    }

    /// Forgets the served flows that the share has caught up with, or all of them if nothing waits.
    fn forget_served(&mut self) {
        while let Some(first) = self.served_early_order.first_entry()
            && (self.len == 0 || first.key().0 <= self.share)
        {
            self.served_early.remove(&first.remove());
        }
    }

    /// Takes items from the front of each flow for as long as `is_unwanted` holds. They do not
    /// count against their flow's share. This visits every flow.
    pub fn remove_fronts(&mut self, mut is_unwanted: impl FnMut(&T) -> bool) -> Vec<T> {
        let mut removed = Vec::new();
        for key in std::mem::take(&mut self.order).into_values() {
            let mut flow = self.flows.remove(&key).expect("only a flow has a turn");
            while let Some(item) = flow.items.pop_front_if(|item| is_unwanted(&item.value)) {
                flow.cost -= item.cost;
                removed.push(item.value);
            }
            self.insert(key, flow);
        }
        self.len -= removed.len();
        self.forget_served();
        removed
    }

    /// Gives `flow` its next turn, unless it is empty.
    fn insert(&mut self, key: K, flow: Flow<T>) {
        if let Some(due) = flow.due() {
            self.order.insert(due, key.clone());
            self.flows.insert(key, flow);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain<T>(queue: &mut FairQueue<u32, T>) -> Vec<T> {
        std::iter::from_fn(|| queue.pop()).collect()
    }

    #[test]
    fn flows_of_equal_items_alternate_and_each_keeps_its_order() {
        let mut queue = FairQueue::default();
        for (flow, name) in [(1, "a1"), (1, "a2"), (1, "a3"), (2, "b1"), (2, "b2"), (3, "c1")] {
            queue.push(flow, 10, name);
        }
        assert_eq!(drain(&mut queue), ["a1", "b1", "c1", "a2", "b2", "a3"]);
    }

    #[test]
    fn a_small_item_passes_the_large_ones_of_many_flows_at_any_point_of_their_round() {
        const SMALL: u32 = u32::MAX;
        let mut queue = FairQueue::default();
        for flow in 0..1000 {
            queue.push(flow, 256 * 1024, flow);
        }
        let mut served = vec![0; 1000];
        for _ in 0..3000 {
            queue.push(SMALL, 256, SMALL);
            let mut ahead = 0;
            while let Some(flow) = queue.pop().filter(|&flow| flow != SMALL) {
                served[flow as usize] += 1;
                queue.push(flow, 256 * 1024, flow);
                ahead += 1;
            }
            assert!(ahead <= 3, "{ahead} large items went first");
            let flow = queue.pop().unwrap();
            served[flow as usize] += 1;
            queue.push(flow, 256 * 1024, flow);
        }
        assert!(served.iter().all(|&count| count >= 2), "no flow starves");
    }

    #[test]
    fn a_small_item_passes_what_is_left_of_a_burst() {
        let mut queue = FairQueue::default();
        for flow in 0..400 {
            queue.push(flow, 256 * 1024, flow);
        }
        for _ in 0..390 {
            queue.pop();
            queue.push(400, 256, 400);
            assert_eq!(queue.pop(), Some(400));
        }
    }

    #[test]
    fn small_items_that_keep_coming_do_not_starve_a_large_one() {
        let mut queue = FairQueue::default();
        queue.push(0, 1000, 0);
        let mut pop_beside_a_small_item = || {
            queue.push(1, 10, 1);
            queue.pop()
        };
        assert!((0..110).any(|_| pop_beside_a_small_item() == Some(0)));
    }

    #[test]
    fn removed_items_cost_their_flow_nothing() {
        let mut queue = FairQueue::default();
        for number in 0..100 {
            queue.push(1, 10, number);
        }
        queue.push(2, 10, 200);
        queue.push(2, 10, 201);
        assert_eq!(queue.remove_fronts(|&number| number < 98).len(), 98);
        assert_eq!((queue.len(), queue.load_of(&1)), (4, (2, 20)));
        assert_eq!(drain(&mut queue), [98, 200, 99, 201]);
    }
}
