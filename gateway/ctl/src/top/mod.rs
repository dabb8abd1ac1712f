//! The command `top`: its terminal, its keys and its clock.

mod sample;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use clap::Args;
use mbms_input::duration;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::{self, Receiver, Sender};

use self::sample::DashboardSample;
use self::view::DashboardView;
use crate::failure::{CommandFailure, CtlExitCode};
use crate::session::ApiSession;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(crate) struct TopArgs {
    /// The time between updates, 100ms or more.
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration::parse)]
    interval: Duration,
}

enum DashboardInput {
    Terminal(io::Result<Event>),
    Gateway(Result<Box<DashboardSample>, CommandFailure>),
}

impl TopArgs {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        if self.interval < SHORTEST_INTERVAL {
            return Err(CommandFailure::usage("--interval is too short; give 100ms or more"));
        }
        if session.wants_json() || !io::stdout().is_terminal() || !io::stdin().is_terminal() {
            let mend = "in a script, use `status --json` and `bearer list --json`";
            return Err(CommandFailure::usage(format!(
                "top needs a terminal, and has no JSON; {mend}"
            )));
        }
        // Sampled before the full screen opens, so that a wrong address is an ordinary error.
        let view = DashboardView::new(DashboardSample::take(session).await?);
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let terminal = ratatui::try_init().map_err(terminal_failure)?;

        let (sender, inputs) = mpsc::channel(16);
        let keys = sender.clone();
        thread::spawn(
            move || while keys.blocking_send(DashboardInput::Terminal(event::read())).is_ok() {},
        );
        let outcome = tokio::select! {
            outcome = show(terminal, view, inputs) => outcome.map_err(terminal_failure),
            () = poll(session, self.interval, sender) => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
        };
        outcome.and(ratatui::try_restore().map_err(terminal_failure))
    }
}

/// Polls apart from the drawing, so that keys work while a gateway is slow to answer.
async fn poll(session: &ApiSession, interval: Duration, sender: Sender<DashboardInput>) {
    loop {
        tokio::time::sleep(interval).await;
        if sender
            .send(DashboardInput::Gateway(DashboardSample::take(session).await.map(Box::new)))
            .await
            .is_err()
        {
            return;
        }
    }
}

async fn show(
    mut terminal: DefaultTerminal,
    mut view: DashboardView,
    mut inputs: Receiver<DashboardInput>,
) -> io::Result<()> {
    loop {
        terminal.draw(|frame| view.draw(frame))?;
        match inputs.recv().await {
            None => return Ok(()),
            Some(DashboardInput::Gateway(Ok(sample))) => view.update(*sample),
            Some(DashboardInput::Gateway(Err(CommandFailure::Error(_, cause)))) => {
                view.mark_stale(cause)
            }
            Some(DashboardInput::Gateway(Err(CommandFailure::PipeClosed))) => {}
            Some(DashboardInput::Terminal(event)) => {
                let Event::Key(key) = event? else { continue };
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                    code => view.press(code),
                }
            }
        }
    }
}

fn terminal_failure(error: io::Error) -> CommandFailure {
    CtlExitCode::Other.because(format!("cannot use the terminal: {error}; try `bearer list`"))
}
