//! A lock that is held: its status, and its release. `acquire.rs` has the calls that take one.

mod acquire;

use std::{sync::Arc, time::Duration};

use rimlock_proto::JoinNumber;

use crate::{Error, Handle, Result, Sequencer, Status, session::Session};

/// A lock that this client holds. [`Client::lock`](crate::Client::lock) takes one.
///
/// Call [`release`](Self::release) when the work is done. Dropping the lock also releases it, in
/// the background.
///
/// A lock can be lost, if the client is cut off from the cell or paused for longer than its lease.
/// The holder always goes into [jeopardy](Status::Jeopardy) before the lock can pass to another, so
/// run the work against [`lost`](Self::lost):
///
/// ```no_run
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let lock = client.lock("/jobs/nightly").await?;
/// tokio::select! {
///     () = lock.lost() => eprintln!("the lock may have passed on"),
///     () = run_job(lock.sequencer()) => {}
/// }
/// lock.release().await?;
/// # Ok(()) }
/// # async fn run_job(_: &rimlock_client::Sequencer) {}
/// ```
///
/// That alone is not enough, since a process can be paused between a look at the status and its
/// next step. So also pass the [sequencer](Self::sequencer) to whatever the lock protects, and have
/// that refuse a stale one.
#[derive(Debug)]
#[must_use = "dropping a lock releases it"]
pub struct Lock {
    handle: Handle,
    sequencer: Sequencer,
    /// Tells this hold from earlier and later holds of the same handle.
    number: u64,
}

impl Lock {
    /// Releases the lock. The next waiter gets it at once, with no lock-delay.
    ///
    /// The call fails with [`Error::Expired`] if the lock was lost first. If it fails with
    /// [`Error::OutcomeUnknown`], the library goes on releasing the lock in the background.
    pub async fn release(self) -> Result<()> {
        let handle = &self.handle.0;
        let session = handle.session()?;
        let limit = handle.client.limit();
        let was_alive = session.check();
        let release = async {
            let turn = handle.turn.clone().lock_owned().await;
            if let Some(guard) = handle.end_hold(self.number, turn) {
                guard.finish().await;
            }
        };
        let released = session.await_link(&handle.path, handle.partition(), limit, release).await;
        was_alive?;
        released.map_err(|error| {
            Error::OutcomeUnknown(format!("the release is still under way: {error}"))
        })
    }

    /// Waits until the lock may have passed to another client, because it is in jeopardy or lost.
    /// Stop the work that the lock protects as soon as this returns.
    /// [`regained`](Self::regained) then tells whether the work can go on.
    pub async fn lost(&self) {
        self.status_other_than(Status::Safe).await;
    }

    /// Waits for a jeopardy to end. Returns true if the lock is safe again, which means that it was
    /// held all along. Returns false if the lock is lost.
    pub async fn regained(&self) -> bool {
        self.status_other_than(Status::Jeopardy).await == Status::Safe
    }

    /// Returns the sequencer, which names this hold of the lock.
    ///
    /// Send it with each request that the lock protects. The receiver can refuse a former holder
    /// with [`Client::check_sequencer`](crate::Client::check_sequencer) or a
    /// [`Fence`](crate::recipes::Fence), and the cell does so for a write with
    /// [`PutOptions::sequencer`](crate::PutOptions::sequencer).
    pub fn sequencer(&self) -> &Sequencer {
        &self.sequencer
    }

    /// Returns the handle that holds the lock. Contents that are written through this handle count
    /// as [written by the holder](crate::Stat::written_by_holder).
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Returns whether the lock is safe, in jeopardy or lost. This makes no call. An outage of
    /// another partition than the lock's own does not put the lock in jeopardy.
    pub fn status(&self) -> Status {
        let Some((session, join)) = self.session_and_join() else { return Status::Lost };
        let partition = self.handle.0.partition();
        session.with_leases(|leases, now| leases.status_of(now, partition, join))
    }

    /// Returns how long the lock is sure to stay safe, even if nothing more is heard from the cell.
    /// That is zero if the lock is not safe now.
    pub fn safe_for(&self) -> Duration {
        let Some((session, join)) = self.session_and_join() else { return Duration::ZERO };
        let partition = self.handle.0.partition();
        session.with_leases(|leases, now| leases.safe_for(now, partition, join))
    }

    /// Returns the length of a whole lease, as the lock's partition last granted it.
    pub fn lease(&self) -> Duration {
        let handle = &self.handle.0;
        let Ok(session) = handle.session() else { return Duration::ZERO };
        session.with_leases(|leases, _| leases.lease_length(handle.partition()))
    }

    /// Returns a future that ends when a lease is renewed or the status changes. It may also end
    /// sooner, so look at the lock again afterwards.
    ///
    /// The future notices changes from this call on, and not from its first poll. So call this
    /// before you look at the lock, and no change is missed in between.
    pub fn changed(&self) -> impl Future<Output = ()> + '_ {
        let handle = &self.handle.0;
        let given_up = handle.changed.raised();
        let leases_changed = handle.leases_changed();
        async move {
            tokio::select! {
                biased;
                () = given_up => {}
                () = leases_changed => {}
            }
        }
    }

    /// Waits until the lock's status is not `status`, and returns what it is then.
    pub async fn status_other_than(&self, status: Status) -> Status {
        loop {
            let changed = self.changed();
            let current = self.status();
            if current != status {
                return current;
            }
            changed.await;
        }
    }

    /// The join under which the lock was granted, or `None` if the handle has given this hold up.
    fn join(&self) -> Option<JoinNumber> {
        let state = self.handle.0.state.lock();
        state.hold.as_ref().filter(|hold| hold.number == self.number).map(|hold| hold.join)
    }

    fn session_and_join(&self) -> Option<(Arc<Session>, JoinNumber)> {
        let join = self.join()?;
        Some((self.handle.0.session().ok()?, join))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.join().is_none() {
            return;
        }
        let handle = self.handle.0.clone();
        let number = self.number;
        // Dropping the guard that `end_hold` returns sends the `Release` in the background.
        if let Ok(turn) = handle.turn.clone().try_lock_owned() {
            handle.end_hold(number, turn);
        } else if let Ok(session) = handle.session() {
            session.runtime.spawn(async move {
                let turn = handle.turn.clone().lock_owned().await;
                handle.end_hold(number, turn);
            });
        }
    }
}
