use std::cmp::Ordering::{Equal, Greater, Less};

use super::ArrivalOrder::{Duplicate, InOrder, Reordered};
use super::*;

#[test]
fn voice_is_told_apart_as_in_order_reordered_or_duplicate() {
    let mut log = SeenVoicePackets::default();
    let arrivals = [0, 70, 3, 3, 70, 71].map(|index| log.hear(index));
    assert_eq!(arrivals, [InOrder, InOrder, Reordered, Duplicate, Duplicate, InOrder]);
    assert!(log.has(3) && !log.has(4) && !log.has(1000));
}

#[test]
fn state_numbers_keep_their_order_across_the_wrap() {
    let mut order = StateOrder::default();
    let heard = [0, 65_535, 0, 30_000, 60_000, 2, 60_001].map(|it| order.hear_wrapping(it));
    assert_eq!(heard, [Greater, Less, Equal, Greater, Greater, Greater, Less]);
}

#[test]
fn a_bunch_of_over_half_a_second_breaks_the_rate_unless_a_delay_explains_it() {
    let mut meter = RateMeter::new(8000.0);
    (0..6).for_each(|_| meter.hear(Duration::ZERO, &[0; 100]));
    assert!(!meter.is_over_rate(Duration::ZERO));
    meter.hear(Duration::ZERO, &[0; 100]);
    assert!(meter.is_over_rate(Duration::ZERO) && !meter.is_over_rate(Duration::from_millis(200)));
    assert_eq!(meter.busiest_second, 5600);
}
