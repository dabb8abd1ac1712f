//! When a worker sleeps through a few packets, since a wake-up costs more than a packet does.

use std::time::Duration;

use mbms_engine::Time;

/// A worker that is woken more often than once in this time is woken very often.
const OFTEN: Duration = Duration::from_micros(125);
/// How far the wake-ups must run ahead of that pace, so that the frames of a few talkers who share a
/// clock are not held up.
const ENOUGH: Duration = Duration::from_millis(20);
/// The lead is capped, so that gathering ends soon after the load does.
const MOST: Duration = Duration::from_millis(21);
/// The kernel's default timer slack, by which a sleep overruns.
const SLACK: Duration = Duration::from_micros(50);
/// A batch of this size has paid for its wake-up, and a longer wait would fill the queues.
const PLENTY: usize = 64;

/// Judges from the turns of one worker.
#[derive(Debug)]
pub(super) struct WakeupCoalescer {
    pause: Duration,
    lead: Duration,
    last_turn: Time,
    has_paused: bool,
}

impl WakeupCoalescer {
    /// No packet is to wait longer than `limit`.
    pub(super) fn new(limit: Duration) -> Self {
        let pause = limit.saturating_sub(SLACK);
        Self { pause, lead: Duration::ZERO, last_turn: Time::ZERO, has_paused: false }
    }

    /// How long to sleep after a turn that took `packets`, whatever comes meanwhile.
    pub(super) fn after_turn(
        &mut self,
        now: Time,
        packets: usize,
        has_work: bool,
    ) -> Option<Duration> {
        // Without the pause, each of them might have been a wake-up.
        let wake_ups = packets.min(if self.has_paused { PLENTY } else { 1 });
        let passed = now.since(std::mem::replace(&mut self.last_turn, now));
        self.lead = (self.lead + OFTEN * wake_ups as u32).saturating_sub(passed).min(MOST);
        self.has_paused =
            !has_work && self.lead > ENOUGH && packets < PLENTY && !self.pause.is_zero();
        self.has_paused.then_some(self.pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::LONGEST_GATHER;

    /// Plays evenly spread packets, at each rate for a second. Gives each second's wake-ups and waits.
    fn play(limit: Duration, rates: &[u32]) -> Vec<(usize, Vec<Duration>)> {
        let (mut gathering, mut now) = (WakeupCoalescer::new(limit), Time::ZERO);
        let second = |(start, &rate): (usize, &u32)| {
            let start = Time::ZERO + Duration::from_secs(start as u64);
            let mut arrivals =
                (0..rate).map(|n| start + Duration::from_secs(1) * n / rate).peekable();
            let (mut wake_ups, mut waits) = (0, Vec::new());
            while let Some(&next) = arrivals.peek() {
                now = if gathering.has_paused { now } else { now.max(next) };
                let before = waits.len();
                waits.extend(
                    std::iter::from_fn(|| arrivals.next_if(|&at| at <= now))
                        .map(|at| now.since(at)),
                );
                wake_ups += 1;
                now = now
                    + gathering
                        .after_turn(now, waits.len() - before, false)
                        .map_or(Duration::ZERO, |pause| pause + SLACK);
            }
            (wake_ups, waits)
        };
        rates.iter().enumerate().map(second).collect()
    }

    #[test]
    fn a_worker_that_is_woken_very_often_gathers_within_the_limit() {
        let (wake_ups, waits) = &play(LONGEST_GATHER, &[25_600])[0];
        assert!(*wake_ups < 2_300, "{wake_ups}");
        assert!(waits.iter().all(|&wait| wait <= LONGEST_GATHER));
    }

    #[test]
    fn at_light_load_no_packet_waits_even_soon_after_a_heavy_one() {
        let seconds = play(LONGEST_GATHER, &[5_000, 25_600, 5_000]);
        assert!(seconds[0].1.iter().all(Duration::is_zero));
        assert!(seconds[2].1[25..].iter().all(Duration::is_zero));
    }

    #[test]
    fn nor_do_the_frames_of_a_few_talkers_who_share_a_clock() {
        let mut gathering = WakeupCoalescer::new(LONGEST_GATHER);
        for micros in
            (0..50).flat_map(|tick| (0..100).map(move |talker| 20_000 * tick + 20 * talker))
        {
            assert_eq!(
                gathering.after_turn(Time::ZERO + Duration::from_micros(micros), 1, false),
                None
            );
        }
    }

    #[test]
    fn with_the_setting_off_no_packet_waits() {
        assert!(play(Duration::ZERO, &[25_600])[0].1.iter().all(Duration::is_zero));
    }

    #[test]
    fn a_worker_with_work_in_hand_or_a_large_batch_does_not_pause() {
        let mut gathering = WakeupCoalescer::new(LONGEST_GATHER);
        assert!((0..200).filter_map(|_| gathering.after_turn(Time::ZERO, 1, false)).count() > 0);
        assert_eq!(gathering.after_turn(Time::ZERO, 1, true), None);
        assert_eq!(gathering.after_turn(Time::ZERO, PLENTY, false), None);
    }
}
