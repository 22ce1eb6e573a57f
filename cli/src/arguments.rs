//! Reading options and variables as shells, units and compose files leave them.
//!
//! Only a shell removes quotes and expands `~`. A file from Windows ends each value with a carriage
//! return, and a template leaves a setting that it lacks empty. Settings are tidied before clap
//! reads them. What is data is never changed: nodes' paths and values, keys and shell commands.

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

/// The placeholders of the options whose values are settings.
const SETTINGS: [&str; 8] = ["ADDR", "DUR", "H", "LIST", "N", "NAME", "SIGNAL", "WHAT"];
const QUOTES: [char; 2] = ['"', '\''];
const WORKER_THREADS: &str = "TOKIO_WORKER_THREADS";

/// Reads this process's command line, or exits with the mistake. Call it before any thread starts.
pub fn parse() -> Command {
    let grammar = Command::command();
    for argument in all_arguments(&grammar) {
        if let Some(name) = argument.get_env().and_then(|name| name.to_str()) {
            tidy_variable(name, is_list(argument));
        }
    }
    tidy_variable("RIMLOCK_LOG", false);
    tidy_variable(WORKER_THREADS, false);
    // tokio would panic.
    if let Some(threads) = env::var_os(WORKER_THREADS)
        && threads.to_string_lossy().parse::<NonZeroUsize>().is_err()
    {
        let why = format!("{WORKER_THREADS} must be a number above 0, not {threads:?}\n");
        clap::Error::raw(ErrorKind::InvalidValue, why).exit();
    }
    parse_words(&grammar, env::args_os().skip(1).collect()).unwrap_or_else(|error| error.exit())
}

/// An empty variable counts as one that is not set.
#[allow(unsafe_code)]
fn tidy_variable(name: &str, is_list: bool) {
    let Ok(value) = env::var(name) else { return };
    let tidied = if is_list { tidy_list(&value) } else { tidy(&value).to_owned() };
    // SAFETY: the process has no other thread yet, so nothing reads the environment meanwhile.
    unsafe { if tidied.is_empty() { env::remove_var(name) } else { env::set_var(name, tidied) } }
}

fn parse_words(grammar: &clap::Command, words: Vec<OsString>) -> Result<Command, clap::Error> {
    let line = Line::tidy(grammar, command_first(grammar, words));
    // A VALUE may begin with a dash. But where it may be left out, a mistyped option must not be
    // taken for it, or `put` would write that over the file.
    let lenient = line.parse(|value| value.is_required_set() || !line.has_unknown_option);
    match lenient {
        // This way the error names the option, and not whatever followed it.
        Err(_) if line.has_unknown_option => line.parse(|_| false),
        parsed => parsed,
    }
}

/// Moves the options that stand before the command's name to just after it.
fn command_first(grammar: &clap::Command, words: Vec<OsString>) -> Vec<OsString> {
    let arguments = all_arguments(grammar);
    let mut options = Vec::new();
    let mut rest = words.iter().cloned().peekable();
    while let Some(mut word) = rest.next_if(is_long_option) {
        let is_named = |argument: &&&Arg| word.to_str().is_some_and(|word| names(word, argument));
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

/// The words of a command line, after the program's name.
#[derive(Default)]
struct Line {
    words: Vec<OsString>,
    has_unknown_option: bool,
}

impl Line {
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
            } else if let Some(option) = arguments.iter().find(|option| names(name, option)) {
                let value = match attached {
                    Some(value) => Some(value.into()),
                    None if takes_value(option) => {
                        words.next_if(|next| next != "--" && !is_long_option(next))
                    }
                    None => None,
                };
                line.push_option(option, name, value, attached.is_some());
            } else if text.trim().is_empty() && command.get_positionals().next().is_none() {
                // A unit's `${OPTIONS}` is one empty word if the variable is not set.
            } else {
                line.has_unknown_option |= is_long_option(&word);
                line.words.push(word);
            }
        }
        line.words.extend(words);
        line
    }

    fn push_option(&mut self, option: &Arg, name: &str, value: Option<OsString>, attached: bool) {
        let Some(value) = value else { return self.words.push(name.into()) };
        if !takes_value(option) {
            match value.to_str().map(tidy) {
                Some("true") => return self.words.push(name.into()),
                Some("false") => return,
                _ => {}
            }
        }
        let value = tidy_setting(option, value);
        // clap takes a value that begins with a dash only when it is attached.
        if attached || value.as_encoded_bytes().starts_with(b"-") {
            let mut word = OsString::from(format!("{name}="));
            word.push(value);
            self.words.push(word);
        } else {
            self.words.extend([name.into(), value]);
        }
    }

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

fn names(word: &str, option: &Arg) -> bool {
    word.strip_prefix("--").is_some_and(|long| option.get_long() == Some(long))
}

fn takes_value(option: &Arg) -> bool {
    option.get_action().takes_values()
}

fn placeholder(option: &Arg) -> &str {
    option.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str())
}

fn is_list(option: &Arg) -> bool {
    placeholder(option) == "LIST"
}

fn is_long_option(word: &OsString) -> bool {
    matches!(word.as_encoded_bytes(), [b'-', b'-', letter, ..] if letter.is_ascii_alphabetic())
}

/// A value is never tidied away to nothing, since an empty ACL name means anyone.
fn tidy_setting(option: &Arg, value: OsString) -> OsString {
    let tidied = match value.to_str() {
        Some(text) if is_list(option) => tidy_list(text),
        Some(text) if SETTINGS.contains(&placeholder(option)) => tidy(text).to_owned(),
        _ => return value,
    };
    if tidied.is_empty() { value } else { tidied.into() }
}

/// `text` without the white space and the pair of quotes around it.
fn tidy(text: &str) -> &str {
    let text = text.trim();
    let unquoted = QUOTES.iter().find_map(|&quote| text.strip_prefix(quote)?.strip_suffix(quote));
    unquoted.unwrap_or(text).trim()
}

/// A list that has only commas stays as it is, so that it is refused and not taken for the default.
fn tidy_list(text: &str) -> String {
    let is_padding = |c: char| c.is_whitespace() || QUOTES.contains(&c);
    let items = text.split(',').map(|item| item.trim_matches(is_padding));
    let items = Vec::from_iter(items.filter(|item| !item.is_empty()));
    if items.is_empty() { tidy(text).to_owned() } else { items.join(",") }
}

/// The file or folder that the user means. One that exists under the exact name is that one.
fn local_path(given: PathBuf) -> Result<PathBuf, String> {
    let Some(text) = given.to_str().filter(|_| given.symlink_metadata().is_err()) else {
        return Ok(given);
    };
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

    /// The command that the words are read as, or the error.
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
