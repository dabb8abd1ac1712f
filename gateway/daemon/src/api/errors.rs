//! Gives each refusal its gRPC status.

use mbms_mb2::Cause;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::bmsc::Failure;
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
            Fault::Elsewhere => Code::Unavailable,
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
            Refusal::File(_) | Refusal::Store(StoreError::NoKeyFile) => {
                Self::failed_precondition(refusal.to_string())
            }
            Refusal::Store(StoreError::Full | StoreError::TooLarge) => {
                Self::resource_exhausted(refusal.to_string())
            }
            _ => Self::unavailable(refusal.to_string()),
        }
    }
}

impl From<Unavailable> for Status {
    fn from(_: Unavailable) -> Self {
        Self::unavailable("the worker has too many requests, or is stopping; try again")
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let refusal = match failure {
            Failure::Gateway(refusal) => return refusal.into(),
            Failure::Bmsc(mbms_mb2::Error::Refused(ref refusal)) => refusal,
            // A permanent failure (RFC 6733 7.1.5) will not pass by itself.
            Failure::Bmsc(mbms_mb2::Error::Failed { code: 5000.., .. }) => {
                return Self::failed_precondition(failure.to_string());
            }
            Failure::Bmsc(_) => return Self::unavailable(failure.to_string()),
        };
        let blame = |fault: Fault, field: &str| {
            Violation::new(fault, field, &failure).within("bearer").into()
        };
        match refusal.cause() {
            Cause::NotAuthorised => Self::permission_denied(failure.to_string()),
            Cause::OutOfResources | Cause::QuotaExceeded => {
                Self::resource_exhausted(failure.to_string())
            }
            Cause::UnknownTmgi | Cause::NoBearer => Self::aborted(failure.to_string()),
            Cause::UnknownArea => blame(Fault::Invalid, "service_areas"),
            Cause::AreaOverlaps | Cause::AreaRefused => blame(Fault::Conflict, "service_areas"),
            Cause::QosRefused => blame(Fault::Conflict, "qci"),
            Cause::BadRequest => Self::invalid_argument(failure.to_string()),
            Cause::SystemError => Self::unavailable(failure.to_string()),
        }
    }
}
