//! Making and classifying a [`Failure`], and converting it to and from a gRPC status.
//!
//! gRPC's own codes are too coarse to tell a caller what to do next, so a failure's [`Code`] and
//! hints travel in trailers. The gRPC code is for libraries and service meshes that know no better.

use std::{fmt, time::Duration};

use tonic::Status;

use crate::{
    Code, Failure, PartitionId,
    limits::LONGEST_RETRY_AFTER,
    time::{from_ms, to_ms},
};

const CODE_TRAILER: &str = "rimlock-code";
const PARTITION_TRAILER: &str = "rimlock-partition";
const MASTER_TRAILER: &str = "rimlock-master";
const STEP_TRAILER: &str = "rimlock-step";
/// gRPC libraries that retry by themselves heed this trailer.
const RETRY_AFTER_TRAILER: &str = "grpc-retry-pushback-ms";
/// The longest message that is sent. A message may repeat what the caller sent, so it needs a
/// bound. It travels in a header, where percent-encoding may turn each byte into three, and gRPC
/// libraries take 8 KiB of headers by default.
const MAX_TEXT_BYTES: usize = 2048;

impl Failure {
    /// A failure that names no partition and no master.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), ..Self::default() }
    }

    /// A failure that says that the request is malformed.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::Invalid, message)
    }

    /// A failure that says that nothing happened, and that the call may work later.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Code::Unavailable, message)
    }

    /// A failure that says that nothing happened, and that the caller should come back to the same
    /// process after `retry_after`.
    pub fn overloaded(message: impl Into<String>, retry_after: Duration) -> Self {
        Self { retry_after_ms: to_ms(retry_after).max(1), ..Self::unavailable(message) }
    }

    /// How long an overloaded process has asked its caller to wait, if it has.
    pub fn retry_after(&self) -> Option<Duration> {
        (self.retry_after_ms != 0).then(|| from_ms(self.retry_after_ms).min(LONGEST_RETRY_AFTER))
    }

    /// A failure that leaves it open whether the call took effect.
    pub fn interrupted(message: impl Into<String>) -> Self {
        Self::new(Code::Interrupted, message)
    }

    /// Adds the partition that the failed call needs.
    #[must_use]
    pub fn in_partition(self, partition: PartitionId) -> Self {
        Self { partition: Some(partition.0), ..self }
    }

    /// Names the step of a transaction that has caused the failure. People count steps from 1.
    #[must_use]
    pub fn at_step(self, index: usize) -> Self {
        let message = format!("step {}: {}", index + 1, self.message);
        Self { step: u32::try_from(index).ok(), message, ..self }
    }

    /// Whether the same request should be sent again.
    pub fn is_transient(&self) -> bool {
        self.is_ambiguous()
            || matches!(self.code(), Code::Unavailable | Code::NotMaster | Code::WrongPartition)
    }

    /// Whether a change that failed like this may have taken effect, or may yet do so.
    pub fn is_ambiguous(&self) -> bool {
        matches!(self.code(), Code::Interrupted | Code::Waiting)
    }

    /// Cuts the middle out of a message that is too long to send. The end is kept as well as the
    /// start, since the cause is usually at the end.
    #[must_use]
    pub fn shortened(mut self) -> Self {
        let text = &mut self.message;
        if text.len() > MAX_TEXT_BYTES {
            let kept = (MAX_TEXT_BYTES - "...".len()) / 2;
            let cut_from = text.floor_char_boundary(kept);
            let cut_to = text.ceil_char_boundary(text.len() - kept);
            text.replace_range(cut_from..cut_to, "...");
        }
        self
    }

    /// Converts the failure to a status with the gRPC code `code`, in place of the one that `From`
    /// would choose. The failure's own code and hints go in the trailers.
    pub fn into_status(self, code: tonic::Code) -> Status {
        let failure = self.shortened();
        let own_code = failure.code();
        let mut status = Status::new(code, failure.message);
        add_trailer(&mut status, CODE_TRAILER, own_code.as_str_name());
        if let Some(partition) = failure.partition {
            add_trailer(&mut status, PARTITION_TRAILER, &partition.to_string());
        }
        if !failure.master.is_empty() {
            add_trailer(&mut status, MASTER_TRAILER, &failure.master);
        }
        if let Some(step) = failure.step {
            add_trailer(&mut status, STEP_TRAILER, &step.to_string());
        }
        if failure.retry_after_ms != 0 {
            add_trailer(&mut status, RETRY_AFTER_TRAILER, &failure.retry_after_ms.to_string());
        }
        status
    }

    /// Whether `status` was made from a failure, and not by the transport.
    pub fn is_carried_by(status: &Status) -> bool {
        status.metadata().contains_key(CODE_TRAILER)
    }
}

/// Adds a trailer, unless `value` has characters that HTTP forbids. Only a hint that a peer has
/// sent can have those, and the caller can do without a hint.
fn add_trailer(status: &mut Status, name: &'static str, value: &str) {
    if let Ok(value) = value.parse() {
        status.metadata_mut().insert(name, value);
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        use tonic::Code as Grpc;
        let code = match failure.code() {
            Code::Unspecified => Grpc::Internal,
            Code::Invalid => Grpc::InvalidArgument,
            Code::NotFound => Grpc::NotFound,
            Code::Exists => Grpc::AlreadyExists,
            Code::Denied => Grpc::PermissionDenied,
            Code::Limit => Grpc::ResourceExhausted,
            Code::NotEmpty
            | Code::WrongGeneration
            | Code::StaleSequencer
            | Code::WrongKind
            | Code::Busy
            | Code::InvalidHandle
            | Code::WrongCell
            | Code::NotJoined
            | Code::SessionLost
            | Code::CheckIn => Grpc::FailedPrecondition,
            Code::Superseded => Grpc::Aborted,
            // Libraries and service meshes send a call again by themselves after UNAVAILABLE, so
            // that status is only for an attempt that did nothing.
            Code::Unavailable | Code::NotMaster | Code::WrongPartition | Code::GoElsewhere => {
                Grpc::Unavailable
            }
            Code::Interrupted | Code::Waiting => Grpc::Unknown,
        };
        failure.into_status(code)
    }
}

impl From<Status> for Failure {
    /// A status with no code that we know in its trailers comes from the transport. The outcome of
    /// its call is unknown, so it becomes [`Code::Interrupted`].
    fn from(status: Status) -> Self {
        let trailer = |name| status.metadata().get(name).and_then(|value| value.to_str().ok());
        let Some(code) = trailer(CODE_TRAILER).and_then(Code::from_str_name) else {
            return Self::interrupted(match std::error::Error::source(&status) {
                Some(source) => root_cause(source),
                None if status.message().is_empty() => status.code().description().to_owned(),
                None => status.message().to_owned(),
            });
        };
        Self {
            code: code.into(),
            message: status.message().to_owned(),
            partition: trailer(PARTITION_TRAILER).and_then(|number| number.parse().ok()),
            master: trailer(MASTER_TRAILER).unwrap_or_default().to_owned(),
            slow_down: false,
            step: trailer(STEP_TRAILER).and_then(|index| index.parse().ok()),
            retry_after_ms: trailer(RETRY_AFTER_TRAILER)
                .and_then(|ms| ms.parse().ok())
                .unwrap_or(0),
        }
    }
}

/// Returns the text of the innermost cause of `error`. The outer layers of a transport error say
/// nothing of use.
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_survives_grpc() {
        let mut failure = Failure::new(Code::NotMaster, "not here").in_partition(PartitionId(3));
        failure.step = Some(0);
        failure.master = "db1:7400".into();
        assert_eq!(Failure::from(Status::from(failure.clone())), failure);
    }

    #[test]
    fn only_an_attempt_that_did_nothing_is_unavailable_in_grpc() {
        let status = |code| Status::from(Failure::new(code, "why")).code();
        assert_eq!(status(Code::Unavailable), tonic::Code::Unavailable);
        assert_eq!([Code::Interrupted, Code::Waiting].map(status), [tonic::Code::Unknown; 2]);
    }

    #[test]
    fn a_long_message_keeps_its_start_and_its_cause() {
        let failure = Failure::invalid(format!("the name {} is too long", "é".repeat(1 << 20)));
        let status = Status::from(failure);
        let text = status.message();
        assert!(text.len() <= MAX_TEXT_BYTES);
        assert!(text.starts_with("the name é") && text.ends_with("é is too long"));
    }

    #[test]
    fn a_transport_error_leaves_the_outcome_unknown() {
        assert!(Failure::from(Status::unavailable("reset")).is_ambiguous());
    }
}
