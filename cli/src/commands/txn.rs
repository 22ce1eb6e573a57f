//! `txn`: reads the steps of a transaction from JSON, and makes it.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::PathBuf,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use clap::Args;
use rimlock_client::{Client, Sequencer, Step, TransactOptions};
use serde::{Deserialize, Deserializer};
use serde_json::{json, value::RawValue};

use crate::{
    common::Common,
    exit::{CONDITION, Failure, Result},
    log::say,
    output::print_line,
    values::MIB,
};

/// The most JSON that is read. That is room for the largest transaction with every byte escaped.
const MAX_INPUT_BYTES: u64 = 64 * MIB;

#[derive(Args, Debug)]
pub struct Txn {
    /// The steps. Without it, or with -, standard input is read
    file: Option<PathBuf>,
    /// Commit only if this sequencer is valid
    #[arg(long, value_name = "S")]
    sequencer: Option<Sequencer>,
    #[command(flatten)]
    common: Common,
}

/// One step as the user has written it. An unknown field may be a misspelt condition, and a `null`
/// may be a generation that a script has failed to find. So both are refused.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with \"op\" and \"path\"")]
struct WrittenStep {
    op: Op,
    path: String,
    #[serde(default, deserialize_with = "not_null")]
    value: Option<String>,
    #[serde(default, deserialize_with = "not_null")]
    value_base64: Option<String>,
    #[serde(default, deserialize_with = "not_null")]
    if_generation: Option<u64>,
    #[serde(default)]
    if_absent: bool,
    #[serde(default, deserialize_with = "not_null")]
    if_exists: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Op {
    Put,
    Delete,
    Check,
}

fn not_null<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    field: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

impl Txn {
    pub async fn run(self) -> Result {
        let steps = parse(&self.read()?).map_err(Failure::usage)?;
        let count = steps.len();
        let mut options = TransactOptions::new();
        if let Some(sequencer) = &self.sequencer {
            options = options.sequencer(sequencer.clone());
        }
        let commit = async |client: &Client| match client.transact_with(steps, options).await {
            Ok(committed) if self.common.json => {
                print_line(json!({"steps": count, "content_generation": committed.generation}))
                    .await
            }
            Ok(_) => Ok(()),
            Err(failed) if failed.is_conflict() => Err(Failure::new(CONDITION, failed.to_string())),
            Err(failed) => Err(failed.error.into()),
        };
        self.common.run(commit).await
    }

    fn read(&self) -> Result<String> {
        let file = self.file.as_ref().filter(|file| file.as_os_str() != "-");
        let name = file.map_or("standard input".into(), |file| file.display().to_string());
        let unreadable = |why: String| Failure::usage(format!("cannot read {name}: {why}"));
        let input: Box<dyn Read> = match file {
            Some(file) => {
                Box::new(File::open(file).map_err(|error| unreadable(error.to_string()))?)
            }
            None => Box::new(io::stdin()),
        };
        if file.is_none() && io::stdin().is_terminal() {
            say("reading the steps from the terminal: end them with Ctrl-D");
        }
        let mut bytes = Vec::new();
        let read = input.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes);
        if read.map_err(|error| unreadable(error.to_string()))? as u64 > MAX_INPUT_BYTES {
            return Err(unreadable(
                "it has over 64 MiB, and a transaction writes at most 3 MiB".into(),
            ));
        }
        // UTF-16 with no byte-order mark is valid UTF-8 that is full of zeros.
        let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        text.ok_or_else(|| unreadable("it is not UTF-8 text".into()))
    }
}

fn parse(text: &str) -> Result<Vec<Step>, String> {
    let written: Vec<&RawValue> = serde_json::from_str(text.trim_start_matches('\u{feff}'))
        .map_err(|error| format!("the steps must be a JSON list: {error}"))?;
    let step = |(index, text): (usize, &&RawValue)| {
        parse_step(text.get()).map_err(|why| format!("step {}: {why}", index + 1))
    };
    written.iter().enumerate().map(step).collect()
}

fn parse_step(text: &str) -> Result<Step, String> {
    let written: WrittenStep = serde_json::from_str(text).map_err(|error| {
        // The position counts from the start of the step, and would mislead.
        let position = format!(" at line {} column {}", error.line(), error.column());
        error.to_string().replace(&position, "")
    })?;
    let WrittenStep { op, path, value, value_base64, if_generation, if_absent, if_exists } =
        written;
    let step = match (op, value, value_base64) {
        (Op::Put, Some(text), None) => Step::put(path, text),
        (Op::Put, None, Some(encoded)) => {
            let encoded = encoded.replace(|c: char| c.is_ascii_whitespace(), "");
            let decoded = BASE64_STANDARD.decode(encoded);
            Step::put(path, decoded.map_err(|error| format!("value_base64: {error}"))?)
        }
        (Op::Put, ..) => return Err("a put has either value or value_base64".into()),
        (Op::Delete, None, None) => Step::delete(path),
        (Op::Check, None, None) => Step::check(path),
        (Op::Delete | Op::Check, ..) => return Err("only a put has a value".into()),
    };
    match (if_generation, if_absent, if_exists) {
        (None, false, None) => Ok(step),
        (Some(generation), false, None) => Ok(step.if_generation(generation)),
        (None, true, None) => Ok(step.if_absent()),
        (None, false, Some(true)) => Ok(step.if_exists()),
        (None, false, Some(false)) => Err("for a file that must not exist, give if_absent".into()),
        _ => Err("a step has only one of if_generation, if_absent and if_exists".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_with_a_byte_order_mark_and_windows_line_ends_is_read() {
        let text = "\u{feff}[\r\n{\"op\": \"put\", \"path\": \"/a\", \"value_base64\": \"AA\\nAA\"}\r\n]\r\n";
        assert_eq!(
            format!("{:?}", parse(text).unwrap()),
            format!("{:?}", [Step::put("/a", [0; 3])])
        );
    }

    #[test]
    fn a_condition_is_never_dropped_in_silence() {
        for (fields, cause) in [
            (r#""op": "delete", "if_generaton": 7"#, "unknown field `if_generaton`"),
            (r#""op": "delete", "if_generation": null"#, "null"),
            (r#""op": "delete", "if_generation": "7""#, "expected u64"),
            (r#""op": "delete", "if_generation": 7, "if_generation": 8"#, "duplicate"),
            (r#""op": "check", "if_generation": 7, "if_absent": true"#, "only one of"),
            (r#""op": "check", "if_exists": false"#, "if_absent"),
            (r#""op": "check", "value": "1""#, "only a put"),
            (r#""op": "put""#, "either value"),
            (r#""op": "put", "value": 1"#, "expected a string"),
            (r#""op": "get""#, "unknown variant `get`"),
        ] {
            let text = format!(r#"[{{"op": "check", "path": "/a"}}, {{"path": "/b", {fields}}}]"#);
            let refusal = parse(&text).unwrap_err();
            assert!(refusal.starts_with("step 2: ") && refusal.contains(cause), "{refusal}");
        }
    }
}
