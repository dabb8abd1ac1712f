//! Gives each refusal its gRPC status.

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::core_network::{DriverFault, ReconcileError, RefusalCause};
use crate::data_plane::WorkerUnavailable;
use crate::registry::RegistryError;
use crate::store::StoreError;
use crate::violation::{Violation, ViolationKind};

impl From<Violation> for Status {
    fn from(violation: Violation) -> Self {
        let code = match violation.fault {
            ViolationKind::Invalid => Code::InvalidArgument,
            ViolationKind::Missing => Code::NotFound,
            ViolationKind::Exists => Code::AlreadyExists,
            ViolationKind::Conflict => Code::FailedPrecondition,
            ViolationKind::Forbidden => Code::PermissionDenied,
            ViolationKind::Elsewhere => Code::Unavailable,
            ViolationKind::Exhausted => Code::ResourceExhausted,
        };
        let message = violation.to_string();
        let details = ErrorDetails::with_bad_request_violation(violation.field, violation.problem);
        Self::with_error_details(code, message, details)
    }
}

impl From<RegistryError> for Status {
    fn from(refusal: RegistryError) -> Self {
        match refusal {
            RegistryError::Violation(violation) => violation.into(),
            RegistryError::File(_)
            | RegistryError::Store(StoreError::NoKeyFile | StoreError::ImportNeedsUpgrade(_)) => {
                Self::failed_precondition(refusal.to_string())
            }
            RegistryError::Store(
                StoreError::Full | StoreError::EtcdFull | StoreError::TooLarge,
            ) => Self::resource_exhausted(refusal.to_string()),
            _ => Self::unavailable(refusal.to_string()),
        }
    }
}

impl From<WorkerUnavailable> for Status {
    fn from(_: WorkerUnavailable) -> Self {
        Self::unavailable("the worker has too many requests, or is stopping; try again")
    }
}

impl From<ReconcileError> for Status {
    fn from(failure: ReconcileError) -> Self {
        let cause = match &failure {
            ReconcileError::Gateway(refusal) => return refusal.clone().into(),
            ReconcileError::Core(error) => match error.fault {
                DriverFault::Refused(cause) => cause,
                DriverFault::Permanent => return Self::failed_precondition(failure.to_string()),
                DriverFault::Transient | DriverFault::OutcomeUnknown => RefusalCause::SystemError,
            },
        };
        let blame = |fault: ViolationKind, field: &str| {
            Violation::new(fault, field, &failure).within("bearer").into()
        };
        match cause {
            RefusalCause::NotAuthorised => Self::permission_denied(failure.to_string()),
            RefusalCause::OutOfResources => Self::resource_exhausted(failure.to_string()),
            RefusalCause::UnknownTmgi | RefusalCause::NoBearer => {
                Self::aborted(failure.to_string())
            }
            RefusalCause::UnknownArea => blame(ViolationKind::Invalid, "service_areas"),
            RefusalCause::AreaOverlaps | RefusalCause::AreaRefused => {
                blame(ViolationKind::Conflict, "service_areas")
            }
            RefusalCause::QosRefused => blame(ViolationKind::Conflict, "qci"),
            RefusalCause::BadRequest => Self::invalid_argument(failure.to_string()),
            RefusalCause::SystemError => Self::unavailable(failure.to_string()),
        }
    }
}
