//! What an operator can tell the emulator, and how that is written.

use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use clap::ValueEnum;

const LONGEST_DELAY_MS: u64 = 3_600_000;
pub(super) const COMMANDS: &str = "refuse ACTION BIT, delay MILLISECONDS [ACTION], silent, normal, expire, \
                        terminate, restart or garble";

/// Something that a GCS-Action-Request can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Action {
    /// New TMGIs.
    Allocate,
    /// A new lifetime for TMGIs.
    Refresh,
    /// The end of TMGIs, and of their bearers.
    Release,
    /// A new bearer.
    Activate,
    /// A change to a bearer.
    Modify,
    /// The end of a bearer.
    Deactivate,
}

/// A fault, or the end of the lasting ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// From now on, refuse an action with this bit of its result set.
    Refuse(Action, u8),
    /// From now on, act at once but hold back the answer: to one action, or to every request.
    Delay(Duration, Option<Action>),
    /// From now on, drop what comes over MB2-C and send nothing. Bearers carry on.
    Silent,
    /// Stop refusing, delaying and being silent, and end the lasting [quirks](super::Quirk).
    Normal,
    /// Let every TMGI expire now.
    Expire,
    /// End every bearer, and keep its TMGI.
    Terminate,
    /// Close every connection, forget every TMGI, and raise the Restart-Counter.
    Restart,
    /// Send a malformed message on every connection.
    Garble,
}

impl FromStr for Command {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        parse(line)?.with_context(|| format!("no such command; use {COMMANDS}"))
    }
}

/// `None` if the line has the form of no command.
pub(super) fn parse(line: &str) -> Result<Option<Command>> {
    Ok(Some(match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["refuse", name, bit] => {
            let bit = bit.parse().ok().filter(|bit| (1..32).contains(bit));
            Command::Refuse(action(name)?, bit.context("give a result bit from 1 to 31")?)
        }
        ["delay", time] => Command::Delay(delay(time)?, None),
        ["delay", time, name] => Command::Delay(delay(time)?, Some(action(name)?)),
        ["silent"] => Command::Silent,
        ["normal"] => Command::Normal,
        ["expire"] => Command::Expire,
        ["terminate"] => Command::Terminate,
        ["restart"] => Command::Restart,
        ["garble"] => Command::Garble,
        _ => return Ok(None),
    }))
}

fn action(name: &str) -> Result<Action> {
    let action = Action::from_str(name, false).ok();
    action.context("no such action; use allocate, refresh, release, activate, modify or deactivate")
}

fn delay(text: &str) -> Result<Duration> {
    let milliseconds: u64 = text.parse().context("give the delay in milliseconds")?;
    ensure!(milliseconds <= LONGEST_DELAY_MS, "a delay is at most {LONGEST_DELAY_MS} ms");
    Ok(Duration::from_millis(milliseconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_a_command_or_says_how_to_mend_it() {
        let parse = |line: &str| line.parse::<Command>().map_err(|error| error.to_string());
        assert_eq!(parse(" refuse  activate 7"), Ok(Command::Refuse(Action::Activate, 7)));
        let delay = Command::Delay(Duration::from_millis(250), Some(Action::Refresh));
        assert_eq!(parse("delay 250 refresh"), Ok(delay));
        for (line, words) in [
            ("refuse activate 0", "1 to 31"),
            ("refuse activate 32", "1 to 31"),
            ("refuse dance 2", "use allocate"),
            ("delay 3600001", "at most"),
            ("restart now", "use refuse"),
        ] {
            assert!(parse(line).unwrap_err().contains(words), "{line}");
        }
    }
}
