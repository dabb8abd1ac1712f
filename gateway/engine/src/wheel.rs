//! A hierarchical timer wheel (Varghese and Lauck, 1987) with a tick of 1 ms.
//!
//! Timers are made once and then armed and cancelled in constant time, without allocating. A
//! timer sits at the level of the highest base-4,096 digit in which its tick differs from the
//! present, and moves down as the present catches up. The base is large so that most repeats never
//! move. The levels cover all of [`Time`], so nothing wraps.

use slab::Slab;

use crate::time::Time;

const TICK_NANOS: u64 = 1_000_000;
const DIGIT_BITS: usize = 12;
const BUCKETS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = 4;
const WORD: usize = u64::BITS as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TimerHandle(u32);

#[derive(Debug)]
pub(crate) struct TimerWheel<T> {
    /// Circular lists. The first `LEVELS * BUCKETS` nodes are the buckets' heads.
    nodes: Slab<TimerNode<T>>,
    /// A bit for each bucket that holds a timer.
    occupied: [u64; LEVELS * BUCKETS / WORD],
    /// For each level, a bit for each of those words that is not zero.
    summary: [u64; LEVELS],
    present: u64,
}

/// A node that links to itself is an empty bucket, or a timer that is not armed.
#[derive(Debug)]
struct TimerNode<T> {
    previous: u32,
    next: u32,
    tick: u64,
    value: Option<T>,
}

impl<T: Copy> TimerWheel<T> {
    pub(crate) fn new() -> Self {
        let mut wheel = Self { nodes: Slab::new(), occupied: [0; _], summary: [0; _], present: 0 };
        for _ in 0..LEVELS * BUCKETS {
            wheel.add_node(None);
        }
        wheel
    }

    /// Makes a timer, which is not yet armed. This may allocate.
    pub(crate) fn create(&mut self, value: T) -> TimerHandle {
        TimerHandle(self.add_node(Some(value)))
    }

    pub(crate) fn destroy(&mut self, timer: TimerHandle) {
        self.cancel(timer);
        self.nodes.try_remove(timer.0 as usize);
    }

    /// Sets a timer to fire at the first tick that is not before `deadline`.
    pub(crate) fn arm(&mut self, timer: TimerHandle, deadline: Time) {
        self.cancel(timer);
        self.link(timer.0, deadline.0.div_ceil(TICK_NANOS));
    }

    pub(crate) fn cancel(&mut self, timer: TimerHandle) {
        let Some(node) = self.node(timer.0).filter(|node| node.next != timer.0) else { return };
        let (previous, next) = (node.previous, node.next);
        self.join(timer.0, timer.0);
        self.join(previous, next);
        if previous == next {
            self.mark(next as usize, false);
        }
    }

    /// Disarms the earliest timer that is due, and returns its value and its deadline.
    pub(crate) fn pop(&mut self, now: Time) -> Option<(T, Time)> {
        let now = now.0 / TICK_NANOS;
        while let Some((bucket, start)) = self.earliest().filter(|&(_, start)| start <= now) {
            self.present = start;
            let head = bucket as u32;
            while let Some(first) = self.node(head).map(|node| node.next).filter(|&n| n != head) {
                self.cancel(TimerHandle(first));
                let &mut TimerNode { tick, value, .. } = self.node(first)?;
                if bucket < BUCKETS {
                    return Some((value?, Time(tick.saturating_mul(TICK_NANOS))));
                }
                self.link(first, tick);
            }
        }
        self.present = self.present.max(now);
        None
    }

    /// The values of some of the timers that `pop` will give next.
    pub(crate) fn peek(&self, now: Time) -> impl Iterator<Item = T> {
        let due = self.earliest().filter(|&(_, start)| start <= now.0 / TICK_NANOS);
        let head = due.and_then(|(bucket, _)| self.nodes.get(bucket).filter(|_| bucket < BUCKETS));
        let nodes = std::iter::successors(head, |node| self.nodes.get(node.next as usize));
        nodes.skip(1).map_while(|node| node.value)
    }

    /// A time no later than the next deadline, and after the last `pop` that gave `None`.
    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.earliest().map(|(_, start)| Time(start.saturating_mul(TICK_NANOS)))
    }

    /// The first bucket that holds a timer, and the tick at which that bucket begins.
    fn earliest(&self) -> Option<(usize, u64)> {
        let (level, bits) = self.summary.iter().enumerate().find(|(_, bits)| **bits != 0)?;
        let word = bits.trailing_zeros() as usize;
        let digit = word * WORD + self.occupied.get(level * WORD + word)?.trailing_zeros() as usize;
        let shift = level * DIGIT_BITS;
        let higher_digits = self.present >> shift & !(BUCKETS as u64 - 1);
        Some((level * BUCKETS + digit, (higher_digits | digit as u64) << shift))
    }

    fn link(&mut self, index: u32, tick: u64) {
        let place = tick.max(self.present);
        let level = ((place ^ self.present) | 1).ilog2() as usize / DIGIT_BITS;
        let bucket = level * BUCKETS + (place >> (level * DIGIT_BITS)) as usize % BUCKETS;
        let Some(last) = self.node(bucket as u32).map(|head| head.previous) else { return };
        let Some(node) = self.node(index) else { return };
        node.tick = tick;
        self.join(last, index);
        self.join(index, bucket as u32);
        self.mark(bucket, true);
    }

    fn join(&mut self, first: u32, second: u32) {
        if let Some(node) = self.node(first) {
            node.next = second;
        }
        if let Some(node) = self.node(second) {
            node.previous = first;
        }
    }

    fn mark(&mut self, bucket: usize, occupied: bool) {
        let set = |bits: &mut u64, bit: usize, value: bool| {
            *bits = *bits & !(1 << (bit % WORD)) | u64::from(value) << (bit % WORD);
        };
        let (word, level) =
            (self.occupied.get_mut(bucket / WORD), self.summary.get_mut(bucket / BUCKETS));
        if let (Some(word), Some(level)) = (word, level) {
            set(word, bucket, occupied);
            set(level, bucket / WORD, *word != 0);
        }
    }

    fn add_node(&mut self, value: Option<T>) -> u32 {
        let index = self.nodes.vacant_key() as u32;
        self.nodes.insert(TimerNode { previous: index, next: index, tick: 0, value });
        index
    }

    fn node(&mut self, index: u32) -> Option<&mut TimerNode<T>> {
        self.nodes.get_mut(index as usize)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const TIMERS: usize = 12;

    #[derive(Clone, Debug)]
    enum Step {
        Arm(usize, u64),
        ArmInThePast(usize, u64),
        Cancel(usize),
        Recreate(usize),
        Wait(u64),
    }

    fn step() -> impl Strategy<Value = Step> {
        let span = || (0..52u32, any::<u64>()).prop_map(|(bits, random)| random % (2 << bits));
        prop_oneof![
            4 => (0..TIMERS, span()).prop_map(|(timer, span)| Step::Arm(timer, span)),
            1 => (0..TIMERS, span()).prop_map(|(timer, span)| Step::ArmInThePast(timer, span)),
            1 => (0..TIMERS).prop_map(Step::Cancel),
            1 => (0..TIMERS).prop_map(Step::Recreate),
            3 => span().prop_map(Step::Wait),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_wheel_agrees_with_a_map_of_deadlines(
            start in prop_oneof![Just(0), Just((1 << 32) - 5), Just((1 << 42) - 5)],
            steps in prop::collection::vec(step(), 1..200),
        ) {
            let mut wheel = TimerWheel::new();
            let mut timers: Vec<_> = (0..TIMERS).map(|index| wheel.create(index)).collect();
            let mut model = BTreeMap::new();
            let mut now: u64 = start * TICK_NANOS;
            for step in steps {
                let mut arm = |index: usize, deadline: u64| {
                    wheel.arm(timers[index], Time(deadline));
                    model.insert(index, deadline.next_multiple_of(TICK_NANOS));
                };
                let before = now;
                match step {
                    Step::Arm(index, span) => arm(index, now + span),
                    Step::ArmInThePast(index, span) => arm(index, now.saturating_sub(span)),
                    Step::Cancel(index) => {
                        wheel.cancel(timers[index]);
                        model.remove(&index);
                    }
                    Step::Recreate(index) => {
                        wheel.destroy(timers[index]);
                        timers[index] = wheel.create(index);
                        model.remove(&index);
                    }
                    Step::Wait(span) => now += span,
                }

                let mut fired: Vec<_> = std::iter::from_fn(|| wheel.pop(Time(now))).collect();
                prop_assert!(fired.is_sorted_by_key(|(_, deadline)| deadline.0.max(before)));
                fired.sort();
                let due = model.extract_if(.., |_, deadline| *deadline <= now);
                let due: Vec<_> = due.map(|(index, deadline)| (index, Time(deadline))).collect();
                prop_assert_eq!(fired, due);

                match (wheel.next_deadline(), model.values().min()) {
                    (Some(next), Some(&first)) => prop_assert!(now < next.0 && next.0 <= first),
                    (next, first) => prop_assert!(next.is_none() && first.is_none()),
                }
            }
        }
    }
}
