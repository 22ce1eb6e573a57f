//! Finding out that a cell has been replaced by another at its endpoints, as a restore does.
//!
//! One refusal proves nothing, since a single address may have passed to a server of another cell.
//! So a refusal starts a survey of every address that is known for the cell.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CellId, Endpoint, lease::DEFAULT_GRACE};
use rimlock_transport::{Env, Signal};

use crate::{Contact, Router, discover::ask};

/// How long each address has to answer a survey.
const SURVEY_PATIENCE: Duration = Duration::from_secs(3);
const SURVEY_PAUSE: Duration = Duration::from_secs(1);

/// The search for the cell that has taken the place of a router's own.
#[derive(Default)]
pub(super) struct Successor {
    router: OnceLock<Arc<Router>>,
    found: Signal,
    searching: AtomicBool,
}

/// The addresses that a survey asks.
pub(super) struct Addresses {
    /// The user's endpoints. Only these can lead to a successor.
    pub given: Vec<Endpoint>,
    /// The cell's other servers. They can show that it still exists.
    pub learned: Vec<Endpoint>,
    /// Whether calls go through proxies.
    pub proxied: bool,
}

impl Successor {
    pub fn get(&self) -> Option<Arc<Router>> {
        self.router.get().cloned()
    }

    pub async fn wait(&self) -> Arc<Router> {
        self.found.wait_for(|| self.get()).await
    }

    /// Starts a search in the background, unless one is under way or has succeeded.
    pub fn search(self: &Arc<Self>, env: &Env, map: &PartitionMap, addresses: Addresses) {
        if addresses.given.is_empty() || self.searching.swap(true, Ordering::Relaxed) {
            return;
        }
        let this = self.clone();
        let env = env.clone();
        let map = map.clone();
        tokio::spawn(async move {
            let Some(contact) = find(&env, map.cell(), &addresses).await else {
                // Calls may go on being refused, and each refusal would start another survey.
                env.clock.sleep(SURVEY_PAUSE).await;
                return this.searching.store(false, Ordering::Relaxed);
            };
            tracing::warn!("{}", replacement(&map, &contact.map));
            this.router.get_or_init(|| Arc::new(Router::new(env, &addresses.given, contact)));
            this.found.raise();
        });
    }
}

/// Tells people what has happened.
pub fn replacement(old: &PartitionMap, new: &PartitionMap) -> String {
    let describe = |map: &PartitionMap| format!("cell {} ({})", map.name(), map.cell());
    format!("{} has been replaced by {}", describe(old), describe(new))
}

async fn find(env: &Env, ours: CellId, addresses: &Addresses) -> Option<Contact> {
    let started = env.clock.now();
    loop {
        let mut asks = Vec::new();
        for list in [&addresses.given, &addresses.learned] {
            for index in 0..list.len() {
                asks.push(ask_briefly(env, list, index));
            }
        }
        let mut answers = join_all(asks).await;
        // A proxy goes on naming a cell that has gone, and may even be the one that is asking. So
        // its word for our cell counts only where the servers are not asked.
        let counts = |contact: &&Contact| {
            addresses.proxied || contact.proxy.is_none() || contact.map.cell() != ours
        };
        let cell_in = |answer: &Option<Contact>| Some(answer.as_ref().filter(counts)?.map.cell());
        let cells = Vec::from_iter(answers.iter().map(cell_in));
        let (given, learned) = cells.split_at(addresses.given.len());
        match judge(ours, given, learned, env.clock.now() - started) {
            Verdict::Stay => return None,
            Verdict::Follow { index } => return answers.swap_remove(index),
            Verdict::AskAgain => env.clock.sleep(SURVEY_PAUSE).await,
        }
    }
}

async fn ask_briefly(env: &Env, endpoints: &[Endpoint], index: usize) -> Option<Contact> {
    env.clock.within(SURVEY_PATIENCE, ask(env, endpoints, index)).await?.ok()
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Stay,
    AskAgain,
    /// The successor is at this one of the given endpoints.
    Follow {
        index: usize,
    },
}

/// Judges the cells that answered a survey, after others have given such answers for `waited`.
///
/// A cell that answers anywhere is never left. One that has lost half of its endpoints to another
/// is gone. With fewer, it may only be in an outage, which sessions are promised to outlast for the
/// grace period.
fn judge(
    ours: CellId,
    given: &[Option<CellId>],
    learned: &[Option<CellId>],
    waited: Duration,
) -> Verdict {
    if given.iter().chain(learned).any(|&cell| cell == Some(ours)) {
        return Verdict::Stay;
    }
    let count = |index: usize| given.iter().filter(|&&cell| cell == given[index]).count();
    let answered = (0..given.len()).filter(|&index| given[index].is_some());
    // Among equals `max_by_key` takes the last, and the first is the preferred one.
    match answered.rev().max_by_key(|&index| count(index)) {
        None => Verdict::Stay,
        Some(index) if 2 * count(index) >= given.len() || waited >= DEFAULT_GRACE => {
            Verdict::Follow { index }
        }
        Some(_) => Verdict::AskAgain,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::BoxFuture;
    use rimlock_proto::{Outcome, Reply, Request, ServerId, v1::GetCellReply};
    use rimlock_transport::{Broken, Clock, Network};

    use super::*;

    const OURS: Option<CellId> = Some(CellId(1));
    const NEW: Option<CellId> = Some(CellId(2));
    const STRAY: Option<CellId> = Some(CellId(3));

    fn verdict(given: &[Option<CellId>], learned: &[Option<CellId>], seconds: u64) -> Verdict {
        judge(CellId(1), given, learned, Duration::from_secs(seconds))
    }

    /// A proxy that still names cell 1, and a server of cell 2 at any other address.
    struct AfterRestore {
        proxy: Endpoint,
    }

    impl Network for AfterRestore {
        fn call(
            &self,
            to: &Endpoint,
            _: CellId,
            _: Request,
        ) -> BoxFuture<'static, Result<Outcome, Broken>> {
            let proxy = *to == self.proxy;
            let cell = CellId(if proxy { 1 } else { 2 });
            let map =
                PartitionMap::first(cell, "test", &[(ServerId(1), to.clone())], 1, 1).unwrap();
            let reply = GetCellReply { map: Some(map.wire().clone()), proxy, masters: Vec::new() };
            Box::pin(std::future::ready(Ok(Ok(Reply::Cell(reply)))))
        }

        fn redial(&self, _: &Endpoint) {}
    }

    #[tokio::test]
    async fn a_proxy_does_not_keep_those_who_ask_the_servers_with_a_cell_that_has_gone() {
        let given: Vec<Endpoint> = vec!["proxy:1".parse().unwrap(), "server:1".parse().unwrap()];
        let network = Arc::new(AfterRestore { proxy: given[0].clone() });
        let env = Env::simulated(Clock::default(), network, 0);
        for (proxied, successor) in [(false, NEW), (true, None)] {
            let addresses = Addresses { given: given.clone(), learned: Vec::new(), proxied };
            let found = find(&env, CellId(1), &addresses).await;
            assert_eq!(found.map(|contact| contact.map.cell()), successor);
        }
    }

    #[test]
    fn a_cell_that_answers_anywhere_is_never_left() {
        assert_eq!(verdict(&[NEW, NEW, OURS], &[], 999), Verdict::Stay);
        assert_eq!(verdict(&[NEW], &[None, OURS], 999), Verdict::Stay);
        assert_eq!(verdict(&[None], &[NEW, NEW], 999), Verdict::Stay);
    }

    #[test]
    fn a_cell_at_half_of_the_endpoints_is_followed_at_once() {
        assert_eq!(verdict(&[STRAY, NEW, NEW], &[], 0), Verdict::Follow { index: 1 });
        assert_eq!(verdict(&[None, NEW], &[None], 0), Verdict::Follow { index: 1 });
    }

    #[test]
    fn a_cell_at_fewer_is_followed_after_the_grace_period() {
        assert_eq!(verdict(&[None, None, NEW], &[], 44), Verdict::AskAgain);
        assert_eq!(verdict(&[None, None, NEW], &[], 45), Verdict::Follow { index: 2 });
    }
}
