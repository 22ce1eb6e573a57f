//! The record of the jobs that `lock --once` has done. The record is the lock's own file, with one
//! key on each line and the newest last.

use std::str::FromStr;

use rimlock_client::{Client, Error, Lock, MAX_FILE_BYTES};
use rimlock_partition_map::Path;

use crate::{
    exit::{Failure, Result},
    os::Signals,
};

const MAX_KEY_BYTES: usize = 255;
/// How many keys the record keeps. A host that is this many runs late runs its job again.
const KEPT_KEYS: usize = 1000;
const _: () = assert!(KEPT_KEYS * (MAX_KEY_BYTES + 1) <= MAX_FILE_BYTES);

/// The name of one run of a job, such as a date.
#[derive(Clone, Debug)]
pub struct Key(String);

impl FromStr for Key {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !(1..=MAX_KEY_BYTES).contains(&text.len()) || text.contains(char::is_control) {
            return Err("a key has 1 to 255 bytes, and no control characters");
        }
        Ok(Self(text.to_owned()))
    }
}

impl Key {
    pub async fn is_recorded(&self, client: &Client, path: &Path) -> Result<bool> {
        match client.get(path.as_str()).await {
            Ok(file) => Ok(keys(path.as_str(), &file.contents)?.contains(&self.0.as_str())),
            Err(Error::NotFound(_)) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Adds this key to the record. The write carries the lock's sequencer, so it cannot land after
    /// the lock has passed on.
    pub async fn record(&self, lock: &Lock, signals: &mut Signals) -> Result {
        let handle = lock.handle();
        handle.set_sequencer(lock.sequencer().clone());
        let recorded = async {
            let file = handle.get().await?;
            handle.set_contents(self.appended_to(keys(handle.path(), &file.contents)?)).await?;
            Ok(())
        };
        let recorded =
            signals.interruptible(recorded).await.unwrap_or_else(|signal| Err(signal.into()));
        recorded.map_err(|Failure { exit, message }| {
            let key = &self.0;
            let why = message.unwrap_or_else(|| "a signal came first".into());
            let message = format!("the command succeeded, but {key} may not be recorded: {why}");
            Failure { exit, message: Some(message) }
        })
    }

    /// Returns the record that has this key after the newest of the `earlier` keys.
    fn appended_to(&self, earlier: Vec<&str>) -> String {
        let kept = &earlier[earlier.len().saturating_sub(KEPT_KEYS - 1)..];
        kept.iter().chain([&self.0.as_str()]).flat_map(|key| [key, "\n"]).collect()
    }
}

/// Parses the record at `path`. Any other contents are refused, so that they are not overwritten.
fn keys<'a>(path: &str, contents: &'a [u8]) -> Result<Vec<&'a str>> {
    match str::from_utf8(contents) {
        Ok(text) if text.lines().all(|line| line.parse::<Key>().is_ok()) => {
            Ok(text.lines().collect())
        }
        _ => Err(Failure::usage(format!("{path} holds something other than keys of --once"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_key_makes_room() {
        let full: String = (0..KEPT_KEYS).map(|n| format!("{n}\n")).collect();
        let next = Key("new".into()).appended_to(keys("/a", full.as_bytes()).unwrap());
        assert_eq!(next, format!("{}new\n", &full[2..]));
    }

    #[test]
    fn a_file_of_other_data_is_not_taken_for_a_record() {
        assert!(keys("/a", b"\xff").is_err());
        assert!(keys("/a", &[b'x'; 256]).is_err());
    }
}
