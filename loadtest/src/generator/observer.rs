//! Follows the held ephemeral files as the members of a registry, with `Registry::observe`.

use std::sync::Arc;

use rimlock_client::recipes::{Member, Registry};

use super::client::LoadClient;
use crate::{campaign::OBSERVED, history::creation_time};

/// Returns once the members are known. A task then counts each change, to the end of the run.
pub async fn start(client: &Arc<LoadClient>) {
    let generator = &client.generator;
    let registry = Registry::new(&client.session(), &generator.job.layout.ephemerals_directory());
    let Some(mut live) = generator.retry(|| registry.observe()).await else { return };
    let client = client.clone();
    generator.lasting_tasks.spawn(async move {
        let generator = &client.generator;
        while let Some(changed) = generator.stop.run_until_cancelled(live.changed()).await {
            let now = client.caller.clock.now();
            let joined_ns = changed.iter().flatten().filter_map(join_time).max();
            client.measure(OBSERVED, joined_ns.unwrap_or(now), &changed);
            if changed.is_err() {
                return;
            }
        }
    });
}

fn join_time(member: &Member) -> Option<u64> {
    creation_time(std::str::from_utf8(&member.value).ok()?)
}
