//! Decides whose voice a worker gives up when more comes than it can carry.
//!
//! Dropping a packet costs far less than sending it. So dropping ordinary voice here keeps the
//! queues short, where the kernel would drop emergency calls and floor messages with the rest.

use std::time::Duration;

use mbms_engine::{Class, Time};

/// Being behind for this long, and for more packets than a queue holds, is more than a hiccup.
const ONSET: (Duration, usize) = (Duration::from_millis(50), 16_384);
/// For this long afterwards, a few batches are enough: waiting for the onset again would lose packets.
const MEMORY: Duration = Duration::from_secs(1);
const RELAPSE: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Saturation {
    /// When the worker fell behind, and the packets since.
    backlog: Option<(Time, usize)>,
    wary_until: Time,
}

impl Saturation {
    /// Takes note of a turn, and returns the least class whose voice the next is to carry.
    #[inline]
    pub(super) fn after_turn(&mut self, now: Time, packets: usize, is_behind: bool) -> Class {
        if !is_behind {
            self.backlog = None;
            return Class::Normal;
        }
        let (since, total) = self.backlog.get_or_insert((now, 0));
        *total += packets;
        let has_lasted =
            |times: u32| now.since(*since) >= ONSET.0 * times && *total >= ONSET.1 * times as usize;
        if !(has_lasted(1) || now < self.wary_until && *total >= RELAPSE) {
            return Class::Normal;
        }
        self.wary_until = now + MEMORY;
        if has_lasted(2) { Class::Emergency } else { Class::ImminentPeril }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Turns of 100 µs with 64 packets each, and the class after the last.
    fn run(saturation: &mut Saturation, now: &mut Time, turns: usize, is_behind: bool) -> Class {
        (0..turns).fold(Class::Normal, |_, _| {
            *now = *now + Duration::from_micros(100);
            saturation.after_turn(*now, 64, is_behind)
        })
    }

    #[test]
    fn a_backlog_that_lasts_costs_ordinary_calls_and_then_imminent_peril() {
        let (saturation, now) = (&mut Saturation::default(), &mut Time::default());
        let classes = [400, 200, 500].map(|turns| run(saturation, now, turns, true));
        assert_eq!(classes, [Class::Normal, Class::ImminentPeril, Class::Emergency]);
        assert_eq!(run(saturation, now, 1, false), Class::Normal);
    }

    #[test]
    fn a_stall_alone_costs_nothing() {
        let (saturation, now) = (&mut Saturation::default(), &mut Time::default());
        run(saturation, now, 1, true);
        *now = *now + Duration::from_secs(1);
        assert_eq!(run(saturation, now, 32, true), Class::Normal);
    }

    #[test]
    fn a_relapse_is_met_at_once_until_a_quiet_second_has_passed() {
        let (saturation, now) = (&mut Saturation::default(), &mut Time::default());
        run(saturation, now, 600, true);
        run(saturation, now, 1, false);
        assert_eq!(run(saturation, now, 4, true), Class::ImminentPeril);
        run(saturation, now, 10_001, false);
        assert_eq!(run(saturation, now, 100, true), Class::Normal);
    }
}
