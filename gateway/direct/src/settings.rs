//! The timers and repeat counts of floor control.

use std::time::Duration;

use clap::value_parser;
use mbms_input::duration;

use crate::Name;

const SHORTEST: Duration = Duration::from_millis(1);
const LONGEST: Duration = Duration::from_secs(24 * 3600);
/// At 20 ms a packet, this much voice fits the room that a participant has for it.
const LONGEST_HOLD: Duration = Duration::from_secs(4);

/// The timers and repeat counts of floor control. All on a link should have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::Args)]
#[command(next_help_heading = "Floor control")]
#[non_exhaustive]
pub struct Settings {
    /// How long to listen for a talker after starting, and after being overridden.
    #[arg(long, value_name = "TIME", default_value = "450ms", value_parser = duration::parse)]
    pub listen: Duration,
    /// How many Floor Requests go unanswered before the floor is taken (C201).
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    pub requests: u8,
    /// The wait after each Floor Request (T201).
    #[arg(long, value_name = "TIME", default_value = "40ms", value_parser = duration::parse)]
    pub request_interval: Duration,
    /// How often a talker repeats Floor Taken.
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = duration::parse)]
    pub taken_interval: Duration,
    /// How many times Floor Release is sent.
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    pub releases: u8,
    /// The time between Floor Releases.
    #[arg(long, value_name = "TIME", default_value = "40ms", value_parser = duration::parse)]
    pub release_interval: Duration,
    /// How long a talker who is no longer heard keeps the floor (T203).
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = duration::parse)]
    pub talker_timeout: Duration,
    /// The longest burst, so that a stuck button does not block the group.
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration::parse)]
    pub talk_limit: Duration,
    /// The pause in the user's voice that lets the button go.
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = duration::parse)]
    pub release_after: Duration,
    /// How much of the user's latest voice is kept while someone else has the floor.
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration::parse)]
    pub hold: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            listen: ms(450),
            requests: 3,
            request_interval: ms(40),
            taken_interval: ms(200),
            releases: 3,
            release_interval: ms(40),
            talker_timeout: ms(4000),
            talk_limit: ms(60_000),
            release_after: ms(500),
            hold: ms(1000),
        }
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), SetupError> {
        for (name, time, longest) in [
            ("listen", self.listen, LONGEST),
            ("request-interval", self.request_interval, LONGEST),
            ("taken-interval", self.taken_interval, LONGEST),
            ("release-interval", self.release_interval, LONGEST),
            ("talker-timeout", self.talker_timeout, LONGEST),
            ("talk-limit", self.talk_limit, LONGEST),
            ("release-after", self.release_after, LONGEST),
            ("hold", self.hold, LONGEST_HOLD),
        ] {
            let longest_shown = humantime::format_duration(longest);
            require((SHORTEST..=longest).contains(&time), || {
                format!("`{name}` is out of range; give 1ms to {longest_shown}")
            })?;
        }
        for (name, count) in [("requests", self.requests), ("releases", self.releases)] {
            require(count > 0, || format!("`{name}` is 0; give 1 to 255"))?;
        }
        for (name, time) in [("listen", self.listen), ("talker-timeout", self.talker_timeout)] {
            let mend = "make it longer than `taken-interval`";
            let problem = || format!("`{name}` would miss a talker's Floor Taken; {mend}");
            require(time > self.taken_interval, problem)?;
        }
        Ok(())
    }
}

/// A setting or name that cannot be used, with the cause and the mend.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);

pub(crate) fn require(holds: bool, problem: impl FnOnce() -> String) -> Result<(), SetupError> {
    if holds { Ok(()) } else { Err(SetupError(problem())) }
}

/// Checks the ID of a user or a group.
pub(crate) fn name(of: &str, id: &str) -> Result<Name, SetupError> {
    Name::new(id.as_bytes()).ok_or_else(|| {
        SetupError(format!("the ID of a {of} has {} bytes; give a URI of 1 to 255", id.len()))
    })
}
