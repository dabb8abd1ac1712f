//! The metrics of each worker.

use hdrhistogram::Histogram;
use mbms_engine::CopyClass;
use mbms_wire::{DropCounts, DropReason};

use super::page::MetricsPage;
use crate::data_plane::{ClassTotals, WorkerTotals};

/// A name, its help, and how to read it.
type WorkerCounterDefinition = (&'static str, &'static str, fn(&WorkerTotals) -> u64);

const COUNTS: &[WorkerCounterDefinition] = &[
    ("received_packets_total", "Packets taken in: the forwarded plus the dropped.", |t| {
        t.counters.received
    }),
    ("received_bytes_total", "UDP payload taken in.", |t| t.counters.received_bytes),
    (
        "forwarded_packets_total",
        "Packets that went out at least once, or were accepted as a floor state.",
        |t| t.counters.forwarded,
    ),
    ("sent_packets_total", "Packets put out: copies, repeats, Maps and answers.", |t| {
        t.counters.sent
    }),
    ("sent_bytes_total", "UDP payload put out.", |t| t.counters.sent_bytes),
    ("handed_over_packets_total", "Packets passed to the worker that has their group.", |t| {
        t.handed_over
    }),
    ("kernel_dropped_packets_total", "Packets lost to a full ring or socket buffer.", |t| {
        t.kernel_drops
    }),
    ("packets_through_kernel_total", "Packets that AF_XDP took in by the kernel's stack.", |t| {
        t.through_kernel
    }),
    ("preemptions_total", "Bursts that lost a slot.", |t| t.counters.preemptions),
    ("refusals_total", "Bursts that found no slot as they began.", |t| t.counters.refusals),
    ("fallbacks_total", "Times that a listener in coverage was brought to unicast.", |t| {
        t.counters.fallbacks
    }),
];

/// The bounds of the buckets, in microseconds.
const RESIDENCE: &[u64] =
    &[5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 20_000, 100_000];
const QUEUEING: &[u64] =
    &[250, 1_000, 2_500, 5_000, 10_000, 20_000, 50_000, 100_000, 150_000, 250_000];
const LATENESS: &[u64] =
    &[1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000];

/// A worker that has not answered has no series but `worker_up`, so that none seems to reset.
pub(super) fn write(page: &mut MetricsPage, totals: &[Option<WorkerTotals>]) {
    let mut up = page.metric("worker_up", "Whether the worker answered this scrape.");
    let mut workers = WorkerMetrics(Vec::new());
    for (worker, totals) in totals.iter().enumerate() {
        up.sample(&[("worker", &worker.to_string())], u8::from(totals.is_some()));
        workers.0.extend(totals.as_ref().map(|totals| (worker.to_string(), totals)));
    }

    let help = "Time that the worker spent at work.";
    workers.each(page, "worker_busy_seconds_total", help, |t| t.busy.as_secs_f64());
    for &(name, help, read) in COUNTS {
        workers.each(page, name, help, read);
    }
    let help = "Packets taken in that went nowhere.";
    workers.by_reason(page, "dropped_packets_total", help, |t| &t.counters.dropped);
    let help = "Packets that were due to go out and did not.";
    workers.by_reason(page, "unsent_packets_total", help, |t| &t.counters.unsent);
    let help = "Time from taking a packet in to handing its copies to the kernel.";
    workers.times(page, "packet_residence_seconds", help, RESIDENCE, |t| &t.in_gateway);
    let help = "How long after its time a replay went out.";
    workers.times(page, "replay_lateness_seconds", help, LATENESS, |t| &t.replay_lateness);

    let help = "How long a packet that could not be copied at once waited for its last copy.";
    let mut delays = page.histogram("queue_delay_seconds", help);
    for (labels, class) in workers.classes() {
        delays.buckets(&labels, &class.delay, QUEUEING);
    }
    let help = "Packets given up because the worker had more to send than it could.";
    let mut shed = page.metric("shed_packets_total", help);
    for (labels, class) in workers.classes() {
        shed.sample(&labels, class.shed);
    }
}

/// Those that have answered, each with its label.
struct WorkerMetrics<'a>(Vec<(String, &'a WorkerTotals)>);

impl WorkerMetrics<'_> {
    fn classes(&self) -> impl Iterator<Item = ([(&'static str, &str); 2], &ClassTotals)> {
        self.0.iter().flat_map(|(worker, totals)| {
            let labels =
                |class: &CopyClass| [("worker", worker.as_str()), ("class", class.label())];
            CopyClass::ALL.iter().map(labels).zip(&totals.classes)
        })
    }

    fn each<T: std::fmt::Display>(
        &self,
        page: &mut MetricsPage,
        name: &'static str,
        help: &str,
        read: fn(&WorkerTotals) -> T,
    ) {
        let mut family = page.metric(name, help);
        for (worker, totals) in &self.0 {
            family.sample(&[("worker", worker)], read(totals));
        }
    }

    /// Writes the zeros too, since `rate` misses the first step of a series that is new.
    fn by_reason(
        &self,
        page: &mut MetricsPage,
        name: &'static str,
        help: &str,
        read: fn(&WorkerTotals) -> &DropCounts,
    ) {
        let mut family = page.metric(name, help);
        for (worker, totals) in &self.0 {
            for &reason in DropReason::ALL {
                let labels = [("worker", worker.as_str()), ("reason", reason.label())];
                family.sample(&labels, read(totals).get(reason));
            }
        }
    }

    fn times(
        &self,
        page: &mut MetricsPage,
        name: &'static str,
        help: &str,
        bounds: &[u64],
        read: fn(&WorkerTotals) -> &Histogram<u64>,
    ) {
        let mut family = page.histogram(name, help);
        for (worker, totals) in &self.0 {
            family.buckets(&[("worker", worker)], read(totals), bounds);
        }
    }
}
