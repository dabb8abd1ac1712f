//! Standard output, on a thread of its own so that a stalled terminal holds up no voice.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const BACKLOG: usize = 256;

pub(crate) struct ConsolePrinter<ConsoleLine> {
    lines: SyncSender<(Duration, u64, ConsoleLine)>,
    /// Lines that found the backlog full, since the last that did not.
    skipped: u64,
    printer: JoinHandle<()>,
}

impl<ConsoleLine: Display + Send + 'static> ConsolePrinter<ConsoleLine> {
    pub(crate) fn start(greeting: String) -> Self {
        let (lines, backlog) = mpsc::sync_channel::<(Duration, u64, ConsoleLine)>(BACKLOG);
        let printer = thread::spawn(move || {
            print(format_args!("{greeting} Ctrl-C ends."));
            for (at, skipped, news) in backlog {
                if skipped > 0 {
                    print(format_args!("({skipped} lines left out)"));
                }
                print(format_args!("{:8.3} s  {news}", at.as_secs_f64()));
            }
        });
        Self { lines, skipped: 0, printer }
    }

    pub(crate) fn tell(&mut self, at: Duration, news: ConsoleLine) {
        let is_queued = self.lines.try_send((at, self.skipped, news)).is_ok();
        self.skipped = if is_queued { 0 } else { self.skipped + 1 };
    }

    pub(crate) fn finish(self, summary: impl Display) {
        drop(self.lines);
        drop(self.printer.join());
        print(summary);
    }
}

/// A closed output must not end a call.
fn print(line: impl Display) {
    drop(writeln!(io::stdout(), "{line}"));
}
