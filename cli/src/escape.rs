//! Escaping text from the cell or from other users, so that it cannot send commands to a terminal
//! or break a line in two.

use std::borrow::Cow;

/// Renders any bytes as one line of printable text, from which the bytes can be recovered.
pub fn escape(bytes: &[u8]) -> String {
    let chunk = |chunk: std::str::Utf8Chunk<'_>| {
        let text = chunk.valid().replace('\\', r"\\");
        format!("{}{}", escape_controls(&text), chunk.invalid().escape_ascii())
    };
    bytes.utf8_chunks().map(chunk).collect()
}

/// Escapes only the control characters. Backslashes stay as they are, so this cannot be reversed.
pub fn escape_controls(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        if c.is_control() {
            escaped += &c.to_string().as_bytes().escape_ascii().to_string();
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_stays_on_one_line_and_cannot_command_a_terminal() {
        assert_eq!(escape(b"a\\n\n\x1b[2J\xff\xc3\xa9\xc2\x9b"), r"a\\n\n\x1b[2J\xffé\xc2\x9b");
    }
}
