//! The command `events`.

use std::num::NonZeroU64;
use std::time::Duration;

use clap::Args;
use mbms_control_api::v1::{self as api, EventKind};

use crate::failure::{CommandFailure, CtlExitCode};
use crate::output::{escaped, note};
use crate::session::ApiSession;
use crate::values;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub(crate) struct WatchEventsArgs {
    /// Only the events of this bearer.
    #[arg(long, value_name = "ID")]
    bearer: Option<String>,
    /// Only the events of this group.
    #[arg(long, value_name = "ID")]
    group: Option<String>,
    /// Resume after the event with this number.
    #[arg(long, value_name = "NUMBER")]
    after: Option<u64>,
    /// End after this many events, not counting the notices of the start and of gaps.
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Fail when the connection is lost, instead of reconnecting and resuming.
    #[arg(long)]
    no_reconnect: bool,
}

#[derive(Default)]
struct WatchProgress {
    /// The number of the latest event, once a stream has started.
    latest: Option<u64>,
    counted: u64,
    /// The attempts to connect that have failed in a row.
    failures: u32,
}

impl WatchEventsArgs {
    pub(crate) async fn run(&self, session: &ApiSession) -> Result<(), CommandFailure> {
        let mut progress = WatchProgress::default();
        loop {
            match self.follow(session, &mut progress).await {
                // A gateway that has never answered is more likely a wrong address than an outage.
                Err(CommandFailure::Error(CtlExitCode::Unavailable, cause))
                    if progress.latest.is_some() && !self.no_reconnect =>
                {
                    if progress.failures == 0 {
                        note(&format!("reconnecting: {cause}"));
                    }
                }
                outcome => return outcome,
            }
            let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(progress.failures));
            tokio::time::sleep(pause.min(LONGEST_PAUSE)).await;
            progress.failures += 1;
        }
    }

    /// Prints the events of one stream. It succeeds only when `--count` is reached.
    async fn follow(
        &self,
        session: &ApiSession,
        progress: &mut WatchProgress,
    ) -> Result<(), CommandFailure> {
        let request = api::WatchEventsRequest {
            pool: session.pool(),
            bearer: self.bearer.clone().unwrap_or_default(),
            group: self.group.clone().unwrap_or_default(),
            after: progress.latest.or(self.after).unwrap_or(0),
        };
        let mut stream = session.answer(session.client().watch_events(request)).await?;
        while let Some(event) = stream.message().await.map_err(|status| session.failure(&status))? {
            let was_started = progress.latest.replace(event.number).is_some();
            progress.failures = 0;
            if was_started && event.kind() == EventKind::WatchStarted {
                note(&format!("resumed after {}", event.number));
                continue;
            }
            session.report(&event, line)?;
            if !matches!(event.kind(), EventKind::WatchStarted | EventKind::Gap) {
                progress.counted += 1;
            }
            if self.count.is_some_and(|count| progress.counted == count.get()) {
                return Ok(());
            }
        }
        Err(CtlExitCode::Unavailable.because("the gateway ended the stream"))
    }
}

fn line(event: &api::Event) -> String {
    let (kind, detail) = match event.kind() {
        EventKind::WatchStarted => ("watching".into(), "times are UTC".into()),
        EventKind::Gap if event.missed == 0 => ("gap".into(), "events may have been missed".into()),
        EventKind::Gap => ("gap".into(), format!("{} events were missed", event.missed)),
        EventKind::TmgiChanged => ("tmgi".into(), subject(event)),
        EventKind::PoolMoved => ("moved".into(), format!("pool {} to {}", event.pool, event.node)),
        EventKind::Unspecified => (format!("kind {}", event.kind), subject(event)),
        kind => (values::word(kind.as_str_name(), "EVENT_KIND_"), subject(event)),
    };
    let instant = values::instant(event.time);
    let clock = instant.split_once('T').map_or("", |(_, clock)| clock.trim_end_matches('Z'));
    let prefixes = ["burst_", "listener_", "bearer_", "bmsc_"];
    let kind = prefixes.into_iter().fold(kind.as_str(), str::trim_start_matches);
    escaped(&format!("{} {clock} {kind:9} {detail}", event.number))
}

fn subject(event: &api::Event) -> String {
    let pool = if event.pool == "default" { String::new() } else { format!("{}/", event.pool) };
    let class = event.burst.as_ref().map(api::Burst::call_class);
    let urgency = class.filter(|&class| class != api::CallClass::Normal).map(values::class);
    let remarks = [
        (", ", urgency.unwrap_or_default()),
        (", by ", event.preempted_by.clone()),
        (", to ", values::path(event.path())),
        (", now ", event.tmgi.clone()),
        (": ", event.cause.clone()),
        (", by ", values::word(event.burst_end().as_str_name(), "BURST_END_")),
    ];
    let remarks = remarks.iter().filter(|(_, remark)| !remark.is_empty());
    let subject = match (event.user.as_str(), event.group.as_str(), event.bearer.as_str()) {
        ("", "", "") => format!("BM-SC {pool}{}", event.bmsc),
        ("", "", bearer) => format!("{pool}{bearer}"),
        ("", group, "") => format!("{pool}{group}"),
        ("", group, bearer) => format!("{pool}{group} on {bearer}"),
        (user, group, _) => format!("{user} in {pool}{group}"),
    };
    remarks.fold(subject, |text, (lead, remark)| text + lead + remark)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_that_is_shed_or_resumed_is_named_without_a_bearer() {
        for (kind, ending) in [
            (EventKind::BurstShed, " shed      fire"),
            (EventKind::BurstResumed, " resumed   fire"),
        ] {
            let (kind, pool, group) = (kind.into(), "default".into(), "fire".into());
            let text = line(&api::Event { kind, pool, group, ..Default::default() });
            assert!(text.ends_with(ending), "{text}");
        }
    }
}
