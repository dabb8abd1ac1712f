//! How long a handset that is switched on in mid-burst takes to learn the talker from the bearer.

use std::time::Duration;

use fastrand::Rng;
use mbms_engine::Timers;
use mbms_perf::handset::{FloorState, Handset, Heard};
use mbms_perf::server::{FRAME, Server};
use mbms_wire::floor::Indicator;
use mbms_wire::{Ssrc, ip};

use crate::network::{self, GROUPS, Gateway, Party, talker};

const TALKERS: usize = 4;
const JOINERS: usize = 10_000;
const LENGTH_MS: u64 = 25_000;
/// Bursts start within this time, and handsets are switched on after it.
const OPENING_MS: u64 = 2000;
const LAST_JOINER_MS: u64 = 15_000;
const LOSS: f64 = 0.1;

#[test]
fn with_a_tenth_lost_late_joiners_know_the_talker_within_a_few_replay_periods() {
    let period = Timers::default().replay_taken;
    let waits = waits(period, LOSS);
    let within = |permille: usize| waits[(JOINERS * permille).div_ceil(1000) - 1];
    for permille in [500, 900, 950, 990, 999, 1000] {
        let wait =
            within(permille).map_or("never".into(), |wait| format!("{} ms", wait.as_millis()));
        println!("{:5.1}% know by {wait}", permille as f64 / 10.0);
    }
    let [median, most, all] = [500, 990, 1000].map(within);
    assert!(median.is_some_and(|wait| wait <= 2 * period), "{median:?}");
    assert!(most.is_some_and(|wait| wait <= 4 * period), "{most:?}");
    assert!(all.is_some_and(|wait| wait <= 8 * period), "{all:?}");
}

#[test]
fn without_loss_one_map_and_one_replay_are_enough() {
    let Timers { map, replay_taken, .. } = Timers::default();
    let longest = waits(replay_taken, 0.0)[JOINERS - 1];
    assert!(longest.is_some_and(|wait| wait <= map + replay_taken), "{longest:?}");
}

#[test]
fn without_replay_late_joiners_never_know() {
    assert_eq!(waits(Duration::from_secs(3600), 0.0)[0], None);
}

/// The wait of each joiner, shortest first. `None`, for one that never learns, comes last.
fn waits(replay: Duration, loss: f64) -> Vec<Option<Duration>> {
    let mut rng = Rng::with_seed(1);
    let air = broadcast(replay, &mut rng);
    let mut waits = Vec::from_iter((0..JOINERS).map(|joiner| {
        let group = joiner % TALKERS;
        let switched_on = Duration::from_millis(rng.u64(OPENING_MS..LAST_JOINER_MS));
        let mut handset = Handset::new(&network::group_uri(group), Ssrc(0));
        let ahead = &air[air.partition_point(|(at, _)| *at < switched_on)..];
        ahead.iter().filter(|_| rng.f64() >= loss).find_map(|(at, packet)| {
            let heard = handset.receive_broadcast(*at, &ip::parse(packet).expect("an IP packet"));
            let Some(Heard::Floor(FloorState::Taken(floor))) = heard else { return None };
            assert_eq!(floor.user, Some(talker(group).user()));
            Some(*at - switched_on)
        })
    }));
    waits.sort_by_key(|wait| wait.unwrap_or(Duration::MAX));
    waits
}

/// A full bearer: four groups talk, and the others' Maps and Idles share its signalling.
fn broadcast(replay: Duration, rng: &mut Rng) -> Vec<(Duration, Vec<u8>)> {
    let (mut gateway, mut air) = (Gateway::new(), Vec::new());
    gateway.put_bearer(Duration::ZERO, 0, TALKERS as u8, true);
    let mut calls = Vec::from_iter((0..GROUPS).map(|group| {
        let mut spec = network::group(group, [0]);
        spec.timers.replay_taken = replay;
        gateway.put_group(spec);
        (rng.u64(..OPENING_MS), Server::new(Ssrc(1)), talker(group))
    }));
    for ms in 0..LENGTH_MS {
        let now = Duration::from_millis(ms);
        for (group, (start, server, talker)) in calls.iter_mut().enumerate() {
            let packet = match (ms.checked_sub(*start), group < TALKERS) {
                (Some(0), true) => server.taken(talker, Indicator::NORMAL),
                (Some(0), false) => server.idle(),
                (Some(age), true) if u128::from(age) % FRAME.as_millis() == 0 => talker.voice(),
                _ => continue,
            };
            gateway.receive(now, Party::Server(group), group, &packet);
        }
        gateway.advance(now);
        air.extend(gateway.output.packets.drain(..).map(|(_, packet)| (now, packet)));
    }
    air
}
