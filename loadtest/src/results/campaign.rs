//! The results of a whole load campaign.

use serde::Serialize;

use super::RunResult;
use crate::{campaign::Campaign, measure::cores};

#[derive(Serialize)]
pub struct Results {
    pub name: String,
    pub description: String,
    pub version: &'static str,
    pub debug_build: bool,
    pub cores: usize,
    /// The keys that the campaign sweeps.
    pub swept: Vec<String>,
    /// This exceeds the length of `runs` if the campaign was cut short.
    pub planned_runs: usize,
    pub runs: Vec<RunResult>,
    /// The text of the campaign file.
    pub campaign: String,
}

impl Results {
    pub fn new(campaign: &Campaign) -> Self {
        let first = &campaign.runs[0].settings;
        Self {
            name: first.name.clone(),
            description: first.description.clone(),
            version: env!("CARGO_PKG_VERSION"),
            debug_build: cfg!(debug_assertions),
            cores: cores(),
            swept: campaign.swept.clone(),
            planned_runs: campaign.runs.len(),
            runs: Vec::new(),
            campaign: campaign.text.clone(),
        }
    }

    /// Names a run by its index and its swept values, as in `Run 1 of 4, cell.proxies = 0`.
    pub fn title(&self, index: usize, values: &[String]) -> String {
        let values = self.swept.iter().zip(values).map(|(key, value)| format!(", {key} = {value}"));
        format!("Run {} of {}{}", index + 1, self.planned_runs, values.collect::<String>())
    }
}
