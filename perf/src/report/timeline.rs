//! One bearer's slots, and the bursts that waited for them.

use super::chart::{ChartAxis, TOP, figure, row_label};
use super::markup::{element, escape};
use crate::load::outcome::{Span, Timeline};

/// Over a longer time, bursts would be too narrow to tell apart.
const WINDOW: f64 = 120.0;
const MAX_WAITING_ROWS: usize = 24;
const ROW: f64 = 22.0;
const LETTER: f64 = 6.5;
const LEGEND: [(&str, &str); 3] = [("blue", "On air"), ("red", "Emergency"), ("amber", "No slot")];

pub(super) fn slots(timeline: &Timeline, duration: f64) -> String {
    if timeline.spans.is_empty() {
        return element("p", "note", "No burst was meant for the first bearer.");
    }
    let x = ChartAxis::seconds(duration.min(WINDOW));
    let spans = || timeline.spans.iter().filter(|span| span.start < x.high);
    // A gateway that over-admits fills rows that should not exist.
    let on_air = spans().filter_map(|span| span.slot).fold(timeline.slots, |a, b| a.max(b + 1));

    let (mut bars, mut busy_until, mut hidden) = (String::new(), Vec::new(), 0);
    for span in spans() {
        let waiting = || Some(on_air as usize + waiting_row(&mut busy_until, span)?);
        match span.slot.map(|slot| slot as usize).or_else(waiting) {
            Some(row) => bars += &bar(span, row, &x),
            None => hidden += 1,
        }
    }

    let name =
        |slot| if slot < timeline.slots { format!("Slot {}", slot + 1) } else { "Excess".into() };
    let mut labels: Vec<String> = (0..on_air).map(name).collect();
    labels.extend(busy_until.iter().map(|_| "Waiting".into()));
    let bottom = TOP + labels.len() as f64 * ROW;
    let mut shapes = x.columns(bottom);
    for (row, label) in labels.iter().enumerate() {
        shapes += &row_label(TOP + (row as f64 + 0.5) * ROW, label);
    }

    let mut title = format!("Bursts on {}", timeline.bearer);
    if duration > WINDOW {
        title += &format!(", the first {WINDOW} s");
    }
    if hidden > 0 {
        title += &format!(", less {hidden} waiting bursts");
    }
    figure(&title, &LEGEND, bottom, &(shapes + &bars))
}

/// Takes the first row that is free, if there is room for one.
fn waiting_row(busy_until: &mut Vec<f64>, span: &Span) -> Option<usize> {
    let row = busy_until.iter().position(|&end| end < span.start).unwrap_or(busy_until.len());
    if row == busy_until.len() && row < MAX_WAITING_ROWS {
        busy_until.push(0.0);
    }
    *busy_until.get_mut(row)? = span.end;
    Some(row)
}

fn bar(span: &Span, row: usize, axis: &ChartAxis) -> String {
    let (x, y) = (axis.x(span.start), TOP + row as f64 * ROW + 2.0);
    let width = (axis.x(span.end) - x).max(1.5);
    let class = match span {
        Span { emergency: true, .. } => "red",
        Span { slot: None, .. } => "amber",
        _ => "blue",
    };
    let mut bar = format!(
        "<rect class=\"{class}\" x=\"{x:.1}\" y=\"{y}\" width=\"{width:.1}\" height=\"{}\" rx=\"2\">\
         <title>{}: {:.2} to {:.2} s</title></rect>\n",
        ROW - 4.0,
        escape(&span.group),
        span.start,
        span.end
    );
    // A name ends in its group's number, which will do where the whole does not fit.
    let names = [Some(span.group.as_str()), span.group.rsplit('-').next()];
    let fits = |name: &&str| name.chars().count() as f64 * LETTER + 6.0 <= width;
    if let Some(name) = names.into_iter().flatten().find(fits) {
        let (x, y) = (x + 3.0, y + 13.0);
        bar += &format!("<text class=\"name\" x=\"{x:.1}\" y=\"{y}\">{}</text>\n", escape(name));
    }
    bar
}
