//! What the scripts share: ways to run one, clients, and questions about messages.

use std::{ops::Deref, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rimlock_carrier::Router;
use rimlock_client::{Builder, Client, Lock, LockOptions, OpenOptions, Status};
pub use rimlock_client::{Create, Error};
use rimlock_proto::{
    CellId, Failure, FromReply, Outcome, PartitionId,
    lease::{DEFAULT_LEASE, proxy_lease},
    v1::{
        ChangeReply, Context, Join, KeepAliveReply, KeepAliveRequest, Key, ReadReply, ReadRequest,
        RequestId, SetContentsRequest, notice::What,
    },
};
pub use rimlock_proto::{Code, Reply, Request};
use rimlock_simulation::Process;
pub use rimlock_simulation::{Cell, Crash, Message, Plan};

pub const DIRECT: &str = "s0,s1,s2";
pub const PROXIED: &str = "p0,p1";
pub const LEASE: Duration = DEFAULT_LEASE;
pub const PROXY_LEASE: Duration = proxy_lease(LEASE);
/// Time for a few messages, entries and ticks.
pub const MOMENT: Duration = ms(300);

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Runs a script under two seeds, and so with different clocks and latencies.
pub fn script<F>(script: impl FnOnce(Arc<Cell>) -> F + Copy + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    for seed in 0..2 {
        run(Plan::new(seed), Box::new(move |cell| Box::pin(script(cell))));
    }
}

/// Runs a script that is too costly to repeat.
pub fn once<F>(script: impl FnOnce(Arc<Cell>) -> F + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    run(Plan::new(0), Box::new(move |cell| Box::pin(script(cell))));
}

/// Runs a script in a cell of another shape than the default.
pub fn planned<F>(plan: Plan, script: impl FnOnce(Arc<Cell>) -> F + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    run(plan, Box::new(move |cell| Box::pin(script(cell))));
}

/// The script is boxed, so that the runtime is compiled once and not for every test.
fn run(plan: Plan, script: Box<dyn FnOnce(Arc<Cell>) -> BoxFuture<'static, ()> + Send>) {
    Cell::run(plan, script).unwrap_or_else(|why| panic!("seed {}: {why}", plan.seed));
}

/// Runs a script with the endpoints of the servers, and with those of the proxies.
pub fn both_ways<F>(script: impl FnOnce(Arc<Cell>, &'static str) -> F + Copy + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    for way in [DIRECT, PROXIED] {
        println!("through {way}");
        self::script(move |cell| script(cell, way));
    }
}

/// A client in a process of its own.
pub struct User {
    pub process: Arc<Process>,
    pub client: Client,
}

impl Deref for User {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl User {
    pub async fn new(cell: &Cell, name: &str, endpoints: &str) -> Self {
        Self::with(cell, name, endpoints, |builder| builder).await
    }

    pub async fn with(
        cell: &Cell,
        name: &str,
        endpoints: &str,
        set: fn(Builder) -> Builder,
    ) -> Self {
        let process = cell.start_process(name);
        Self { client: set(cell.client(&process, endpoints)).connect().await.unwrap(), process }
    }

    pub async fn text(&self, path: &str) -> String {
        String::from_utf8(self.get(path).await.unwrap().contents.to_vec()).unwrap()
    }

    /// Reads until the answer takes no time, and so comes from the cache.
    pub async fn cache(&self, cell: &Cell, path: &str) {
        drop(self.get(path).await);
        assert_eq!(timed(cell, self.get(path)).await.1, Duration::ZERO, "{path} is not cached");
    }

    /// Takes a lock that has no lock-delay, which would hide a lock that passes too early.
    pub async fn take(&self, path: &str) -> Lock {
        self.lock_with(path, LockOptions::new().lock_delay(Duration::ZERO)).await.unwrap()
    }
}

/// A direct client that has written "old" to a file in each partition. Partition `n` is at `sn`.
pub async fn writer(cell: &Cell) -> (User, [String; 2]) {
    let writer = User::new(cell, "writer", DIRECT).await;
    let files = [0, 1].map(|p| file(cell, p, 0));
    for file in &files {
        writer.put(file, "old").await.unwrap();
    }
    (writer, files)
}

/// The `nth` directory under `/` whose children are in `partition`.
pub fn directory(cell: &Cell, partition: u32, nth: usize) -> String {
    let names = (0..).map(|n| format!("/d{n}"));
    names.filter(|name| cell.map().of_directory(name).0 == partition).nth(nth).unwrap()
}

/// The path of a file in `partition`.
pub fn file(cell: &Cell, partition: u32, nth_directory: usize) -> String {
    format!("{}/f", directory(cell, partition, nth_directory))
}

/// Makes one call to the process named `to`, as a generated client would.
pub async fn send(from: &Arc<Process>, to: &str, request: Request) -> Outcome {
    let answer = from.env().network.call(&to.parse().unwrap(), CellId(0), request).await;
    answer.unwrap_or_else(|broken| panic!("{}", broken.cause))
}

pub fn write(path: &str, contents: impl Into<Bytes>, context: Context) -> Request {
    let path = path.into();
    let contents = contents.into();
    let context = Some(context);
    Request::SetContents(SetContentsRequest { path, contents, context, ..Default::default() })
}

pub fn ephemeral() -> OpenOptions {
    OpenOptions::new().create(Create::IfMissing).ephemeral(true)
}

/// Returns the output of `future`, and how long the future took.
pub async fn timed<F: Future>(cell: &Cell, future: F) -> (F::Output, Duration) {
    let began = cell.now();
    (future.await, cell.now() - began)
}

/// Runs `future` for `span`, in which it must not end.
pub async fn still_waits(cell: &Cell, span: Duration, future: impl Future) {
    assert!(cell.within(span, future).await.is_none(), "it ended at {:?}", cell.now());
}

/// Runs `future`, which must not end, until `event` has.
pub async fn run_until<T>(future: impl Future, event: impl Future<Output = T>) -> T {
    tokio::select! {
        biased;
        _ = future => panic!("it ended too soon"),
        output = event => output,
    }
}

pub fn committed_text(cell: &Cell, path: &str) -> String {
    String::from_utf8(cell.history().node(path).unwrap().contents.to_vec()).unwrap()
}

/// Waits until some partition has ended `session`.
pub async fn session_end(cell: &Cell, session: &str) {
    cell.committed(|history| {
        history.joins().filter(|join| join.session == session).find_map(|join| join.ended)
    })
    .await;
}

pub fn is_held(cell: &Cell, lock: &Lock) -> bool {
    let history = cell.history();
    history.node(lock.sequencer().path()).is_some_and(|node| node.stat.is_held_by(lock.sequencer()))
}

/// Asserts that `lock` is still safe and held four leases later.
pub async fn assert_kept(cell: &Cell, lock: &Lock) {
    cell.sleep(4 * LEASE).await;
    assert_eq!((lock.status(), is_held(cell, lock)), (Status::Safe, true));
}

/// The status of `lock` at the very moment that the cell takes it away.
pub async fn status_when_it_passes(cell: &Cell, lock: &Lock) -> Status {
    let held = lock.sequencer();
    let path = lock.sequencer().path();
    cell.committed(|history| {
        history.node(path).is_none_or(|node| !node.stat.is_held_by(held)).then(|| lock.status())
    })
    .await
}

/// Kills a partition's master, which comes back after its successor has been elected.
pub async fn fail_over(cell: &Cell, partition: usize) {
    let log = &cell.logs()[partition];
    let master = cell.logs()[partition].master();
    cell.kill_server(master, Crash::Closed);
    log.elect((master + 1) % 3);
    cell.sleep(ms(50)).await;
    cell.start_server(master);
}

/// What `pick` has taken from the messages so far.
pub fn record<T: Send + 'static>(
    cell: &Cell,
    pick: impl Fn(&Message<'_>) -> Option<T> + Send + 'static,
) -> Arc<Mutex<Vec<T>>> {
    let records = Arc::<Mutex<Vec<T>>>::default();
    let writing = records.clone();
    cell.network().observe(move |message| writing.lock().extend(pick(message)));
    records
}

/// Questions about a message, for filters.
pub trait Kinds {
    fn asks(&self, method: &str) -> bool;
    fn answers(&self, method: &str) -> bool;
    fn checks_in(&self) -> bool;
    fn is_cacheable(&self) -> bool;
    fn notices(&self) -> Vec<What>;
}

impl Kinds for Message<'_> {
    fn asks(&self, method: &str) -> bool {
        self.answer.is_none() && rimlock_proto::METHODS[self.request.method()] == method
    }

    fn answers(&self, method: &str) -> bool {
        self.answer.is_some() && rimlock_proto::METHODS[self.request.method()] == method
    }

    fn checks_in(&self) -> bool {
        self.answer.is_none()
            && matches!(self.request, Request::KeepAlive(call) if call.tenure == 0)
    }

    fn is_cacheable(&self) -> bool {
        match self.answer {
            Some(Ok(Reply::Read(reply))) => reply.cache_from > 0,
            Some(Ok(Reply::Change(reply))) => reply.cache_from > 0,
            _ => false,
        }
    }

    fn notices(&self) -> Vec<What> {
        let Some(Ok(Reply::KeepAlive(reply))) = self.answer else { return Vec::new() };
        reply.notices.iter().filter_map(|notice| notice.what.clone()).collect()
    }
}

/// A session in partition 0 that speaks the wire protocol itself, and so can misbehave.
pub struct Raw {
    router: Router,
    next: Mutex<KeepAliveRequest>,
}

impl Raw {
    pub async fn check_in(cell: &Cell, name: &str) -> Self {
        let router = Router::direct(cell.start_process(name).env(), cell.map().clone(), &[]);
        let next = Mutex::new(KeepAliveRequest {
            secret: format!("{name:>16}").into(),
            epoch: cell.logs()[0].epoch().0,
            hold_ms: Some(0),
            joins: vec![Join::default()],
            ..KeepAliveRequest::default()
        });
        let raw = Self { router, next };
        let reply = raw.renew().await.unwrap();
        raw.next.lock().tenure = reply.tenure;
        raw.next.lock().joins[0].number = reply.grants[0].join;
        raw
    }

    async fn call<T: FromReply>(&self, request: Request) -> Result<T, Failure> {
        T::from_reply(self.router.attempt(PartitionId(0), request, secs(60)).await?)
    }

    /// Sends a KeepAlive, which acknowledges no notice.
    pub async fn renew(&self) -> Result<KeepAliveReply, Failure> {
        self.next.lock().call += 1;
        let request = self.next.lock().clone();
        self.call(Request::KeepAlive(request)).await
    }

    /// Fetches the waiting notices, and acknowledges them.
    pub async fn acknowledge(&self) {
        let notices = self.renew().await.unwrap().notices;
        self.next.lock().received = notices.last().unwrap().number;
        self.renew().await.unwrap();
    }

    pub async fn read(&self, path: &str) -> ReadReply {
        let request = ReadRequest { path: path.into(), tenure: self.next.lock().tenure };
        self.call(Request::GetContentsAndStat(request)).await.unwrap()
    }

    /// Sends a KeepAlive that also subscribes to `keys`.
    pub async fn subscribe(&self, keys: Vec<Key>) -> Result<KeepAliveReply, Failure> {
        self.next.lock().call += 1;
        let request = KeepAliveRequest { subscribe: keys, ..self.next.lock().clone() };
        self.call(Request::KeepAlive(request)).await
    }

    pub fn id(&self, slot: u32, serial: u64) -> Option<RequestId> {
        let KeepAliveRequest { secret, joins, .. } = self.next.lock().clone();
        Some(RequestId { secret, join: joins[0].number, slot, serial })
    }

    /// Makes a change in slot 0.
    pub async fn change(
        &self,
        request: Request,
        path: &str,
        serial: u64,
        handle: u64,
    ) -> Result<ChangeReply, Code> {
        self.change_as(self.id(0, serial), request, path, handle).await
    }

    /// Makes a change under `id`.
    pub async fn change_as(
        &self,
        id: Option<RequestId>,
        mut request: Request,
        path: &str,
        handle: u64,
    ) -> Result<ChangeReply, Code> {
        let (text, context) = request.as_change().unwrap();
        *text = path.into();
        *context = Context { id, handle, ..Context::default() };
        self.call(request).await.map_err(|failure| failure.code())
    }
}
