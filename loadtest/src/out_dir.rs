//! The folder that `--out` names, and the files that a campaign writes there.

use std::{
    ffi::OsStr,
    fs, io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use serde::Serialize;
use tempfile::TempDir;

use crate::{
    campaign::SystemName,
    history::{self, Call},
    progress::say,
    report,
    results::{ComparisonResults, Results},
};

const RESULTS: &str = "results.json";
const REPORT: &str = "report.html";
const PLOT: &str = "comparison.svg";
const HISTORY: &str = "history.jsonl";
const LOGS: &str = "logs";

pub struct OutDir(PathBuf);

impl OutDir {
    /// Creates the folder, and removes an earlier campaign's results and logs so that they cannot
    /// pass for this campaign's.
    pub fn prepare(path: &Path) -> Result<Self> {
        let out = Self(path.to_owned());
        out.write(|| {
            fs::create_dir_all(path)?;
            for file in [RESULTS, REPORT, PLOT, HISTORY].map(|name| path.join(name)) {
                if file.exists() {
                    fs::remove_file(file)?;
                }
            }
            // The folder may hold files of the user's too, so only the processes' logs go.
            for folder in fs::read_dir(path.join(LOGS)).into_iter().flatten() {
                let folder = folder?.path();
                if folder.file_name().and_then(OsStr::to_str).is_some_and(is_log_dir) {
                    fs::remove_dir_all(folder)?;
                }
            }
            Ok(())
        })?;
        Ok(out)
    }

    /// Creates a folder for servers' data, which is removed when it is dropped. The system's
    /// temporary folder would not do, since it may be in memory and make syncs look free.
    pub fn create_data_dir(&self) -> io::Result<TempDir> {
        tempfile::Builder::new().prefix("data-").tempdir_in(&self.0)
    }

    /// Creates the folder for the logs of one run, or of one system in a comparison.
    pub fn create_log_dir(&self, name: &str) -> io::Result<PathBuf> {
        let logs = self.0.join(LOGS).join(name);
        fs::create_dir_all(&logs)?;
        Ok(logs)
    }

    /// Rewrites the results and the report, and appends the history of the latest run. Each run has
    /// paths of its own in the cell, so the histories of all runs can share a file.
    pub fn save_campaign(&self, results: &Results, history: &[Call]) -> Result<()> {
        self.write(|| {
            if !history.is_empty() {
                history::append(&self.0.join(HISTORY), history)?;
            }
            self.write_results(results)?;
            Ok(fs::write(self.0.join(REPORT), report::campaign::html(results)?)?)
        })
    }

    pub fn save_comparison(&self, results: &ComparisonResults) -> Result<()> {
        self.write(|| {
            self.write_results(results)?;
            fs::write(self.0.join(PLOT), report::comparison::svg(results))?;
            Ok(fs::write(self.0.join(REPORT), report::comparison::html(results))?)
        })
    }

    pub fn say_report_path(&self) {
        say(&format!("report: {}", self.0.join(REPORT).display()));
    }

    fn write_results(&self, results: &impl Serialize) -> Result<()> {
        Ok(fs::write(self.0.join(RESULTS), serde_json::to_string_pretty(results)? + "\n")?)
    }

    /// Runs `writes`, and names the folder in any error.
    fn write(&self, writes: impl FnOnce() -> Result<()>) -> Result<()> {
        writes().with_context(|| format!("cannot write to {}", self.0.display()))
    }
}

/// Whether a folder of logs is named after a run or after a system of a comparison.
fn is_log_dir(name: &str) -> bool {
    let is_run = name.strip_prefix("run-").is_some_and(|number| number.parse::<usize>().is_ok());
    is_run || serde_json::from_value::<SystemName>(name.into()).is_ok()
}
