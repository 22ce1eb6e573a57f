//! Failures, and their one mapping to gRPC.

use std::fmt;

use tonic::Status;

use crate::{Code, Failure, PartitionId};

const CODE_TRAILER: &str = "rimlock-code";
/// A message may repeat what the caller sent. It travels in a header, where each byte may become
/// three, and gRPC libraries take 8 KiB of headers by default.
const MAX_TEXT_BYTES: usize = 2048;

impl Failure {
    /// A failure with no hint.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), ..Self::default() }
    }

    /// The request is malformed.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::Invalid, message)
    }

    /// Nothing happened, and the call may work later.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Code::Unavailable, message)
    }

    /// The call may or may not have taken effect.
    pub fn interrupted(message: impl Into<String>) -> Self {
        Self::new(Code::Interrupted, message)
    }

    /// Names the partition that the call needs.
    #[must_use]
    pub fn in_partition(self, partition: PartitionId) -> Self {
        Self { partition: Some(partition.0), ..self }
    }

    /// Whether the same request should be sent again.
    pub fn is_transient(&self) -> bool {
        self.is_ambiguous()
            || matches!(self.code(), Code::Unavailable | Code::NotMaster | Code::WrongPartition)
    }

    /// Whether a change that failed like this may still take effect.
    pub fn is_ambiguous(&self) -> bool {
        matches!(self.code(), Code::Interrupted | Code::Waiting)
    }

    /// Cuts a long message short, for sending. Its end is kept, since the cause is usually there.
    #[must_use]
    pub fn shortened(mut self) -> Self {
        let text = &mut self.message;
        if text.len() > MAX_TEXT_BYTES {
            let kept = (MAX_TEXT_BYTES - "...".len()) / 2;
            let middle = text.floor_char_boundary(kept)..text.ceil_char_boundary(text.len() - kept);
            text.replace_range(middle, "...");
        }
        self
    }

    /// This failure under the gRPC status `code`, with its own code in the trailers.
    pub fn into_status(self, code: tonic::Code) -> Status {
        let failure = self.shortened();
        let trailers = [
            (CODE_TRAILER, Some(failure.code().as_str_name().to_owned())),
            ("rimlock-partition", failure.partition.map(|partition| partition.to_string())),
            ("rimlock-master", Some(failure.master).filter(|master| !master.is_empty())),
        ];
        let mut status = Status::new(code, failure.message);
        for (name, value) in trailers {
            if let Some(value) = value.and_then(|value| value.parse().ok()) {
                status.metadata_mut().insert(name, value);
            }
        }
        status
    }

    /// Whether `status` was made from a failure, and not by the transport.
    pub fn is_in(status: &Status) -> bool {
        status.metadata().contains_key(CODE_TRAILER)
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
    /// A status that is not one of ours comes from the transport, so the outcome is unknown.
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
            partition: trailer("rimlock-partition").and_then(|number| number.parse().ok()),
            master: trailer("rimlock-master").unwrap_or_default().to_owned(),
        }
    }
}

/// The innermost cause, which for a transport error is the only one that says anything.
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
