//! Transactions: checks, puts and deletes in one directory, which take effect together.

use bytes::Bytes;
use rimlock_partition_map::{Path, check_steps};
use rimlock_proto::{
    Code, Failure, Request,
    v1::{self, StepKind, TransactRequest, step::Condition},
};

use crate::{
    Client, Error, Sequencer,
    arguments::fenced_by,
    parents::{MissingParents, with_parents},
};

/// One step of a [transaction](Client::transact).
///
/// A step has at most one condition, so a later one replaces an earlier one. With no condition a
/// put writes or creates its file, and the other steps need theirs to exist.
#[derive(Clone, Debug)]
#[must_use]
pub struct Step {
    path: String,
    kind: StepKind,
    contents: Bytes,
    condition: Option<Condition>,
}

impl Step {
    /// Returns a step that replaces the contents of the file at `path`.
    pub fn put(path: impl Into<String>, contents: impl AsRef<[u8]>) -> Self {
        Self::new(path, StepKind::Put, Bytes::copy_from_slice(contents.as_ref()))
    }

    /// Returns a step that deletes the file at `path`.
    pub fn delete(path: impl Into<String>) -> Self {
        Self::new(path, StepKind::Delete, Bytes::new())
    }

    /// Returns a step that changes nothing, and only has a condition on the file at `path`.
    pub fn check(path: impl Into<String>) -> Self {
        Self::new(path, StepKind::Check, Bytes::new())
    }

    pub(crate) fn new(path: impl Into<String>, kind: StepKind, contents: Bytes) -> Self {
        Self { path: path.into(), kind, contents, condition: None }
    }

    /// Requires the file to have this [content generation](crate::Stat::content_generation).
    /// Otherwise the transaction fails with [`Error::WrongGeneration`].
    pub fn if_generation(self, generation: u64) -> Self {
        Self { condition: Some(Condition::IfGeneration(generation)), ..self }
    }

    /// Requires the file to be absent. Otherwise the transaction fails with [`Error::Exists`].
    pub fn if_absent(self) -> Self {
        Self { condition: Some(Condition::IfExists(false)), ..self }
    }

    /// Requires the file to exist. Otherwise the transaction fails with [`Error::NotFound`].
    pub fn if_exists(self) -> Self {
        Self { condition: Some(Condition::IfExists(true)), ..self }
    }
}

/// The options of [`Client::transact_with`].
#[derive(Clone, Debug)]
#[must_use]
pub struct TransactOptions {
    pub(crate) parents: bool,
    pub(crate) sequencer: Option<Sequencer>,
}

impl Default for TransactOptions {
    fn default() -> Self {
        Self { parents: true, sequencer: None }
    }
}

impl TransactOptions {
    /// Returns the defaults: the transaction depends on no lock, and creates a missing directory.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether the directory and its parents are created if a put needs them, as they are by
    /// default.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// Commits only while the hold that `sequencer` names still stands. Otherwise the call fails
    /// with [`Error::StaleSequencer`]. A step may delete the file whose exclusive lock that is.
    pub fn sequencer(self, sequencer: Sequencer) -> Self {
        Self { sequencer: Some(sequencer), ..self }
    }
}

/// A transaction that has taken effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// The [content generation](crate::Stat::content_generation) that all the files which were put
    /// now have. It is `None` if the transaction had no put.
    pub generation: Option<u64>,
}

/// Why a transaction has failed. Unless the error is [`Error::OutcomeUnknown`], none of its steps
/// has taken effect. The `?` operator converts it to an [`Error`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
#[non_exhaustive]
pub struct TransactionError {
    /// The index of the first step that failed, from 0, if one step was the cause.
    pub step: Option<usize>,
    /// The cause. Its text counts the steps from 1.
    pub error: Error,
}

impl TransactionError {
    fn from_failure(failure: Failure) -> Self {
        Self { step: failure.step.map(|index| index as usize), error: Error::from_failure(failure) }
    }

    /// Returns whether a step found its file other than it required. Reading the files again and
    /// making a new transaction may then succeed.
    pub fn is_conflict(&self) -> bool {
        self.step.is_some()
            && matches!(
                self.error,
                Error::WrongGeneration(_) | Error::Exists(_) | Error::NotFound(_)
            )
    }
}

impl From<Error> for TransactionError {
    fn from(error: Error) -> Self {
        Self { step: None, error }
    }
}

impl From<TransactionError> for Error {
    fn from(failed: TransactionError) -> Self {
        failed.error
    }
}

impl Client {
    /// Checks, writes and deletes files of one directory. Either every step takes effect, at one
    /// moment and once, or none does.
    ///
    /// ```no_run
    /// # use rimlock_client::Step;
    /// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
    /// let old = client.stat("/tls/cert").await?;
    /// client
    ///     .transact([
    ///         Step::put("/tls/cert", "new certificate").if_generation(old.content_generation),
    ///         Step::put("/tls/key", "new key"),
    ///         Step::check("/tls/frozen").if_absent(),
    ///     ])
    ///     .await?;
    /// # Ok(()) }
    /// ```
    ///
    /// Every condition is about the state before the transaction, and at most one step may change
    /// any one file. A transaction has up to [10,000](crate::MAX_TRANSACTION_STEPS) steps and
    /// [3 MiB](crate::MAX_TRANSACTION_BYTES) of contents.
    ///
    /// Two calls of [`get`](Self::get) may fall on either side of a transaction. One page of a
    /// [listing](Self::list_with_contents) never shows half of one, and nor does
    /// [`Tree::read`](crate::tree::Tree::read), however large the directory is.
    pub async fn transact(
        &self,
        steps: impl IntoIterator<Item = Step>,
    ) -> Result<Committed, TransactionError> {
        self.transact_with(steps, TransactOptions::new()).await
    }

    /// Makes a transaction as [`transact`](Self::transact) does, with options such as a sequencer.
    pub async fn transact_with(
        &self,
        steps: impl IntoIterator<Item = Step>,
        options: TransactOptions,
    ) -> Result<Committed, TransactionError> {
        let (directory, steps) = to_wire(steps).map_err(TransactionError::from_failure)?;
        let paths = check_steps(&directory, &steps).map_err(TransactionError::from_failure)?;
        let context = fenced_by(options.sequencer.as_ref());
        let request = Request::Transact(TransactRequest { path: String::new(), context, steps });
        let session = self.session()?;
        let limit = self.limit();
        let commit = || async {
            match session.try_change(&directory, request.clone(), limit).await? {
                // Every condition holds, and only the directory is missing.
                Err(refusal) if refusal.code() == Code::NotFound && refusal.step.is_none() => {
                    Err(Error::from_failure(refusal))
                }
                answer => Ok(answer),
            }
        };
        let missing_parents = MissingParents::create_if(options.parents);
        let answer = with_parents(&session, &paths[0], missing_parents, limit, commit).await?;
        let reply = answer.map_err(TransactionError::from_failure)?;
        Ok(Committed { generation: (reply.generation != 0).then_some(reply.generation) })
    }
}

/// Returns the directory of the steps, and the steps as a request has them.
fn to_wire(steps: impl IntoIterator<Item = Step>) -> Result<(Path, Vec<v1::Step>), Failure> {
    let mut directory = None;
    let mut converted = Vec::new();
    for (index, Step { path, kind, contents, condition }) in steps.into_iter().enumerate() {
        let path = Path::parse(&path).map_err(|error| Failure::from(error).at_step(index))?;
        let Some(parent) = path.parent() else {
            return Err(Failure::new(Code::WrongKind, "/ is a directory").at_step(index));
        };
        let first = directory.get_or_insert_with(|| parent.clone());
        if parent != *first {
            let why = format!(
                "{path} is not in {first}: the files of a transaction must be in one directory, \
                 since another directory may be in another partition"
            );
            return Err(Failure::invalid(why).at_step(index));
        }
        let name = path.name().to_owned();
        converted.push(v1::Step { name, kind: kind.into(), contents, condition });
    }
    Ok((directory.unwrap_or_else(Path::root), converted))
}
