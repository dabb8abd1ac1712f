//! The life of the process: start, serve, stop.

use std::thread;

use anyhow::Context;
use mbms_engine::Event;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{debug, info, warn};

use crate::Config;
use crate::catalog::Catalog;
use crate::data_plane::{DataPlane, Events};

/// Carries voice until SIGTERM or SIGINT, then unmaps every group and returns.
pub fn run(config: Config) -> anyhow::Result<()> {
    let catalog = config.catalog()?;
    if let Some(problem) = config.host_problems(&catalog).into_iter().next() {
        return Err(problem.into());
    }
    config.advice(&catalog).iter().for_each(|advice| warn!("{advice}"));

    let mut signals = Signals::new([SIGTERM, SIGINT]).context("cannot catch signals")?;
    let (mut data_plane, events) = DataPlane::start(&config.data_plane)?;
    thread::Builder::new().name("events".into()).spawn(|| log_events(events))?;
    data_plane.apply(&catalog.changes_since(&Catalog::default()))?;
    info!(
        backend = %data_plane.backend(),
        cores = ?config.data_plane.cores,
        bearers = catalog.bearers().count(),
        groups = catalog.groups().count(),
        "ready"
    );

    signals.forever().next();
    info!("stopping: sending Unmaps");
    let totals = data_plane.stop();
    info!(
        received = totals.counters.received,
        forwarded = totals.counters.forwarded,
        dropped = totals.counters.dropped.to_string(),
        sent = totals.counters.sent,
        unsent = totals.counters.unsent.to_string(),
        handed_over = totals.handed_over,
        kernel_drops = totals.kernel_drops,
        "stopped"
    );
    Ok(())
}

fn log_events(mut events: Events) {
    while let Some((batch, lost)) = events.wait() {
        for Event { kind, group, bearer, talker, class, .. } in batch {
            let talker = talker.map(tracing::field::display);
            debug!(%group, %bearer, talker, ?class, "burst {kind}");
        }
        if lost > 0 {
            debug!(lost, "events came faster than they could be logged");
        }
    }
}
