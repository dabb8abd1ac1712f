//! Takes programs and maps out of a compiled object, and says why the kernel refuses one.

use std::{io, iter};

use aya::Ebpf;
use aya::maps::{Map, MapError};
use aya::programs::{Program, ProgramError};

/// The kernel refused the program or a change to its maps.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    errno: Option<i32>,
}

impl Error {
    /// The error number of the system call that failed, if one did.
    pub fn errno(&self) -> Option<i32> {
        self.errno
    }

    pub(crate) fn new(error: impl std::error::Error + 'static) -> Self {
        let top: &(dyn std::error::Error + 'static) = &error;
        let chain = iter::successors(Some(top), |error| error.source());
        let errno =
            chain.clone().find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error());
        Self { message: chain.map(ToString::to_string).collect::<Vec<_>>().join(": "), errno }
    }

    /// The verifier's log lists every instruction, and ends with its objection and a summary.
    pub(crate) fn from_verifier(error: ProgramError) -> Self {
        let ProgramError::LoadError { io_error, verifier_log } = error else {
            return Self::new(error);
        };
        let log = verifier_log.to_string();
        let is_summary = |line: &&str| {
            ["processed", "stack depth", "verification time"]
                .iter()
                .any(|start| line.starts_with(start))
        };
        let objection = log.lines().rfind(|line| !line.is_empty() && !is_summary(line));
        let message =
            objection.map_or_else(|| io_error.to_string(), |line| format!("{io_error}: {line}"));
        Self { message, errno: io_error.raw_os_error() }
    }

    pub(crate) fn saying(message: impl Into<String>) -> Self {
        Self { message: message.into(), errno: None }
    }
}

pub(crate) fn program<'a, P>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut P, Error>
where
    &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
{
    object.program_mut(name).ok_or_else(|| missing(name))?.try_into().map_err(Error::new)
}

pub(crate) fn take_map<M>(object: &mut Ebpf, name: &str) -> Result<M, Error>
where
    M: TryFrom<Map, Error = MapError>,
{
    object.take_map(name).ok_or_else(|| missing(name))?.try_into().map_err(Error::new)
}

fn missing(name: &str) -> Error {
    Error::saying(format!("the BPF object has no `{name}`"))
}
