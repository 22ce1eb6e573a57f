//! The rules that a transaction's steps must keep, whatever the state of its directory. A client
//! checks them before it sends a transaction, and a master before it logs one.

use std::collections::BTreeMap;

use rimlock_proto::{
    Failure,
    limits::{MAX_FILE_BYTES, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_STEPS},
    v1::{Step, StepKind, step::Condition},
};

use crate::Path;

/// Checks the steps of a transaction in `directory`, and returns the path of each.
pub fn check_steps(directory: &Path, steps: &[Step]) -> Result<Vec<Path>, Failure> {
    let count = steps.len();
    let bytes: usize = steps.iter().map(|step| step.contents.len()).sum();
    if !(1..=MAX_TRANSACTION_STEPS).contains(&count) {
        return Err(Failure::invalid(format!("a transaction has 1 to 10,000 steps, not {count}")));
    }
    let mut paths = Vec::with_capacity(count);
    let mut changed_by = BTreeMap::new();
    for (index, step) in steps.iter().enumerate() {
        let path = check_step(directory, step).map_err(|failure| failure.at_step(index))?;
        if step.kind() != StepKind::Check
            && let Some(earlier) = changed_by.insert(&step.name, index + 1)
        {
            let why = format!("step {earlier} changes {path} too, and a file is changed only once");
            return Err(Failure::invalid(why).at_step(index));
        }
        paths.push(path);
    }
    if bytes > MAX_TRANSACTION_BYTES {
        return Err(Failure::invalid(format!(
            "a transaction writes at most 3 MiB ({MAX_TRANSACTION_BYTES} bytes), not {bytes}"
        )));
    }
    Ok(paths)
}

fn check_step(directory: &Path, step: &Step) -> Result<Path, Failure> {
    let path = directory.child(&step.name)?;
    let why = match step.kind() {
        StepKind::Put => return check_contents(&path, &step.contents).map(|()| path),
        StepKind::Unspecified => "a step must check, put or delete",
        _ if !step.contents.is_empty() => "only a put has contents",
        StepKind::Delete if step.condition == Some(Condition::IfExists(false)) => {
            "a file that must be absent cannot be deleted"
        }
        StepKind::Check | StepKind::Delete => return Ok(path),
    };
    Err(Failure::invalid(format!("{path}: {why}")))
}

/// Refuses contents that are too large for the file at `path`.
pub fn check_contents(path: &Path, contents: &[u8]) -> Result<(), Failure> {
    match contents.len() {
        ..=MAX_FILE_BYTES => Ok(()),
        size => Err(Failure::invalid(format!(
            "{path}: a file holds at most 256 KiB ({MAX_FILE_BYTES} bytes), not {size}"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(kind: StepKind, name: impl ToString, bytes: usize) -> Step {
        let contents = vec![0; bytes].into();
        Step { name: name.to_string(), kind: kind.into(), contents, condition: None }
    }

    fn puts(count: usize, bytes: usize) -> Vec<Step> {
        (0..count).map(|name| step(StepKind::Put, name, bytes)).collect()
    }

    #[test]
    fn the_limits_themselves_are_allowed() {
        let check_and_put = vec![step(StepKind::Check, "a", 0), step(StepKind::Put, "a", 1)];
        for steps in [puts(12, MAX_FILE_BYTES), puts(MAX_TRANSACTION_STEPS, 1), check_and_put] {
            assert_eq!(check_steps(&Path::root(), &steps).unwrap().len(), steps.len());
        }
    }

    #[test]
    fn each_refusal_names_its_cause_and_its_step() {
        let after_a_put = |second| vec![step(StepKind::Put, "a", 0), second];
        let absent = Some(Condition::IfExists(false));
        let delete_absent = Step { condition: absent, ..step(StepKind::Delete, "b", 0) };
        for (steps, cause, index) in [
            (puts(0, 0), "not 0", None),
            (puts(MAX_TRANSACTION_STEPS + 1, 0), "10,000", None),
            (puts(13, MAX_FILE_BYTES), "3 MiB", None),
            (puts(1, MAX_FILE_BYTES + 1), "256 KiB", Some(0)),
            (after_a_put(step(StepKind::Delete, "a", 0)), "step 2: step 1 changes /a", Some(1)),
            (after_a_put(step(StepKind::Put, "b/c", 0)), "slash", Some(1)),
            (after_a_put(step(StepKind::Put, "..", 0)), ". and ..", Some(1)),
            (after_a_put(step(StepKind::Check, "b", 1)), "only a put", Some(1)),
            (after_a_put(step(StepKind::Unspecified, "b", 0)), "must check", Some(1)),
            (after_a_put(delete_absent), "absent", Some(1)),
        ] {
            let refusal = check_steps(&Path::root(), &steps).unwrap_err();
            assert!(refusal.message.contains(cause) && refusal.step == index, "{refusal:?}");
        }
    }
}
