//! One floor state out of copies that come by several paths, out of order.

use std::fmt;
use std::time::Duration;

use mbms_wire::Ssrc;
use mbms_wire::floor::{Indicator, Kind, Message};

/// No path lags by this much, so a lower number after it means that the server counts anew.
const LONGEST_LAG: Duration = Duration::from_secs(2);

/// What a handset's display shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FloorState {
    /// No one has the floor.
    Idle,
    /// Someone else has it.
    Taken(Floor),
    /// The user has it.
    Granted,
}

/// Who has the floor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Floor {
    /// The talker's MCPTT ID, escaped for a terminal, unless the server withholds it.
    pub user: Option<String>,
    /// The source of the voice, if the server names it.
    pub ssrc: Option<Ssrc>,
    /// Whether this is an emergency call.
    pub emergency: bool,
}

impl fmt::Display for FloorState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Idle => f.write_str("the floor is idle"),
            Self::Granted => f.write_str("this handset has the floor"),
            Self::Taken(Floor { user, emergency, .. }) => {
                let user = user.as_deref().unwrap_or("an unnamed user");
                write!(f, "{user} is talking{}", if *emergency { " (emergency)" } else { "" })
            }
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct FloorTracker {
    latest: Option<LatestFloorState>,
    /// A Floor Granted has no number, and holds until a Floor Revoke or the next new state.
    granted: bool,
}

/// The newest Taken or Idle.
#[derive(Clone, Debug)]
struct LatestFloorState {
    number: Option<u16>,
    state: FloorState,
    learnt: Duration,
}

impl FloorTracker {
    pub(super) fn shown(&self) -> Option<&FloorState> {
        let latest = self.latest.as_ref().map(|latest| &latest.state);
        if self.granted { Some(&FloorState::Granted) } else { latest }
    }

    pub(super) fn grant(&mut self) -> FloorState {
        self.granted = true;
        FloorState::Granted
    }

    pub(super) fn revoke(&mut self) {
        self.granted = false;
    }

    /// Takes a Taken or Idle, and returns the state if it is news.
    pub(super) fn merge(
        &mut self,
        now: Duration,
        message: &Message,
        is_own: bool,
    ) -> Option<FloorState> {
        let state = match message.kind() {
            Kind::TAKEN if is_own => FloorState::Granted,
            Kind::TAKEN => FloorState::Taken(Floor {
                user: message.granted_party().map(|user| user.escape_ascii().to_string()),
                ssrc: message.talker(),
                emergency: message.indicator().has(Indicator::EMERGENCY),
            }),
            Kind::IDLE => FloorState::Idle,
            _ => return None,
        };
        let new = LatestFloorState { number: message.number(), state: state.clone(), learnt: now };
        if self.latest.as_ref().is_some_and(|latest| !new.replaces(latest)) {
            return None;
        }
        // The user's own Taken says no more than the Floor Granted did.
        let is_known = std::mem::take(&mut self.granted) && state == FloorState::Granted;
        self.latest = Some(new);
        (!is_known).then_some(state)
    }
}

impl LatestFloorState {
    fn replaces(&self, old: &Self) -> bool {
        let is_repeat = (self.number, &self.state) == (old.number, &old.state);
        let is_newer = |(new, old): (u16, u16)| new.wrapping_sub(old).cast_signed() > 0;
        let counts_anew = self.learnt.saturating_sub(old.learnt) > LONGEST_LAG;
        !is_repeat && (counts_anew || self.number.zip(old.number).is_none_or(is_newer))
    }
}
