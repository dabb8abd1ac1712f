use std::time::{Duration, Instant};

use mbms_control_api::v1::{self as api, BearerState, CallClass};
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;

use super::sample::DashboardSample;
use super::view::DashboardView;

/// A thousand bearers after `seconds` of steady traffic on the one that is `busy`.
fn sample(start: Instant, seconds: u64, busy: usize) -> DashboardSample {
    let burst = |group: &str, class: CallClass| api::Burst {
        group: group.into(),
        call_class: class.into(),
        talker_ssrc: Some(0x1234),
        ..Default::default()
    };
    let bearers = (0..1000).map(|number| {
        let mut status =
            api::BearerStatus { state: BearerState::Active.into(), ..Default::default() };
        if number == busy {
            status.on_air = vec![burst("ambulance-north", CallClass::Normal); 4];
            status.on_air[0] = burst("fire", CallClass::Emergency);
            status.waiting = vec![burst("police\x1b[2J", CallClass::Normal)];
            status.sent_bytes = seconds * 16_250;
        }
        api::Bearer {
            id: format!("cell-{number:03}"),
            pool: "default".into(),
            max_bursts: Some(4),
            bitrate: 260_000,
            status: Some(status.into()),
            ..Default::default()
        }
    });
    let worker = api::WorkerStatus {
        core: 3,
        dropped: [("no_slot".into(), seconds * 50), ("stranger".into(), 9)].into(),
        busy_time: Duration::from_millis(seconds * 250).try_into().ok(),
        ..Default::default()
    };
    let status = api::GatewayStatus { workers: vec![worker], ..Default::default() };
    DashboardSample::new(start + Duration::from_secs(seconds), status, bearers.collect())
}

/// The lines, with each run of spaces as one.
fn screen(view: &mut DashboardView, width: u16, height: u16) -> Vec<String> {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view.draw(frame)).unwrap();
    let buffer = terminal.backend().buffer();
    let line = |y| (0..width).map(|x| buffer[(x, y)].symbol()).collect::<String>();
    (0..height).map(|y| line(y).split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn the_busiest_bearer_comes_first_with_its_rates() {
    let start = Instant::now();
    let mut view = DashboardView::new(sample(start, 1, 700));
    view.update(sample(start, 3, 700));
    let lines = screen(&mut view, 80, 24);
    assert_eq!(lines[2..5], ["load core 3 25%", "dropped no_slot 50/s", "unsent none"]);
    assert_eq!(lines[6], "cell-700 active 4/4 1 130 50% !!fire ambulance-north +2");
    assert!(lines[20].starts_with("on air !!fire (0x00001234)"), "{lines:#?}");
    assert_eq!(lines[21], r"waiting police\u{1b}[2J");
}

#[test]
fn scrolling_reaches_the_last_bearer_and_follows_it_when_it_moves() {
    let start = Instant::now();
    let mut view = DashboardView::new(sample(start, 1, 0));
    view.press(KeyCode::End);
    view.press(KeyCode::PageDown);
    let lines = screen(&mut view, 80, 24);
    assert!(lines[18].starts_with("cell-999") && lines[23].starts_with("1000/1000"), "{lines:#?}");
    view.update(sample(start, 2, 999));
    assert!(screen(&mut view, 80, 24)[6].starts_with("cell-999 active 4/4"));
}

#[test]
fn an_outage_shows_until_the_next_reading_and_a_restart_gives_no_rates() {
    let start = Instant::now();
    let mut view = DashboardView::new(sample(start, 1, 0));
    view.mark_stale("no answer".into());
    assert_eq!(screen(&mut view, 80, 24)[0], "STALE, trying again: no answer");
    let mut restarted = sample(start, 2, 0);
    restarted.status.start_time = Some(Default::default());
    view.update(restarted);
    assert_eq!(screen(&mut view, 80, 24)[2], "load measuring");
}

#[test]
fn any_size_of_terminal_is_drawn_with_or_without_bearers() {
    let mut empty =
        DashboardView::new(DashboardSample::new(Instant::now(), Default::default(), Vec::new()));
    let mut full = DashboardView::new(sample(Instant::now(), 1, 0));
    for (width, height) in [(0, 0), (1, 1), (20, 8), (80, 11), (300, 100)] {
        for view in [&mut empty, &mut full] {
            view.press(KeyCode::PageDown);
            screen(view, width, height);
        }
    }
    assert!(screen(&mut empty, 80, 24)[19].starts_with("No bearers"));
}
