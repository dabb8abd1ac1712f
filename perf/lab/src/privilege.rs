//! Whether this process may build networks.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::{env, thread};

use crate::Namespace;

/// Whether namespaces can be made here. It tries, since root in a container often may not.
pub fn privileged() -> bool {
    obstacle().is_none()
}

/// For a test that needs namespaces: `if !privileged_or_skip() { return; }`. A skip is printed.
///
/// # Panics
/// Instead of skipping when `CI=true`, where a skipped test would pass unseen.
pub fn privileged_or_skip() -> bool {
    let Some(obstacle) = obstacle() else { return true };
    let thread = thread::current();
    let test = thread.name().unwrap_or("a test");
    let notice = format!("{test} needs root to make network namespaces ({obstacle})");
    assert!(!env::var("CI").is_ok_and(|value| value == "true"), "{notice}");
    // The test harness captures `eprintln!`, but not the stream itself.
    let _ = writeln!(io::stderr(), "SKIPPED: {notice}");
    false
}

fn obstacle() -> Option<&'static io::Error> {
    static OBSTACLE: OnceLock<Option<io::Error>> = OnceLock::new();
    OBSTACLE.get_or_init(|| Namespace::new().err()).as_ref()
}
