//! Splits a script's command into its words, options and flags.

use std::{fmt::Debug, str::FromStr, time::Duration};

use rimlock_proto::v1::{Step, StepKind, step::Condition};

/// The words of a command that have not been used yet.
pub struct Words<'a>(Vec<&'a str>);

impl<'a> Words<'a> {
    pub fn new(command: &'a str) -> Self {
        Self(command.split_whitespace().collect())
    }

    /// Takes the first word.
    pub fn word(&mut self) -> &'a str {
        assert!(!self.0.is_empty(), "the command lacks a word");
        self.0.remove(0)
    }

    /// Takes the word `name`, and returns whether the command had it.
    pub fn flag(&mut self, name: &str) -> bool {
        let index = self.0.iter().position(|word| *word == name);
        index.map(|index| self.0.remove(index)).is_some()
    }

    /// Takes the word `name=VALUE`, and returns its value.
    pub fn option(&mut self, name: &str) -> Option<&'a str> {
        let prefix = format!("{name}=");
        let index = self.0.iter().position(|word| word.starts_with(&prefix))?;
        self.0.remove(index).strip_prefix(&prefix)
    }

    pub fn parsed<T: FromStr<Err: Debug>>(&mut self, name: &str) -> Option<T> {
        self.option(name).map(|value| value.parse().unwrap())
    }

    /// Takes all the words that are left.
    pub fn rest(&mut self) -> Vec<&'a str> {
        std::mem::take(&mut self.0)
    }

    /// Fails on any word that is left, so that a misspelt option cannot pass unnoticed.
    pub fn finish(self) {
        assert!(self.0.is_empty(), "the command has unknown words: {:?}", self.0);
    }
}

/// Reads a span such as `5s`.
pub fn seconds(text: &str) -> Duration {
    rimlock_proto::duration(text).unwrap()
}

/// Reads the steps of a transaction, such as `put:a:text@7,delete:b,check:c@absent`.
pub fn steps(text: &str) -> Vec<Step> {
    let step = |text: &str| {
        let (text, condition) = text.split_once('@').unwrap_or((text, ""));
        let condition = match condition {
            "" => None,
            "absent" | "exists" => Some(Condition::IfExists(condition == "exists")),
            generation => Some(Condition::IfGeneration(generation.parse().unwrap())),
        };
        let (kind, name, contents) = match Vec::from_iter(text.split(':'))[..] {
            ["put", name, contents] => (StepKind::Put, name, contents),
            ["delete", name] => (StepKind::Delete, name, ""),
            ["check", name] => (StepKind::Check, name, ""),
            _ => panic!("{text:?} is not a step"),
        };
        Step {
            name: name.into(),
            kind: kind.into(),
            contents: contents.to_owned().into(),
            condition,
        }
    };
    text.split(',').map(step).collect()
}
