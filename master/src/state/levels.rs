//! The check that this program understands an entry or a checkpoint.
//!
//! A replica that skipped what it does not know would go on with a different state from its peers.
//! So it stops instead, and names the cause.

use rimlock_consensus::Damaged;
use rimlock_proto::Level;

use crate::log::{Command, Entry, command::What};

/// The level in an entry or a record. Release 0.1.0 names none, which is stored as 0.
pub(super) fn named_level(number: u32) -> Option<Level> {
    (number != 0).then(|| Level::new(number))
}

pub(super) fn check_level(level: Level) -> Result<(), Damaged> {
    if level <= Level::CURRENT {
        return Ok(());
    }
    Err(Damaged(format!(
        "the partition has feature level {level}, and this program only level {}: upgrade it",
        Level::CURRENT
    )))
}

pub(super) fn check_entry(entry: &Entry) -> Result<(), Damaged> {
    check_level(Level::new(entry.level))?;
    if entry.commands.iter().all(is_known) {
        return Ok(());
    }
    Err(Damaged(format!(
        "entry {} of epoch {} has a command that this program does not know",
        entry.serial, entry.epoch
    )))
}

/// Protobuf decodes an unknown member of a `oneof` as no member. A change may lack its operation
/// only if the master has refused it.
fn is_known(command: &Command) -> bool {
    match &command.what {
        None => false,
        Some(What::Change(change)) => change.op.is_some() || change.refusal.is_some(),
        Some(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use rimlock_proto::PartitionId;

    use super::*;
    use crate::{log::MetaRecord, state::State};

    fn takeover(epoch: u64, level: u32) -> Entry {
        Entry { epoch, level, ..Entry::default() }
    }

    #[test]
    fn an_entry_above_this_programs_level_stops_the_replica() {
        let mut state = State::new(PartitionId(0), true);
        let newer = Level::CURRENT.number() + 1;
        let Damaged(why) = state.apply(&takeover(1, newer)).unwrap_err();
        assert!(why.contains(&format!("feature level {newer}")), "{why}");
        assert_eq!(state.epoch().0, 0);
    }

    #[test]
    fn an_unknown_command_or_operation_stops_the_replica() {
        // Field 99 is set in the first command, and inside the second command's change.
        for bytes in [&[0x9a, 0x06, 0x00][..], &[0x0a, 0x03, 0x9a, 0x06, 0x00]] {
            let commands = vec![Command::decode(bytes).unwrap()];
            let mut state = State::new(PartitionId(0), true);
            let Damaged(why) = state.apply(&Entry { commands, ..takeover(1, 1) }).unwrap_err();
            assert!(why.contains("does not know"), "{why}");
            assert_eq!(state.version(), 0);
        }
    }

    #[test]
    fn the_level_never_falls_and_survives_a_checkpoint() {
        let mut state = State::new(PartitionId(0), true);
        state.apply(&takeover(1, 0)).unwrap();
        assert_eq!(state.level(), Level::FIRST);
        state.apply(&takeover(2, 2)).unwrap();
        state.apply(&takeover(3, 1)).unwrap();
        let records = state.take_changes().into_iter();
        let mut loaded = State::new(PartitionId(0), true);
        loaded.load(&mut records.map(|(key, value)| (key, value.unwrap()))).unwrap();
        assert_eq!(loaded.level(), Level::new(2));
    }

    #[test]
    fn a_checkpoint_above_this_programs_level_is_refused() {
        let meta = MetaRecord { level: Level::CURRENT.number() + 1, ..MetaRecord::default() };
        let mut records = [(b"a".to_vec(), meta.encode_to_vec().into())].into_iter();
        let Damaged(why) = State::new(PartitionId(0), true).load(&mut records).unwrap_err();
        assert!(why.contains("upgrade"), "{why}");
    }
}
