//! Switches that make the disk misbehave.

use std::io;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Faults {
    switches: Mutex<Switches>,
    changed: Condvar,
}

#[derive(Default)]
struct Switches {
    stalled: bool,
    full: bool,
}

impl Faults {
    pub fn stall(&self, stalled: bool) {
        self.switches.lock().stalled = stalled;
        self.changed.notify_all();
    }

    pub fn fill(&self) {
        self.switches.lock().full = true;
    }

    pub(super) fn before_sync(&self) -> io::Result<()> {
        let mut switches = self.switches.lock();
        self.changed.wait_while(&mut switches, |switches| switches.stalled);
        if switches.full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}
