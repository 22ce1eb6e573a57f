//! The text of a campaign file: decoding it, and making errors that quote the line at fault.

use std::ops::Range;

use anyhow::{Context, Result, anyhow};
use toml::de::DeTable;

/// Decodes UTF-8, or the UTF-16 that Windows tools write, and makes every line end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let from_utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.context("this is not UTF-8 text: save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Returns the bytes of the file that give the value of a key such as `cell.servers` or
/// `fault[2].at`, if the file has that key. The tables of an array are counted from 1.
pub fn locate(root: &DeTable<'_>, key: &str) -> Option<Range<usize>> {
    let mut parts = key.split(['.', '[', ']']).filter(|part| !part.is_empty());
    let first = root.get(parts.next()?)?;
    let found = parts.try_fold(first, |value, part| match part.parse::<usize>() {
        Ok(number) => value.get_ref().get(number.checked_sub(1)?),
        Err(_) => value.get_ref().get(part),
    });
    Some(found?.span())
}

pub fn toml_error(text: &str, error: &toml::de::Error) -> anyhow::Error {
    error_at(text, error.span(), error.message())
}

/// Makes an error that quotes the line of `text` in which `span` starts.
pub fn error_at(text: &str, span: Option<Range<usize>>, message: &str) -> anyhow::Error {
    // The parser gives an error about the whole file an empty span at the file's start.
    let span = span.filter(|span| span.end > 0);
    let Some(before) = span.and_then(|span| text.get(..span.start)) else {
        return anyhow!("{message}");
    };
    let index = before.matches('\n').count();
    let line = text.lines().nth(index).unwrap_or_default().trim().replace(char::is_control, " ");
    let number = index + 1;
    match unquoted_duration(&line) {
        Some(value) => {
            anyhow!("line {number}: write the duration in quotes: \"{value}\"\n    {line}")
        }
        None => anyhow!("line {number}: {message}\n    {line}"),
    }
}

/// Finds the value in a line such as `duration = 5s`, for which TOML's own error is of no help.
fn unquoted_duration(line: &str) -> Option<&str> {
    let (_, value) = line.split_once('=')?;
    let value = value.trim();
    let is_duration =
        value.ends_with(char::is_alphabetic) && rimlock_proto::duration(value).is_ok();
    is_duration.then_some(value)
}
