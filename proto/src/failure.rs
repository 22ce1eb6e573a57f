//! Failures, and their one mapping to gRPC.

use std::fmt;

use tonic::Status;

use crate::{Code, Failure, PartitionId};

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
            Code::Unavailable
            | Code::NotMaster
            | Code::WrongPartition
            | Code::Interrupted
            | Code::Waiting
            | Code::GoElsewhere => Grpc::Unavailable,
        };
        let trailers = [
            ("rimlock-code", Some(failure.code().as_str_name().to_owned())),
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
}

impl From<Status> for Failure {
    /// A status that is not one of ours comes from the transport, so the outcome is unknown.
    fn from(status: Status) -> Self {
        let trailer = |name| status.metadata().get(name).and_then(|value| value.to_str().ok());
        let Some(code) = trailer("rimlock-code").and_then(Code::from_str_name) else {
            return Self::interrupted(match std::error::Error::source(&status) {
                Some(source) => crate::net::root_cause(source),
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
    fn a_transport_error_leaves_the_outcome_unknown() {
        assert!(Failure::from(Status::unavailable("reset")).is_ambiguous());
    }
}
