//! First contact with a cell.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    CellId, Endpoint, Expected, Failure, Request,
    v1::{GetCellReply, GetCellRequest, Mastership},
};
use rimlock_transport::Env;

const PATIENCE: Duration = Duration::from_millis(4500);
/// How long an endpoint has to itself before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(500);

/// What the first endpoint that answered said.
pub struct Contact {
    /// The cell's map.
    pub map: PartitionMap,
    /// The endpoint's place in the list, if it is a proxy.
    pub proxy: Option<usize>,
    /// The masters that it knew of, by partition.
    pub masters: Vec<Mastership>,
    /// The list that led to the cell.
    pub endpoints: Vec<Endpoint>,
}

/// Asks `endpoints` in order of preference. The failure names each with its cause.
pub async fn discover(env: &Env, endpoints: &[Endpoint]) -> Result<Contact, Failure> {
    let give_up = env.clock.now() + PATIENCE;
    let head_start = HEAD_START.min(PATIENCE / (2 * endpoints.len().max(1) as u32));
    let mut causes = vec!["no answer".to_owned(); endpoints.len()];
    let mut unasked = (0..endpoints.len()).peekable();
    let mut asking = FuturesUnordered::new();
    loop {
        if let Some(index) = unasked.next() {
            asking.push(async move { (index, ask(env, endpoints, index).await) });
        }
        let more = unasked.peek().is_some();
        let until = if more { env.clock.now() + head_start } else { give_up };
        match env.clock.before(until, asking.next()).await.flatten() {
            Some((_, Ok(contact))) => return Ok(contact),
            Some((index, Err(cause))) => causes[index] = cause,
            None if more => {}
            None => break,
        }
    }
    // The pool may be shared, and the next try must not wait on the same dead connections.
    endpoints.iter().for_each(|endpoint| env.network.redial(endpoint));
    let causes =
        endpoints.iter().zip(causes).map(|(endpoint, cause)| format!("{endpoint}: {cause}"));
    let causes = causes.collect::<Vec<_>>().join("; ");
    Err(Failure::unavailable(format!("cannot reach the cell ({causes})")))
}

/// Asks the endpoint at `index` which cell it belongs to.
pub(super) async fn ask(
    env: &Env,
    endpoints: &[Endpoint],
    index: usize,
) -> Result<Contact, String> {
    let endpoint = &endpoints[index];
    let answer = env.network.call(endpoint, CellId(0), Request::GetCell(GetCellRequest {})).await;
    let outcome = answer.map_err(|broken| broken.cause)?;
    let reply = outcome.and_then(GetCellReply::from_reply).map_err(|failure| failure.message)?;
    let map = PartitionMap::from_wire(reply.map.unwrap_or_default());
    let map = map.map_err(|error| error.to_string())?;
    Ok(Contact {
        map,
        proxy: reply.proxy.then_some(index),
        masters: reply.masters,
        endpoints: endpoints.to_vec(),
    })
}
