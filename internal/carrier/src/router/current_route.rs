//! The route that calls take at present, which tasks can wait on.

use parking_lot::Mutex;
use rimlock_transport::Signal;

use super::probes::SharedProbing;
use crate::{Route, pacing::AnnouncedDelay};

/// The route of one partition, or of all partitions behind a proxy. Once a route is known, there
/// always is one.
pub(super) struct CurrentRoute {
    route: Mutex<Option<Route>>,
    changed: Signal,
    pub probing: SharedProbing,
    /// How late the present grantor has last said that its answers may be.
    announced_delay: Mutex<AnnouncedDelay>,
}

impl CurrentRoute {
    pub fn new(route: Option<Route>) -> Self {
        Self {
            route: Mutex::new(route),
            changed: Signal::default(),
            probing: SharedProbing::default(),
            announced_delay: Mutex::default(),
        }
    }

    pub fn get(&self) -> Option<Route> {
        self.route.lock().clone()
    }

    /// Shows the present route to `replace`. If that returns a route, calls take it from then on.
    pub fn update(&self, replace: impl FnOnce(Option<&Route>) -> Option<Route>) {
        let mut route = self.route.lock();
        if let Some(new) = replace(route.as_ref()) {
            *route = Some(new);
            *self.announced_delay.lock() = AnnouncedDelay::default();
            self.changed.raise();
        }
    }

    /// Records the `delay` that the grantor at `from` has announced, if calls still go there.
    pub fn announce(&self, from: &Route, delay: AnnouncedDelay) {
        let route = self.route.lock();
        if route.as_ref() == Some(from) {
            *self.announced_delay.lock() = delay;
        }
    }

    pub fn announced_delay(&self) -> AnnouncedDelay {
        *self.announced_delay.lock()
    }

    /// Waits until a route is known, and returns it.
    pub fn known(&self) -> impl Future<Output = Route> {
        self.changed.wait_for(|| self.get())
    }

    /// Waits until the route is not `old`.
    pub fn differs_from(&self, old: Option<&Route>) -> impl Future<Output = ()> {
        self.changed.wait_for(move || (self.route.lock().as_ref() != old).then_some(()))
    }
}
