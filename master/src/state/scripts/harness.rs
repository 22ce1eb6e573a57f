//! A state under test, with what its master and its clients would know.

use std::collections::BTreeMap;

use bytes::Bytes;
use rimlock_proto::{HandleId, JoinNumber, PartitionId, SessionId};

use crate::state::{HandleRef, State};

/// The one partition has the entries and the bodies of all directories.
pub const PARTITION: PartitionId = PartitionId(0);

/// The records on a replica's disk, by key.
pub type Disk = BTreeMap<Vec<u8>, Bytes>;

pub struct Harness {
    pub state: State,
    pub disk: Disk,
    pub clients: BTreeMap<String, Client>,
}

/// What a client knows of its session.
#[derive(Default)]
pub struct Client {
    pub join: JoinNumber,
    /// The last handle that the client opened on each path.
    pub handles: BTreeMap<String, HandleId>,
    /// How many slots have been used by changes that named none.
    pub automatic_slots: u32,
}

/// The id of the session or carrier called `name`, which is that name padded with zeros.
pub fn id_of(name: &str) -> SessionId {
    let mut bytes = [0; 16];
    bytes[..name.len()].copy_from_slice(name.as_bytes());
    SessionId(u128::from_be_bytes(bytes))
}

pub fn name_of(id: SessionId) -> String {
    String::from_utf8_lossy(&id.to_bytes()).trim_end_matches('\0').to_owned()
}

pub fn load(disk: &Disk) -> Result<State, rimlock_consensus::Damaged> {
    let mut state = State::new(PARTITION, true);
    state.load(&mut disk.clone().into_iter())?;
    Ok(state)
}

impl Harness {
    pub fn new() -> Self {
        Self { state: State::new(PARTITION, true), disk: Disk::new(), clients: BTreeMap::new() }
    }

    /// The last handle that `client` opened on `path`.
    pub fn handle(&self, client: &str, path: &str) -> HandleRef {
        let client = &self.clients[client];
        HandleRef { join: client.join, id: client.handles[path] }
    }

    /// Writes a checkpoint, and checks the live state and the state that the checkpoint gives.
    pub fn check(&mut self) {
        assert_eq!(self.state.check_invariants(), Ok(()));
        for (key, value) in self.state.take_changes() {
            match value {
                Some(value) => self.disk.insert(key, value),
                None => self.disk.remove(&key),
            };
        }
        let loaded = load(&self.disk).unwrap();
        assert_eq!(loaded.check_invariants(), Ok(()));
        // Every field is named, so that a new one cannot be left out of the comparison.
        let State {
            partition: _,
            meta,
            roster,
            sessions,
            directories,
            intent_outcomes,
            deleted_holds,
            lock_delays,
            totals,
            stamper: _,
            dirty: _,
            effects: _,
        } = &self.state;
        assert_eq!(*meta, loaded.meta);
        assert_eq!(*roster, loaded.roster);
        assert_eq!(*sessions, loaded.sessions);
        assert_eq!(*directories, loaded.directories);
        assert_eq!(*intent_outcomes, loaded.intent_outcomes);
        assert_eq!(*deleted_holds, loaded.deleted_holds);
        assert_eq!(*lock_delays, loaded.lock_delays);
        assert_eq!(*totals, loaded.totals);
    }
}
