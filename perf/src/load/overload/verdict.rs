//! The checks of an incident.

use super::OverloadReport;
use crate::load::checks::{count, milliseconds};
use crate::load::outcome::Check;

const EMERGENCY_P99_MICROS: u64 = 20_000;
const LEAST_DELIVERED: f64 = 0.9;
/// The onset must cut some bursts that began while there was room.
const MOST_IN_PART: f64 = 0.05;
/// Under this the incident was too easy to prove anything.
const LEAST_FACTOR: f64 = 2.5;

pub(super) fn checks(
    OverloadReport { incident, capacity, gateway_drops, .. }: &OverloadReport,
) -> Vec<Check> {
    let none = |name, found: u64| count(name, found, 0);
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);

    let factor = incident.offered / capacity.max(incident.delivered);
    let (delays, share) = (&incident.emergency_less_stolen, incident.delivered / capacity);
    let bursts = incident.voice().into_iter().filter_map(|(_, class)| class.bursts);
    let (in_part, heard) = bursts
        .fold((0, 0), |(in_part, heard), it| (in_part + it.in_part, heard + it.in_part + it.whole));
    let unranked = gateway_drops.iter().filter(|(fate, _)| !fate.ends_with("(overload)"));
    let unread_missing = incident.unread_expected.saturating_sub(incident.unread_counted);
    vec![
        Check::new(
            "load over capacity",
            format!("{factor:.2} times"),
            format!("{LEAST_FACTOR} or more"),
            factor >= LEAST_FACTOR,
        ),
        none("floor messages lost", incident.floor.lost),
        none("emergency frames lost", incident.emergency.lost),
        Check::new(
            "emergency's 99%, less stolen time",
            if delays.count > 0 { milliseconds(delays.p99_us) } else { "none came".into() },
            format!("under {}", milliseconds(EMERGENCY_P99_MICROS)),
            delays.count > 0 && delays.p99_us < EMERGENCY_P99_MICROS,
        ),
        none("imminent peril frames lost", incident.imminent_peril.lost),
        Check::new(
            "bursts heard only in part",
            format!("{in_part} of {heard}"),
            percent(MOST_IN_PART),
            in_part as f64 <= MOST_IN_PART * heard as f64,
        ),
        Check::new(
            "copies delivered, of capacity",
            percent(share),
            format!("{} or more", percent(LEAST_DELIVERED)),
            share >= LEAST_DELIVERED,
        ),
        none("copies missing on unread bearers", unread_missing),
        none("drops other than overload", unranked.map(|(_, count)| count).sum()),
    ]
}
