//! Asks servers how they are.

use std::time::Duration;

use futures_util::future::join_all;
use rimlock_proto::{
    Endpoint, Failure, Level, ServerId,
    v1::{self, admin_client::AdminClient, rimlock_client::RimlockClient},
};
use rimlock_transport::net::Dialer;
use rimlock_types::CellStatus;
use tokio::time::timeout;
use tonic::{Response, Status, transport::Channel};

use crate::status::{Answer, address, cell_status, member};

pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// What a cell's servers say about it.
#[derive(Clone, Debug)]
pub struct Survey {
    /// How the cell is doing.
    pub status: CellStatus,
    /// The newest map that a server gave.
    pub map: v1::CellMap,
}

/// The status of the cell that the first answering endpoint belongs to. Endpoints may be servers
/// or proxies. It needs no quorum, and takes at most about 4 s.
pub async fn status(dialer: &Dialer, endpoints: &[Endpoint]) -> Result<CellStatus, Failure> {
    Ok(survey(dialer, endpoints).await?.status)
}

/// As [`status`], with the cell's map.
pub async fn survey(dialer: &Dialer, endpoints: &[Endpoint]) -> Result<Survey, Failure> {
    let answers = join_all(endpoints.iter().cloned().map(|at| describe(dialer, at))).await;
    let mut maps = answers.iter().filter_map(|(_, reply)| reply.as_ref().ok()?.map.as_ref());
    let Some(first) = maps.next() else {
        let cause = |(endpoint, reply): &Answer| match reply {
            Ok(_) => format!("{endpoint}: it is waiting for `rimlock init`"),
            Err(why) => format!("{endpoint}: {why}"),
        };
        let causes: Vec<_> = answers.iter().map(cause).collect();
        return Err(Failure::unavailable(format!("no cell answers ({})", causes.join("; "))));
    };
    let same_cell = maps.filter(|map| map.id == first.id);
    let map = same_cell.chain([first]).max_by_key(|map| map.version).unwrap_or(first).clone();
    complete(dialer, &map, answers).await
}

/// Asks the servers of `map` that `answers` does not cover, and those of any newer map they give.
pub(super) async fn complete(
    dialer: &Dialer,
    map: &v1::CellMap,
    mut answers: Vec<Answer>,
) -> Result<Survey, Failure> {
    let mut map = map.clone();
    loop {
        let mut missing = Vec::new();
        for server in &map.servers {
            let address = address(&server.address)?;
            if !answers.iter().any(|a| a.0 == address || member(&map, server.id, a).is_some()) {
                missing.push(describe(dialer, address));
            }
        }
        answers.extend(join_all(missing).await);
        let maps = answers.iter().filter_map(|(_, reply)| reply.as_ref().ok()?.map.as_ref());
        let newer = maps.filter(|other| other.id == map.id && other.version > map.version);
        match newer.max_by_key(|other| other.version) {
            Some(newer) => map = newer.clone(),
            None => return Ok(Survey { status: cell_status(&map, &answers)?, map }),
        }
    }
}

/// Makes sure that `server`, at `at`, has `level` and can never be started on a program without it.
pub async fn require_level(
    dialer: &Dialer,
    at: &Endpoint,
    server: ServerId,
    level: Level,
) -> Result<(), Failure> {
    if level > Level::FIRST {
        let request = v1::RequireLevelRequest { server: server.0, level: level.number() };
        call(at, admin(dialer, at).require_level(request)).await?;
    }
    Ok(())
}

pub(super) fn admin(dialer: &Dialer, at: &Endpoint) -> AdminClient<Channel> {
    AdminClient::new(dialer.channel(at))
}

/// The reply of the server at `at`, or a failure that names it.
pub(super) async fn call<T>(
    at: &Endpoint,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Failure> {
    call_within(CALL_TIMEOUT, at, call).await
}

pub(super) async fn call_within<T>(
    patience: Duration,
    at: &Endpoint,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Failure> {
    let failure = match timeout(patience, call).await {
        Ok(Ok(reply)) => return Ok(reply.into_inner()),
        Ok(Err(status)) => Failure::from(status),
        Err(_) => Failure::interrupted("no answer"),
    };
    Err(Failure { message: format!("{at}: {failure}"), ..failure })
}

/// A proxy describes itself as server 0, with only a map.
pub(super) async fn describe(dialer: &Dialer, endpoint: Endpoint) -> Answer {
    let ask = async {
        let channel = dialer.channel(&endpoint);
        match AdminClient::new(channel.clone()).describe(v1::DescribeRequest {}).await {
            Err(status) if status.code() == tonic::Code::Unimplemented => {
                let reply = RimlockClient::new(channel).get_cell(v1::GetCellRequest {}).await?;
                let unknown = || Failure::unavailable("this proxy has yet to reach its cell");
                let map = Some(reply.into_inner().map.ok_or_else(unknown)?);
                Ok(v1::DescribeReply { map, ..Default::default() })
            }
            reply => Ok::<_, Failure>(reply?.into_inner()),
        }
    };
    let reply = match timeout(ANSWER_TIMEOUT, ask).await {
        Ok(reply) => reply.map_err(|failure| failure.message),
        Err(_) => Err(format!("no answer in {} s", ANSWER_TIMEOUT.as_secs())),
    };
    (endpoint, reply)
}
