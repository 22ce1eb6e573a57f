//! The changes that name a directory and alter its children: transactions and sequential names.
//!
//! This file validates them. A transaction is one command, so no read and no checkpoint can come
//! between its steps.

use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure,
    v1::{CreateSequentialRequest, Step, StepKind, step::Condition},
};

use super::{
    checks::{Caller, acl_of_new_node, check_generation, check_kind, deletion, existing},
    data::{Lookup, State},
    handle::HandleRef,
    node::NewNode,
};
use crate::log::Change;

/// What a valid step does to its file.
pub(super) enum FileChange<'a> {
    Create(NewNode<'a>),
    Write(&'a [u8]),
    /// Deletes the file. The hold of the handle, if there is one, stays on the path.
    Delete(Option<HandleRef>),
}

/// A sequential file that is about to be created.
pub(super) struct SequentialFile<'a> {
    pub path: Path,
    /// The number in the name, which also becomes the file's instance.
    pub number: u64,
    pub node: NewNode<'a>,
}

impl State {
    /// Checks each of the steps, whose files are at `paths`, against the present state.
    pub(super) fn validate_steps<'a>(
        &self,
        caller: Caller<'_>,
        change: &Change,
        steps: &'a [Step],
        paths: Vec<Path>,
    ) -> Result<Vec<(Path, FileChange<'a>)>, Failure> {
        let mut changes = Vec::new();
        let mut missing_directory = None;
        for (index, (step, path)) in steps.iter().zip(paths).enumerate() {
            let found = self.look_up(&path);
            let is_directory_missing = found.parent.is_none();
            match validate_step(found, caller, change, step) {
                Ok(file_change) => changes.extend(file_change.map(|it| (path, it))),
                // A client creates a missing directory and tries again. So this failure is given
                // only if every condition holds, and it names no step.
                Err(failure) if is_directory_missing && may_create(step) => {
                    missing_directory = Some(failure);
                }
                Err(failure) => return Err(failure.at_step(index)),
            }
        }
        missing_directory.map_or(Ok(changes), Err)
    }

    /// Chooses the name of a sequential file in `directory`.
    ///
    /// The number is a new generation. So it is above every number that the partition has given,
    /// and a restore starts above it too.
    pub(super) fn validate_sequential<'a>(
        &self,
        directory: &Path,
        create: &'a CreateSequentialRequest,
    ) -> Result<SequentialFile<'a>, Failure> {
        let mut number = self.meta.generation;
        let path = loop {
            number += 1;
            let path = directory.sequential_child(&create.prefix, number)?;
            // Anybody may have made a node with such a name by hand.
            if self.node(&path).is_none() {
                break path;
            }
        };
        let node = NewNode {
            directory: false,
            ephemeral: create.ephemeral,
            acl: acl_of_new_node(self.look_up(&path), None)?,
            contents: &create.contents,
        };
        Ok(SequentialFile { path, number, node })
    }

    /// Whether there is no node at `path`, and a sequential file could yet get that name.
    ///
    /// The name is chosen only as the change applies, so the gate cannot invalidate it beforehand.
    /// The absence of such a name must therefore never be cached.
    pub fn is_future_sequential_name(&self, path: &Path) -> bool {
        path.sequence_number().is_some_and(|number| number > self.meta.generation)
            && self.node(path).is_none()
    }
}

fn may_create(step: &Step) -> bool {
    step.kind() == StepKind::Put
        && matches!(step.condition, None | Some(Condition::IfExists(false)))
}

/// Returns what the step does, which is nothing if it is a check.
fn validate_step<'a>(
    found: Lookup<'_>,
    caller: Caller<'_>,
    change: &Change,
    step: &'a Step,
) -> Result<Option<FileChange<'a>>, Failure> {
    let path = found.path;
    if let Some(node) = found.node {
        check_kind(path, node)?;
    }
    match (step.condition, found.node) {
        (Some(Condition::IfGeneration(wanted)), Some(node)) => {
            check_generation(path, node, Some(wanted))?;
        }
        (Some(Condition::IfGeneration(wanted)), None) => {
            let why = format!("{path} does not exist, so it is not at generation {wanted}");
            return Err(Failure::new(Code::WrongGeneration, why));
        }
        (Some(Condition::IfExists(false)), Some(_)) => {
            return Err(Failure::new(Code::Exists, format!("{path} already exists")));
        }
        (Some(Condition::IfExists(false)), None) => {}
        (None, _) if step.kind() == StepKind::Put => {}
        (None | Some(Condition::IfExists(true)), _) => {
            existing(found)?;
        }
    }
    let contents = &step.contents;
    Ok(match step.kind() {
        StepKind::Put if found.node.is_some() => Some(FileChange::Write(contents)),
        StepKind::Put => {
            let acl = acl_of_new_node(found, None)?;
            Some(FileChange::Create(NewNode { acl, contents, ..NewNode::default() }))
        }
        StepKind::Delete => Some(FileChange::Delete(deletion(found, caller, change)?)),
        StepKind::Check | StepKind::Unspecified => None,
    })
}
