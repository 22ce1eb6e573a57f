//! A key-value machine that checks the order in which it is called.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use rimlock_consensus::{Damaged, Host, Log, Machine, Record};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Endpoint, Epoch, PartitionId};

pub type Values = BTreeMap<Vec<u8>, Bytes>;

/// The machine of one replica. An entry is `key=value`, and an empty value deletes the key.
#[derive(Default)]
pub struct KeyValueMachine(pub Mutex<State>);

#[derive(Default)]
pub struct State {
    pub values: Values,
    /// The log that the machine was given, for as long as it leads.
    pub log: Option<Arc<dyn Log>>,
    /// How many times the machine has loaded a checkpoint.
    pub loads: usize,
    /// How many entries the machine has applied.
    pub applied: usize,
    changes: BTreeMap<Vec<u8>, Option<Bytes>>,
}

impl Machine for KeyValueMachine {
    fn apply(&self, entry: Bytes) -> Result<(), Damaged> {
        let at = entry.iter().position(|&byte| byte == b'=');
        let at = at.ok_or_else(|| Damaged("an entry lacks its equals sign".into()))?;
        let key = entry[..at].to_vec();
        let value = entry.slice(at + 1..);
        let mut state = self.0.lock();
        state.applied += 1;
        state.changes.insert(key.clone(), Some(value.clone()).filter(|value| !value.is_empty()));
        if value.is_empty() {
            state.values.remove(&key);
        } else {
            state.values.insert(key, value);
        }
        Ok(())
    }

    fn take_changes(&self) -> rimlock_consensus::ChangedRecords<'_> {
        Box::new(std::mem::take(&mut self.0.lock().changes).into_iter())
    }

    fn load(&self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged> {
        let records: Vec<_> = records.collect();
        assert!(records.is_sorted_by(|a, b| a.0 < b.0));
        let mut state = self.0.lock();
        assert!(state.log.is_none(), "a leader was told to load");
        state.values = records.into_iter().collect();
        state.changes.clear();
        state.loads += 1;
        Ok(())
    }

    fn lead(&self, log: Arc<dyn Log>) {
        assert!(self.0.lock().log.replace(log).is_none(), "two leaderships overlap");
    }

    fn step_down(&self) {
        assert!(self.0.lock().log.take().is_some(), "there was no leadership to end");
    }
}

/// The host of one server's machines, which records what it is told.
#[derive(Default)]
pub struct TestHost {
    pub map: Mutex<Option<PartitionMap>>,
    pub open: Mutex<BTreeMap<PartitionId, Arc<KeyValueMachine>>>,
    pub masters: Mutex<BTreeMap<PartitionId, (Epoch, Endpoint)>>,
}

impl Host for TestHost {
    fn adopt(&self, map: &PartitionMap) {
        *self.map.lock() = Some(map.clone());
    }

    fn open(&self, partition: PartitionId) -> Arc<dyn Machine> {
        assert!(self.map.lock().is_some(), "the map comes first");
        self.open.lock().entry(partition).or_default().clone()
    }

    fn close(&self, partition: PartitionId) {
        self.open.lock().remove(&partition);
        self.masters.lock().remove(&partition);
    }

    fn elected(&self, partition: PartitionId, epoch: Epoch, master: &Endpoint) {
        let before = self.masters.lock().insert(partition, (epoch, master.clone()));
        assert!(before.is_none_or(|(before, _)| before < epoch), "epochs only rise");
    }
}
