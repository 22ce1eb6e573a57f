//! Decides whether a session is safe, in jeopardy or expired. It is handed the time and does no
//! I/O.
//!
//! A session has a lease with each partition that it uses. Before its first change in a partition
//! it also gets a *join number* there, which its handles and locks belong to. A *hold* is a lock or
//! an open ephemeral node: something that the application must be told about if it is lost.
//!
//! - A hold is safe only under a grant that names its join number.
//! - The session is in jeopardy while the lease of any partition that it uses has run out.
//! - The session expires if a partition in which it has a hold ends the join, or stays out of reach
//!   for the grace period. It also expires if every partition stays out of reach for that long.
//! - Any other partition is given up quietly, and is joined again when a change needs it.
//! - A session that has ended never becomes safe again.

use std::time::Duration;

use rimlock_carrier::{Plan, ReceivedGrants, Scope, TimedGrant, Via};
use rimlock_proto::{Epoch, JoinNumber, PartitionId, time::Time, v1::Join};

use super::planner::Planner;

/// Whether a session or a lock can be relied on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The lease is running, so no lock that it covers can pass to another client.
    #[default]
    Safe,
    /// The lease has run out, and the cell may have ended the session. Act as if the locks were
    /// lost until the status is `Safe` again.
    Jeopardy,
    /// The session has expired or been closed, or the lock has been released. This status is final.
    Lost,
}

/// Why a session is over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum End {
    /// The session was lost, for this reason.
    Expired(String),
    Closed,
}

/// How far a session has got in joining one partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum JoinState {
    /// No change has needed a join number, or the partition has ended the last join.
    #[default]
    NotWanted,
    /// Each KeepAlive asks for a join number.
    Wanted,
    Joined(JoinNumber),
}

/// A session's lease with one partition.
#[derive(Clone, Default)]
struct PartitionLease {
    /// Whether the session has cached, watched or changed anything in the partition. A proxy grants
    /// leases on the other partitions too, and those do not count for the session's status.
    is_used: bool,
    join: JoinState,
    /// The end of the longest grant that covers the join. This is `None` before the first grant,
    /// and after the partition has been given up.
    safe_until: Option<Time>,
    /// When a grant last came, or word that the session only has to wait for its turn.
    reached: Time,
    /// The number of locks and open ephemeral nodes. It is above 0 only while the session has a
    /// join here, or has ended.
    holds: usize,
    /// The length of a whole lease, as last granted. Each master may stretch its own.
    length: Duration,
    /// The highest epoch that a grant has named.
    epoch: Option<Epoch>,
}

/// The leases of one session.
pub(crate) struct SessionLeases {
    grace: Duration,
    partitions: Vec<PartitionLease>,
    end: Option<End>,
    planner: Planner,
    /// The fail-overs that the application has yet to be told of.
    new_fail_overs: u64,
}

impl SessionLeases {
    pub fn new(partitions: usize, via: Via, grace: Duration) -> Self {
        Self {
            grace,
            partitions: vec![PartitionLease::default(); partitions],
            end: None,
            planner: Planner::new(via),
            new_fail_overs: 0,
        }
    }

    pub fn end(&self) -> Option<&End> {
        self.end.as_ref()
    }

    /// Ends the session, unless it has already ended for another reason.
    pub fn finish(&mut self, end: End) {
        self.end.get_or_insert(end);
    }

    /// The length of a whole lease on `partition`, or zero before the first grant.
    pub fn lease_length(&self, partition: PartitionId) -> Duration {
        self.partitions[partition.index()].length
    }

    pub fn take_fail_overs(&mut self) -> u64 {
        std::mem::take(&mut self.new_fail_overs)
    }

    /// Makes `partition` count for the session's status. Returns whether it did not count before.
    pub fn use_partition(&mut self, now: Time, partition: PartitionId) -> bool {
        let lease = &mut self.partitions[partition.index()];
        if lease.is_used {
            return false;
        }
        lease.is_used = true;
        // A grant that ran out while nothing depended on it must not cause a jeopardy.
        lease.safe_until.take_if(|until| now >= *until);
        true
    }

    /// Makes KeepAlives ask for a join number. Returns whether they did not name the partition
    /// before.
    pub fn want_join(&mut self, partition: PartitionId) -> bool {
        let lease = &mut self.partitions[partition.index()];
        assert!(lease.is_used, "a session joins only a partition that counts for its status");
        if lease.join != JoinState::NotWanted {
            return false;
        }
        lease.join = JoinState::Wanted;
        true
    }

    pub fn join(&self, partition: PartitionId) -> Option<JoinNumber> {
        match self.partitions[partition.index()].join {
            JoinState::Joined(join) => Some(join),
            JoinState::NotWanted | JoinState::Wanted => None,
        }
    }

    /// The `joins` of a KeepAlive for `scope`. The number 0 asks for a join number.
    pub fn joins(&self, scope: &Scope) -> Vec<Join> {
        let to_wire = |partition: PartitionId| match self.partitions[partition.index()].join {
            JoinState::NotWanted => None,
            JoinState::Wanted => Some(Join { partition: partition.0, number: 0 }),
            JoinState::Joined(join) => Some(Join { partition: partition.0, number: join.0 }),
        };
        scope.partitions().filter_map(to_wire).collect()
    }

    /// Counts a lock or an open ephemeral node that was got under `join`. Returns false, and counts
    /// nothing, if that join or the session has ended meanwhile.
    pub fn add_hold(&mut self, now: Time, partition: PartitionId, join: JoinNumber) -> bool {
        let lease = &mut self.partitions[partition.index()];
        if self.end.is_some() || lease.join != JoinState::Joined(join) {
            return false;
        }
        lease.holds += 1;
        // A partition that was given up has no deadline, so the session would pass for safe.
        lease.safe_until.get_or_insert(now);
        true
    }

    pub fn remove_hold(&mut self, partition: PartitionId) {
        let holds = &mut self.partitions[partition.index()].holds;
        *holds = holds.checked_sub(1).expect("a hold is counted before it is removed");
    }

    /// Returns the end of the first lease in `scope` that a hold depends on, for renewal over UDP.
    ///
    /// Returns `None` once TCP has been silent for the grace period. Such a client can do no useful
    /// work, and must not keep its locks from others.
    pub fn holds_safe_until(&self, scope: &Scope, tcp_silence: Duration) -> Option<Time> {
        if tcp_silence >= self.grace {
            return None;
        }
        let leases = scope.partitions().map(|partition| &self.partitions[partition.index()]);
        leases.filter(|lease| lease.holds > 0).filter_map(|lease| lease.safe_until).min()
    }

    /// Takes the word of `partition` that it has ended `join`. Late word of an earlier join is
    /// ignored.
    pub fn lose_join(&mut self, partition: PartitionId, join: JoinNumber) {
        let lease = &mut self.partitions[partition.index()];
        if lease.join != JoinState::Joined(join) {
            return;
        }
        lease.join = JoinState::NotWanted;
        lease.safe_until = None;
        if lease.holds > 0 {
            self.finish(End::Expired(format!("partition {partition} has ended it")));
        }
    }

    /// The status of whatever the session got under `join`.
    pub fn status_of(&self, now: Time, partition: PartitionId, join: JoinNumber) -> Status {
        let lease = &self.partitions[partition.index()];
        if self.end.is_some() || lease.join != JoinState::Joined(join) {
            Status::Lost
        } else if lease.safe_until.is_some_and(|until| now < until) {
            Status::Safe
        } else {
            Status::Jeopardy
        }
    }

    /// How long whatever the session got under `join` stays safe with no further grant.
    pub fn safe_for(&self, now: Time, partition: PartitionId, join: JoinNumber) -> Duration {
        match self.partitions[partition.index()].safe_until {
            Some(until) if self.status_of(now, partition, join) == Status::Safe => until - now,
            _ => Duration::ZERO,
        }
    }

    /// The status of the session as a whole.
    pub fn status(&self, now: Time) -> Status {
        match self.end {
            Some(_) => Status::Lost,
            None if self.lapsed_partition(now).is_some() => Status::Jeopardy,
            None => Status::Safe,
        }
    }

    /// The first partition in use whose lease has run out, if there is one.
    pub fn lapsed_partition(&self, now: Time) -> Option<PartitionId> {
        let has_lapsed =
            |lease: &PartitionLease| lease.deadline().is_some_and(|until| now >= until);
        self.partitions.iter().position(has_lapsed).map(|index| PartitionId(index as u32))
    }

    fn deadlines(&self) -> impl Iterator<Item = Time> {
        self.partitions.iter().filter_map(PartitionLease::deadline)
    }

    /// When a lease or a grace period next runs out, unless a grant comes first.
    pub fn next_change(&self, now: Time) -> Time {
        let change = |lease: &PartitionLease| {
            lease.deadline().filter(|&until| now < until).or(lease.grace_ends(self.grace))
        };
        self.partitions.iter().filter_map(change).min().unwrap_or(Time::NEVER)
    }

    /// Takes the grantor's word that the session only has to wait for its turn in `partitions`.
    /// Those are within reach, so their grace period starts afresh.
    pub fn note_within_reach(&mut self, now: Time, partitions: impl Iterator<Item = PartitionId>) {
        self.apply_grace_period(now);
        for partition in partitions {
            if let Some(lease) = self.partitions.get_mut(partition.index()) {
                lease.reached = now;
            }
        }
    }

    /// Gives up each partition whose grace period is over. That expires the session if it has a
    /// hold in the partition, or has no other partition left.
    pub fn apply_grace_period(&mut self, now: Time) {
        for index in 0..self.partitions.len() {
            let lease = &self.partitions[index];
            if lease.grace_ends(self.grace).is_none_or(|ends| now < ends) {
                continue;
            }
            if lease.holds > 0 || self.deadlines().count() == 1 {
                let why = format!("no lease from partition {index} within the grace period");
                return self.finish(End::Expired(why));
            }
            self.partitions[index].safe_until = None;
        }
    }

    /// Extends the leases, and plans the next renewal of `scope`.
    pub fn take_grants(&mut self, now: Time, scope: &Scope, received: &ReceivedGrants<'_>) -> Plan {
        // A grant that comes after the grace period must not revive what the application gave up.
        self.apply_grace_period(now);
        self.note_within_reach(now, received.attaching.iter().copied().map(PartitionId));
        for timed in &received.grants {
            self.take_grant(now, timed, received);
        }
        debug_assert!(
            self.end.is_some() || self.partitions.iter().all(PartitionLease::covers_its_holds),
            "every hold of a live session has a join and a deadline"
        );
        let is_used = |partition: PartitionId| self.partitions[partition.index()].is_used;
        self.planner.plan(now, scope, received, is_used)
    }

    fn take_grant(&mut self, now: Time, timed: &TimedGrant, received: &ReceivedGrants<'_>) {
        let TimedGrant { grant, until } = *timed;
        let partition = PartitionId(grant.partition);
        if grant.lost {
            return self.lose_join(partition, JoinNumber(grant.join));
        }
        let lease = &mut self.partitions[partition.index()];
        // The reply to an earlier request may name a join that has ended since that request left.
        let was_asked_for =
            || received.request.joins.contains(&Join { partition: partition.0, number: 0 });
        match lease.join {
            JoinState::Wanted if grant.join != 0 && was_asked_for() => {
                lease.join = JoinState::Joined(JoinNumber(grant.join));
                // Earlier grants may have been longer, but they do not cover this join.
                lease.safe_until = Some(until);
            }
            JoinState::Joined(ours) if ours.0 != grant.join => {}
            _ => {
                lease.safe_until = lease.safe_until.max(Some(until));
                // Even a grant that has run out on its way shows that the session lives.
                lease.reached = now;
            }
        }
        let epoch = (grant.epoch != 0).then_some(Epoch(grant.epoch));
        if lease.is_used && lease.epoch.is_some() && epoch > lease.epoch {
            self.new_fail_overs += 1;
        }
        lease.epoch = lease.epoch.max(epoch);
        lease.length = received.lease;
    }
}

impl PartitionLease {
    /// When the partition has been out of reach for `grace`, unless it is heard from first.
    fn grace_ends(&self, grace: Duration) -> Option<Time> {
        Some(self.deadline()?.max(self.reached) + grace)
    }

    /// When this lease puts the session in jeopardy, if it counts for the session's status.
    fn deadline(&self) -> Option<Time> {
        if self.is_used { self.safe_until } else { None }
    }

    fn covers_its_holds(&self) -> bool {
        self.holds == 0 || (matches!(self.join, JoinState::Joined(_)) && self.deadline().is_some())
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::v1::{Grant, KeepAliveRequest};

    use super::*;

    const A: PartitionId = PartitionId(0);
    const B: PartitionId = PartitionId(1);
    const JOIN: JoinNumber = JoinNumber(5);
    const NO_JOIN: JoinNumber = JoinNumber(0);

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn grant(partition: PartitionId, join: JoinNumber, until: u64) -> TimedGrant {
        let grant = Grant {
            partition: partition.0,
            lease_ms: 1,
            join: join.0,
            lost: false,
            epoch: 1,
            ..Grant::default()
        };
        TimedGrant { grant, until: at(until) }
    }

    fn renew(leases: &mut SessionLeases, now: u64, grants: &[TimedGrant]) -> Plan {
        let scope = Scope::new(0..2);
        let received = ReceivedGrants {
            move_wait: Duration::ZERO,
            sent: at(now),
            request: &KeepAliveRequest { joins: leases.joins(&scope), ..Default::default() },
            grants: grants.to_vec(),
            lease: Duration::from_secs(12),
            roster: 0,
            attaching: Vec::new(),
        };
        leases.take_grants(at(now), &scope, &received)
    }

    /// Returns a session that uses both partitions and has joined the first. Its leases run until
    /// 12 s, and its grace period is 45 s.
    fn joined() -> SessionLeases {
        let mut leases = SessionLeases::new(2, Via::Proxies, Duration::from_secs(45));
        leases.use_partition(at(0), A);
        leases.use_partition(at(0), B);
        leases.want_join(A);
        let plan = renew(&mut leases, 0, &[grant(A, JOIN, 12), grant(B, NO_JOIN, 12)]);
        assert_eq!(plan, Plan::RenewAt(at(8)));
        leases
    }

    #[test]
    fn jeopardy_ends_in_safe_if_a_grant_comes_within_the_grace_period() {
        let mut leases = joined();
        assert_eq!(leases.status(at(11)), Status::Safe);
        assert_eq!(leases.status(at(12)), Status::Jeopardy);
        renew(&mut leases, 56, &[grant(A, JOIN, 68), grant(B, NO_JOIN, 68)]);
        assert_eq!(leases.status(at(56)), Status::Safe);
    }

    #[test]
    fn a_grant_after_the_grace_period_revives_nothing() {
        let mut leases = joined();
        renew(&mut leases, 57, &[grant(A, JOIN, 69), grant(B, NO_JOIN, 69)]);
        assert_eq!(leases.status(at(57)), Status::Lost);
    }

    #[test]
    fn the_grace_period_starts_afresh_when_the_session_is_told_to_wait_for_its_turn() {
        let mut leases = joined();
        leases.note_within_reach(at(50), [A, B].into_iter());
        assert_eq!(leases.next_change(at(50)), at(95));
        leases.apply_grace_period(at(94));
        assert_eq!(leases.status(at(94)), Status::Jeopardy);
        leases.note_within_reach(at(95), [A, B].into_iter());
        assert_eq!(leases.status(at(95)), Status::Lost);
    }

    #[test]
    fn the_grace_period_starts_afresh_when_a_grant_comes_too_late_to_be_used() {
        let mut leases = joined();
        renew(&mut leases, 50, &[grant(A, JOIN, 20), grant(B, NO_JOIN, 20)]);
        assert_eq!((leases.status(at(50)), leases.next_change(at(50))), (Status::Jeopardy, at(95)));
    }

    #[test]
    fn a_lease_that_does_not_name_the_join_does_not_cover_its_locks() {
        let mut leases = joined();
        renew(&mut leases, 8, &[grant(A, NO_JOIN, 20), grant(B, NO_JOIN, 20)]);
        assert_eq!(leases.status_of(at(13), A, JOIN), Status::Jeopardy);
    }

    #[test]
    fn a_lease_from_before_the_join_does_not_cover_its_locks() {
        let mut leases = joined();
        renew(&mut leases, 1, &[grant(B, NO_JOIN, 60)]);
        leases.want_join(B);
        renew(&mut leases, 2, &[grant(B, JoinNumber(9), 6)]);
        assert_eq!(leases.status_of(at(7), B, JoinNumber(9)), Status::Jeopardy);
    }

    #[test]
    fn only_a_partition_with_a_hold_takes_the_session_with_it() {
        let mut leases = joined();
        leases.lose_join(A, JOIN);
        assert_eq!(leases.status(at(1)), Status::Safe);
        assert!(!leases.add_hold(at(0), A, JOIN), "a lock from the old join is not to be believed");

        let mut leases = joined();
        assert!(leases.add_hold(at(0), A, JOIN));
        leases.lose_join(A, JOIN);
        assert_eq!(leases.status(at(1)), Status::Lost);
    }

    #[test]
    fn a_lock_outlives_an_outage_of_another_partition() {
        let mut leases = joined();
        leases.add_hold(at(0), A, JOIN);
        for now in (8..100).step_by(8) {
            renew(&mut leases, now, &[grant(A, JOIN, now + 12)]);
            assert_eq!(leases.status_of(at(now), A, JOIN), Status::Safe);
        }
        assert_eq!(leases.status(at(100)), Status::Safe);
    }

    #[test]
    fn a_proxy_that_cannot_renew_is_left_but_not_at_once() {
        let mut leases = joined();
        let plan = renew(&mut leases, 8, &[grant(B, NO_JOIN, 20)]);
        assert!(matches!(plan, Plan::RenewAt(time) if time < at(10)));
        assert_eq!(renew(&mut leases, 10, &[grant(B, NO_JOIN, 22)]), Plan::Move);
    }
}
