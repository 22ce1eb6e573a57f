//! Reads and writes `history.jsonl`, which has one call on each line.

use std::{
    fs::File,
    io::{BufRead, BufReader, BufWriter, Write},
    path::Path,
};

use anyhow::{Context, Result, ensure};

use super::{Call, Outcome};

pub fn append(path: &Path, calls: &[Call]) -> Result<()> {
    let mut file = BufWriter::new(File::options().create(true).append(true).open(path)?);
    for call in calls {
        serde_json::to_writer(&mut file, call)?;
        file.write_all(b"\n")?;
    }
    Ok(file.flush()?)
}

pub fn read(path: &Path) -> Result<Vec<Call>> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut calls = Vec::new();
    for (index, line) in BufReader::new(file).lines().enumerate() {
        let call = line.map_err(Into::into).and_then(|line| parse_line(&line));
        calls.extend(call.with_context(|| format!("{}, line {}", path.display(), index + 1))?);
    }
    ensure!(!calls.is_empty(), "{} holds no calls", path.display());
    Ok(calls)
}

/// Returns `None` for a blank line.
fn parse_line(line: &str) -> Result<Option<Call>> {
    let line = line.trim_start_matches('\u{feff}').trim();
    if line.is_empty() {
        return Ok(None);
    }
    // The parser sees one line at a time, so its own line number is always 1 and would mislead.
    let call: Call = serde_json::from_str(line).map_err(|error| {
        anyhow::anyhow!(error.to_string().replace(" at line 1 column ", " at column "))
    })?;
    ensure!(
        call.outcome != Outcome::Done || call.end_ns >= call.start_ns,
        "a call that is done needs an end_ns that is not before its start_ns"
    );
    Ok(Some(call))
}
