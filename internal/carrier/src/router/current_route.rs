//! The route that calls take at present, which tasks can wait on.

use parking_lot::Mutex;
use rimlock_transport::Signal;

use crate::Route;

/// The route of one partition, or of all partitions behind a proxy. Once a route is known, there
/// always is one.
pub(super) struct CurrentRoute {
    route: Mutex<Option<Route>>,
    changed: Signal,
}

impl CurrentRoute {
    pub fn new(route: Option<Route>) -> Self {
        Self { route: Mutex::new(route), changed: Signal::default() }
    }

    pub fn get(&self) -> Option<Route> {
        self.route.lock().clone()
    }

    /// Shows the present route to `replace`. If that returns a route, calls take it from then on.
    pub fn update(&self, replace: impl FnOnce(Option<&Route>) -> Option<Route>) {
        let mut route = self.route.lock();
        if let Some(new) = replace(route.as_ref()) {
            *route = Some(new);
            self.changed.raise();
        }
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
