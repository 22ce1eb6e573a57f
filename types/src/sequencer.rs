//! Lock modes, and the sequencers with which a holder shows others that it has a lock.

use std::{fmt, fmt::Write, str::FromStr};

/// An error repeats only this much of the text that was refused, which may be of any length.
const MAX_QUOTED_CHARS: usize = 100;

/// How a lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Mode {
    /// One handle holds the lock alone.
    Exclusive,
    /// Any number of handles hold the lock together.
    Shared,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Exclusive => "exclusive",
            Self::Shared => "shared",
        })
    }
}

/// Names one hold of a lock, so that others can refuse a holder that has since lost the lock.
///
/// A sequencer's text is `MODE:GENERATION:PATH`, such as `exclusive:7:/jobs/lead`. The path is
/// percent-encoded, so the text is safe in a URL, a header or a shell.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sequencer {
    path: String,
    mode: Mode,
    generation: u64,
}

impl Sequencer {
    /// The sequencer of the hold of `path` that has this mode and lock generation.
    pub fn new(path: impl Into<String>, mode: Mode, generation: u64) -> Self {
        Self { path: path.into(), mode, generation }
    }

    /// The path of the locked node.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The mode in which the lock is held.
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// The lock generation. A later hold of the same path has a higher one.
    pub fn generation(&self) -> u64 {
        self.generation
    }
}

impl fmt::Display for Sequencer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:", self.mode, self.generation)?;
        for byte in self.path.bytes() {
            if byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte) {
                f.write_char(char::from(byte))?;
            } else {
                write!(f, "%{byte:02X}")?;
            }
        }
        Ok(())
    }
}

/// The error for text that is not a sequencer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a sequencer: one looks like exclusive:7:/jobs/lead")]
pub struct InvalidSequencer {
    text: String,
}

impl FromStr for Sequencer {
    type Err = InvalidSequencer;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text.trim_ascii())
            .ok_or_else(|| InvalidSequencer { text: text.chars().take(MAX_QUOTED_CHARS).collect() })
    }
}

fn parse(text: &str) -> Option<Sequencer> {
    let mut fields = text.splitn(3, ':');
    let mode = match fields.next()? {
        "exclusive" => Mode::Exclusive,
        "shared" => Mode::Shared,
        _ => return None,
    };
    let generation = fields.next()?.parse().ok()?;
    let path = fields.next().filter(|path| path.starts_with('/'))?;
    Some(Sequencer { path: percent_decode(path)?, mode, generation })
}

/// Returns `None` if a `%` lacks its two hex digits, or if the result is not UTF-8.
fn percent_decode(text: &str) -> Option<String> {
    let hex_digit = |byte: u8| char::from(byte).to_digit(16);
    let mut encoded = text.bytes();
    let mut decoded = Vec::new();
    while let Some(byte) = encoded.next() {
        if byte == b'%' {
            let high = hex_digit(encoded.next()?)?;
            let low = hex_digit(encoded.next()?)?;
            decoded.push((high << 4 | low) as u8);
        } else {
            decoded.push(byte);
        }
    }
    String::from_utf8(decoded).ok()
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn the_text_is_plain_ascii_and_reads_back() {
        let sequencer = Sequencer::new("/jobs/a b:é%", Mode::Shared, 7);
        assert_eq!(sequencer.to_string(), "shared:7:/jobs/a%20b%3A%C3%A9%25");
        assert_eq!(format!("{sequencer}\n").parse(), Ok(sequencer));
    }

    #[test]
    fn other_text_is_refused() {
        for text in
            ["", "7", "exclusive:7", "own:7:/a", "shared:x:/a", "shared:7:a", "shared:7:/%F"]
        {
            assert!(text.parse::<Sequencer>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_sequencer_is_safe_in_a_url_and_reads_back(path in "/(?s:.)*", shared: bool, generation: u64) {
            let mode = if shared { Mode::Shared } else { Mode::Exclusive };
            let sequencer = Sequencer::new(path, mode, generation);
            let text = sequencer.to_string();
            prop_assert!(text.chars().all(|c| c.is_ascii_alphanumeric() || "/-_.:%".contains(c)));
            prop_assert_eq!(text.parse(), Ok(sequencer));
        }

        #[test]
        fn any_text_is_refused_or_reads_back(
            text in r"(shared|exclusive|\PC):[+-]?[0-9]{0,21}:/?(%[0-9a-fA-G]{0,2}|%C3%A9|\PC){0,4}",
        ) {
            if let Ok(sequencer) = text.parse::<Sequencer>() {
                prop_assert_eq!(sequencer.to_string().parse(), Ok(sequencer));
            }
        }
    }
}
