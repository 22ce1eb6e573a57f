//! Writing to standard output, and the formats that several commands share.

use std::{
    fmt::Display,
    io::{self, IsTerminal},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use rimlock_client::Stat;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::{
    escape::escape_controls,
    exit::{Exit, Failure, Result},
    log,
};

/// Writes to standard output and flushes it. If the reader has gone, this returns a failure that
/// ends the command quietly with 0. In a server it only queues the bytes.
pub async fn print(bytes: impl AsRef<[u8]>) -> Result {
    if let Some(output) = log::server_output() {
        output.push(bytes.as_ref());
        return Ok(());
    }
    let mut stdout = tokio::io::stdout();
    let written = async {
        stdout.write_all(bytes.as_ref()).await?;
        stdout.flush().await
    };
    written.await.map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Exit::Code(0).into(),
        _ => Failure::other(format!("cannot write to standard output: {error}")),
    })
}

pub async fn print_line(line: impl Display) -> Result {
    print(format!("{line}\n")).await
}

/// Prints a file's exact bytes. On a terminal a missing last newline is added, so that the shell's
/// prompt starts on a new line.
pub async fn print_contents(contents: &[u8]) -> Result {
    print(contents).await?;
    if io::stdout().is_terminal() && !contents.ends_with(b"\n") {
        print("\n").await?;
    }
    Ok(())
}

pub fn seconds(span: Duration) -> String {
    format!("{:.1}s", span.as_secs_f64())
}

/// Formats rows in aligned columns, with control characters escaped.
pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows = Vec::from_iter(rows);
    let mut widths = Vec::new();
    for row in &rows {
        widths.resize(widths.len().max(row.len()), 0);
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = escape_controls(cell).chars().count().max(*width);
        }
    }
    let mut text = String::new();
    for row in &rows {
        let Some((last, rest)) = row.split_last() else { continue };
        for (cell, width) in rest.iter().zip(&widths) {
            text += &format!("{:width$}  ", escape_controls(cell));
        }
        text += &escape_controls(last);
        text.push('\n');
    }
    text
}

/// One row of a [`table`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

pub fn kind(stat: &Stat) -> &'static str {
    if stat.is_directory() { "directory" } else { "file" }
}

/// When the node was last changed, in UTC as RFC 3339 writes it.
pub fn changed_at(stat: &Stat) -> Option<String> {
    stat.changed_at.map(|time| humantime::format_rfc3339_seconds(time).to_string())
}

pub fn stat_json(path: &str, stat: &Stat) -> Value {
    json!({
        "path": path,
        "kind": kind(stat),
        "ephemeral": stat.ephemeral,
        "size": stat.size,
        "partition": stat.partition,
        "instance": stat.instance,
        "content_generation": stat.content_generation,
        "lock_generation": stat.lock_generation,
        "acl_generation": stat.acl_generation,
        "checksum": format!("{:016x}", stat.checksum),
        "lock": stat.lock.map(|mode| mode.to_string()),
        "leader_gone": stat.leader_gone(),
        "changed_at": changed_at(stat),
        "changed_by": stat.changed_by,
    })
}

/// Returns the last column of a line about a file. The column marks the value of a leader that has
/// gone, which would otherwise look current, and is empty for any other file.
pub fn leader_note(stat: &Stat) -> &'static str {
    if stat.leader_gone() { "\t(leader gone)" } else { "" }
}

/// Adds `contents` to a JSON object: as `value` if they are UTF-8, and otherwise as `value_base64`.
pub fn with_value(mut object: Value, contents: Option<&[u8]>) -> Value {
    let Some(contents) = contents else { return object };
    match str::from_utf8(contents) {
        Ok(text) => object["value"] = text.into(),
        Err(_) => object["value_base64"] = BASE64_STANDARD.encode(contents).into(),
    }
    object
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        assert_eq!(table([row!["a", "b"], row!["é\nx", 1]]), "a     b\né\\nx  1\n");
    }
}
