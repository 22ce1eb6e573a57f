//! Starts users, each with random endpoints and settings.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_proto::lease::MIN_LEASE;

use super::{
    run::{FaultProfile, LONG_LEASE, Run, longest_default_at_master, longest_default_at_proxy},
    user::{User, UserState},
    workload::Worker,
};

const CONNECT_RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A user that has recovered may be idle until the run ends, and its session must stay.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

impl Run {
    /// Starts a user with random endpoints and settings.
    pub(super) fn add_user(self: &Arc<Self>) -> Arc<User> {
        let mut users = self.users.lock();
        let rng = self.rng.fork();
        let plan = self.cell.plan();
        let process = self.cell.start_process(&format!("c{}", users.len()));
        let endpoints = *rng.pick(&["s0,s1,s2", "s2,s1,s0", "p0,p1", "p1,p0", "lb"]);
        let is_direct = endpoints.starts_with('s');
        let (leases, longest_default) = match is_direct {
            true => (plan.master.leases, longest_default_at_master(plan)),
            false => (plan.proxy.leases, longest_default_at_proxy(plan)),
        };
        // The first user never pauses, so that there is a writer.
        let has_long_lease = leases.max >= LONG_LEASE && rng.chance(0.6);
        let pauses = has_long_lease && !users.is_empty() && rng.chance(0.7);
        let asked = if has_long_lease {
            Some(LONG_LEASE)
        } else {
            (is_direct && rng.chance(0.3)).then(|| rng.duration(MIN_LEASE..2 * self.lease))
        };
        let longest_lease = asked.unwrap_or(longest_default);
        let mut builder = self.cell.client(&process, endpoints).short_cache_term(rng.chance(0.2));
        builder = builder.idle_timeout(IDLE_TIMEOUT);
        if let Some(lease) = asked {
            builder = builder.lease(lease);
        }
        if self.profile == FaultProfile::Storm && rng.chance(0.3) {
            builder = builder.grace(rng.duration(Duration::ZERO..2 * self.lease));
        }
        let state = Mutex::new(UserState { doing: Some("connecting"), ..UserState::default() });
        let user = Arc::new(User { process, longest_lease, state });
        users.push(user.clone());
        let (run, added) = (self.clone(), user.clone());
        tokio::spawn(async move {
            let client = loop {
                match builder.clone().connect().await {
                    Ok(client) => break client,
                    Err(_) => user.process.sleep(CONNECT_RETRY_PAUSE).await,
                }
            };
            Worker { run, user, client, rng, pauses }.run_sessions().await;
        });
        added
    }
}
