//! What a host may lack. A test that cannot run says so, and fails under `CI=true`.

use std::io::{self, Write};
use std::process::Command;
use std::{env, thread};

use crate::setup::{Setup, two_cores};

/// Whether the host allows this setup.
pub(crate) fn allow(setup: Setup) -> bool {
    let Some(backend) = setup.backend else { return true };
    if backend == "io_uring"
        && let Err(error) = io_uring::IoUring::new(2)
    {
        return skip(&format!("io_uring ({error})"));
    }
    if setup.workers > 1 && two_cores()[0] == two_cores()[1] {
        return skip("two cores");
    }
    setup.layout.is_none() || mbms_lab::privileged_or_skip()
}

/// Whether a program is installed, and mentions `feature` when run with `argument`.
pub(crate) fn installed(program: &str, argument: &str, feature: &str) -> bool {
    let output = Command::new(program).arg(argument).output();
    output.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(feature))
        || skip(&format!("{program} ({feature})"))
}

fn skip(lack: &str) -> bool {
    let notice = format!("{} needs {lack}", thread::current().name().unwrap_or("a test"));
    assert!(!env::var("CI").is_ok_and(|value| value == "true"), "{notice}");
    // The test harness captures `eprintln!`, but not the stream itself.
    writeln!(io::stderr(), "SKIPPED: {notice}").expect("standard error");
    false
}
