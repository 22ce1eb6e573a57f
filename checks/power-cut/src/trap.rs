//! Faults that the recorder injects at a program's syncs.

use crate::recorder::Environment;

/// Something that happens in place of a program's sync.
///
/// A `pattern` is a shell pattern such as `/data/ledger/*`, which is matched against the part of a
/// path below the recorded directory. A `*` in a pattern also matches slashes.
#[derive(Clone, Copy, Debug)]
pub enum Trap {
    /// The program gets SIGKILL.
    Kill {
        /// The files and directories whose syncs count.
        pattern: &'static str,
        /// The number of the sync that is trapped, counted from 1.
        nth: u32,
    },
    /// The sync fails with `EIO`.
    Fail {
        /// The files and directories whose syncs count.
        pattern: &'static str,
        /// The number of the sync that is trapped, counted from 1.
        nth: u32,
    },
    /// Every matching sync does nothing, as if it had been taken out of the program.
    Omit {
        /// The files and directories whose syncs are omitted.
        pattern: &'static str,
    },
}

impl Trap {
    /// Returns the variables that set this trap. They go beside those of
    /// [`Disk::environment`](crate::Disk::environment).
    pub fn environment(self) -> Environment {
        let variables = |action: &str, pattern: &str, nth: u32| {
            vec![
                ("POWER_CUT_TRAP", action.into()),
                ("POWER_CUT_TRAP_PATTERN", pattern.into()),
                ("POWER_CUT_TRAP_NTH", nth.to_string().into()),
            ]
        };
        match self {
            Self::Kill { pattern, nth } => variables("kill", pattern, nth),
            Self::Fail { pattern, nth } => variables("fail", pattern, nth),
            // The recorder expects a number with every trap, but does not use it for this one.
            Self::Omit { pattern } => variables("omit", pattern, 0),
        }
    }
}
