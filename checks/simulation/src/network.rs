//! Messages between processes: late, lost, doubled, cut off, or caught by a script.

use std::{collections::BTreeMap, fmt, future::pending, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use rimlock_proto::{CellId, Endpoint, Outcome, Request};
use rimlock_transport::{Broken, Network};
use tokio::sync::oneshot;

use crate::{Death, Process, World, datagrams, process::View, world::Dice};

const SHORTEST_FLIGHT: Duration = Duration::from_micros(200);

/// How the network treats messages. The chances are for each message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// The most by which an ordinary flight is longer than the shortest.
    pub jitter: Duration,
    /// It is lost, which the caller may or may not hear of.
    pub lost: f64,
    /// A request arrives a second time, later.
    pub doubled: f64,
    /// It is late.
    pub late: f64,
    /// The most by which it is.
    pub latest: Duration,
    /// Whether datagrams pass.
    pub udp: bool,
}

/// A request, or with `answer` the way back.
pub struct Message<'a> {
    /// Who made the call.
    pub caller: &'a str,
    /// Who serves it.
    pub callee: &'a str,
    /// The call.
    pub request: &'a Request,
    /// How it ended, if this is the way back.
    pub answer: Option<&'a Outcome>,
}

impl fmt::Display for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { caller, callee, request, answer } = self;
        match answer {
            None => write!(f, "{caller} -> {callee} {request:?}"),
            Some(answer) => write!(f, "{caller} <- {callee} {answer:?}"),
        }
    }
}

type Filter = Box<dyn FnMut(&Message<'_>) -> bool + Send>;

/// Holds back the messages that a script picks. Made by [`World::trap`].
pub struct Trap {
    world: Arc<World>,
    state: Mutex<TrapState>,
}

struct TrapState {
    filter: Option<Filter>,
    caught: usize,
    /// How long it keeps each message, unless it is released first.
    delay: Option<Duration>,
    released: bool,
}

impl Trap {
    /// How many messages it has caught.
    pub fn count(&self) -> usize {
        self.state.lock().caught
    }

    /// Ends once it has caught a message.
    pub async fn sprung(&self) {
        self.world.until(|| self.count() > 0).await;
    }

    /// It lets each message go after `span`.
    pub fn delay(&self, span: Duration) {
        self.state.lock().delay = Some(span);
    }

    /// It catches no more. What it has is lost, unless it is released later.
    pub fn disarm(&self) {
        self.state.lock().filter = None;
    }

    /// It catches no more, and what it has goes on its way.
    pub fn release(&self) {
        self.disarm();
        self.state.lock().released = true;
        self.world.changed.raise();
    }

    fn catches(&self, message: &Message<'_>) -> bool {
        let mut state = self.state.lock();
        let caught = state.filter.as_mut().is_some_and(|filter| filter(message));
        state.caught += usize::from(caught);
        caught
    }
}

#[derive(Default)]
pub(crate) struct Net {
    /// In order of their starts.
    pub processes: Vec<Arc<Process>>,
    /// The names that each load balancer's stands for.
    balancers: BTreeMap<String, Vec<String>>,
    /// From and to, once for each cause.
    cuts: Vec<(String, String)>,
    weather: Weather,
    traps: Vec<Arc<Trap>>,
}

impl Net {
    fn find(&self, name: &str) -> Option<Arc<Process>> {
        self.processes.iter().rfind(|process| process.name() == name).cloned()
    }
}

/// Where a load balancer has sent one process.
#[derive(Default)]
pub(crate) struct Connection {
    to: Option<Arc<Process>>,
    before: Option<Arc<Process>>,
}

impl World {
    /// Sets how messages are treated from now on.
    pub fn set_weather(&self, weather: Weather) {
        self.net.lock().weather = weather;
    }

    /// How messages are treated now.
    pub fn weather(&self) -> Weather {
        self.net.lock().weather
    }

    /// Makes each new connection to `name` go to any of `behind`.
    pub fn balance(&self, name: &str, behind: Vec<String>) {
        self.net.lock().balancers.insert(name.to_owned(), behind);
    }

    /// Holds back what `from` sends to `to`, where `*` is anybody, until it is [mended](Self::mend).
    pub fn cut(&self, from: &str, to: &str) {
        self.note(format_args!("cut {from} -> {to}"));
        self.net.lock().cuts.push((from.to_owned(), to.to_owned()));
        self.changed.raise();
    }

    /// Undoes one [`cut`](Self::cut).
    pub fn mend(&self, from: &str, to: &str) {
        self.note(format_args!("mend {from} -> {to}"));
        let cuts = &mut self.net.lock().cuts;
        cuts.iter().position(|cut| cut.0 == from && cut.1 == to).map(|place| cuts.remove(place));
        self.changed.raise();
    }

    /// Cuts both ways.
    pub fn part(&self, one: &str, other: &str) {
        self.cut(one, other);
        self.cut(other, one);
    }

    /// Undoes one [`part`](Self::part).
    pub fn reunite(&self, one: &str, other: &str) {
        self.mend(one, other);
        self.mend(other, one);
    }

    pub(crate) fn is_open(&self, from: &str, to: &str) -> bool {
        let names = |pattern: &str, name| pattern == name || pattern == "*";
        from == to
            || !self.net.lock().cuts.iter().any(|cut| names(&cut.0, from) && names(&cut.1, to))
    }

    /// Shows `filter` each message as it leaves, and holds back those that it picks.
    pub fn trap(
        self: &Arc<Self>,
        filter: impl FnMut(&Message<'_>) -> bool + Send + 'static,
    ) -> Arc<Trap> {
        let state =
            TrapState { filter: Some(Box::new(filter)), caught: 0, delay: None, released: false };
        let trap = Arc::new(Trap { world: self.clone(), state: Mutex::new(state) });
        self.net.lock().traps.push(trap.clone());
        trap
    }

    /// Shows `look` each message as it leaves.
    pub fn tap(self: &Arc<Self>, mut look: impl FnMut(&Message<'_>) + Send + 'static) {
        self.trap(move |message| {
            look(message);
            false
        });
    }

    pub(crate) fn flight(&self, dice: &Dice) -> Duration {
        SHORTEST_FLIGHT + dice.span(Duration::ZERO..self.weather().jitter)
    }
}

/// One call. It has dice of its own, so the order in which calls are woken changes nothing.
struct Call {
    caller: Arc<Process>,
    callee: Arc<Process>,
    cell: CellId,
    request: Request,
    dice: Dice,
}

type Answer = Result<Outcome, Broken>;

impl Call {
    async fn run(self, mut answer_to: oneshot::Sender<Answer>) {
        let Some(answer) = self.exchange(&mut answer_to).await else {
            // The caller hears nothing, for as long as it cares to wait.
            return answer_to.closed().await;
        };
        self.caller.running(&self.dice).await;
        if let Ok(outcome) = &answer {
            self.caller.world.note(format_args!("{}", self.message(Some(outcome))));
        }
        let _ = answer_to.send(answer);
    }

    fn message<'a>(&'a self, answer: Option<&'a Outcome>) -> Message<'a> {
        let (caller, callee) = (self.caller.name(), self.callee.name());
        Message { caller, callee, request: &self.request, answer }
    }

    async fn exchange(&self, answer_to: &mut oneshot::Sender<Answer>) -> Option<Answer> {
        let (Self { caller, callee, dice, .. }, world) = (self, &self.caller.world);
        let broken = |sent, cause: &str| Some(Err(Broken { sent, cause: cause.to_owned() }));
        let reset = || broken(true, "the connection was reset");
        caller.running(dice).await;
        if !self.travel(self.message(None)).await {
            return reset().filter(|_| dice.chance(0.5));
        }
        let closed = || world.until(|| callee.death() == Some(Death::Closed));
        let backend = tokio::select! {
            biased;
            () = callee.running(dice) => callee.backend.lock().clone(),
            () = closed() => None,
        };
        let Some(backend) = backend else {
            self.cross(callee, caller).await;
            return broken(false, "the connection was refused");
        };
        world.note(format_args!("{}", self.message(None)));
        let hung_up = async {
            tokio::select! {
                biased;
                () = answer_to.closed() => {}
                () = world.until(|| caller.death() == Some(Death::Closed)) => {}
            }
            if dice.chance((world.weather().lost * 10.0).min(1.0)) {
                pending::<()>().await;
            }
            self.cross(caller, callee).await;
            callee.running(dice).await;
        };
        let known_as = caller.caller.lock().clone();
        let outcome = tokio::select! {
            biased;
            () = world.until(|| callee.death().is_some()) => None,
            outcome = backend.call_as(&known_as, self.cell, self.request.clone()) => Some(outcome),
            () = hung_up => return None,
        };
        let Some(outcome) = outcome else {
            closed().await;
            self.cross(callee, caller).await;
            return reset();
        };
        if self.travel(self.message(Some(&outcome))).await {
            Some(Ok(outcome))
        } else {
            reset().filter(|_| dice.chance(0.5))
        }
    }

    /// Returns whether the message arrives.
    async fn travel(&self, message: Message<'_>) -> bool {
        let (world, dice) = (&self.caller.world, &self.dice);
        let (weather, traps) = {
            let net = world.net.lock();
            (net.weather, net.traps.clone())
        };
        if let Some(trap) = traps.iter().find(|trap| trap.catches(&message)) {
            world.note(format_args!("caught: {message}"));
            world.changed.raise();
            let (delay, released) =
                (trap.state.lock().delay, world.until(|| trap.state.lock().released));
            match delay {
                Some(delay) => drop(world.within(delay, released).await),
                None => released.await,
            }
        }
        if dice.chance(weather.late) {
            world.sleep(dice.any_span(weather.latest)).await;
        }
        match message.answer {
            None => self.cross(&self.caller, &self.callee).await,
            Some(_) => self.cross(&self.callee, &self.caller).await,
        }
        let lost = dice.chance(weather.lost);
        if lost {
            world.note(format_args!("lost: {message}"));
        }
        !lost
    }

    /// Like TCP, it goes on trying until the link is mended.
    async fn cross(&self, from: &Process, to: &Process) {
        from.world.until(|| from.world.is_open(from.name(), to.name())).await;
        from.world.sleep(from.world.flight(&self.dice)).await;
    }
}

impl View {
    /// Sends a copy of a request, whose answer nobody gets.
    fn send_copy(&self, callee: Arc<Process>, cell: CellId, request: Request, after: Duration) {
        let (caller, dice) = (self.0.clone(), self.0.world.dice.fork());
        tokio::spawn(async move {
            caller.world.sleep(after).await;
            Call { caller, callee, cell, request, dice }.exchange(&mut oneshot::channel().0).await;
        });
    }

    fn dial(&self, to: &Endpoint) -> Option<Arc<Process>> {
        let net = self.0.world.net.lock();
        let Some(behind) = net.balancers.get(to.host()) else { return net.find(to.host()) };
        let mut balanced = self.0.balanced.lock();
        let connection = balanced.entry(to.clone()).or_default();
        if connection.to.as_ref().is_none_or(|to| to.death() == Some(Death::Closed)) {
            connection.to = net.find(self.0.world.dice.pick::<String>(behind));
        }
        connection.to.clone()
    }
}

impl Network for View {
    fn call(&self, to: &Endpoint, cell: CellId, request: Request) -> BoxFuture<'static, Answer> {
        let (caller, dice) = (self.0.clone(), self.0.world.dice.fork());
        let Some(callee) = self.dial(to).filter(|_| caller.death().is_none()) else {
            return pending().boxed();
        };
        if matches!(&request, Request::KeepAlive(call) if call.leave_in_ms.is_some())
            && let Some(before) = caller.balanced.lock().get(to).and_then(|c| c.before.clone())
        {
            self.send_copy(before, cell, request.clone(), Duration::ZERO);
        }
        let weather = caller.world.weather();
        let doubled = dice.chance(weather.doubled);
        if doubled {
            self.send_copy(callee.clone(), cell, request.clone(), dice.any_span(weather.latest));
        }
        let (answer_to, answer) = oneshot::channel();
        tokio::spawn(Call { caller, callee, cell, request, dice }.run(answer_to));
        Box::pin(async move {
            match answer.await {
                // Its copy may have arrived.
                Ok(Err(broken)) => Err(Broken { sent: broken.sent || doubled, ..broken }),
                Ok(Ok(Err(failure))) if doubled && failure.is_transient() => {
                    Err(Broken { sent: true, cause: failure.message })
                }
                Ok(answer) => answer,
                Err(_) => pending().await,
            }
        })
    }

    fn ask(&self, to: &Endpoint, datagram: Bytes) -> BoxFuture<'static, Option<Bytes>> {
        let (world, Some(callee)) = (&self.0.world, self.dial(to)) else {
            return pending().boxed();
        };
        let send = || {
            datagrams::exchange(self.0.clone(), callee.clone(), datagram.clone(), world.dice.fork())
        };
        if world.dice.chance(world.weather().doubled) {
            tokio::spawn(send());
        }
        let answer = tokio::spawn(send());
        Box::pin(async move {
            match answer.await {
                Ok(Some(answer)) => Some(answer),
                _ => pending().await,
            }
        })
    }

    fn redial(&self, to: &Endpoint) {
        if let Some(connection) = self.0.balanced.lock().get_mut(to) {
            connection.before = connection.to.take().or(connection.before.take());
        }
    }
}
