//! What a host may lack. A test that cannot run says so, and fails under `CI=true`.

use std::io::{self, Write};
use std::{env, thread};

/// Whether the host allows this backend, with so many workers. Root is not checked.
pub(crate) fn allow_backend(backend: &str, workers: usize) -> bool {
    if backend == "io_uring"
        && let Err(error) = io_uring::IoUring::new(2)
    {
        return skip(&format!("io_uring ({error})"));
    }
    workers == 1 || two_cores()[0] != two_cores()[1] || skip("two cores")
}

/// The first and last cores that this process may use.
pub(crate) fn two_cores() -> [usize; 2] {
    let cores = core_affinity::get_core_ids().expect("the cores of this process");
    [cores[0].id, cores[cores.len() - 1].id]
}

pub(crate) fn skip(lack: &str) -> bool {
    let notice = format!("{} needs {lack}", thread::current().name().unwrap_or("a test"));
    assert!(!env::var("CI").is_ok_and(|value| value == "true"), "{notice}");
    // The test harness captures `eprintln!`, but not the stream itself.
    writeln!(io::stderr(), "SKIPPED: {notice}").expect("standard error");
    false
}
