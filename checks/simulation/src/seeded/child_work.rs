//! The random work that changes a directory's children as a whole: transactions and sequential
//! names.

use std::{future::pending, sync::Arc};

use parking_lot::Mutex;
use rimlock_client::{
    Client, Entry, Result, Sequencer, SequentialOptions, Step, TransactOptions, tree::TreeWatch,
};

use super::{
    accounts::balance,
    claims::OpenEphemeral,
    run::Written,
    tree_model::TreeModel,
    workload::{Worker, found},
};

const ACCOUNTS: usize = 3;

impl Worker {
    /// Moves a small amount from one account to another, with the steps in a random order.
    ///
    /// The transaction also writes a receipt, which is checked like any other write.
    pub(super) async fn transfer(&self, client: &Client, fence: Option<&Sequencer>) -> Result<()> {
        let run = &self.run;
        let rng = &self.rng;
        let bank = &run.paths.bank;
        let began = self.now();
        let listing = found(client.list_with_contents(bank).await)?;
        run.judge(run.check_listing(began, bank, listing.as_deref()));
        let listing = listing.unwrap_or_default();

        let first = rng.below(ACCOUNTS);
        let amount = 1 + rng.below(2) as i64;
        let account = |offset, amount| {
            let name = format!("account{}", (first + offset) % ACCOUNTS);
            add_to_account(
                format!("{bank}/{name}"),
                listing.iter().find(|it| it.name == name),
                amount,
            )
        };
        let mut steps = vec![account(0, -amount), account(1, amount)];
        if rng.chance(0.3) {
            steps.push(account(2, 0));
        }
        let receipt = format!("{bank}/receipt");
        let commit = async |contents| {
            steps.insert(rng.below(steps.len() + 1), Step::put(&receipt, contents));
            let options = match fence {
                Some(fence) => TransactOptions::new().sequencer(fence.clone()),
                None => TransactOptions::new(),
            };
            let committed = client.transact_with(steps, options).await?;
            let generation = committed.generation.expect("the transaction has a put");
            Ok(Written { path: receipt.clone(), generation })
        };
        run.record_write(&receipt, fence, commit).await?;
        run.counts.lock().transactions += 1;
        Ok(())
    }

    /// Creates two sequential files. Between them it reads the names that the second may get, so
    /// that their absence is cached if the cell allows that.
    pub(super) async fn enqueue(&self, client: &Client) -> Result<()> {
        let prefix = self.run.paths.sequential_prefix();
        let first = self.put_sequential(client, &prefix).await?;
        let number: u64 = first[prefix.len()..].parse().expect("a name ends in its number");
        let next = [1, 2].map(|ahead| format!("{prefix}{:016}", number + ahead));
        for path in next.iter().chain(&next) {
            self.read(client, path).await?;
        }
        self.put_sequential(client, &prefix).await?;
        for path in &next {
            self.read(client, path).await?;
        }
        client.delete(&first).await
    }

    async fn put_sequential(&self, client: &Client, prefix: &str) -> Result<String> {
        let create = async |contents| {
            let file = client.put_sequential(prefix, contents).await?;
            Ok(Written { path: file.path, generation: file.stat.content_generation })
        };
        let written = self.run.record_write(prefix, None, create).await?;
        self.run.counts.lock().sequential_files += 1;
        Ok(written.path)
    }

    /// Keeps an ephemeral sequential file for a while.
    pub(super) async fn open_sequential(&self, client: &Client) -> Result<()> {
        let prefix = self.run.paths.sequential_prefix();
        let handle = client.open_sequential(&prefix, "", SequentialOptions::new()).await?;
        let open = Arc::new(OpenEphemeral { client: client.clone(), handle });
        self.run.claims.lock().ephemerals.add(&self.user, &open);
        self.random_pause(self.run.lease).await;
        Ok(())
    }

    /// Follows the whole namespace in some sessions, for as long as they last.
    pub(super) async fn watch_tree(&self) {
        if self.pauses || !self.rng.chance(0.15) {
            return;
        }
        let Ok(mut watch) = TreeWatch::new(&self.client, "/") else { return };
        let model = Arc::new(Mutex::new(TreeModel::default()));
        self.run.claims.lock().trees.add(&self.user, &model);
        while let Ok(changes) = watch.next().await {
            self.run.counts.lock().events += changes.len() as u64;
            self.run.judge(model.lock().apply(changes, &self.run.paths.bank));
            self.random_pause(self.run.lease).await;
        }
        pending().await
    }
}

/// The step that adds `amount` to an account, if the account is still as it was `listed`. An account
/// whose balance is 0 has no file.
fn add_to_account(path: String, listed: Option<&Entry>, amount: i64) -> Step {
    let old = listed.and_then(|entry| entry.contents.as_deref()).map_or(0, balance);
    let step = match old + amount {
        _ if amount == 0 => Step::check(path),
        0 => Step::delete(path),
        new => Step::put(path, format!("${new}")),
    };
    match listed {
        Some(entry) => step.if_generation(entry.stat.content_generation),
        None => step.if_absent(),
    }
}
