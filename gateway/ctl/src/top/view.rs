//! What `top` draws, and which bearer is chosen.

use mbms_control_api::v1::{self as api, BearerState, CallClass};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, Row, Table, Wrap};

use super::sample::{BearerRow, DashboardSample};
use crate::output::escaped;
use crate::values;

/// The headings between the name and the talkers, with their widths.
const COLUMNS: [(&str, usize); 5] =
    [("STATE", 9), ("SLOTS", 5), ("WAIT", 4), ("KBIT/S", 6), ("USE", 4)];
/// The width of the labels at the start of lines.
const LABEL: usize = 9;

pub(super) struct DashboardView {
    sample: DashboardSample,
    /// Why the latest reading failed.
    stale: Option<String>,
    chosen: usize,
    first_shown: usize,
    page: usize,
}

impl DashboardView {
    pub(super) fn new(sample: DashboardSample) -> Self {
        Self { sample, stale: None, chosen: 0, first_shown: 0, page: 1 }
    }

    /// The choice follows its bearer, except on the top row, which always shows the busiest.
    pub(super) fn update(&mut self, mut sample: DashboardSample) {
        sample.compare_with(&self.sample);
        let chosen = self.sample.bearers.get(self.chosen).filter(|_| self.chosen > 0);
        let place = chosen.and_then(|old| sample.bearers.iter().position(|b| b.name == old.name));
        (self.sample, self.stale) = (sample, None);
        self.choose(place.unwrap_or(self.chosen));
    }

    pub(super) fn mark_stale(&mut self, cause: String) {
        self.stale = Some(cause);
    }

    pub(super) fn press(&mut self, key: KeyCode) {
        self.choose(match key {
            KeyCode::Up | KeyCode::Char('k') => self.chosen.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => self.chosen + 1,
            KeyCode::PageUp => self.chosen.saturating_sub(self.page),
            KeyCode::PageDown | KeyCode::Char(' ') => self.chosen + self.page,
            KeyCode::Home | KeyCode::Char('g') => 0,
            KeyCode::End | KeyCode::Char('G') => usize::MAX,
            _ => self.chosen,
        });
    }

    fn choose(&mut self, place: usize) {
        self.chosen = place.min(self.sample.bearers.len().saturating_sub(1));
    }

    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let [summary, table, detail, keys] =
            Layout::vertical([Length(5), Fill(1), Length(4), Length(1)]).areas(frame.area());
        let room = usize::from(summary.width).saturating_sub(LABEL);
        let text = match &self.stale {
            None => Paragraph::new(self.summary(room)),
            Some(cause) => {
                let warning = escaped(&format!("STALE, trying again: {cause}"));
                Paragraph::new(warning).wrap(Wrap { trim: true }).red().bold()
            }
        };
        frame.render_widget(text, summary);
        self.draw_table(frame, table);
        let count = self.sample.bearers.len();
        match self.sample.bearers.get(self.chosen) {
            Some(bearer) => frame.render_widget(details(bearer, room), detail),
            None => frame.render_widget("No bearers. `mbmsctl bearer create` adds one.", detail),
        }
        let help = "arrows, PgUp, PgDn scroll  q quits  !! emergency  ! imminent peril";
        frame.render_widget(format!("{}/{count}  {help}", count.min(self.chosen + 1)).dim(), keys);
    }

    fn summary(&self, room: usize) -> Vec<Line<'static>> {
        let DashboardSample { status, bearers, rates, .. } = &self.sample;
        let sum = |part: fn(&BearerRow) -> usize| bearers.iter().map(part).sum::<usize>();
        let uptime = status.uptime.map(|uptime| prost_types::Duration { nanos: 0, ..uptime });
        let gateway =
            [status.backend.clone(), format!("up {}", values::time(uptime.unwrap_or_default()))];
        let traffic = rates.iter().filter(|rates| !rates.loads.is_empty());
        let traffic = traffic.map(|r| format!("packets/s {:.0} in, {:.0} out", r.received, r.sent));
        let active = sum(|b| usize::from(b.status.state() == BearerState::Active));
        let service = [
            format!("{active} up"),
            format!("{} out of service", bearers.len() - active),
            format!("slots {}/{}", sum(|b| b.status.on_air.len()), sum(|b| b.slots as usize)),
            format!("{} waiting", sum(|b| b.status.waiting.len())),
        ];
        let mut lines = vec![
            labelled("gateway", gateway.into_iter().chain(traffic), room),
            labelled("bearers", service, room),
        ];
        if !status.receive_error.is_empty() {
            lines.push(Line::from(escaped(&format!("not ready: {}", status.receive_error))).red());
        }
        let reasons = |label, rates: &[(String, f64)]| {
            let items = rates.iter().map(|(reason, rate)| format!("{reason} {:.0}/s", rate.ceil()));
            labelled(label, items, room)
        };
        match rates {
            _ if status.workers.is_empty() => {
                lines.push("Load and drops are for a caller who may see every pool.".into());
            }
            None => lines.push(labelled("load", ["measuring".into()], room)),
            Some(rates) => {
                let loads = rates.loads.iter();
                let loads = loads.map(|(core, load)| format!("core {core} {:.0}%", load * 100.0));
                lines.push(labelled("load", loads, room));
                lines.push(reasons("dropped", &rates.dropped));
                lines.push(reasons("unsent", &rates.unsent));
            }
        }
        lines
    }

    fn draw_table(&mut self, frame: &mut Frame, area: Rect) {
        let bearers = &self.sample.bearers;
        self.page = usize::from(area.height).saturating_sub(1).max(1);
        let last_start = self.chosen.min(bearers.len().saturating_sub(self.page));
        let first_start = (self.chosen + 1).saturating_sub(self.page);
        self.first_shown = self.first_shown.min(last_start).max(first_start);

        let longest = bearers.iter().map(|bearer| bearer.name.len()).max().unwrap_or(0);
        let name_width = longest.min(usize::from(area.width) / 4).max("BEARER".len());
        let fixed = [name_width].into_iter().chain(COLUMNS.map(|(_, width)| width));
        let room = usize::from(area.width).saturating_sub(fixed.clone().map(|w| w + 1).sum());
        let shown = bearers.iter().enumerate().skip(self.first_shown).take(self.page);
        let rows = shown.map(|(place, bearer)| {
            let row = row(bearer, name_width, room);
            if place == self.chosen { row.reversed() } else { row }
        });
        let header = cells("BEARER".into(), COLUMNS.map(|(name, _)| name.into()), "TALKERS".into());
        let widths = fixed.map(|width| Length(width as u16)).chain([Fill(1)]);
        frame.render_widget(Table::new(rows, widths).header(header.bold().underlined()), area);
    }
}

fn row(bearer: &BearerRow, name_width: usize, room: usize) -> Row<'static> {
    let BearerRow { status, bitrate, .. } = bearer;
    let measured = |show: &dyn Fn(f64) -> String| bitrate.map_or("-".into(), show);
    let figures = [
        values::word(status.state().as_str_name(), "BEARER_STATE_"),
        format!("{}/{}", status.on_air.len(), bearer.slots),
        status.waiting.len().to_string(),
        measured(&|rate| format!("{:.0}", rate / 1e3)),
        measured(&|rate| format!("{:.0}%", 100.0 * rate / f64::from(bearer.cap.max(1)))),
    ];
    let style = match status.state() {
        BearerState::Active if status.waiting.is_empty() => Style::new(),
        BearerState::Active => Style::new().yellow(),
        _ => Style::new().red(),
    };
    // Names tend to differ at their ends.
    let name = escaped(&bearer.name);
    let name = match name.chars().count().saturating_sub(name_width) {
        0 => name,
        excess => "~".chars().chain(name.chars().skip(excess + 1)).collect(),
    };
    // A bearer whose packets cannot leave still has talkers, but nobody hears them.
    let last = match status.state() {
        BearerState::Down => escaped(&status.problem),
        _ => fitted(status.on_air.iter().map(marked), room),
    };
    cells(name, figures, last).style(style)
}

fn cells(name: String, figures: [String; 5], talkers: String) -> Row<'static> {
    let [state, numbers @ ..] = figures.map(Line::from);
    let numbers = numbers.map(Line::right_aligned);
    Row::new([name.into(), state].into_iter().chain(numbers).chain([talkers.into()]))
}

fn details(bearer: &BearerRow, room: usize) -> Paragraph<'static> {
    let BearerRow { name, status, cap, .. } = bearer;
    let talkers = status.on_air.iter().map(|burst| match burst.talker_ssrc {
        Some(ssrc) => format!("{} ({ssrc:#010x})", marked(burst)),
        None => marked(burst),
    });
    let lines = vec![
        labelled("on air", talkers, room),
        labelled("waiting", status.waiting.iter().map(marked), room),
        Line::from(escaped(&status.problem)).red(),
    ];
    let title = format!("{name}: {} groups, cap {} ", status.groups, values::bitrate(*cap));
    Paragraph::new(lines).block(Block::new().borders(Borders::TOP).title(escaped(&title)))
}

fn marked(burst: &api::Burst) -> String {
    let mark = match burst.call_class() {
        CallClass::Emergency => "!!",
        CallClass::ImminentPeril => "!",
        _ => "",
    };
    format!("{mark}{}", burst.group)
}

fn labelled(label: &str, items: impl IntoIterator<Item = String>, room: usize) -> Line<'static> {
    let text = Some(fitted(items, room)).filter(|text| !text.is_empty()).unwrap_or("none".into());
    Line::from(vec![format!("{label:LABEL$}").bold(), text.into()])
}

/// As many whole items as there is room for, and the count of the others.
fn fitted(items: impl IntoIterator<Item = String>, room: usize) -> String {
    let items: Vec<_> = items.into_iter().map(|item| escaped(&item)).collect();
    let with = |shown: usize| match items.len() - shown {
        0 => items.join("  "),
        hidden => format!("{} +{hidden}", items[..shown].join("  ")),
    };
    let mut choices = (1..=items.len()).rev().map(with);
    choices.find(|text| text.len() <= room).unwrap_or_else(|| with(items.len().min(1)))
}
