//! Runs test scripts whose answers are recorded beside their commands.
//!
//! ```text
//! # A comment says what the next lines show.
//! alice acquire /jobs/lead                        => granted generation=1
//! bob try-acquire /jobs/lead                      => refused: busy
//! ```
//!
//! A change of behaviour then shows as a diff of the script. `UPDATE_EXPECT=1 cargo test` records
//! the present answers in place of comparing them, so read the diff before you commit it.

use std::{fs, path::Path};

/// Commands are padded to this width, so that the answers line up.
const COMMAND_WIDTH: usize = 47;
const ARROW: &str = "=>";

/// Runs each `.txt` script in `folder` against a new subject, and checks the answers.
///
/// `answer` carries out one command. Each line that it returns is recorded after an arrow.
pub fn run_folder<S>(
    folder: impl AsRef<Path>,
    new_subject: impl Fn() -> S,
    answer: impl Fn(&mut S, &str) -> String,
) {
    let folder = folder.as_ref().canonicalize().expect("the folder of scripts exists");
    let entries = fs::read_dir(&folder).expect("the folder of scripts can be listed");
    let mut scripts: Vec<_> = entries.map(|entry| entry.expect("a script").path()).collect();
    scripts.retain(|path| path.extension().is_some_and(|extension| extension == "txt"));
    scripts.sort();
    assert!(!scripts.is_empty(), "{} has no scripts", folder.display());
    for path in scripts {
        // A test's output is shown if it fails, and this line then names the script.
        println!("running {}", path.display());
        let script = fs::read_to_string(&path).expect("a script is text");
        let mut subject = new_subject();
        let answered = with_answers(&script, |command| answer(&mut subject, command));
        expect_test::expect_file![path].assert_eq(&answered);
    }
}

/// `script` with the answers that `answer` gives, in place of the recorded ones.
fn with_answers(script: &str, mut answer: impl FnMut(&str) -> String) -> String {
    let mut lines = Vec::new();
    for line in script.lines() {
        if line.is_empty() || line.starts_with('#') {
            lines.push(line.to_owned());
            continue;
        }
        let command = line.split_once(ARROW).map_or(line, |(command, _)| command).trim();
        if command.is_empty() {
            // This line only continues the recorded answer above it.
            continue;
        }
        let answer = answer(command);
        if answer.is_empty() {
            lines.push(command.to_owned());
        }
        for (index, part) in answer.lines().enumerate() {
            let command = if index == 0 { command } else { "" };
            lines.push(format!("{command:COMMAND_WIDTH$} {ARROW} {part}"));
        }
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recorded_answers_are_replaced_and_comments_are_kept() {
        let script = "# Why.\nsay a b => old\n => older\n\nsay => old\n";
        let words = |command: &str| command["say".len()..].trim().replace(' ', "\n");
        let answered = with_answers(script, words);
        let squeezed = Vec::from_iter(answered.lines().map(|line| line.replace(' ', "")));
        assert_eq!(squeezed, ["#Why.", "sayab=>a", "=>b", "", "say"]);
        assert_eq!(with_answers(&answered, words), answered);
    }
}
