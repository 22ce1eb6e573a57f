//! Follows a file or a directory by its events alone.
//!
//! At the end of the run, a watcher records both the state that its events led to and the state
//! that an uncached read sees. The checker reports a watcher whose events never led to the true
//! state.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rimlock_client::{Event, EventKind, Result, Watch};
use tokio::time::{Instant, sleep, timeout};

use super::{client::LoadClient, shared::RETRY_PAUSE};
use crate::{
    campaign::EVENT,
    history::{Call, Kind, Outcome, creation_time},
};

/// At the end, a watcher waits this long for its events to catch up before it reads the node again.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum NodeKind {
    File,
    Directory,
}

struct Watcher {
    client: Arc<LoadClient>,
    path: String,
    kind: NodeKind,
}

/// A watch, with the state of its node that the watch has announced so far.
struct View {
    watch: Watch,
    /// The content generation, if the node is a file that exists.
    generation: Option<u64>,
    /// The names of a directory's children.
    names: BTreeSet<String>,
}

/// Returns once the watch is in place. A task then follows the watch to the end of the run.
pub async fn start(client: &Arc<LoadClient>, path: String, kind: NodeKind) {
    let watcher = Watcher { client: client.clone(), path, kind };
    let view = client.generator.retry(|| watcher.subscribe()).await;
    client.generator.lasting_tasks.spawn(watcher.run(view));
}

impl Watcher {
    async fn subscribe(&self) -> Result<View> {
        let watch = self.client.session().watch(&self.path).await?;
        let generation = match self.kind {
            NodeKind::File => watch.stat().map(|stat| stat.content_generation),
            NodeKind::Directory => None,
        };
        Ok(View { generation, names: watch.children().map(str::to_owned).collect(), watch })
    }

    /// `view` is `None` whenever the watcher has no watch, as after its session has expired.
    async fn run(self, mut view: Option<View>) {
        let finish = &self.client.generator.finish;
        while finish.run_until_cancelled(self.follow(&mut view)).await.is_some() {}
        self.record_last_state(view).await;
    }

    /// Applies one event, or makes a new watch if there is none. Dropping the future loses no
    /// event.
    async fn follow(&self, slot: &mut Option<View>) {
        let Some(view) = slot else {
            sleep(RETRY_PAUSE).await;
            *slot = self.subscribe().await.ok();
            return;
        };
        let Ok(event) = view.watch.next().await else {
            *slot = None;
            return;
        };
        let known = view.generation;
        let has_new_contents = view.apply(event);
        if !has_new_contents {
            return;
        }
        match self.client.generator.event_writer.get() {
            Some(writer) => {
                self.client.measure(EVENT, writer.first_due_after(&self.path, known), &Ok(()));
            }
            None => self.read_new_contents().await,
        }
    }

    /// Reads the file after an event, as a real watcher would, and times the value's delivery.
    async fn read_new_contents(&self) {
        let LoadClient { caller, generator, .. } = &*self.client;
        let (call, _) = caller.get(&self.client.session(), &self.path).await;
        caller.journal.add(&call);
        if let Some(written_ns) = creation_time(&call.value) {
            let latency_ns = call.end_ns.saturating_sub(written_ns);
            generator.record(|measurements| measurements.add_delivery(latency_ns));
        }
    }

    /// Waits for the events to catch up with an uncached read, and records the read and the view.
    async fn record_last_state(&self, mut view: Option<View>) {
        let LoadClient { caller, generator, .. } = &*self.client;
        let mut seen = Call { is_final: true, ..caller.begin(Kind::Watch, &self.path) };
        let give_up = Instant::now() + generator.job.settings.settle_timeout();
        loop {
            let session = self.client.session().uncached();
            let (truth, result) = match self.kind {
                NodeKind::Directory => caller.list(&session, &self.path).await,
                NodeKind::File => caller.get(&session, &self.path).await,
            };
            let agrees = |view: &Option<View>| {
                let same = |view: &View| match self.kind {
                    NodeKind::Directory => view.listing() == truth.value,
                    NodeKind::File => view.generation == truth.generation,
                };
                result.is_ok() && view.as_ref().is_some_and(same)
            };
            let catch_up = async {
                while !agrees(&view) {
                    self.follow(&mut view).await;
                }
            };
            if timeout(CATCH_UP_TIMEOUT, catch_up).await.is_ok() || Instant::now() >= give_up {
                caller.journal.add(&Call { is_final: true, ..truth });
                break;
            }
            // On a slow machine, making a new watch may take longer than the timeout above allows.
            if view.is_none() {
                view = self.subscribe().await.ok();
            }
        }
        seen.end_ns = caller.clock.now();
        if let Some(view) = view {
            seen.outcome = Outcome::Done;
            seen.value = view.listing();
            seen.generation = view.generation;
        }
        caller.journal.add(&seen);
    }
}

impl View {
    /// Updates the view, and returns whether the event says that a file has new contents.
    fn apply(&mut self, event: Event) -> bool {
        let name = event.path.rsplit('/').next().unwrap_or_default();
        match event.kind {
            EventKind::Created | EventKind::ContentsChanged => {
                self.generation = event.stat.map(|stat| stat.content_generation);
                return true;
            }
            EventKind::Deleted => self.generation = None,
            EventKind::ChildAdded => drop(self.names.insert(name.to_owned())),
            EventKind::ChildRemoved => drop(self.names.remove(name)),
            _ => {}
        }
        false
    }

    /// Returns the children's names in the form that the history has for a listing.
    fn listing(&self) -> String {
        self.names.iter().map(String::as_str).collect::<Vec<_>>().join(" ")
    }
}
