//! Asks whatever listens at an endpoint to describe itself.

use std::time::Duration;

use futures_util::future::join_all;
use rimlock_proto::{
    Endpoint, Failure,
    v1::{self, admin_client::AdminClient, rimlock_client::RimlockClient},
};
use rimlock_transport::net::Dialer;
use tokio::time::timeout;

pub(crate) const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(2);

/// The result of asking one endpoint.
pub(crate) struct Description {
    /// The endpoint that was asked.
    pub endpoint: Endpoint,
    /// The process that answered, or why none did.
    pub process: Result<Process, String>,
}

/// A process that has answered, with what it said.
pub(crate) enum Process {
    Server(v1::DescribeReply),
    /// A proxy, which can tell only its cell's map.
    Proxy(v1::CellMap),
}

impl Description {
    /// Returns the map that the process gave. There is none if it is a blank server, or if nothing
    /// answered.
    pub fn map(&self) -> Option<&v1::CellMap> {
        match self.process.as_ref().ok()? {
            Process::Server(reply) => reply.map.as_ref(),
            Process::Proxy(map) => Some(map),
        }
    }

    /// Returns the reply, if it comes from the server with the id `server`, as a member of the cell
    /// that `map` describes.
    pub fn reply_of_member(&self, map: &v1::CellMap, server: u64) -> Option<&v1::DescribeReply> {
        let Ok(Process::Server(reply)) = &self.process else { return None };
        let is_member = reply.server == server && self.map()?.id == map.id;
        is_member.then_some(reply)
    }
}

/// Asks all of `endpoints` at once. The descriptions are in the same order.
pub(crate) async fn describe_all(dialer: &Dialer, endpoints: &[Endpoint]) -> Vec<Description> {
    join_all(endpoints.iter().cloned().map(|endpoint| describe(dialer, endpoint))).await
}

/// Asks one endpoint, and waits for at most [`DESCRIBE_TIMEOUT`].
pub(crate) async fn describe(dialer: &Dialer, endpoint: Endpoint) -> Description {
    let process = match timeout(DESCRIBE_TIMEOUT, ask(dialer, &endpoint)).await {
        Ok(answer) => answer.map_err(|failure| failure.message),
        Err(_) => Err(format!("no answer in {} s", DESCRIBE_TIMEOUT.as_secs())),
    };
    Description { endpoint, process }
}

async fn ask(dialer: &Dialer, endpoint: &Endpoint) -> Result<Process, Failure> {
    let channel = dialer.channel(endpoint);
    match AdminClient::new(channel.clone()).describe(v1::DescribeRequest {}).await {
        Ok(reply) => Ok(Process::Server(reply.into_inner())),
        // A proxy does not offer the admin service.
        Err(status) if status.code() == tonic::Code::Unimplemented => {
            let reply = RimlockClient::new(channel).get_cell(v1::GetCellRequest::default()).await?;
            let no_map = || Failure::unavailable("this proxy has yet to reach its cell");
            Ok(Process::Proxy(reply.into_inner().map.ok_or_else(no_map)?))
        }
        Err(status) => Err(status.into()),
    }
}

/// Parses an address that a server advertises, or that a map gives for a server.
pub(crate) fn parse_address(text: &str) -> Result<Endpoint, Failure> {
    text.parse().map_err(|error| Failure::invalid(format!("a server's address is wrong: {error}")))
}
