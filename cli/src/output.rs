//! What commands print.

use std::{borrow::Cow, fmt::Display, io, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use rimlock_client::Stat;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::{
    exit::{Exit, Failure, Result},
    log,
};

/// Writes to standard output and flushes. Once the reader has gone, the command ends quietly.
/// A server only queues the bytes.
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

/// Tells the user something on standard error, which may be closed or full. It never waits.
pub fn say(message: impl Display) {
    let message = message.to_string();
    let lines: Vec<_> = message.lines().map(|line| escape_controls(line)).collect();
    log::standard_error().push(format!("rimlock: {}\n", lines.join("\n")));
}

/// Bytes as one line that cannot command a terminal, and from which they can be read back.
pub fn escape(bytes: &[u8]) -> String {
    let chunk = |chunk: std::str::Utf8Chunk<'_>| {
        let text = chunk.valid().replace('\\', r"\\");
        format!("{}{}", escape_controls(&text), chunk.invalid().escape_ascii())
    };
    bytes.utf8_chunks().map(chunk).collect()
}

fn escape_controls(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let escape = |c: char| match c.is_control() {
        true => c.to_string().as_bytes().escape_ascii().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect::<String>().into()
}

pub fn seconds(span: Duration) -> String {
    format!("{:.1}s", span.as_secs_f64())
}

/// Rows in aligned columns.
pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let (rows, mut widths) = (Vec::from_iter(rows), Vec::new());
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
    })
}

/// The last column of a line about a file, which keeps a past leader's value from looking live.
pub fn leader_note(stat: &Stat) -> &'static str {
    if stat.leader_gone() { "\t(leader gone)" } else { "" }
}

/// Adds `value` to an object if `contents` is text, and `value_base64` otherwise.
pub fn with_value(mut object: Value, contents: Option<&[u8]>) -> Value {
    match contents.map(|contents| (contents, str::from_utf8(contents))) {
        Some((_, Ok(text))) => object["value"] = text.into(),
        Some((bytes, Err(_))) => object["value_base64"] = BASE64_STANDARD.encode(bytes).into(),
        None => {}
    }
    object
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_stays_on_one_line_and_cannot_command_a_terminal() {
        assert_eq!(escape(b"a\\n\n\x1b[2J\xff\xc3\xa9\xc2\x9b"), r"a\\n\n\x1b[2J\xffé\xc2\x9b");
    }

    #[test]
    fn columns_line_up() {
        assert_eq!(table([row!["a", "b"], row!["é\nx", 1]]), "a     b\né\\nx  1\n");
    }
}
