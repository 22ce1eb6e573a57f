//! Makes first contact with a cell, from a list of endpoints that may be servers or proxies.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    CellId, Endpoint, Failure, FromReply, Request,
    limits::LONGEST_RETRY_AFTER,
    v1::{GetCellReply, GetCellRequest, Mastership},
};
use rimlock_transport::Env;

/// How long the endpoints have to answer, all together.
const DISCOVERY_TIMEOUT: Duration = Duration::from_millis(4500);
/// How long an endpoint has to itself before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(500);
/// A call that names this cell is served by any cell.
const ANY_CELL: CellId = CellId(0);

/// The answer of the first endpoint that answered.
pub struct Contact {
    /// The cell's map.
    pub map: PartitionMap,
    /// The endpoint's index in the list, if the endpoint is a proxy.
    pub proxy: Option<usize>,
    /// The masters that the endpoint knew of, in order of their partitions.
    pub masters: Vec<Mastership>,
    /// The whole list of endpoints that led to the cell.
    pub endpoints: Vec<Endpoint>,
}

/// Asks `endpoints` for their cell, in order of preference, and returns the first answer. If none
/// answers, the failure names each endpoint with its cause. An endpoint that is overloaded may
/// refuse once, and is asked again when it has said.
pub async fn discover(env: &Env, endpoints: &[Endpoint]) -> Result<Contact, Failure> {
    let clock = &env.clock;
    let mut give_up = clock.now() + DISCOVERY_TIMEOUT;
    let head_start = HEAD_START.min(DISCOVERY_TIMEOUT / (2 * endpoints.len().max(1) as u32));
    let mut causes = vec!["no answer".to_owned(); endpoints.len()];
    let mut is_overloaded = vec![false; endpoints.len()];
    let mut unasked = (0..endpoints.len()).peekable();
    let mut asking = FuturesUnordered::new();
    let ask_after = async |index, pause: Option<Duration>| {
        if let Some(pause) = pause {
            clock.sleep(pause).await;
        }
        (index, ask(env, endpoints, index, GetCellRequest { may_wait: pause.is_none() }).await)
    };
    loop {
        if let Some(index) = unasked.next() {
            asking.push(ask_after(index, None));
        }
        let has_more = unasked.peek().is_some();
        let until = if has_more { clock.now() + head_start } else { give_up };
        match clock.before(until, asking.next()).await.flatten() {
            Some((_, Ok(contact))) => return Ok(contact),
            Some((index, Err(failure))) => {
                if let Some(pause) = failure.retry_after().filter(|_| !is_overloaded[index]) {
                    let pause = pause.min(LONGEST_RETRY_AFTER);
                    is_overloaded[index] = true;
                    asking.push(ask_after(index, Some(pause)));
                    give_up = give_up.max(clock.now() + pause + DISCOVERY_TIMEOUT);
                }
                causes[index] = failure.message;
            }
            None if has_more => {}
            None => break,
        }
    }
    // The connections may be shared, and the next try must not wait on the same dead ones.
    for (endpoint, _) in endpoints.iter().zip(is_overloaded).filter(|(_, it)| !it) {
        env.network.redial(endpoint);
    }
    let causes =
        endpoints.iter().zip(causes).map(|(endpoint, cause)| format!("{endpoint}: {cause}"));
    let causes = causes.collect::<Vec<_>>().join("; ");
    Err(Failure::unavailable(format!("cannot reach the cell ({causes})")))
}

/// Asks the endpoint at `index` which cell it belongs to.
pub(crate) async fn ask(
    env: &Env,
    endpoints: &[Endpoint],
    index: usize,
    request: GetCellRequest,
) -> Result<Contact, Failure> {
    let answer = env.network.call(&endpoints[index], ANY_CELL, Request::GetCell(request)).await;
    let outcome = answer.map_err(|broken| Failure::unavailable(broken.cause))?;
    let reply = outcome.and_then(GetCellReply::from_reply)?;
    let map = PartitionMap::from_wire(reply.map.unwrap_or_default());
    let map = map.map_err(|error| Failure::invalid(error.to_string()))?;
    Ok(Contact {
        map,
        proxy: reply.proxy.then_some(index),
        masters: reply.masters,
        endpoints: endpoints.to_vec(),
    })
}
