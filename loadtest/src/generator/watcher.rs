//! Follows a file or a directory by its events alone, and records where that leaves it.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rimlock_client::{Event, EventKind, Result, Watch};
use tokio::time::{Instant, sleep, timeout};

use super::{Member, RETRY_PAUSE, member::persist};
use crate::history::{Call, Kind, Outcome};

/// How long to wait for an event before reading the true state again.
const LULL: Duration = Duration::from_secs(1);

struct Watcher {
    member: Arc<Member>,
    path: String,
    is_directory: bool,
}

/// What has been announced.
struct View {
    watch: Watch,
    generation: Option<u64>,
    names: BTreeSet<String>,
}

/// Returns once the watch is in place.
pub async fn start(member: &Arc<Member>, path: String, is_directory: bool) {
    let watcher = Watcher { member: member.clone(), path, is_directory };
    let view = persist(&member.generator, || watcher.look()).await;
    member.generator.standing.spawn(watcher.run(view));
}

impl Watcher {
    async fn look(&self) -> Result<View> {
        let watch = self.member.client().watch(&self.path).await?;
        let file = watch.stat().filter(|_| !self.is_directory);
        let generation = file.map(|stat| stat.content_generation);
        Ok(View { generation, names: watch.children().map(str::to_owned).collect(), watch })
    }

    async fn run(self, mut view: Option<View>) {
        let finish = &self.member.generator.finish;
        while finish.run_until_cancelled(self.follow(&mut view)).await.is_some() {}
        self.settle(view).await;
    }

    /// Takes one event, or starts again after an expiry. Dropping the future loses nothing.
    async fn follow(&self, slot: &mut Option<View>) {
        let Some(view) = slot else {
            sleep(RETRY_PAUSE).await;
            *slot = self.look().await.ok();
            return;
        };
        match view.watch.next().await.map(|event| view.apply(event)) {
            Ok(true) => self.fetch().await,
            Ok(false) => {}
            Err(_) => *slot = None,
        }
    }

    /// Reads the news, as any watcher would.
    async fn fetch(&self) {
        let Member { caller, generator, .. } = &*self.member;
        let (call, _) = caller.get(&self.member.client(), &self.path).await;
        caller.journal.add(&call);
        if let Some(Ok(written_ns)) = call.value.rsplit_once('@').map(|(_, ns)| ns.parse()) {
            generator.record(|tick| tick.delivery(call.end_ns.saturating_sub(written_ns)));
        }
    }

    /// Waits for the events to catch up with a read, and records both.
    async fn settle(&self, mut view: Option<View>) {
        let Member { caller, generator, .. } = &*self.member;
        let mut seen = Call { is_final: true, ..caller.begin(Kind::Watch, &self.path) };
        let give_up = Instant::now() + generator.plan.settings.patience();
        loop {
            let client = self.member.client().uncached();
            let (truth, result) = match self.is_directory {
                true => caller.names(&client, &self.path).await,
                false => caller.get(&client, &self.path).await,
            };
            let agrees = |view: &Option<View>| {
                let same = |view: &View| match self.is_directory {
                    true => view.listing() == truth.value,
                    false => view.generation == truth.generation,
                };
                result.is_ok() && view.as_ref().is_some_and(same)
            };
            let catch_up = async {
                while !agrees(&view) {
                    self.follow(&mut view).await;
                }
            };
            if timeout(LULL, catch_up).await.is_ok() || Instant::now() >= give_up {
                caller.journal.add(&Call { is_final: true, ..truth });
                break;
            }
            // On a slow machine a new watch may take longer than the lull.
            if view.is_none() {
                view = self.look().await.ok();
            }
        }
        seen.end_ns = caller.clock.now();
        if let Some(view) = view {
            (seen.outcome, seen.value) = (Outcome::Done, view.listing());
            seen.generation = view.generation;
        }
        caller.journal.add(&seen);
    }
}

impl View {
    /// Returns whether a file has new contents.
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

    fn listing(&self) -> String {
        self.names.iter().map(String::as_str).collect::<Vec<_>>().join(" ")
    }
}
