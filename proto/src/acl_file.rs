//! The format of an ACL file: one principal a line, or `*` for all.
//!
//! A line that starts with `#` is a comment, and so is whatever follows a `#` that stands alone. A
//! name in double quotes is taken literally. People write these files by hand, and a line that
//! matches nobody locks someone out in silence. So [`check`] refuses the usual mistakes when a file
//! is written, while [`lists`] reads whatever was stored.

use crate::Failure;

/// A refusal repeats only this much of the line that it is about.
const MAX_QUOTED_CHARS: usize = 80;

/// Whether `file` lets `principal` in. A line that [`check`] would refuse may have been stored by
/// an earlier release. Such a line lets in the principal whose name is exactly the line's text.
pub fn lists(file: &[u8], principal: &str) -> bool {
    let text = String::from_utf8_lossy(file);
    let mut entries = text.split(['\r', '\n']).filter_map(entry_of);
    entries.any(|entry| entry == "*" || unquoted(entry).unwrap_or(entry) == principal)
}

/// Refuses contents for the ACL file at `path` if a line would not do what its author meant.
pub fn check(path: &str, file: &[u8]) -> Result<(), Failure> {
    let text = String::from_utf8_lossy(file).replace("\r\n", "\n");
    for (index, line) in text.split(['\r', '\n']).enumerate() {
        if let Some(why) = entry_of(line).and_then(mistake_in) {
            let shown: String = line.chars().take(MAX_QUOTED_CHARS).collect();
            return Err(Failure::invalid(format!("{path}, line {}: {shown:?} {why}", index + 1)));
        }
    }
    Ok(())
}

/// Strips the comment and the surrounding space from `line`. Returns `None` if nothing is left.
fn entry_of(line: &str) -> Option<&str> {
    let line = line.trim_matches(is_blank);
    if line.is_empty() || line.starts_with('#') {
        return None;
    }
    let quoted_bytes = line.strip_prefix('"').and_then(|rest| rest.find('"')).unwrap_or(0);
    // A principal may have a # in it, as in `Build #1`. So a # starts a comment only if it stands
    // alone, and outside the quotes.
    let starts_comment = |&at: &usize| {
        at > quoted_bytes
            && line[..at].ends_with(is_blank)
            && line[at + 1..].chars().next().is_none_or(is_blank)
    };
    let comment = line.match_indices('#').map(|(at, _)| at).find(starts_comment);
    Some(line[..comment.unwrap_or(line.len())].trim_end_matches(is_blank))
}

/// Returns the name between the double quotes, if `entry` is one quoted name.
fn unquoted(entry: &str) -> Option<&str> {
    entry.strip_prefix('"')?.strip_suffix('"').filter(|name| !name.contains('"'))
}

/// Explains the mistake that `entry` seems to be, in words that follow the quoted line.
fn mistake_in(entry: &str) -> Option<String> {
    if entry.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        return Some("is not UTF-8: save the file as UTF-8, not as UTF-16 or Latin-1".into());
    }
    if entry.contains(char::is_control) {
        return Some("has a tab or another control character: give one principal a line".into());
    }
    if unquoted(entry).is_some() {
        return None;
    }
    let why = if entry.contains(|c| c != ' ' && is_blank(c)) {
        "has a no-break space or an invisible character in it"
    } else if [" #", "# ", " //", " /*"].iter().any(|mark| entry.contains(mark)) {
        "seems to have a comment, which needs a # with a space on each side"
    } else if is_subject(entry) {
        "seems to be a subject, but a principal is the common name alone"
    } else if is_list(entry) {
        "seems to be a list, but each principal needs a line of its own"
    } else if entry.contains("\\n") {
        "has a backslash and an n in place of a line break"
    } else if entry.starts_with(['“', '„', '‘', '«']) {
        "has typographic quotes"
    } else {
        return None;
    };
    Some(format!("{why}. If the name really is spelt so, put it in double quotes"))
}

/// Whether `entry` looks like a certificate's whole subject, such as `CN=alice,DC=example`. Tools
/// print the parts of a subject in either order and either case, and with or without spaces.
fn is_subject(entry: &str) -> bool {
    let mut parts = entry.split([',', '/']).filter_map(|part| part.split_once('='));
    parts.any(|(key, _)| matches!(key.trim().to_ascii_lowercase().as_str(), "cn" | "subject"))
}

/// Whether `entry` looks like several names, or like an item of a JSON or YAML list. A single comma
/// that is followed by a space and a capital is part of one name, as in `Smith, John`.
fn is_list(entry: &str) -> bool {
    let continues_name = |rest: &str| {
        rest.strip_prefix(' ').is_some_and(|word| word.starts_with(char::is_uppercase))
    };
    entry.contains([';', '"', '，', '、'])
        || entry.starts_with(['[', '\''])
        || entry.starts_with("- ")
        || entry.starts_with("* ")
        || entry.matches(',').count() > 1
        || !entry.split(',').skip(1).all(continues_name)
}

/// Whether `c` is white space, or one of the characters of no width that editors, dialogs and web
/// pages leave behind.
fn is_blank(c: char) -> bool {
    c.is_whitespace()
        || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_as_people_save_it() {
        for (file, principal) in [
            ("\u{feff}alice\r\n\r\nbob", "alice"),
            ("bob\n\u{feff}alice", "alice"),
            ("alice  # lead", "alice"),
            ("alice\t#\n", "alice"),
            ("\u{a0}alice\u{a0}\u{200b}", "alice"),
            ("\u{202a}alice\u{202c}", "alice"),
            ("  Bob Smith \n", "Bob Smith"),
            ("\"C# Team\"", "C# Team"),
            ("Smith, John # finance", "Smith, John"),
            ("guest#EXT#@example.com", "guest#EXT#@example.com"),
            ("\"Build # 1\" # the first", "Build # 1"),
            ("bob\n* # for now", "anyone"),
        ] {
            check("/acl/a", file.as_bytes()).unwrap();
            assert!(lists(file.as_bytes(), principal), "{file:?}");
        }
    }

    #[test]
    fn a_part_of_a_line_lets_nobody_in() {
        for (file, principal) in [
            ("", "anyone"),
            ("a*", "anyone"),
            ("\"*\"", "anyone"),
            ("Bob Smith", "Bob"),
            ("Build #1", "Build"),
            ("# carol", "carol"),
            ("#dave", "#dave"),
            ("alice # lead", "lead"),
        ] {
            assert!(!lists(file.as_bytes(), principal), "{file:?}");
        }
    }

    #[test]
    fn a_line_that_would_mislead_is_refused_with_its_number() {
        for (line, cause) in [
            (&b"\xff\xfea\0l\0"[..], "UTF-16"),
            (b"a\0l\0", "UTF-16"),
            (b"Jos\xe9", "Latin-1"),
            (b"alice\tbob", "a tab"),
            ("Bob\u{a0}Smith".as_bytes(), "no-break space"),
            ("alice\u{feff}bob".as_bytes(), "invisible"),
            (b"alice #lead", "comment"),
            (b"alice, bob", "list"),
            (b"alice,", "list"),
            (b"alice;bob", "list"),
            (b"[\"alice\"]", "list"),
            (b"- alice", "list"),
            (b"CN=alice", "common name"),
            (b"cn=alice,dc=example", "common name"),
            (b"subject=CN = alice", "common name"),
            (b"DC=com, CN=Users, CN=alice", "common name"),
            (b"alice# lead", "comment"),
            (b"* alice", "list"),
            (b"Alice, Bob, Carol", "list"),
            (b"alice\\nbob", "line break"),
            ("“alice”".as_bytes(), "typographic"),
            ("ali\u{ad}ce".as_bytes(), "invisible"),
        ] {
            let refusal = check("/acl/a", &[b"# Jos\xe9\r\n", line].concat()).unwrap_err();
            let message = refusal.message;
            assert!(
                message.starts_with("/acl/a, line 2: ") && message.contains(cause),
                "{message}"
            );
        }
    }
}
