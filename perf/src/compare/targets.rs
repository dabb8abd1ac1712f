//! The project's targets, judged on medians.

use super::Contender::{AfXdp, Bare, IoUring, Rtpengine};
use super::LoadPattern::{Bearers, Crowd, Listeners, LockStep, Paced};
use super::results::{ComparisonResults, Quartiles};

pub(super) struct PerformanceTarget {
    pub(super) goal: String,
    /// The figure and whether it meets the goal, if the run gave one.
    pub(super) measured: Option<(String, bool)>,
}

impl PerformanceTarget {
    pub(super) fn verdict(&self) -> &'static str {
        match self.measured {
            Some((_, true)) => "met",
            Some((_, false)) => "missed",
            None => "not measured",
        }
    }
}

pub(super) fn judge(results: &ComparisonResults) -> Vec<PerformanceTarget> {
    let mut targets = Vec::new();
    let mut add = |goal: String, measured| targets.push(PerformanceTarget { goal, measured });
    let judge_ratio = |ratio: Quartiles, limit: f64, load, ours| {
        let samples = results.under(load).and_then(|results| results.samples(ours));
        let loss = if samples.is_some_and(|samples| samples.lost > 0) { ", with loss" } else { "" };
        (format!("{}{loss}", ratio.text(3)), ratio.median <= limit && loss.is_empty())
    };
    for (load, ours, peer, limit) in [
        (LockStep, AfXdp, Bare, 1.15),
        (LockStep, AfXdp, Rtpengine, 0.167),
        (LockStep, IoUring, Rtpengine, 0.5),
        (Paced, AfXdp, Rtpengine, 0.25),
        (Paced, IoUring, Rtpengine, 0.6),
    ] {
        let ratio = results.under(load).and_then(|results| results.ratio(ours, peer));
        let manner = if load == Paced { ", paced" } else { "" };
        let goal = format!("{}{manner}: CPU at most {limit} × {}", ours.title(), peer.title());
        add(goal, ratio.map(|ratio| judge_ratio(ratio, limit, load, ours)));
    }
    for load in [Bearers, Listeners, Crowd] {
        let ratio = results.under(load).and_then(|results| results.ratio_to_sender(AfXdp));
        let goal = format!("{}: CPU at most 1.1 × a bare AF_XDP sender", load.title());
        add(goal, ratio.map(|ratio| judge_ratio(ratio, 1.1, load, AfXdp)));
    }
    for ours in [AfXdp, IoUring] {
        let lossless = |it| results.samples(it).is_some_and(|samples| samples.lost_paced == 0);
        // A load that rtpengine does not carry is no ground for comparing.
        let theirs = results.added_latency(Rtpengine).filter(|_| lossless(Rtpengine));
        for (index, name) in ["median", "99th percentile"].into_iter().enumerate() {
            let measured = results.added_latency(ours).zip(theirs).map(|(own, theirs)| {
                let (own, theirs) = (own[index].median, theirs[index].median);
                let loss = if lossless(ours) { "" } else { ", with loss" };
                (format!("{own:.1} against {theirs:.1} µs{loss}"), own < theirs && lossless(ours))
            });
            add(format!("{}: added latency, {name}, below rtpengine's", ours.title()), measured);
        }
    }
    let footprint = results.footprint.as_ref();
    let growth = footprint.map(|it| (format!("{:.2} KiB", it.kib_a_group), it.kib_a_group <= 2.0));
    add("Memory: at most 2 KiB for each further group".into(), growth);
    let size =
        footprint.map(|it| (format!("{:.0} MiB", it.resident_mib), it.resident_mib <= 256.0));
    add("Memory: at most 256 MiB at 20,000 groups".into(), size);
    let idle = footprint.map(|it| (format!("{:.2}%", it.idle_percent), it.idle_percent < 1.0));
    add("Idle at 20,000 groups: under 1% of a core".into(), idle);
    targets
}
