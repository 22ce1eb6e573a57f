//! Checks that each crate depends only on what its job allows.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use serde::Deserialize;

/// What opens sockets. tokio is not listed, since crates without I/O use its channels.
const SOCKETS: &[&str] = &["rimlock-transport", "h2", "hyper-util", "tokio-rustls", "axum", "nix"];

/// Each of these crates must not depend on those beside it, even through other crates of ours.
const FORBIDDEN: &[(&str, &[&str])] = &[
    ("rimlock-types", &["prost", "tokio", "tonic"]),
    ("rimlock-proto", SOCKETS),
    ("rimlock-proto", &["tokio"]),
    ("rimlock-grantor", SOCKETS),
    ("rimlock-client", &["rimlock-grantor", "rimlock-server", "rimlock-consensus"]),
    ("rimlock-master", &["rimlock-client"]),
    ("rimlock-proxy", &["rimlock-client", "rimlock-consensus"]),
];

/// The part of `cargo metadata` that the checks read.
#[derive(Deserialize)]
pub struct Workspace {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    dependencies: Vec<Dependency>,
    targets: Vec<Target>,
}

#[derive(Deserialize)]
struct Dependency {
    name: String,
    /// `dev` or `build`, or `None` for a dependency of the crate's own code.
    kind: Option<String>,
}

#[derive(Deserialize)]
struct Target {
    kind: Vec<String>,
    src_path: PathBuf,
}

impl Workspace {
    /// Reads the workspace that `folder` is in.
    pub fn read(folder: &Path) -> Result<Self> {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["metadata", "--no-deps", "--offline", "--format-version=1"]);
        let output = cargo.current_dir(folder).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// The root file of each library and program.
    pub fn roots(&self) -> impl Iterator<Item = &Path> {
        let targets = self.packages.iter().flat_map(|package| &package.targets);
        let is_code = |target: &&Target| target.kind == ["lib"] || target.kind == ["bin"];
        targets.filter(is_code).map(|target| target.src_path.as_path())
    }

    /// Describes each dependency that is forbidden.
    pub fn check(&self) -> Vec<String> {
        self.check_rules(FORBIDDEN)
    }

    fn check_rules(&self, rules: &[(&str, &[&str])]) -> Vec<String> {
        let packages: BTreeMap<_, _> =
            self.packages.iter().map(|it| (it.name.as_str(), it)).collect();
        let mut problems = Vec::new();
        for &(name, forbidden) in rules {
            let mut found = BTreeSet::new();
            let mut unvisited = vec![packages[name]];
            while let Some(package) = unvisited.pop() {
                for dependency in package.dependencies.iter().filter(|it| it.kind.is_none()) {
                    if found.insert(dependency.name.as_str()) {
                        unvisited.extend(packages.get(dependency.name.as_str()));
                    }
                }
            }
            for other in forbidden.iter().filter(|&other| found.contains(other)) {
                problems.push(format!("{name} must not depend on {other}"));
            }
        }
        problems
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dependency_through_another_crate_is_found() {
        let workspace = Workspace::read(Path::new(".")).unwrap();
        let problems = workspace.check_rules(&[("rimlock-proxy", &["tokio-rustls", "fjall"])]);
        assert_eq!(problems, ["rimlock-proxy must not depend on tokio-rustls"]);
    }
}
