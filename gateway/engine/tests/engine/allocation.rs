//! The packet path does not allocate.

use std::time::Duration;

use mbms_engine::{Event, GroupSpec, ListenerSpec, Path, Probe, SheddingEvent, Sink, Time};
use mbms_wire::floor::Indicator;
use mbms_wire::{Datagram, DropReason, Outgoing};

use crate::listeners::*;
use crate::packets::*;
use crate::rig::*;

#[derive(Default)]
struct Tally {
    events: usize,
    shed: usize,
    heard_again: usize,
}

impl Sink for Tally {
    fn send(&mut self, _: Outgoing<'_>) {}

    fn event(&mut self, _: Event) {
        self.events += 1;
    }

    fn shedding(&mut self, shedding: SheddingEvent) {
        *(if shedding.is_shed { &mut self.shed } else { &mut self.heard_again }) += 1;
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
                let datagram = Datagram { from, to: group_address(group), payload };
                let _ = engine.receive(now, datagram, &mut sink);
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
    assert!(counters.dropped.iter().count() >= 4, "{}", counters.dropped);
}

#[test]
fn no_batch_allocates_nor_the_scheduler_as_it_queues_sheds_and_resumes() {
    let mut rig = Rig::of([bearer(0, 4)], (0..20).map(served_group));
    for (group, unit) in (0..20).flat_map(|group| (1..=200).map(move |unit| (group, unit))) {
        rig.put_listener(listener(group, unit, &[0][..unit as usize % 2]));
    }
    let frames = (0..150).map(|frame| voice(999, frame));
    let script: Vec<_> = [taken(1, 999)].into_iter().chain(frames).chain([idle(2)]).collect();
    let from = SERVER.parse().unwrap();
    let to_all =
        |payload| (0..20).map(move |group| Datagram { from, to: group_address(group), payload });
    let batches: Vec<Vec<_>> = script.iter().map(|payload| to_all(payload).collect()).collect();
    let (mut engine, mut sink) = (rig.engine, Tally::default());

    let allocations = allocation_counter::measure(|| {
        for (step, batch) in (0..).zip(&batches) {
            let turns = if step < 100 { 10 } else { 100 };
            engine.receive_batch(Time::ZERO + Duration::from_millis(20 * step), batch, &mut sink);
            for turn in 0..turns {
                let end_of_turn =
                    Time::ZERO + Duration::from_micros(20_000 * step + 20_000 * turn / turns);
                engine.advance(end_of_turn, &mut sink);
            }
        }
    });

    assert_eq!(allocations.count_total, 0);
    assert!(sink.shed > 5 && sink.heard_again > 5, "{} {}", sink.shed, sink.heard_again);
}

#[test]
fn no_packet_to_or_from_listeners_allocates() {
    let probe = Some(Probe { interval: Duration::from_secs(2), misses: 1 });
    let spec = |index| GroupSpec { probe, follow_nat: true, ..served_group(index) };
    let mut rig = Rig::of([bearer(0, 1)], [spec(0), spec(1)]);
    for (group, size) in [(0, 5), (1, 300)] {
        (1..=size).for_each(|unit| {
            rig.put_listener(ListenerSpec { connected: true, ..listener(group, unit, &[0]) })
        });
    }
    let server = SERVER.parse().unwrap();
    let mut script =
        vec![(floor_of(1), request(1)), (media_of(1), voice(1, 0)), (server, granted_to(1))];
    for turn in 0..3 {
        script.push((server, taken(2 * turn + 1, 1)));
        script.extend((0..150).map(|frame| (server, voice(1, 150 * turn + frame))));
        script.push((server, idle(2 * turn + 2)));
    }
    let (mut engine, mut sink) = (rig.engine, Tally::default());

    let allocations = allocation_counter::measure(|| {
        for (step, (from, payload)) in script.iter().enumerate() {
            let now = Time::ZERO + Duration::from_millis(20 * step as u64);
            for to in [group_address(0), group_address(1)] {
                let _ = engine.receive(now, Datagram { from: *from, to, payload }, &mut sink);
            }
            (0..4).for_each(|_| engine.advance(now, &mut sink));
        }
    });

    assert_eq!(allocations.count_total, 0);
    assert!(engine.counters().sent > 100_000);
    assert_eq!(engine.listener_status(&group_name(0), &user(2)).unwrap().path, Path::Unanswered);
}
