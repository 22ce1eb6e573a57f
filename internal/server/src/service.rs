//! The gRPC service, with health and reflection.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture, stream::BoxStream};
use rimlock_proto::{
    CellId, Code, DESCRIPTORS, Expected, Failure, Outcome, PartitionId, Request, SessionId,
    limits::MAX_MESSAGE_BYTES,
    v1::{
        self,
        rimlock_server::{Rimlock, RimlockServer, SERVICE_NAME},
    },
};
use tokio::task::unconstrained;
use tonic::{Response, Status, Streaming, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{Caller, Serving};

const HEALTH_PERIOD: Duration = Duration::from_millis(250);
/// The name in the health service that is serving for as long as the process runs.
const LIVENESS: &str = "liveness";

/// What answers calls: a server's masters, or a proxy.
pub trait Backend: Send + Sync + 'static {
    /// Starts a call for `cell`, or for any cell if that is 0. Dropping the future hangs up.
    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome>;

    /// The same, with nothing checked.
    fn call(self: Arc<Self>, cell: CellId, request: Request) -> BoxFuture<'static, Outcome> {
        self.call_as(&Caller::default(), cell, request)
    }

    /// The secret of a client that has checked in for `partition`, to prove its datagrams with.
    fn secret_of(&self, partition: PartitionId, session: SessionId) -> Option<Bytes>;
}

/// The API, reflection and health. Both "" and the API's name are serving while `is_ready`.
pub fn routes(
    serving: &Serving,
    backend: Arc<dyn Backend>,
    is_ready: impl Fn() -> bool + Send + 'static,
) -> io::Result<Routes> {
    let (reporter, health) = tonic_health::server::health_reporter();
    // tonic starts "" as serving, and no caller may see that.
    let begin = async {
        reporter.set_service_status(LIVENESS, ServingStatus::Serving).await;
        report_readiness(&reporter, false).await;
    };
    unconstrained(begin).now_or_never().expect("nothing else has the reporter's lock yet");
    serving.spawn(async move {
        let mut reported = false;
        loop {
            if is_ready() != reported {
                reported = !reported;
                report_readiness(&reporter, reported).await;
            }
            tokio::time::sleep(HEALTH_PERIOD).await;
        }
    });
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let api = RimlockServer::new(Service(backend)).max_decoding_message_size(MAX_MESSAGE_BYTES);
    Ok(Routes::new(api)
        .add_service(health)
        .add_service(reflection().build_v1().map_err(io::Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(io::Error::other)?))
}

async fn report_readiness(reporter: &HealthReporter, is_ready: bool) {
    let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
    for name in ["", SERVICE_NAME] {
        reporter.set_service_status(name, status).await;
    }
}

fn caller<T>(request: &tonic::Request<T>) -> Result<Caller, Status> {
    let caller = request.extensions().get::<Caller>().cloned();
    caller.ok_or_else(|| Status::internal("the connection has no known peer"))
}

struct Service(Arc<dyn Backend>);

impl Service {
    async fn unary<Q, A: Expected>(
        &self,
        request: tonic::Request<Q>,
        wrap: fn(Q) -> Request,
    ) -> Result<Response<A>, Status> {
        let cell = request
            .metadata()
            .get("rimlock-cell")
            .map_or(Some(0), |cell| u64::from_str_radix(cell.to_str().ok()?, 16).ok());
        let cell =
            cell.ok_or_else(|| Failure::invalid("rimlock-cell must be a cell's id, in hex"))?;
        let caller = caller(&request)?;
        let request = wrap(request.into_inner());
        let is_read = request.is_read();
        let outcome = self.0.clone().call_as(&caller, CellId(cell), request).await;
        match outcome.and_then(A::from_reply) {
            Ok(reply) => Ok(Response::new(reply)),
            // Anybody may send a read again, so it gets the status that invites that.
            Err(failure) if is_read && failure.code() == Code::Interrupted => {
                Err(failure.into_status(tonic::Code::Unavailable))
            }
            Err(failure) => Err(failure.into()),
        }
    }
}

macro_rules! service {
    ($($method:ident $variant:ident($request:ident) -> $reply:ident,)*) => {
        #[tonic::async_trait]
        impl Rimlock for Service {
            $(async fn $method(&self, request: tonic::Request<v1::$request>) -> Result<Response<v1::$reply>, Status> {
                self.unary(request, Request::$variant).await
            })*

            type BatchStream = BoxStream<'static, Result<v1::Answers, Status>>;

            async fn batch(
                &self,
                _: tonic::Request<Streaming<v1::Calls>>,
            ) -> Result<Response<Self::BatchStream>, Status> {
                Err(Status::internal("a Batch is served by its connection, and never routed here"))
            }
        }
    };
}

service! {
    get_cell GetCell(GetCellRequest) -> GetCellReply,
    await_master AwaitMaster(AwaitMasterRequest) -> AwaitMasterReply,
    keep_alive KeepAlive(KeepAliveRequest) -> KeepAliveReply,
    end_session EndSession(EndSessionRequest) -> Done,
    get_contents_and_stat GetContentsAndStat(ReadRequest) -> ReadReply,
    get_stat GetStat(ReadRequest) -> ReadReply,
    read_dir ReadDir(ReadDirRequest) -> ReadDirReply,
    check_sequencer CheckSequencer(CheckSequencerRequest) -> CheckSequencerReply,
    open Open(OpenRequest) -> ChangeReply,
    close Close(CloseRequest) -> ChangeReply,
    set_contents SetContents(SetContentsRequest) -> ChangeReply,
    make_directory MakeDirectory(MakeDirectoryRequest) -> ChangeReply,
    delete Delete(DeleteRequest) -> ChangeReply,
    set_acl SetAcl(SetAclRequest) -> ChangeReply,
    acquire Acquire(AcquireRequest) -> ChangeReply,
    try_acquire TryAcquire(AcquireRequest) -> ChangeReply,
    release Release(ReleaseRequest) -> ChangeReply,
    inspect Inspect(InspectRequest) -> InspectReply,
    evict Evict(EvictRequest) -> Done,
    attach Attach(AttachRequest) -> AttachReply,
    change_body ChangeBody(ChangeBodyRequest) -> Done,
}
