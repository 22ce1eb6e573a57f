//! Finds out whether another cell has replaced a router's cell at its endpoints, as a restore does.
//!
//! One refusal proves nothing, since a single address may have passed to a server of another cell.
//! So a refusal starts a survey, which asks every address that is known for the cell.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CellId, Endpoint, lease::DEFAULT_GRACE};
use rimlock_transport::Env;

use crate::{Contact, Via, discover::ask};

/// How long each address has to answer a survey.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause between two surveys.
const SURVEY_PAUSE: Duration = Duration::from_secs(1);

/// Takes the contact with the new cell, and the endpoints that led to it.
type OnReplaced = Box<dyn Fn(Env, &[Endpoint], Contact) + Send + Sync>;

/// Runs the surveys of one router, one at a time.
pub(super) struct Survey {
    /// This is set while a survey runs, and stays set once a survey has found a new cell.
    is_started: AtomicBool,
    on_replaced: OnReplaced,
}

/// The addresses that a survey asks.
#[derive(Clone)]
pub(super) struct Addresses {
    /// The user's endpoints. Only these can lead to a new cell.
    pub given: Vec<Endpoint>,
    /// The other servers in the cell's map. These can only show that the cell still exists.
    pub learned: Vec<Endpoint>,
    /// The kind of grantor that the asking router calls.
    pub via: Via,
}

impl Survey {
    /// `on_replaced` is called once at most, when a survey has found a new cell.
    pub fn new(on_replaced: impl Fn(Env, &[Endpoint], Contact) + Send + Sync + 'static) -> Self {
        Self { is_started: AtomicBool::new(false), on_replaced: Box::new(on_replaced) }
    }

    /// Starts a survey in the background, unless one is under way or has found a new cell.
    pub fn start(self: &Arc<Self>, env: &Env, map: &PartitionMap, addresses: Addresses) {
        if addresses.given.is_empty() || self.is_started.swap(true, Ordering::Relaxed) {
            return;
        }
        let survey = self.clone();
        let env = env.clone();
        let map = map.clone();
        tokio::spawn(async move {
            if let Some(contact) = find(&env, map.cell(), &addresses).await {
                tracing::warn!("{}", describe_replacement(&map, &contact.map));
                (survey.on_replaced)(env, &addresses.given, contact);
            } else {
                // Calls may go on being refused, and each refusal would start another survey.
                env.clock.sleep(SURVEY_PAUSE).await;
                survey.is_started.store(false, Ordering::Relaxed);
            }
        });
    }
}

/// Says, for a log or an error, that the cell of `new` has replaced the cell of `old`.
pub fn describe_replacement(old: &PartitionMap, new: &PartitionMap) -> String {
    let describe = |map: &PartitionMap| format!("cell {} ({})", map.name(), map.cell());
    format!("{} has been replaced by {}", describe(old), describe(new))
}

/// Surveys `addresses` until it is clear whether cell `ours` has been replaced. Returns the contact
/// with the new cell, if there is one.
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
        let cell_in =
            |answer: &Option<Contact>| counted_cell(answer.as_ref()?, ours, addresses.via);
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
    env.clock.within(SURVEY_TIMEOUT, ask(env, endpoints, index, Default::default())).await?.ok()
}

/// The cell that `answer` names, unless the answer does not count.
///
/// A proxy goes on naming a cell that has gone, and may even be the process that is asking. So a
/// proxy's word that our cell exists counts only for a router that does not ask the servers.
fn counted_cell(answer: &Contact, ours: CellId, via: Via) -> Option<CellId> {
    let cell = answer.map.cell();
    if via == Via::Masters && answer.proxy.is_some() && cell == ours { None } else { Some(cell) }
}

/// What a router does after one survey.
#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Stay,
    AskAgain,
    /// The new cell is at this one of the given endpoints.
    Follow {
        index: usize,
    },
}

/// Judges a survey from the cell that answered at each address. Earlier surveys have been
/// undecided for the time `waited`.
///
/// If our cell answers anywhere, it is never left. If it has lost half of the given endpoints to
/// one other cell, it is gone. If it has lost fewer, it may only be in an outage, which sessions
/// are promised to outlast for the grace period.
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
    // Among equals `max_by_key` takes the last, but the user prefers the first endpoint.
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
    use futures_util::FutureExt;
    use rimlock_proto::{Reply, Request, ServerId, v1::GetCellReply};
    use rimlock_transport::{Backlog, Clock, Network, PendingAnswer};

    use super::*;

    const OURS: Option<CellId> = Some(CellId(1));
    const NEW: Option<CellId> = Some(CellId(2));
    const STRAY: Option<CellId> = Some(CellId(3));

    fn verdict(given: &[Option<CellId>], learned: &[Option<CellId>], seconds: u64) -> Verdict {
        judge(CellId(1), given, learned, Duration::from_secs(seconds))
    }

    /// A network with a proxy that still names cell 1, and a server of cell 2 at any other address.
    struct AfterRestore {
        proxy: Endpoint,
    }

    impl Network for AfterRestore {
        fn call(&self, to: &Endpoint, _: CellId, _: Request) -> Box<dyn PendingAnswer> {
            let proxy = *to == self.proxy;
            let cell = CellId(if proxy { 1 } else { 2 });
            let map = PartitionMap::for_new_cell(cell, "test", &[(ServerId(1), to.clone())], 1, 1)
                .unwrap();
            let reply = GetCellReply { map: Some(map.wire().clone()), proxy, ..Default::default() };
            Box::new(std::future::ready(Ok(Ok(Reply::Cell(reply)))).boxed())
        }

        fn redial(&self, _: &Endpoint) {}
    }

    #[tokio::test]
    async fn a_proxys_word_for_a_replaced_cell_counts_only_for_a_client_of_proxies() {
        let given: Vec<Endpoint> = vec!["proxy:1".parse().unwrap(), "server:1".parse().unwrap()];
        let network = Arc::new(AfterRestore { proxy: given[0].clone() });
        let env = Env::simulated(Clock::default(), network, Backlog::default(), 0);
        for (via, successor) in [(Via::Masters, NEW), (Via::Proxies, None)] {
            let addresses = Addresses { given: given.clone(), learned: Vec::new(), via };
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
