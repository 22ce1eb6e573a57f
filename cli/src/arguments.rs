//! Parses the command line and the environment, in the state that people's tools leave them in.
//!
//! Only a shell removes quotes and expands `~`, while a systemd unit or a compose file passes them
//! through. A file from Windows ends each value with a carriage return, and a template leaves a
//! missing setting empty. So *settings*, such as addresses and durations, are tidied before clap
//! reads them. *Data* is never changed: nodes' paths and values, keys, and shell commands.

use std::{
    any::TypeId,
    env,
    ffi::OsString,
    num::NonZeroUsize,
    path::{Path, PathBuf},
};

use clap::{
    Arg, CommandFactory, FromArgMatches,
    builder::{PathBufValueParser, TypedValueParser},
    error::ErrorKind,
};

use crate::commands::Command;

/// An option's value is a setting if the option's `value_name` is one of these.
const SETTINGS: [&str; 8] = ["ADDR", "DUR", "H", "LIST", "N", "NAME", "SIGNAL", "WHAT"];
const QUOTES: [char; 2] = ['"', '\''];
const WORKER_THREADS: &str = "TOKIO_WORKER_THREADS";

/// How the value of a setting is tidied.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Single,
    /// The value has items that are separated by commas, and each item is tidied.
    List,
}

/// Where an option's value stood on the command line.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ValuePosition {
    /// As in `--name=value`.
    Attached,
    /// As in `--name value`.
    NextWord,
}

/// Parses this process's command line, or prints the mistake and exits. This changes the
/// environment, so it must be called before any thread starts.
pub fn parse() -> Command {
    let grammar = Command::command();
    for argument in all_arguments(&grammar) {
        if let Some(name) = argument.get_env().and_then(|name| name.to_str()) {
            tidy_variable(name, shape(argument));
        }
    }
    tidy_variable("RIMLOCK_LOG", Shape::Single);
    tidy_variable(WORKER_THREADS, Shape::Single);
    // tokio would panic on a value that is not a positive number.
    if let Some(threads) = env::var_os(WORKER_THREADS)
        && threads.to_string_lossy().parse::<NonZeroUsize>().is_err()
    {
        let why = format!("{WORKER_THREADS} must be a number above 0, not {threads:?}\n");
        clap::Error::raw(ErrorKind::InvalidValue, why).exit();
    }
    parse_words(&grammar, env::args_os().skip(1).collect()).unwrap_or_else(|error| error.exit())
}

/// Tidies the environment variable `name` in place. A variable that is then empty is removed.
#[allow(unsafe_code)]
fn tidy_variable(name: &str, shape: Shape) {
    let Ok(value) = env::var(name) else { return };
    let tidied = match shape {
        Shape::Single => tidy(&value).to_owned(),
        Shape::List => tidy_list(&value),
    };
    // SAFETY: the process has no other thread yet, so nothing reads the environment meanwhile.
    unsafe { if tidied.is_empty() { env::remove_var(name) } else { env::set_var(name, tidied) } }
}

fn parse_words(grammar: &clap::Command, words: Vec<OsString>) -> Result<Command, clap::Error> {
    let line = CommandLine::tidy(grammar, command_first(grammar, words));
    // A VALUE may begin with a dash. But where the VALUE is optional, a mistyped option must not be
    // taken for it, or `put` would write the mistyped option over the file.
    let lenient = line.parse(|value| value.is_required_set() || !line.has_unknown_option);
    match lenient {
        // A strict parse makes the error name the unknown option, and not the word after it.
        Err(_) if line.has_unknown_option => line.parse(|_| false),
        parsed => parsed,
    }
}

/// Moves the options that stand before the command's name to just after the name. If no command's
/// name follows them, the words are left as they are.
fn command_first(grammar: &clap::Command, words: Vec<OsString>) -> Vec<OsString> {
    let arguments = all_arguments(grammar);
    let mut options = Vec::new();
    let mut rest = words.iter().cloned().peekable();
    while let Some(mut word) = rest.next_if(is_long_option) {
        let is_named =
            |argument: &&&Arg| word.to_str().is_some_and(|word| names_option(word, argument));
        if arguments.iter().find(is_named).is_some_and(|option| takes_value(option)) {
            word.push("=");
            word.push(rest.next().unwrap_or_default());
        }
        options.push(word);
    }
    let is_command =
        |word: &OsString| grammar.find_subcommand(word.to_string_lossy().trim()).is_some();
    match rest.next_if(is_command) {
        Some(name) => [name].into_iter().chain(options).chain(rest).collect(),
        None => words,
    }
}

/// The tidied words of a command line, without the program's name.
#[derive(Default)]
struct CommandLine {
    words: Vec<OsString>,
    /// Whether a word before `--` looks like a long option that the command does not have.
    has_unknown_option: bool,
}

impl CommandLine {
    fn tidy(grammar: &clap::Command, words: Vec<OsString>) -> Self {
        let mut line = Self::default();
        let mut command = grammar;
        let mut arguments = Vec::<&Arg>::new();
        let mut words = words.into_iter().peekable();
        while let Some(word) = words.next_if(|word| word != "--") {
            let Some(text) = word.to_str() else {
                line.words.push(word);
                continue;
            };
            let (name, attached) = match text.split_once('=') {
                Some((name, value)) => (name, Some(value)),
                None => (text.trim_end(), None),
            };
            if let Some(subcommand) = command.find_subcommand(text.trim()) {
                command = subcommand;
                arguments.extend(command.get_arguments());
                line.words.push(text.trim().into());
            } else if let Some(option) = arguments.iter().find(|option| names_option(name, option))
            {
                if let Some(value) = attached {
                    line.push_option(option, name, value.into(), ValuePosition::Attached);
                } else if takes_value(option)
                    && let Some(value) = words.next_if(|next| next != "--" && !is_long_option(next))
                {
                    line.push_option(option, name, value, ValuePosition::NextWord);
                } else {
                    line.words.push(name.into());
                }
            } else if text.trim().is_empty() && command.get_positionals().next().is_none() {
                // The word is dropped. A systemd unit's `${OPTIONS}` becomes one empty word if the
                // variable is not set.
            } else {
                line.has_unknown_option |= is_long_option(&word);
                line.words.push(word);
            }
        }
        line.words.extend(words);
        line
    }

    /// Adds an option with its tidied value. clap takes no value for a flag, so `--flag=true`
    /// becomes `--flag`, and `--flag=false` is dropped.
    fn push_option(&mut self, option: &Arg, name: &str, value: OsString, position: ValuePosition) {
        if !takes_value(option) {
            match value.to_str().map(tidy) {
                Some("true") => return self.words.push(name.into()),
                Some("false") => return,
                _ => {}
            }
        }
        let value = tidy_setting(option, value);
        // clap takes a value that begins with a dash only if the value is attached.
        if position == ValuePosition::Attached || value.as_encoded_bytes().starts_with(b"-") {
            let mut word = OsString::from(format!("{name}="));
            word.push(value);
            self.words.push(word);
        } else {
            self.words.extend([name.into(), value]);
        }
    }

    /// Has clap parse the words. `may_begin_with_dash` says whether a command's VALUE argument may
    /// be a word that looks like an option.
    fn parse(&self, may_begin_with_dash: impl Fn(&Arg) -> bool) -> Result<Command, clap::Error> {
        let mut grammar = adjust(Command::command(), &|argument| {
            if argument.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
                argument.value_parser(PathBufValueParser::new().try_map(local_path))
            } else if argument.get_id() == "value" && may_begin_with_dash(&argument) {
                argument.allow_hyphen_values(true)
            } else {
                argument
            }
        });
        let words = [OsString::from("rimlock")].into_iter().chain(self.words.iter().cloned());
        let matches = grammar.try_get_matches_from_mut(words)?;
        Command::from_arg_matches(&matches).map_err(|error| error.format(&mut grammar))
    }
}

/// Changes every argument of `command` and of the commands under it.
fn adjust(command: clap::Command, change: &dyn Fn(Arg) -> Arg) -> clap::Command {
    command.mut_args(change).mut_subcommands(|subcommand| adjust(subcommand, change))
}

fn all_arguments(command: &clap::Command) -> Vec<&Arg> {
    command.get_arguments().chain(command.get_subcommands().flat_map(all_arguments)).collect()
}

fn names_option(word: &str, option: &Arg) -> bool {
    word.strip_prefix("--").is_some_and(|long| option.get_long() == Some(long))
}

fn takes_value(option: &Arg) -> bool {
    option.get_action().takes_values()
}

fn placeholder(option: &Arg) -> &str {
    option.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str())
}

fn shape(option: &Arg) -> Shape {
    if placeholder(option) == "LIST" { Shape::List } else { Shape::Single }
}

fn is_long_option(word: &OsString) -> bool {
    matches!(word.as_encoded_bytes(), [b'-', b'-', letter, ..] if letter.is_ascii_alphabetic())
}

/// Tidies `value` if `option` is a setting. A value is never tidied down to nothing, because an
/// empty ACL name would grant access to anyone.
fn tidy_setting(option: &Arg, value: OsString) -> OsString {
    let tidied = match value.to_str() {
        Some(text) if shape(option) == Shape::List => tidy_list(text),
        Some(text) if SETTINGS.contains(&placeholder(option)) => tidy(text).to_owned(),
        _ => return value,
    };
    if tidied.is_empty() { value } else { tidied.into() }
}

/// Returns `text` without the white space and the one pair of quotes around it.
fn tidy(text: &str) -> &str {
    let text = text.trim();
    let unquoted = QUOTES.iter().find_map(|&quote| text.strip_prefix(quote)?.strip_suffix(quote));
    unquoted.unwrap_or(text).trim()
}

/// Tidies each item of a list, and drops the empty ones. A list that has only commas keeps them, so
/// that it is refused and not taken for an unset variable.
fn tidy_list(text: &str) -> String {
    let is_padding = |c: char| c.is_whitespace() || QUOTES.contains(&c);
    let items = text.split(',').map(|item| item.trim_matches(is_padding));
    let items = Vec::from_iter(items.filter(|item| !item.is_empty()));
    if items.is_empty() { tidy(text).to_owned() } else { items.join(",") }
}

/// Tidies a local path, and expands a leading `~`. If a file exists under the exact name that was
/// given, that name is kept.
fn local_path(given: PathBuf) -> Result<PathBuf, String> {
    if given.symlink_metadata().is_ok() {
        return Ok(given);
    }
    let Some(text) = given.to_str() else { return Ok(given) };
    let path = Path::new(tidy(text));
    match path.strip_prefix("~") {
        Ok(rest) => Ok(env::home_dir().ok_or("~ has no meaning, as HOME is not set")?.join(rest)),
        Err(_) if path.as_os_str().is_empty() => Err("the path is empty".into()),
        Err(_) if tidy(text).starts_with('~') && text.contains('/') => {
            Err("only a shell expands ~USER: write the whole path".into())
        }
        Err(_) => Ok(path.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the command that the words are parsed as, or the error, both as text.
    fn read(words: &[&str]) -> Result<String, String> {
        let parsed = parse_words(&Command::command(), words.iter().map(Into::into).collect());
        parsed.map(|command| format!("{command:?}")).map_err(|error| error.to_string())
    }

    /// Asserts that the words mean what `plain` means to clap alone.
    #[track_caller]
    fn assert_means(words: &[&str], plain: &[&str]) {
        use clap::Parser;
        let plain = Command::try_parse_from(["rimlock"].iter().chain(plain)).unwrap();
        assert_eq!(read(words), Ok(format!("{plain:?}")));
    }

    #[test]
    fn options_may_stand_before_the_command() {
        assert_means(
            &["--json", "--endpoints", "get", "--timeout=1s", "acl", "get", "/a"],
            &["acl", "get", "/a", "--json", "--endpoints", "get", "--timeout", "1s"],
        );
        assert_means(&["--data", "d", "backup", "f"], &["backup", "f", "--data", "d"]);
        assert!(read(&["--version"]).unwrap_err().starts_with("rimlock "));
        assert!(read(&["--jsno", "get", "/a"]).unwrap_err().contains("--jsno"));
    }

    #[test]
    fn settings_are_tidied() {
        assert_means(
            &["status\r", "--endpoints=\"a:1\", 'b:2',\r", "--timeout", " '5s' ", "--json\r"],
            &["status", "--endpoints", "a:1,b:2", "--timeout", "5s", "--json"],
        );
        assert_means(
            &["master", "", "--data", "\"d\"\r", "--listen=:0", "--insecure=true", "--json=false"],
            &["master", "--data", "d", "--listen", ":0", "--insecure"],
        );
        let home = env::home_dir().unwrap().join("x");
        assert_means(&["backup", "~/x"], &["backup", home.to_str().unwrap()]);
        assert!(read(&["backup", "~other/x"]).unwrap_err().contains("~USER"));
    }

    #[test]
    fn data_is_left_as_it_is() {
        for words in [
            &["put", "/a ", " 'v'\r"][..],
            &["put", "/a", ""],
            &["acl", "set", "/a", "--read", "''", "--write", ""],
            &["backup", "f", "--data", "a", "b"],
            &["lock", "/a", "--once", "'k' ", "--on-lost", "'a' 'b'", "--", "x", "--lease", " 1"],
        ] {
            assert_means(words, words);
        }
    }

    #[test]
    fn a_value_may_begin_with_a_dash_but_a_mistyped_option_is_never_written() {
        for value in ["-Xmx2g", "-hello", "- item", "-----BEGIN", "-5"] {
            assert_means(&["put", "/a", value, "--json"], &["put", "--json", "/a", "--", value]);
        }
        assert!(read(&["announce", "/a", "--port=1", "--", "x"]).unwrap().contains("\"--port=1\""));
        assert_means(
            &["lock", "/a", "--once", "-1", "--", "x"],
            &["lock", "/a", "--once=-1", "--", "x"],
        );
        assert!(read(&["put", "/a", "--if-absnet"]).unwrap_err().contains("--if-absnet"));
        assert!(read(&["announce", "/a", "--chek", "x", "v"]).unwrap_err().contains("--chek"));
        assert!(read(&["put", "/a", "--help"]).unwrap_err().contains("Examples"));
    }
}
