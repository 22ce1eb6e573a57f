//! Checks the layout of the workspace that it is run in: which crates depend on which, and that no
//! crate's files import each other in a circle. `cargo test` runs the same check.

mod circles;
mod dependencies;
mod modules;

use std::path::Path;

use anyhow::{Result, ensure};
use dependencies::Workspace;

fn main() -> Result<()> {
    let workspace = Workspace::read(Path::new("."))?;
    let mut problems = workspace.check();
    for root in workspace.roots() {
        problems.extend(circles::check(root)?);
    }
    ensure!(problems.is_empty(), "{}", problems.join("\n"));
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn this_workspace_is_well_laid_out() {
        if let Err(problems) = super::main() {
            panic!("{problems:#}");
        }
    }
}
