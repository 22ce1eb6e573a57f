//! Turns a client's command in a script into the change that a master would log.

use bytes::Bytes;
use rimlock_proto::{
    Code, Failure,
    time::to_ms,
    v1::{
        AclChange, AcquireRequest, Create, CreateSequentialRequest, DeleteRequest, LockMode,
        MakeDirectoryRequest, OpenRequest, SetAclRequest, SetContentsRequest, TransactRequest,
    },
};

use super::harness::{Harness, id_of};
use crate::{
    log::{Change, Origin, change::Op},
    script_words::{Words, seconds, steps},
};

/// A change that names no slot gets one of its own, above this.
const LAST_NAMED_SLOT: u32 = 100;

impl Harness {
    /// The change that `client` asks for with `VERB PATH ...`.
    pub fn change(&mut self, client: &str, words: &mut Words<'_>) -> Change {
        let verb = words.word();
        let path = words.word();
        let op = operation(verb, words);
        let mut passed_acls = words.option("passed-acl").into_iter().flat_map(|it| it.split(','));
        let needs_handle =
            matches!(op, Op::Acquire(_) | Op::TryAcquire(_) | Op::Release(_) | Op::Close(_));
        let handle = match words.option("handle-of") {
            Some(owner) => Some(self.handle(owner, path)),
            None if needs_handle || words.flag("through-handle") => Some(self.handle(client, path)),
            None => None,
        };
        let known = self.clients.get_mut(client).expect("the client has joined");
        let slot = words.parsed("slot").unwrap_or_else(|| {
            known.automatic_slots += 1;
            LAST_NAMED_SLOT + known.automatic_slots
        });
        let origin = Origin {
            session: id_of(client).to_bytes(),
            join: words.parsed("join").unwrap_or(known.join.0),
            slot,
            serial: words.parsed("serial").unwrap_or(1),
        };
        let passed_acl = passed_acls.next().map(str::to_owned);
        let is_refused = words.flag("denied-by-master");
        Change {
            path: path.to_owned(),
            origin: Some(origin),
            handle: handle.map_or(0, |handle| handle.id.0),
            instance: words.parsed("instance").unwrap_or(0),
            sequencer: words.option("sequencer").unwrap_or_default().to_owned(),
            sequencer_valid: words.parsed("valid-elsewhere"),
            principal: passed_acl.as_ref().map(|_| client.to_owned()).unwrap_or_default(),
            passed_acl,
            more_passed_acls: passed_acls.map(str::to_owned).collect(),
            author: words.parsed("by").unwrap_or_default(),
            refusal: is_refused.then(|| Failure::new(Code::Denied, "the master said no")),
            op: (!is_refused).then_some(op),
        }
    }
}

fn operation(verb: &str, words: &mut Words<'_>) -> Op {
    match verb {
        "write" => Op::SetContents(SetContentsRequest {
            contents: Bytes::from(words.word().to_owned()),
            create: create(words).into(),
            if_generation: words.parsed("if-generation"),
            ..Default::default()
        }),
        "open" => Op::Open(OpenRequest {
            create: create(words).into(),
            directory: words.flag("directory"),
            ephemeral: words.flag("ephemeral"),
            read_only: words.flag("read-only"),
            lock_delay_ms: words.option("lock-delay").map(|span| to_ms(seconds(span))),
            ..Default::default()
        }),
        "mkdir" => Op::MakeDirectory(MakeDirectoryRequest {
            acl: Some(acl_change(words)),
            ..Default::default()
        }),
        "delete" => Op::Delete(DeleteRequest {
            if_generation: words.parsed("if-generation"),
            ..Default::default()
        }),
        "set-acl" => {
            Op::SetAcl(SetAclRequest { acl: Some(acl_change(words)), ..Default::default() })
        }
        "txn" => Op::Transact(TransactRequest { steps: steps(words.word()), ..Default::default() }),
        "sequential" => Op::CreateSequential(CreateSequentialRequest {
            prefix: words.word().to_owned(),
            ephemeral: words.flag("ephemeral"),
            ..Default::default()
        }),
        "acquire" => Op::Acquire(lock_request(words)),
        "try-acquire" => Op::TryAcquire(lock_request(words)),
        "release" => Op::Release(Default::default()),
        "close" => Op::Close(Default::default()),
        other => panic!("there is no command {other:?}"),
    }
}

fn create(words: &mut Words<'_>) -> Create {
    if words.flag("create") {
        Create::IfMissing
    } else if words.flag("must-create") {
        Create::Must
    } else if words.flag("must-exist") {
        Create::Never
    } else {
        Create::Unspecified
    }
}

fn acl_change(words: &mut Words<'_>) -> AclChange {
    AclChange {
        read: words.parsed("read"),
        write: words.parsed("write"),
        change: words.parsed("change"),
    }
}

fn lock_request(words: &mut Words<'_>) -> AcquireRequest {
    let mode = if words.flag("shared") { LockMode::Shared } else { LockMode::Exclusive };
    AcquireRequest { mode: mode.into(), ..Default::default() }
}
