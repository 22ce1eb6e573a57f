//! The gRPC service, with health and reflection.

use std::{io, sync::Arc, time::Duration};

use futures_util::{FutureExt, stream::BoxStream};
use rimlock_proto::{
    CellId, Code, DESCRIPTORS, Failure, FromReply, Reply, Request,
    limits::MAX_MESSAGE_BYTES,
    v1::{
        self,
        rimlock_server::{Rimlock, RimlockServer, SERVICE_NAME},
    },
};
use tokio::task::unconstrained;
use tonic::{Response, Status, Streaming, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    Backend, Serving,
    backend::ANY_CELL,
    client::{Client, PLAIN_CALL_BYTES},
};

/// How often the health service is brought up to date.
const HEALTH_PERIOD: Duration = Duration::from_millis(250);
/// The name in the health service that is serving for as long as the process runs.
const LIVENESS: &str = "liveness";
/// The name in the health service that stands for the server as a whole.
const WHOLE_SERVER: &str = "";

/// Returns the routes for the API, reflection and health. The health service reports both the whole
/// server and the API as serving while `is_ready` is true.
pub fn routes(
    serving: &Serving,
    backend: Arc<dyn Backend>,
    is_ready: impl Fn() -> bool + Send + 'static,
) -> io::Result<Routes> {
    let (reporter, health) = tonic_health::server::health_reporter();
    // tonic starts by reporting the whole server as serving, which no caller may see.
    let begin = async {
        reporter.set_service_status(LIVENESS, ServingStatus::Serving).await;
        report_readiness(&reporter, ServingStatus::NotServing).await;
    };
    unconstrained(begin).now_or_never().expect("nothing else has the reporter's lock yet");
    serving.spawn(async move {
        let mut reported = ServingStatus::NotServing;
        loop {
            let status =
                if is_ready() { ServingStatus::Serving } else { ServingStatus::NotServing };
            if status != reported {
                reported = status;
                report_readiness(&reporter, status).await;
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

async fn report_readiness(reporter: &HealthReporter, status: ServingStatus) {
    for name in [WHOLE_SERVER, SERVICE_NAME] {
        reporter.set_service_status(name, status).await;
    }
}

/// The cell that a call names in its metadata.
fn named_cell<T>(request: &tonic::Request<T>) -> Result<CellId, Failure> {
    let Some(value) = request.metadata().get("rimlock-cell") else { return Ok(ANY_CELL) };
    let id = value.to_str().ok().and_then(|hex| u64::from_str_radix(hex, 16).ok());
    id.map(CellId).ok_or_else(|| Failure::invalid("rimlock-cell must be a cell's id, in hex"))
}

/// The client that the call's connection has recorded in it.
fn client<T>(request: &tonic::Request<T>) -> Result<Arc<Client>, Status> {
    let client = request.extensions().get::<Arc<Client>>().cloned();
    client.ok_or_else(|| Status::internal("the connection has no known peer"))
}

/// The API's unary methods, each of which hands its call to the backend.
struct Service(Arc<dyn Backend>);

impl Service {
    async fn unary<Q, A: FromReply>(
        &self,
        request: tonic::Request<Q>,
        wrap: fn(Q) -> Request,
    ) -> Result<Response<A>, Status> {
        let cell = named_cell(&request)?;
        let client = client(&request)?;
        let request = wrap(request.into_inner());
        let is_read = request.is_read();
        let outcome = client.call(&self.0, PLAIN_CALL_BYTES, cell, request).await;
        if let Ok(Reply::KeepAlive(_)) = outcome {
            client.occupant.account.note_renewal();
        }
        match outcome.and_then(A::from_reply) {
            Ok(reply) => Ok(Response::new(reply)),
            // Anybody may send a read again, so an interrupted read gets the status on which
            // gRPC clients retry.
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
    transact Transact(TransactRequest) -> ChangeReply,
    create_sequential CreateSequential(CreateSequentialRequest) -> ChangeReply,
    set_acl SetAcl(SetAclRequest) -> ChangeReply,
    acquire Acquire(AcquireRequest) -> ChangeReply,
    try_acquire TryAcquire(AcquireRequest) -> ChangeReply,
    release Release(ReleaseRequest) -> ChangeReply,
    inspect Inspect(InspectRequest) -> InspectReply,
    evict Evict(EvictRequest) -> Done,
    attach Attach(AttachRequest) -> AttachReply,
    change_body ChangeBody(ChangeBodyRequest) -> Done,
}
