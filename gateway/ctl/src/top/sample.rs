//! One reading of the gateway, and the rates since the one before.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use mbms_control_api::pages;
use mbms_control_api::v1::{self as api, BearerState};

use crate::failure::CommandFailure;
use crate::session::ApiSession;

pub(super) struct DashboardSample {
    time: Instant,
    pub(super) status: api::GatewayStatus,
    /// Those out of service first, then the busiest.
    pub(super) bearers: Vec<BearerRow>,
    /// None until there are two readings of one run of the gateway.
    pub(super) rates: Option<TrafficRates>,
}

pub(super) struct BearerRow {
    /// With its pool, unless that is `default`.
    pub(super) name: String,
    pub(super) slots: u32,
    pub(super) cap: u32,
    pub(super) status: api::BearerStatus,
    pub(super) bitrate: Option<f64>,
}

/// Packets a second.
#[derive(Default)]
pub(super) struct TrafficRates {
    pub(super) received: f64,
    pub(super) sent: f64,
    /// By reason, the commonest first.
    pub(super) dropped: Vec<(String, f64)>,
    pub(super) unsent: Vec<(String, f64)>,
    /// Each worker's core and its share of time at work, the busiest first.
    pub(super) loads: Vec<(u32, f64)>,
}

impl DashboardSample {
    pub(super) async fn take(session: &ApiSession) -> Result<Self, CommandFailure> {
        let status = session.answer(session.client().get_status(api::GetStatusRequest {})).await?;
        let time = Instant::now();
        let fetch = async |page_token| {
            let request =
                api::ListBearersRequest { pool: session.pool(), page_size: 1000, page_token };
            session.answer(session.client().list_bearers(request)).await
        };
        Ok(Self::new(time, status, pages::all(fetch).await?.bearers))
    }

    pub(super) fn new(time: Instant, status: api::GatewayStatus, all: Vec<api::Bearer>) -> Self {
        let mut bearers: Vec<_> = all.into_iter().map(BearerRow::from).collect();
        // Not by bit rate, which would shuffle the rows at every update.
        bearers.sort_by_key(|BearerRow { status, .. }| {
            let is_active = status.state() == BearerState::Active;
            (is_active, Reverse((status.waiting.len(), status.on_air.len())))
        });
        Self { time, status, bearers, rates: None }
    }

    pub(super) fn compare_with(&mut self, before: &Self) {
        let seconds = self.time.duration_since(before.time).as_secs_f64();
        if seconds == 0.0 || self.status.start_time != before.status.start_time {
            return;
        }
        let rate = |now: u64, then: u64| now.saturating_sub(then) as f64 / seconds;
        let sent: HashMap<_, _> =
            before.bearers.iter().map(|b| (&b.name, b.status.sent_bytes)).collect();
        for BearerRow { name, status, bitrate, .. } in &mut self.bearers {
            *bitrate = sent.get(name).map(|&then| 8.0 * rate(status.sent_bytes, then));
        }

        let mut rates = TrafficRates::default();
        let (mut dropped, mut unsent) = (BTreeMap::new(), BTreeMap::new());
        for (now, then) in self.status.workers.iter().zip(&before.status.workers) {
            rates.received += rate(now.received, then.received);
            rates.sent += rate(now.sent, then.sent);
            let work = busy_time(now).saturating_sub(busy_time(then));
            rates.loads.push((now.core, (work.as_secs_f64() / seconds).min(1.0)));
            *dropped.entry("kernel").or_default() += rate(now.kernel_drops, then.kernel_drops);
            for (totals, now, then) in [
                (&mut dropped, &now.dropped, &then.dropped),
                (&mut unsent, &now.unsent, &then.unsent),
            ] {
                for (reason, &count) in now {
                    let earlier = then.get(reason).copied().unwrap_or(0);
                    *totals.entry(reason.as_str()).or_default() += rate(count, earlier);
                }
            }
        }
        rates.loads.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.rates =
            Some(TrafficRates { dropped: ranked(dropped), unsent: ranked(unsent), ..rates });
    }
}

impl From<api::Bearer> for BearerRow {
    fn from(bearer: api::Bearer) -> Self {
        let api::Bearer { id, pool, .. } = bearer;
        Self {
            name: if pool == "default" { id } else { format!("{pool}/{id}") },
            slots: bearer.max_bursts.unwrap_or_default(),
            cap: bearer.bitrate,
            status: *bearer.status.unwrap_or_default(),
            bitrate: None,
        }
    }
}

fn busy_time(worker: &api::WorkerStatus) -> Duration {
    worker.busy_time.and_then(|time| time.try_into().ok()).unwrap_or_default()
}

fn ranked(rates: BTreeMap<&str, f64>) -> Vec<(String, f64)> {
    let occurring = rates.into_iter().filter(|&(_, rate)| rate > 0.0);
    let mut rates: Vec<_> = occurring.map(|(reason, rate)| (reason.to_owned(), rate)).collect();
    rates.sort_by(|a, b| b.1.total_cmp(&a.1));
    rates
}
