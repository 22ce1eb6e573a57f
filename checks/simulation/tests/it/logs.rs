//! What the logs say about the end of a session.

use std::{io, sync::Arc};

use parking_lot::Mutex;
use rimlock_client::{Client, Status};
use tracing::{Dispatch, subscriber::NoSubscriber};

use crate::support::*;

/// Keeps each line with the status of `client`'s session. It would deadlock if the library wrote a
/// line while it held the session's mutex.
#[derive(Clone)]
struct Log {
    client: Client,
    lines: Arc<Mutex<Vec<(Status, String)>>>,
}

impl Log {
    /// The session's status when the first line with `text` was written.
    fn status_at(&self, text: &str) -> Status {
        let lines = self.lines.lock();
        let found = lines.iter().find(|(_, line)| line.contains(text));
        found.unwrap_or_else(|| panic!("{text:?} is not in {lines:#?}")).0
    }
}

impl io::Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let status = self.client.status();
        self.lines.lock().push((status, String::from_utf8_lossy(line).into_owned()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn the_client_and_the_master_both_log_why_a_session_has_ended() {
    both_ways(async |cell, way| {
        let user = User::new(&cell, "c", way).await;
        let _lock = user.take(&file(&cell, 0, 0)).await;
        let log = Log { client: user.client.clone(), lines: Arc::default() };
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone()).finish();
        // With only one subscriber in the process, tracing would let another test's thread decide
        // that nobody wants these lines.
        let _second = Dispatch::new(NoSubscriber::default());
        let _subscribed = tracing::subscriber::set_default(subscriber);

        cell.network().cut_both_ways("c", "*");
        cell.sleep(LEASE + secs(50)).await;

        assert_eq!(log.status_at("the session is in jeopardy"), Status::Jeopardy);
        assert_eq!(log.status_at("within the grace period"), Status::Lost);
        let reason = match way {
            DIRECT => "a session has ended, because its carrier's lease ran out",
            _ => "a session has ended, because its proxy reported that its lease ran out",
        };
        assert_eq!(log.status_at(reason), Status::Jeopardy);
    });
}
