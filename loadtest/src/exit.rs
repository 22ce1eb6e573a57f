//! The ways in which the program can end, and their exit codes.

const PASSED: u8 = 0;
const VIOLATED: u8 = 1;
const INVALID: u8 = 2;
/// The exit code of a coordinator or a child that could not do its work to the end.
pub const ABORTED: u8 = 70;

/// The result of a command that ran to its end.
#[derive(Clone, Copy)]
pub enum Verdict {
    Passed,
    /// A promise was broken, an expectation was not met, or a process crashed.
    Violated,
}

impl Verdict {
    pub fn from_violations(count: usize) -> Self {
        if count == 0 { Self::Passed } else { Self::Violated }
    }

    pub fn code(self) -> u8 {
        match self {
            Self::Passed => PASSED,
            Self::Violated => VIOLATED,
        }
    }
}

/// The reason why a command reached no verdict.
pub struct Failure {
    pub code: u8,
    pub cause: anyhow::Error,
}

impl Failure {
    /// The user's input was refused before anything was started.
    pub fn invalid(cause: anyhow::Error) -> Self {
        Self { code: INVALID, cause }
    }

    /// The input was valid, but the work could not be done to its end.
    pub fn aborted(cause: impl Into<anyhow::Error>) -> Self {
        Self { code: ABORTED, cause: cause.into() }
    }
}
