//! What a seed of an overload run stands for.

use std::time::Duration;

use rimlock_proto::lease::renewal_period;

use crate::{cpu::CALL_STEPS, process::Crash, rng::SeededRng};

/// Where the excess work comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crowd {
    /// Clients of proxies watch a file that keeps being written, and read it after each event.
    Watchers,
    /// Clients of proxies read.
    Readers,
    /// New sessions keep coming to the proxies. Each reads once, and is closed.
    NewSessions,
    /// One of two proxies dies, under sessions that all have ephemeral files.
    Movers(Crash),
    /// Direct clients read and write at a slow master.
    Direct,
}

/// The load and the shortage of one run.
#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    /// Where the excess work comes from.
    pub crowd: Crowd,
    /// The endpoints of the crowd, and of the holders.
    pub endpoints: &'static str,
    /// The lease of every session.
    pub lease: Duration,
    /// How many sessions of the crowd last for the whole run.
    pub sessions: usize,
    /// How many processes those sessions are spread over.
    pub hosts: usize,
    /// How much of a slow CPU the renewals of all the sessions take.
    pub renewal_share: f64,
    /// How many times as many calls are offered as a slow CPU can serve.
    pub excess: f64,
    /// How long the shortage and the load last.
    pub shortage: Duration,
    /// Whether datagrams pass.
    pub udp: bool,
    /// Admission's budget. A slow CPU takes tens or hundreds of milliseconds over so few calls, which
    /// is longer than a real one takes over its whole budget.
    pub calls_per_sweep: u64,
}

impl Scenario {
    /// The scenario that `seed` stands for. Any five seeds in a row have all five crowds.
    pub fn of(seed: u64) -> Self {
        let rng = SeededRng::new(!seed);
        let crash = *rng.pick(&[Crash::Closed, Crash::Silent]);
        let proxies = *rng.pick(&["p0", "p0,p1", "lb"]);
        let (crowd, endpoints) = match seed % 5 {
            0 => (Crowd::Watchers, proxies),
            1 => (Crowd::Readers, proxies),
            2 => (Crowd::NewSessions, proxies),
            3 => (Crowd::Movers(crash), "p1,p0"),
            _ => (Crowd::Direct, "s0,s1,s2"),
        };
        let lease = Duration::from_secs(*rng.pick(&[2, 3, 6, 12]));
        let sessions = 100 + rng.below(100);
        Self {
            crowd,
            endpoints,
            lease,
            sessions,
            hosts: *rng.pick(&[2, 10, sessions]),
            renewal_share: *rng.pick(&[0.15, 0.3, 0.5]),
            excess: *rng.pick(&[3.0, 6.0]),
            shortage: lease * (4 + rng.below(5) as u32),
            udp: rng.chance(0.7),
            calls_per_sweep: *rng.pick(&[8, 16, 32]),
        }
    }

    /// How long a slow CPU takes to read, serve and answer one call.
    fn call_time(&self) -> Duration {
        renewal_period(self.lease).mul_f64(self.renewal_share) / self.sessions as u32
    }

    /// How long a step of a slow CPU takes.
    pub(super) fn step(&self) -> Duration {
        self.call_time() / CALL_STEPS
    }

    /// How often the crowd offers a piece of work that causes so many calls.
    pub(super) fn period_of(&self, calls: usize) -> Duration {
        self.call_time().mul_f64(calls as f64 / self.excess)
    }
}
