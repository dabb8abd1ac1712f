//! Why a command fails, and the exit code that tells a script.

use std::io;

use tonic::{Code, Status};

pub(crate) const EXIT_CODES: &str = "\
Exit codes:
  0  done                      5  already exists, with other fields
  1  any other failure         6  refused as invalid, or in conflict
  2  wrong usage               7  no room
  3  cannot connect, or busy   8  not permitted
  4  not found";

pub(crate) enum CommandFailure {
    /// The reader has closed the output early, as `head` does.
    PipeClosed,
    Error(CtlExitCode, String),
}

#[derive(Clone, Copy)]
pub(crate) enum CtlExitCode {
    Other = 1,
    Usage = 2,
    Unavailable = 3,
    NotFound = 4,
    Exists = 5,
    Refused = 6,
    NoRoom = 7,
    Permission = 8,
}

impl CtlExitCode {
    pub(crate) fn because(self, message: impl Into<String>) -> CommandFailure {
        CommandFailure::Error(self, message.into())
    }
}

impl CommandFailure {
    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::Error(CtlExitCode::Usage, message.into())
    }

    /// A status that the gateway itself sent. Its messages name the cause and the mend.
    pub(crate) fn refusal(status: &Status) -> Self {
        let exit = match status.code() {
            Code::Unavailable | Code::DeadlineExceeded | Code::Aborted => CtlExitCode::Unavailable,
            Code::NotFound => CtlExitCode::NotFound,
            Code::AlreadyExists => CtlExitCode::Exists,
            Code::InvalidArgument | Code::FailedPrecondition | Code::OutOfRange => {
                CtlExitCode::Refused
            }
            Code::ResourceExhausted => CtlExitCode::NoRoom,
            Code::PermissionDenied | Code::Unauthenticated => CtlExitCode::Permission,
            Code::Unimplemented => {
                let problem = "the server lacks this method; check that --server is a gateway of this version";
                return Self::Error(CtlExitCode::Other, problem.into());
            }
            code => {
                return Self::Error(CtlExitCode::Other, format!("{code}: {}", status.message()));
            }
        };
        Self::Error(exit, status.message().into())
    }
}

impl From<io::Error> for CommandFailure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::Error(CtlExitCode::Other, format!("cannot write the output: {error}")),
        }
    }
}
