//! The state of the network: how it treats messages, which routes are cut, and what a script
//! intercepts. Processes are known here only by name. The `call` and `datagrams` modules move the
//! messages.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::{
    interceptor::{Interceptor, Message},
    rng::SeededRng,
    scheduler::Scheduler,
};

const SHORTEST_LATENCY: Duration = Duration::from_micros(200);

/// How the network treats messages. Each probability applies to each message separately.
#[derive(Clone, Copy, Debug, Default)]
pub struct NetworkConditions {
    /// The most by which an ordinary message takes longer than the shortest latency.
    pub jitter: Duration,
    /// The probability that a message is lost, which the caller may or may not hear of.
    pub lost: f64,
    /// The probability that a request arrives a second time, later.
    pub doubled: f64,
    /// The probability that a message is late.
    pub late: f64,
    /// The longest extra delay of a late or doubled message.
    pub max_delay: Duration,
    /// Whether datagrams pass.
    pub udp: bool,
}

/// The network between all the processes of one simulation.
pub struct Network {
    scheduler: Arc<Scheduler>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The names of the processes behind each load balancer.
    balancers: BTreeMap<String, Vec<String>>,
    /// Faults may overlap, so a route is listed once for each fault that has cut it.
    cuts: Vec<Cut>,
    conditions: NetworkConditions,
    interceptors: Vec<Arc<Interceptor>>,
}

struct Cut {
    from: String,
    to: String,
}

impl Network {
    pub(crate) fn new(scheduler: Arc<Scheduler>) -> Arc<Self> {
        Arc::new(Self { scheduler, state: Mutex::default() })
    }

    /// Drops the scripts' filters, which may refer back to the cell.
    pub(crate) fn clear(&self) {
        let state = std::mem::take(&mut *self.state.lock());
        drop(state);
    }

    /// The names behind the load balancer `name`, if there is such a balancer.
    pub(crate) fn behind_balancer(&self, name: &str) -> Option<Vec<String>> {
        self.state.lock().balancers.get(name).cloned()
    }

    /// Shows `message` to each interceptor in turn, and returns the first that catches it.
    pub(crate) fn catcher_of(&self, message: &Message<'_>) -> Option<Arc<Interceptor>> {
        let interceptors = self.state.lock().interceptors.clone();
        interceptors.into_iter().find(|interceptor| interceptor.catches(message))
    }

    /// Sets how messages are treated from now on.
    pub fn set_conditions(&self, conditions: NetworkConditions) {
        self.state.lock().conditions = conditions;
    }

    /// How messages are treated now.
    pub fn conditions(&self) -> NetworkConditions {
        self.state.lock().conditions
    }

    /// Makes each new connection to `name` go to any of `behind`.
    pub fn balance(&self, name: &str, behind: Vec<String>) {
        self.state.lock().balancers.insert(name.to_owned(), behind);
    }

    /// Holds back what `from` sends to `to`, where `*` is anybody, until it is
    /// [healed](Self::heal).
    pub fn cut(&self, from: &str, to: &str) {
        self.scheduler.trace(format_args!("cut {from} -> {to}"));
        self.state.lock().cuts.push(Cut { from: from.to_owned(), to: to.to_owned() });
        self.scheduler.changed.raise();
    }

    /// Undoes one [`cut`](Self::cut).
    pub fn heal(&self, from: &str, to: &str) {
        self.scheduler.trace(format_args!("mend {from} -> {to}"));
        let cuts = &mut self.state.lock().cuts;
        if let Some(place) = cuts.iter().position(|cut| cut.from == from && cut.to == to) {
            cuts.remove(place);
        }
        self.scheduler.changed.raise();
    }

    /// Cuts the routes in both directions between two processes.
    pub fn cut_both_ways(&self, one: &str, other: &str) {
        self.cut(one, other);
        self.cut(other, one);
    }

    /// Undoes one [`cut_both_ways`](Self::cut_both_ways).
    pub fn heal_both_ways(&self, one: &str, other: &str) {
        self.heal(one, other);
        self.heal(other, one);
    }

    pub(crate) fn is_open(&self, from: &str, to: &str) -> bool {
        let matches = |pattern: &str, name| pattern == name || pattern == "*";
        from == to
            || !self
                .state
                .lock()
                .cuts
                .iter()
                .any(|cut| matches(&cut.from, from) && matches(&cut.to, to))
    }

    /// Shows `filter` each message as it leaves, and holds back those that it picks.
    pub fn intercept(
        &self,
        filter: impl FnMut(&Message<'_>) -> bool + Send + 'static,
    ) -> Arc<Interceptor> {
        let interceptor = Arc::new(Interceptor::new(self.scheduler.clone(), Box::new(filter)));
        self.state.lock().interceptors.push(interceptor.clone());
        interceptor
    }

    /// Shows `look` each message as it leaves.
    pub fn observe(&self, mut look: impl FnMut(&Message<'_>) + Send + 'static) {
        self.intercept(move |message| {
            look(message);
            false
        });
    }

    /// Draws the time that an ordinary message takes.
    pub(crate) fn latency(&self, rng: &SeededRng) -> Duration {
        SHORTEST_LATENCY + rng.duration(Duration::ZERO..self.conditions().jitter)
    }
}
