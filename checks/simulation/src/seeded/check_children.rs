//! Checks that transactions are whole, and that sequential names are in order.

use std::time::Duration;

use super::{accounts::check_sum, run::Run};
use crate::{
    history::{History, at},
    report::{Promise, Verdict, ensure},
};

impl Run {
    /// Checks the accounts as the last commit has left them.
    pub(super) fn check_bank(&self, history: &History) -> Verdict {
        let files = history.children(&self.paths.bank);
        let files = files.filter_map(|(_, versions)| at(versions, Duration::MAX));
        check_sum(files.map(|file| &file.contents[..]), "the cell")
    }

    /// Checks that the sequential files were created in the order of their names, each name once.
    pub(super) fn check_sequential_names(&self) -> Verdict {
        let history = self.cell.history();
        let mut last_created = Duration::ZERO;
        for (name, versions) in history.children(&self.paths.queue) {
            let (created, first) = &versions[0];
            let instance = first.as_ref().map(|node| node.stat.instance);
            let mut later = versions.iter().filter_map(|(_, node)| node.as_ref());
            let is_only_use = later.all(|node| Some(node.stat.instance) == instance);
            ensure(is_only_use && last_created <= *created, Promise::NumbersOnlyRise, || {
                format!("{name} was used again, or came too early at {created:.6?}")
            })?;
            last_created = *created;
        }
        Ok(())
    }
}
