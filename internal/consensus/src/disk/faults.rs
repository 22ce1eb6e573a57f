//! Switches that make the disk misbehave, for tests.

use std::{io, time::Duration};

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
    sync_delay: Duration,
}

impl Faults {
    pub fn stall(&self, stalled: bool) {
        self.switches.lock().stalled = stalled;
        self.changed.notify_all();
    }

    pub fn slow(&self, sync_delay: Duration) {
        self.switches.lock().sync_delay = sync_delay;
        self.changed.notify_all();
    }

    pub fn fill(&self) {
        self.switches.lock().full = true;
    }

    /// Sleeps for the time that a slow disk adds to one sync, or for less if the disk is made quick
    /// meanwhile.
    pub(super) fn delay_sync(&self) {
        let mut switches = self.switches.lock();
        let delay = switches.sync_delay;
        self.changed.wait_while_for(&mut switches, |now| !now.sync_delay.is_zero(), delay);
    }

    /// Delays, stalls or fails the sync that the writer is about to make, as the switches say.
    pub(super) fn before_sync(&self) -> io::Result<()> {
        self.delay_sync();
        let mut switches = self.switches.lock();
        self.changed.wait_while(&mut switches, |switches| switches.stalled);
        if switches.full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}
