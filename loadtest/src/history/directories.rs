//! Makes transactions and sequential files through the client library, and records them.
//!
//! A **bank** is a directory of accounts whose balances add up to 0. A **queue** is a directory of
//! sequential files.

use rimlock_client::{Client, Entry, Error, Result, Step};

use super::{Call, Caller, Kind, caller::record_file};

/// How many accounts a bank has. An account has no file until the first transfer to or from it.
pub const ACCOUNTS: usize = 4;
/// The start of the name of each file in a queue.
const JOB_PREFIX: &str = "job-";

/// A bank's accounts, as one listing has shown them.
pub struct Accounts([Option<Entry>; ACCOUNTS]);

impl Accounts {
    /// The contents of an account are its balance, a space, and a value that no other write has.
    fn balance(&self, account: usize) -> &str {
        let contents = self.0[account].as_ref().and_then(|entry| entry.contents.as_deref());
        let text = contents.and_then(|contents| str::from_utf8(contents).ok());
        text.and_then(|text| text.split(' ').next()).unwrap_or("0")
    }
}

impl Caller {
    /// Lists a bank. The records, which are an audit and a read of each account, are returned and
    /// are not added to the journal.
    pub async fn audit(&self, client: &Client, bank: &str) -> (Vec<Call>, Result<Accounts>) {
        let mut audit = self.begin(Kind::Audit, bank);
        let listed = client.list_with_contents(bank).await;
        audit.end(self.clock.now(), &listed);
        let entries = match listed {
            Ok(entries) => entries,
            Err(error) => return (vec![audit], Err(error)),
        };
        let find = |account| entries.iter().find(|it| it.name == account_name(account)).cloned();
        let accounts = Accounts(std::array::from_fn(find));
        let read = |(account, entry): (usize, &Option<Entry>)| {
            let path = format!("{bank}/{}", account_name(account));
            let mut read = Call { call: Kind::Read, path, ..audit.clone() };
            if let Some(Entry { contents, stat, .. }) = entry {
                record_file(&mut read, contents.as_deref().unwrap_or_default(), stat);
            }
            read
        };
        let mut calls = Vec::from_iter(accounts.0.iter().enumerate().map(read));
        audit.value = Vec::from_iter((0..ACCOUNTS).map(|it| accounts.balance(it))).join(" ");
        calls.push(audit);
        (calls, Ok(accounts))
    }

    /// Audits a bank, and then moves 1 from one of its accounts to another by a transaction. A
    /// transfer that another has overtaken is refused, and counts as a success.
    pub async fn transfer(
        &self,
        client: &Client,
        bank: &str,
        from: usize,
        to: usize,
    ) -> Result<()> {
        let (calls, accounts) = self.audit(client, bank).await;
        for call in &calls {
            self.journal.add(call);
        }
        let accounts = accounts?;
        let mut writes = Vec::new();
        let mut steps = Vec::new();
        for (account, amount) in [(from, -1), (to, 1)] {
            let path = format!("{bank}/{}", account_name(account));
            let old = accounts.balance(account).parse::<i64>();
            let old = old.map_err(|_| Error::Invalid(format!("{path} has no balance")))?;
            let value = format!("{} {}", old + amount, self.new_value());
            let put = Step::put(&path, &value);
            steps.push(match &accounts.0[account] {
                Some(entry) => put.if_generation(entry.stat.content_generation),
                None => put.if_absent(),
            });
            let write = Call { value, ..self.begin(Kind::Write, &path) };
            writes.push((self.journal.add(&write), write));
        }
        let result = client.transact(steps).await;
        let is_overtaken = result.as_ref().is_err_and(|failed| failed.is_conflict());
        let result = result.map_err(Error::from);
        for (id, mut write) in writes {
            write.end(self.clock.now(), &result);
            write.generation = result.as_ref().ok().and_then(|committed| committed.generation);
            self.journal.amend(id, &write);
        }
        if is_overtaken { Ok(()) } else { result.map(drop) }
    }

    /// Creates a sequential file in a queue.
    pub async fn enqueue(&self, client: &Client, queue: &str) -> Result<()> {
        let mut call = Call { value: self.new_value(), ..self.begin(Kind::Enqueue, queue) };
        let id = self.journal.add(&call);
        let created = client.put_sequential(&format!("{queue}/{JOB_PREFIX}"), &call.value).await;
        call.end(self.clock.now(), &created);
        call.number = created.as_ref().ok().and_then(|file| number_in(&file.path));
        self.journal.amend(id, &call);
        created.map(drop)
    }

    /// Lists a queue. The records, one for the listing and one for each file, are returned and are
    /// not added to the journal.
    pub async fn list_queue(&self, client: &Client, queue: &str) -> (Vec<Call>, Result<()>) {
        let mut list = self.begin(Kind::List, queue);
        let listed = client.list_with_contents(queue).await;
        list.end(self.clock.now(), &listed);
        let queued = |entry: &Entry| Call {
            call: Kind::Queued,
            value: String::from_utf8_lossy(entry.contents.as_deref().unwrap_or_default()).into(),
            number: number_in(&entry.name),
            ..list.clone()
        };
        let mut calls = Vec::from_iter(listed.iter().flatten().map(queued));
        calls.push(list);
        (calls, listed.map(drop))
    }
}

fn account_name(account: usize) -> String {
    format!("account-{account}")
}

fn number_in(name: &str) -> Option<u64> {
    name.rsplit_once(JOB_PREFIX)?.1.parse().ok()
}
