//! The engine refuses as much voice as `mbms-perf plan` predicts.

use std::time::Duration;

use fastrand::Rng;
use mbms_perf::plan::Talkers;
use mbms_perf::server::{FRAME, Server, Talker};
use mbms_wire::floor::Indicator;
use mbms_wire::{Ssrc, ip};

use crate::network::{self, Gateway, Party};

/// Frames in a row are correlated, but batches that are each 750 bursts long hardly are.
const BATCHES: usize = 30;
const FRAMES_PER_BATCH: u32 = 15_000;
/// The prediction holds for any length, and short bursts give more samples for the time.
const MEAN_BURST_FRAMES: f64 = 20.0;
/// Chance alone exceeds this many standard errors once in 180 seeds.
const TOLERANCE: f64 = 3.0;

#[test]
fn four_slots_for_twenty_groups_overflow_as_planned() {
    compare(4, 20, 0.10);
}

#[test]
fn two_slots_for_six_groups_overflow_as_planned() {
    compare(2, 6, 0.25);
}

#[test]
fn eight_slots_for_sixteen_busy_groups_overflow_as_planned() {
    compare(8, 16, 0.45);
}

fn compare(slots: u8, groups: u16, activity: f64) {
    let (measured, error) = measure(slots, groups, activity);
    let fits = |prediction: f64| (measured - prediction).abs() <= TOLERANCE * error;
    let talkers = Talkers::new(groups, activity);
    let predicted = talkers.overflow(slots);
    println!("{slots} of {groups}: {measured:.5} ± {error:.5}, predicted {predicted:.5}");
    assert!(fits(predicted));

    for (mistake, prediction) in [
        ("a slot more", talkers.overflow(slots + 1)),
        ("a slot fewer", talkers.overflow(slots - 1)),
        ("a refused burst never gets a slot", talkers.waiting(slots)),
        ("a quarter too much", predicted * 1.25),
        ("a quarter too little", predicted * 0.75),
    ] {
        assert!(!fits(prediction), "the run is too short to rule out {mistake}");
    }
}

/// The share of voice that did not go on the bearer, and its standard error.
fn measure(slots: u8, groups: u16, activity: f64) -> (f64, f64) {
    let mut area = Area::new(slots, groups, activity);
    // All groups start quiet, so the first batch is not typical.
    area.batch();
    let batches: Vec<_> = (0..BATCHES).map(|_| area.batch()).collect();
    let sent: f64 = batches.iter().map(|(sent, _)| sent).sum();
    let share = batches.iter().map(|(_, refused)| refused).sum::<f64>() / sent;
    let squares: f64 = batches.iter().map(|(sent, refused)| (refused - share * sent).powi(2)).sum();
    (share, (squares * BATCHES as f64 / (BATCHES - 1) as f64).sqrt() / sent)
}

/// One bearer, and groups of equal rank that talk independently.
struct Area {
    gateway: Gateway,
    calls: Vec<(Server, Option<Talker>)>,
    /// The chance in each frame that a quiet group starts to talk.
    start: f64,
    rng: Rng,
    now: Duration,
    bursts: u16,
}

impl Area {
    fn new(slots: u8, groups: u16, activity: f64) -> Self {
        let (mut gateway, now) = (Gateway::new(), Duration::ZERO);
        gateway.put_bearer(now, 0, slots, true);
        (0..groups).for_each(|group| gateway.put_group(network::group(group.into(), [0])));
        let calls = (0..groups).map(|group| (Server::new(Ssrc(group.into())), None)).collect();
        let start = activity / (1.0 - activity) / MEAN_BURST_FRAMES;
        Self { gateway, calls, start, rng: Rng::with_seed(1), now, bursts: 0 }
    }

    /// Returns the frames sent, and how many of them did not go on the bearer.
    fn batch(&mut self) -> (f64, f64) {
        let (mut sent, mut refused) = (0.0, 0.0);
        for _ in 0..FRAMES_PER_BATCH {
            self.now += FRAME;
            self.gateway.advance(self.now);
            self.change_floors();
            for (group, (_, talker)) in self.calls.iter_mut().enumerate() {
                let Some(voice) = talker.as_mut().map(Talker::voice) else { continue };
                self.gateway.output.packets.clear();
                self.gateway.receive(self.now, Party::Server(group), group, &voice);
                let aired = self.gateway.output.packets.iter().any(|(to, packet)| {
                    *to == Party::Bearer(0) && ip::parse(packet).is_ok_and(|p| p.payload == voice)
                });
                sent += 1.0;
                refused += f64::from(!aired);
            }
        }
        (sent, refused)
    }

    fn change_floors(&mut self) {
        for (group, (server, talker)) in self.calls.iter_mut().enumerate() {
            let draw = self.rng.f64();
            let message = match talker {
                None if draw < self.start => {
                    self.bursts = self.bursts.wrapping_add(1);
                    server.taken(talker.insert(Talker::new(self.bursts)), Indicator::NORMAL)
                }
                Some(_) if draw < 1.0 / MEAN_BURST_FRAMES => {
                    *talker = None;
                    server.idle()
                }
                _ => continue,
            };
            self.gateway.receive(self.now, Party::Server(group), group, &message);
        }
    }
}
