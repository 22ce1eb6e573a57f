//! Turns a client's command in a script into a call to the reign.

use rimlock_proto::{
    Mode, Request, Sequencer,
    lease::{DEFAULT_LEASE, proxy_lease},
    time::to_ms,
    v1::{
        AcquireRequest, AttachRequest, Binding, Context, Create, CreateSequentialRequest, Identity,
        Join, KeepAliveRequest, Key, MakeDirectoryRequest, OpenRequest, ReadDirRequest,
        ReadRequest, RequestId, SetContentsRequest, TransactRequest,
    },
};

use super::{
    describe::{id_of, secret_of},
    harness::{Harness, partition_of},
};
use crate::{
    reign::Authorization,
    script_words::{Words, seconds, steps},
};

impl Harness {
    pub fn call(&mut self, client: &str, what: &str, request: Request) {
        let responder = self.responder(client, what);
        self.step(|reign, now| reign.call(now, request, Authorization::Unchecked, responder));
    }

    /// Carries out `NAME VERB ...`.
    pub fn client_command(&mut self, name: &str, words: &mut Words<'_>) {
        let tenure = self.clients.entry(name.to_owned()).or_default().tenure;
        let verb = words.word();
        match verb {
            "check-in" => return self.check_in(name, words),
            "keep-alive" => return self.keep_alive(name),
            "renew" => {
                let request = KeepAliveRequest { hold_ms: Some(0), ..self.next_keep_alive(name) };
                return self.call(name, "renew", Request::KeepAlive(request));
            }
            "attach" => return self.attach(name, words),
            _ => {}
        }
        let path = words.word().to_owned();
        let what = format!("{verb} {path}");
        let request = match verb {
            "read" => Request::GetContentsAndStat(ReadRequest { path, tenure }),
            "list" => Request::ReadDir(ReadDirRequest { path, tenure, ..Default::default() }),
            _ => self.change(name, verb, path, words),
        };
        self.call(name, &what, request);
    }

    pub fn check_in(&mut self, name: &str, words: &mut Words<'_>) {
        let client = self.clients.entry(name.to_owned()).or_default();
        client.tenure = 0;
        client.received = 0;
        if words.flag("proxy") {
            client.is_proxy = true;
            client.lease_ms = to_ms(proxy_lease(DEFAULT_LEASE));
        }
        if let Some(lease) = words.option("lease") {
            client.lease_ms = to_ms(seconds(lease));
        }
        if let Some(term) = words.option("cache") {
            client.cache_ms = to_ms(seconds(term));
        }
        if words.flag("join") {
            client.join = Some(0);
        }
        let proxy_address = if client.is_proxy { format!("{name}:1") } else { String::new() };
        let holding = words.option("holding").map(|path| Key { path: path.into(), listing: false });
        let request = KeepAliveRequest {
            epoch: words.parsed("epoch").unwrap_or(self.state.epoch().0),
            identity: Some(Identity {
                host: name.into(),
                pid: 1,
                proxy_address,
                ..Default::default()
            }),
            holding: Vec::from_iter(holding),
            ..self.next_keep_alive(name)
        };
        self.call(name, "check-in", Request::KeepAlive(request));
    }

    /// Has the proxy `name` attach a session.
    fn attach(&mut self, name: &str, words: &mut Words<'_>) {
        let session = words.word();
        let client = self.clients.entry(session.to_owned()).or_default();
        client.last_call += 1;
        let binding = Binding {
            session: id_of(session).to_bytes(),
            moves: client.last_call,
            carrier_secret: secret_of(name),
        };
        let request = AttachRequest { binding: Some(binding), ..Default::default() };
        self.call(name, &format!("attach {session}"), Request::Attach(request));
    }

    /// Sends a KeepAlive, which acknowledges every notice that the client has received.
    pub fn keep_alive(&mut self, name: &str) {
        let request = self.next_keep_alive(name);
        self.call(name, "keep-alive", Request::KeepAlive(request));
    }

    fn next_keep_alive(&mut self, name: &str) -> KeepAliveRequest {
        let partition = partition_of(&self.map).0;
        let client = self.clients.get_mut(name).unwrap();
        client.last_call += 1;
        KeepAliveRequest {
            secret: secret_of(name),
            call: client.last_call,
            tenure: client.tenure,
            lease_ms: client.lease_ms,
            cache_ms: client.cache_ms,
            joins: Vec::from_iter(client.join.map(|number| Join { partition, number })),
            received: client.received,
            partition,
            ..Default::default()
        }
    }

    fn change(&mut self, name: &str, verb: &str, path: String, words: &mut Words<'_>) -> Request {
        let mut context = Context::default();
        if let Some(generation) = words.parsed("fenced") {
            let lock = self.lock_elsewhere();
            context.sequencer = Sequencer::new(&lock, Mode::Exclusive, generation).to_string();
        }
        let client = self.clients.get_mut(name).unwrap();
        if !words.flag("again") {
            client.last_serial += 1;
        }
        let serial = client.last_serial;
        context.id =
            client.join.map(|join| RequestId { secret: secret_of(name), join, slot: 0, serial });
        context.tenure = client.tenure;
        if verb == "acquire" {
            context.handle = client.handle;
        }
        let context = Some(context);
        match verb {
            "write" => {
                let contents = words.word().to_owned().into();
                Request::SetContents(SetContentsRequest {
                    path,
                    context,
                    contents,
                    ..Default::default()
                })
            }
            "txn" => {
                Request::Transact(TransactRequest { path, context, steps: steps(words.word()) })
            }
            "sequential" => Request::CreateSequential(CreateSequentialRequest {
                path,
                context,
                prefix: words.word().to_owned(),
                ..Default::default()
            }),
            "mkdir" => Request::MakeDirectory(MakeDirectoryRequest { path, context, acl: None }),
            "open" => {
                let create = Create::IfMissing.into();
                Request::Open(OpenRequest { path, context, create, ..Default::default() })
            }
            "acquire" => Request::Acquire(AcquireRequest { path, context, ..Default::default() }),
            other => panic!("there is no command {other:?}"),
        }
    }

    /// The path of a lock that the other partition has.
    fn lock_elsewhere(&self) -> String {
        let mut directories = (0..).map(|number| format!("/other-{number}"));
        let directory = directories.find(|it| self.map.of_directory(it) != partition_of(&self.map));
        format!("{}/lock", directory.unwrap())
    }
}
