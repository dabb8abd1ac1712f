//! Gives each refusal its gRPC status.

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::catalog::{Fault, Violation};
use crate::data_plane::Unavailable;
use crate::registry::Refusal;
use crate::store::StoreError;

impl From<Violation> for Status {
    fn from(violation: Violation) -> Self {
        let code = match violation.fault {
            Fault::Invalid => Code::InvalidArgument,
            Fault::Missing => Code::NotFound,
            Fault::Exists => Code::AlreadyExists,
            Fault::Conflict => Code::FailedPrecondition,
            Fault::Exhausted => Code::ResourceExhausted,
        };
        let message = violation.to_string();
        let details = ErrorDetails::with_bad_request_violation(violation.field, violation.problem);
        Self::with_error_details(code, message, details)
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Violation(violation) => violation.into(),
            Refusal::Store(StoreError::Full) => Self::resource_exhausted(refusal.to_string()),
            _ => Self::unavailable(refusal.to_string()),
        }
    }
}

impl From<Unavailable> for Status {
    fn from(_: Unavailable) -> Self {
        Self::unavailable("the worker has too many requests, or is stopping; try again")
    }
}
