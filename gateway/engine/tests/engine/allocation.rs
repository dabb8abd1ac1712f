//! The packet path does not allocate.

use std::time::Duration;

use mbms_engine::{Event, Sink, Time};
use mbms_wire::floor::Indicator;
use mbms_wire::{Datagram, DropReason, Outgoing};

use crate::packets::*;
use crate::rig::*;

#[derive(Default)]
struct Tally {
    events: usize,
}

impl Sink for Tally {
    fn send(&mut self, _: Outgoing<'_>) {}

    fn event(&mut self, _: Event) {
        self.events += 1;
    }
}

#[test]
fn no_packet_or_timer_allocates_from_the_first_one_on() {
    let groups = (0..40).map(|index| group(index, &[0, 1]));
    let mut engine = Rig::of([bearer(0, 4), bearer(1, 2)], groups).engine;
    let mut script = vec![wanting_ack(taken(1, 1)), voice(1, 1), voice(1, 1), sender_report(1, 1)];
    script.extend((2..7).map(|talker| taken_as(talker as u16, talker, Indicator::MULTI_TALKER)));
    script.extend((2..90).map(|sequence| voice(2, sequence)));
    script.extend([release(2), taken_as(8, 9, Indicator::EMERGENCY), voice(3, 1), vec![0; 9]]);
    script.extend((9..40).map(idle));
    let (from, mut sink) = (SERVER.parse().unwrap(), Tally::default());

    let allocations = allocation_counter::measure(|| {
        for (step, payload) in script.iter().enumerate() {
            let now = Time::ZERO + Duration::from_millis(step as u64);
            for group in 0..41 {
                let _ = engine.receive(
                    now,
                    Datagram { from, to: group_address(group), payload },
                    &mut sink,
                );
            }
            engine.advance(now, &mut sink);
        }
        while let Some(now) = engine.next_deadline() {
            engine.advance(now, &mut sink);
        }
    });

    assert_eq!(allocations.count_total, 0);
    let counters = engine.counters();
    assert!(sink.events > 500 && counters.unsent.get(DropReason::SignallingOverflow) > 0);
    assert!(counters.dropped.iter().count() >= 5, "{}", counters.dropped);
}
