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

use self::sample::Sample;
use self::view::View;
use crate::failure::{Exit, Failure};
use crate::session::Session;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(crate) struct Top {
    /// The time between updates, 100ms or more.
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration::parse)]
    interval: Duration,
}

enum Input {
    Terminal(io::Result<Event>),
    Gateway(Result<Box<Sample>, Failure>),
}

impl Top {
    pub(crate) async fn run(self, session: &Session) -> Result<(), Failure> {
        if self.interval < SHORTEST_INTERVAL {
            return Err(Failure::usage("--interval is too short; give 100ms or more"));
        }
        if session.wants_json() || !io::stdout().is_terminal() || !io::stdin().is_terminal() {
            let mend = "in a script, use `status --json` and `bearer list --json`";
            return Err(Failure::usage(format!("top needs a terminal, and has no JSON; {mend}")));
        }
        // Sampled before the full screen opens, so that a wrong address is an ordinary error.
        let view = View::new(Sample::take(session).await?);
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let terminal = ratatui::try_init().map_err(terminal_failure)?;

        let (sender, inputs) = mpsc::channel(16);
        let keys = sender.clone();
        thread::spawn(move || while keys.blocking_send(Input::Terminal(event::read())).is_ok() {});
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
async fn poll(session: &Session, interval: Duration, sender: Sender<Input>) {
    loop {
        tokio::time::sleep(interval).await;
        if sender.send(Input::Gateway(Sample::take(session).await.map(Box::new))).await.is_err() {
            return;
        }
    }
}

async fn show(
    mut terminal: DefaultTerminal,
    mut view: View,
    mut inputs: Receiver<Input>,
) -> io::Result<()> {
    loop {
        terminal.draw(|frame| view.draw(frame))?;
        match inputs.recv().await {
            None => return Ok(()),
            Some(Input::Gateway(Ok(sample))) => view.update(*sample),
            Some(Input::Gateway(Err(Failure::Error(_, cause)))) => view.mark_stale(cause),
            Some(Input::Gateway(Err(Failure::PipeClosed))) => {}
            Some(Input::Terminal(event)) => {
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

fn terminal_failure(error: io::Error) -> Failure {
    Exit::Other.because(format!("cannot use the terminal: {error}; try `bearer list`"))
}
