//! What the subcommands share: their threads, their end by a signal, and the form of their output.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{panic, thread};

use anyhow::{Result, ensure};
use serde::Serialize;

/// The shell's code for an end by Ctrl-C.
pub(crate) const INTERRUPTED: u8 = 130;

pub(crate) fn stop_if(interrupted: &AtomicBool) -> Result<()> {
    ensure!(!interrupted.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Waits for a thread, and passes its panic on.
pub(crate) fn joined<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|why| panic::resume_unwind(why))
}

/// Prints a report as JSON, or else as `write_text` does.
pub(crate) fn print<R: Serialize, W: Write>(
    out: &mut W,
    report: &R,
    as_json: bool,
    write_text: impl FnOnce(&R, &mut W) -> io::Result<()>,
) -> Result<()> {
    if as_json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(report)?)?);
    }
    Ok(write_text(report, out)?)
}
