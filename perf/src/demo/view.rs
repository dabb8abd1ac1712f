//! The demo as text, in 80 columns. Colour only repeats what the words say.

use std::io::{self, Write};
use std::time::Duration;

use anstyle::{AnsiColor, Style};

use super::follower::FramePath;
use super::script::SLOTS;
use super::summary::DemoSummary;
use super::timeline::{DemoTimeline, TimelineEvent};

pub(super) const ROW: Duration = Duration::from_millis(500);
pub(super) const BOLD: Style = Style::new().bold();

const CELL: usize = 13;
const DIM: Style = Style::new().dimmed();
const GOOD: Style = AnsiColor::Green.on_default();
const WAITING: Style = AnsiColor::Yellow.on_default();
const NEWS: Style = AnsiColor::Cyan.on_default();
const ALARM: Style = AnsiColor::Red.on_default().bold();

pub(super) fn heading(out: &mut impl Write) -> io::Result<()> {
    let slots = (1..=SLOTS).map(|slot| format!("{:CELL$}", format!("slot {slot}")));
    writeln!(out, "{BOLD}   time  {}waiting{BOLD:#}", String::from_iter(slots))
}

/// The events since the row before, and then who holds each slot.
pub(super) fn row(out: &mut impl Write, timeline: &DemoTimeline, at: Duration) -> io::Result<()> {
    for (when, event) in timeline.events.iter().filter(|(when, _)| *when <= at && at < *when + ROW)
    {
        let (style, text) = describe(event);
        writeln!(out, "{style}{:5.1} s  > {text}{style:#}", when.as_secs_f64())?;
    }
    let air = timeline.air;
    let holder = |slot| match timeline.holder(slot, at) {
        Some(burst) if air.bursts[burst].floor.emergency => {
            (ALARM, format!("{} SOS", air.name(burst)))
        }
        Some(burst) => (GOOD, air.name(burst).to_owned()),
        None => (DIM, ".".to_owned()),
    };
    let holders = (0..timeline.slots.len().max(SLOTS)).map(holder);
    let waiting = timeline.waiting(at).map(|burst| {
        let path = if timeline.is_on_unicast(burst, at) { " unicast" } else { "" };
        (WAITING, format!("{}{path}", air.name(burst)))
    });
    write!(out, "{DIM}{:5.1} s{DIM:#}", at.as_secs_f64())?;
    let mut gap = 2;
    for (style, text) in holders.chain(waiting) {
        write!(out, "{:gap$}{style}{text}{style:#}", "")?;
        gap = CELL.saturating_sub(text.len()).max(1);
    }
    writeln!(out)
}

pub(super) fn summary(out: &mut impl Write, summary: &DemoSummary) -> io::Result<()> {
    writeln!(out, "\n{BOLD}Summary, from the packets received{BOLD:#}")?;
    for check in &summary.checks {
        let (style, verdict) = if check.passed { (GOOD, "ok") } else { (ALARM, "FAIL") };
        writeln!(out, "  {style}{verdict:5}{style:#}{:13}{}", check.name, check.finding)?;
    }
    if let Some([median, tail]) = summary.delay.map(|both| both.map(|delay| delay.as_micros())) {
        let finding = format!("median {median} us, 99% within {tail} us, emulators included");
        writeln!(out, "  {:5}{:13}{finding}", "", "delay")?;
    }
    Ok(())
}

fn describe(event: &TimelineEvent) -> (Style, String) {
    match *event {
        TimelineEvent::Waits { group } => {
            (WAITING, format!("{group} has the floor, but waits for a slot"))
        }
        TimelineEvent::Promoted { group, after, waited } => {
            let waited = waited.as_secs_f64();
            (NEWS, format!("{after} ends, and {group} has its slot after waiting {waited:.1} s"))
        }
        TimelineEvent::PreEmpts { group, victim, emergency } => {
            let call = if emergency { "an emergency call" } else { "a call" };
            (ALARM, format!("{call} in {group} pre-empts {victim}"))
        }
        TimelineEvent::Moved { group, to: FramePath::Unicast } => {
            (NEWS, format!("a listener of {group} hears it by unicast"))
        }
        TimelineEvent::Moved { group, to: FramePath::Bearer } => {
            (NEWS, format!("unicast ends, and the listener of {group} has the bearer alone"))
        }
        TimelineEvent::SwitchedOn { group } => {
            (NEWS, format!("a handset of {group} is switched on, late"))
        }
        TimelineEvent::Learnt { talker, took, replay } => {
            let took = took.as_millis();
            let source = if replay { "a replay" } else { "a new Taken" };
            (NEWS, format!("after {took} ms it learns from {source} that {talker} is talking"))
        }
    }
}
