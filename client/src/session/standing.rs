//! Whether a session is safe, in jeopardy or expired. It is handed the time and does no I/O.

use std::time::Duration;

use rimlock_carrier::{Plan, Renewal, Scope};
use rimlock_proto::{JoinNumber, PartitionId, time::Time, v1::Join};

/// How a session or a lock stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// Its lease runs.
    #[default]
    Safe,
    /// Its lease has run out, and the cell may have ended it. Act as if it were lost until it is
    /// safe again.
    Jeopardy,
    /// It is over for good: expired, closed or released.
    Lost,
}

/// Why a session is over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Expired(String),
    Closed,
}

/// The session's stay in one partition.
#[derive(Clone, Default)]
struct Stay {
    used: bool,
    wants_join: bool,
    join: Option<JoinNumber>,
    /// The end of the longest lease that covers `join`.
    safe_until: Option<Time>,
    /// Locks and open ephemerals. With any, losing the partition loses the session.
    holds: usize,
    /// The length of a whole lease, as last granted. Each master stretches its own.
    lease: Duration,
    epoch: u64,
}

pub(crate) struct Standing {
    grace: Duration,
    proxied: bool,
    stays: Vec<Stay>,
    end: Option<End>,
    /// When to try another proxy, if this one still cannot renew a partition that we use.
    move_at: Option<Time>,
    /// Moves since all was well. They get rarer, as the partition itself may be down.
    moves: u32,
    pub fail_overs: u64,
}

impl Standing {
    pub fn new(partitions: usize, proxied: bool, grace: Duration) -> Self {
        let stays = vec![Stay::default(); partitions];
        Self { grace, proxied, stays, end: None, move_at: None, moves: 0, fail_overs: 0 }
    }

    pub fn end(&self) -> Option<&End> {
        self.end.as_ref()
    }

    pub fn finish(&mut self, end: End) {
        self.end.get_or_insert(end);
    }

    pub fn lease(&self, partition: PartitionId) -> Duration {
        self.stays[partition.index()].lease
    }

    /// Returns whether the partition is new to the session.
    pub fn use_partition(&mut self, now: Time, partition: PartitionId) -> bool {
        let stay = &mut self.stays[partition.index()];
        if !stay.used {
            stay.safe_until = stay.safe_until.filter(|&until| now < until);
        }
        !std::mem::replace(&mut stay.used, true)
    }

    /// Returns whether the wish is new.
    pub fn want_join(&mut self, partition: PartitionId) -> bool {
        !std::mem::replace(&mut self.stays[partition.index()].wants_join, true)
    }

    pub fn join(&self, partition: PartitionId) -> Option<JoinNumber> {
        self.stays[partition.index()].join
    }

    pub fn joins(&self, scope: &Scope) -> Vec<Join> {
        let wanted = scope.partitions().filter(|p| self.stays[p.index()].wants_join);
        wanted
            .map(|p| Join { partition: p.0, number: self.join(p).unwrap_or_default().0 })
            .collect()
    }

    /// Counts a lock or an open ephemeral that was got under `join`, unless that is lost.
    pub fn hold(&mut self, now: Time, partition: PartitionId, join: JoinNumber) -> bool {
        let stay = &mut self.stays[partition.index()];
        let held = self.end.is_none() && stay.join == Some(join);
        if held {
            stay.holds += 1;
            // A partition that was given up on has no deadline, and would pass for safe.
            stay.safe_until.get_or_insert(now);
        }
        held
    }

    pub fn let_go(&mut self, partition: PartitionId) {
        self.stays[partition.index()].holds -= 1;
    }

    /// When the first lease runs out that a lock or an ephemeral depends on. A client that has been
    /// out of touch for the grace period can do no useful work, and must not keep them alive.
    pub fn holds_until(&self, scope: &Scope, silent: Duration) -> Option<Time> {
        let holding = scope
            .partitions()
            .map(|partition| &self.stays[partition.index()])
            .filter(|stay| stay.holds > 0);
        holding.filter_map(|stay| stay.safe_until).min().filter(|_| silent < self.grace)
    }

    /// The partition says that it no longer knows `join`.
    pub fn lose(&mut self, partition: PartitionId, join: JoinNumber) {
        let stay = &mut self.stays[partition.index()];
        if stay.join != Some(join) {
            return;
        }
        (stay.join, stay.wants_join, stay.safe_until) = (None, false, None);
        if stay.holds > 0 {
            self.finish(End::Expired(format!("partition {partition} has ended it")));
        }
    }

    /// How whatever was got under `join` stands, and until when it is safe.
    pub fn status_of(&self, now: Time, partition: PartitionId, join: JoinNumber) -> (Status, Time) {
        let stay = &self.stays[partition.index()];
        match stay.safe_until {
            _ if self.end.is_some() || stay.join != Some(join) => (Status::Lost, now),
            Some(until) if now < until => (Status::Safe, until),
            _ => (Status::Jeopardy, now),
        }
    }

    pub fn status(&self, now: Time) -> Status {
        match self.end {
            Some(_) => Status::Lost,
            None if self.deadlines().any(|until| now >= until) => Status::Jeopardy,
            None => Status::Safe,
        }
    }

    fn deadlines(&self) -> impl Iterator<Item = Time> {
        self.stays.iter().filter(|stay| stay.used).filter_map(|stay| stay.safe_until)
    }

    /// When the status next changes, unless a grant comes first.
    pub fn next_change(&self, now: Time) -> Time {
        let change = |until| if now < until { until } else { until + self.grace };
        self.deadlines().map(change).min().unwrap_or(Time::NEVER)
    }

    /// Gives up on the partitions whose grace period is over.
    pub fn tick(&mut self, now: Time) {
        for index in 0..self.stays.len() {
            let stay = &self.stays[index];
            if stay.used && stay.safe_until.is_some_and(|until| now >= until + self.grace) {
                if stay.holds > 0 || self.deadlines().count() == 1 {
                    let why = format!("no lease from partition {index} within the grace period");
                    return self.finish(End::Expired(why));
                }
                self.stays[index].safe_until = None;
            }
        }
    }

    pub fn renewed(&mut self, now: Time, scope: &Scope, renewal: &Renewal<'_>) -> Plan {
        // A grant that comes after the grace period must not revive what the application gave up.
        self.tick(now);

        for (grant, until) in &renewal.grants {
            let (partition, join) = (PartitionId(grant.partition), JoinNumber(grant.join));
            if grant.lost {
                self.lose(partition, join);
                continue;
            }
            let asked = |j: &Join| j.partition == grant.partition && j.number == 0;
            let stay = &mut self.stays[partition.index()];
            if stay.join.is_none()
                && stay.wants_join
                && join.0 != 0
                && renewal.request.joins.iter().any(asked)
            {
                // Earlier leases said nothing about this join.
                (stay.join, stay.safe_until) = (Some(join), Some(*until));
            } else if stay.join.is_none_or(|ours| ours == join) {
                stay.safe_until = stay.safe_until.max(Some(*until));
            }
            self.fail_overs += u64::from(stay.used && stay.epoch != 0 && grant.epoch > stay.epoch);
            (stay.epoch, stay.lease) = (stay.epoch.max(grant.epoch), renewal.lease);
        }
        self.plan(now, scope, renewal)
    }

    fn plan(&mut self, now: Time, scope: &Scope, renewal: &Renewal<'_>) -> Plan {
        let reserve = renewal.lease / 3;
        let (mut due, mut starved) = (None::<Time>, false);
        for partition in scope.partitions() {
            let stay = &self.stays[partition.index()];
            // The old proxy's lease keeps us safe for now, but says nothing about this one.
            let mut granted = renewal.grants.iter().filter(|(g, _)| g.partition == partition.0);
            let until = granted.next().filter(|(g, _)| !g.lost).map(|&(_, until)| until);
            match until.filter(|&until| until - now > reserve) {
                Some(until) if stay.used => {
                    due = due.min(Some(until - reserve)).or(Some(until - reserve))
                }
                Some(_) => {}
                // A move would only start the attaching afresh.
                None if renewal.attaching.contains(&partition.0) => due = Some(now),
                None => starved |= stay.used,
            }
        }
        let soonest = now + renewal.lease / 6;
        let renew_at =
            due.unwrap_or(if starved { soonest } else { now + 2 * reserve }).max(soonest);
        if !starved || !self.proxied {
            (self.move_at, self.moves) = (None, 0);
            return Plan::RenewAt(renew_at);
        }
        let patience =
            (renewal.lease / 12).max(Duration::from_millis(300)) * (1 << self.moves.min(4));
        let move_at = *self.move_at.get_or_insert(now + patience);
        if now < move_at {
            return Plan::RenewAt(renew_at.min(move_at + Duration::from_millis(10)));
        }
        (self.move_at, self.moves) = (None, self.moves + 1);
        Plan::Move
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::v1::{Grant, KeepAliveRequest};

    use super::*;

    const A: PartitionId = PartitionId(0);
    const B: PartitionId = PartitionId(1);
    const JOIN: JoinNumber = JoinNumber(5);

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn renew(standing: &mut Standing, now: u64, grants: &[(PartitionId, u64, u64)]) -> Plan {
        let scope = Scope::new(0..2);
        let request = KeepAliveRequest { joins: standing.joins(&scope), ..Default::default() };
        let grant = |&(partition, join, until): &(PartitionId, u64, u64)| {
            (Grant { partition: partition.0, lease_ms: 1, join, lost: false, epoch: 1 }, at(until))
        };
        let (grants, lease) = (grants.iter().map(grant).collect(), Duration::from_secs(12));
        standing.renewed(
            at(now),
            &scope,
            &Renewal { request: &request, grants, lease, roster: 0, attaching: Vec::new() },
        )
    }

    /// Uses both partitions and has joined the first, with leases until 12 s and 45 s of grace.
    fn joined() -> Standing {
        let mut standing = Standing::new(2, true, Duration::from_secs(45));
        standing.use_partition(at(0), A);
        standing.use_partition(at(0), B);
        standing.want_join(A);
        assert_eq!(renew(&mut standing, 0, &[(A, 5, 12), (B, 0, 12)]), Plan::RenewAt(at(8)));
        standing
    }

    #[test]
    fn jeopardy_ends_in_safe_if_a_grant_comes_within_the_grace_period() {
        let mut standing = joined();
        assert_eq!(
            (standing.status(at(11)), standing.status(at(12))),
            (Status::Safe, Status::Jeopardy)
        );
        renew(&mut standing, 56, &[(A, 5, 68), (B, 0, 68)]);
        assert_eq!(standing.status(at(56)), Status::Safe);
    }

    #[test]
    fn a_grant_after_the_grace_period_revives_nothing() {
        let mut standing = joined();
        renew(&mut standing, 57, &[(A, 5, 69), (B, 0, 69)]);
        assert_eq!(standing.status(at(57)), Status::Lost);
    }

    #[test]
    fn a_lease_that_does_not_name_the_join_does_not_cover_its_locks() {
        let mut standing = joined();
        renew(&mut standing, 8, &[(A, 0, 20), (B, 0, 20)]);
        assert_eq!(standing.status_of(at(13), A, JOIN).0, Status::Jeopardy);
    }

    #[test]
    fn a_lease_from_before_the_join_does_not_cover_its_locks() {
        let mut standing = joined();
        renew(&mut standing, 1, &[(B, 0, 60)]);
        standing.want_join(B);
        renew(&mut standing, 2, &[(B, 9, 6)]);
        assert_eq!(standing.status_of(at(7), B, JoinNumber(9)).0, Status::Jeopardy);
    }

    #[test]
    fn only_a_partition_with_a_hold_takes_the_session_with_it() {
        let mut standing = joined();
        standing.lose(A, JOIN);
        assert_eq!(standing.status(at(1)), Status::Safe);
        assert!(!standing.hold(at(0), A, JOIN), "a grant under the old join is not to be believed");

        let mut standing = joined();
        assert!(standing.hold(at(0), A, JOIN));
        standing.lose(A, JOIN);
        assert_eq!(standing.status(at(1)), Status::Lost);
    }

    #[test]
    fn a_lock_outlives_an_outage_of_another_partition() {
        let mut standing = joined();
        standing.hold(at(0), A, JOIN);
        for now in (8..100).step_by(8) {
            renew(&mut standing, now, &[(A, 5, now + 12)]);
            assert_eq!(standing.status_of(at(now), A, JOIN).0, Status::Safe);
        }
        assert_eq!(standing.status(at(100)), Status::Safe);
    }

    #[test]
    fn a_proxy_that_cannot_renew_is_left_but_not_at_once() {
        let mut standing = joined();
        assert!(
            matches!(renew(&mut standing, 8, &[(B, 0, 20)]), Plan::RenewAt(time) if time < at(10))
        );
        assert_eq!(renew(&mut standing, 10, &[(B, 0, 22)]), Plan::Move);
    }
}
