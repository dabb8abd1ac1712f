//! What these tests need of the host.

use std::process::Command;

use crate::host::{allow_backend, skip};
use crate::setup::Setup;

/// Whether the host allows this setup.
pub(crate) fn allow(setup: Setup) -> bool {
    let Some(backend) = setup.backend else { return true };
    allow_backend(backend, setup.workers)
        && (setup.layout.is_none() || mbms_lab::privileged_or_skip())
}

/// Whether a program is installed, and mentions `feature` when run with `argument`.
pub(crate) fn installed(program: &str, argument: &str, feature: &str) -> bool {
    let output = Command::new(program).arg(argument).output();
    output.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(feature))
        || skip(&format!("{program} ({feature})"))
}
