//! The log: its format, and a limit on faults that repeat.

use std::fmt::{self, Write};
use std::io::{self, IsTerminal};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber, warn};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::config::Config;
use crate::host::UNLIMITED;
use crate::settings::LogFormat;

/// One place in the code may log this many warnings or errors in each `PERIOD`.
const LINES: u64 = 10;
const PERIOD: Duration = Duration::from_secs(10);

static LIMIT: LazyLock<LogRateLimiter> = LazyLock::new(LogRateLimiter::default);

/// Sends the log to standard error, in the configured format. Call it once.
pub fn start_log(config: &Config) {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = match config.log_format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let limit = LIMIT.clone();
    tracing_subscriber::registry().with(lines).with(limit).with(filter.from_env_lossy()).init();
}

/// Ends a period every `PERIOD`. Dropping it ends the last, so that no count is lost at a stop.
pub(crate) async fn keep_periods() {
    struct LogFlushGuard;
    impl Drop for LogFlushGuard {
        fn drop(&mut self) {
            LIMIT.end_period();
        }
    }
    let _last = LogFlushGuard;
    loop {
        tokio::time::sleep(PERIOD).await;
        LIMIT.end_period();
    }
}

/// What each place in the code has logged in this period.
#[derive(Clone, Default)]
struct LogRateLimiter(Arc<Mutex<FxHashMap<Identifier, LogLineCount>>>);

#[derive(Default)]
struct LogLineCount {
    lines: u64,
    last_left_out: String,
}

impl LogRateLimiter {
    fn end_period(&self) {
        let tallies = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        for LogLineCount { lines, last_left_out } in
            tallies.into_values().filter(|t| t.lines > LINES)
        {
            let (left_out, last) = (lines - LINES, last_left_out.trim_end());
            warn!(target: UNLIMITED, left_out, last, "a fault repeats");
        }
    }
}

impl<S: Subscriber> Layer<S> for LogRateLimiter {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let place = event.metadata();
        if !matches!(*place.level(), Level::WARN | Level::ERROR) || place.target() == UNLIMITED {
            return true;
        }
        let mut tallies = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let LogLineCount { lines, last_left_out: text } =
            tallies.entry(place.callsite()).or_default();
        *lines += 1;
        if *lines > LINES {
            text.clear();
            event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
                // Writing to a string cannot fail.
                let _ = match field.name() {
                    "message" => write!(text, "{value:?} "),
                    name => write!(text, "{name}={value:?} "),
                };
            });
        }
        *lines <= LINES
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tracing::{error, info};

    use super::*;

    fn log_of(work: impl FnOnce(&LogRateLimiter)) -> String {
        let (file, limit) = (tempfile::NamedTempFile::new().unwrap(), LogRateLimiter::default());
        let lines = tracing_subscriber::fmt::layer().with_writer(file.reopen().unwrap());
        let log = tracing_subscriber::registry().with(lines.with_ansi(false)).with(limit.clone());
        tracing::subscriber::with_default(log, || work(&limit));
        fs::read_to_string(file.path()).unwrap()
    }

    #[test]
    fn a_repeated_fault_is_counted_and_is_heard_again_in_the_next_period() {
        let fault = |bearer: u32| warn!(bearer, "down");
        let log = log_of(|limit| {
            (0..1000).for_each(fault);
            limit.end_period();
            fault(1000);
            limit.end_period();
        });
        let lines: Vec<&str> = log.lines().collect();
        assert_eq!(lines.len(), 12, "{log}");
        assert!(lines[10].ends_with(r#"left_out=990 last="down bearer=999""#), "{log}");
        assert!(lines[11].ends_with("down bearer=1000"), "{log}");
    }

    #[test]
    fn a_flood_of_one_fault_hides_no_other_line() {
        let log = log_of(|_| {
            for _ in 0..50 {
                error!("flood");
                info!("news");
                error!(target: UNLIMITED, "answer");
            }
            error!("rare");
        });
        let counts = ["flood", "news", "answer", "rare"].map(|word| log.matches(word).count());
        assert_eq!(counts, [10, 50, 50, 1]);
    }
}
