//! The life of a talker's turn, as one table. The manual shows the same.

/// Where a turn stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::group) enum TurnState {
    /// There is no turn.
    #[default]
    Free,
    /// The server has asked for a slot, for a talker to come.
    Reserved,
    /// Voice has come that nobody announced, and it may be a stray packet.
    OnTrial,
    /// Voice flows, and no Floor Taken has come.
    Unannounced,
    /// A Floor Taken has given the floor.
    Granted,
    /// The talker has the floor, but its silence has freed the slot.
    Paused,
    /// The floor is given up, and the last packets may still be on their way.
    Trailing,
}

/// What can happen to a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TurnInput {
    Reserve,
    Taken,
    Voice,
    /// The third packet in 200 ms.
    SteadyVoice,
    /// Any floor state that ends it.
    Idle,
    Timeout,
}

impl TurnState {
    pub(super) fn after(self, input: TurnInput) -> Self {
        use TurnState::*;
        #[rustfmt::skip]
        let [reserve, taken, voice, steady_voice, idle, timeout] = match self {
            Free        => [Reserved,    Granted, OnTrial,     Unannounced, Free,     Free],
            Reserved    => [Reserved,    Granted, Unannounced, Unannounced, Reserved, Free],
            OnTrial     => [Unannounced, Granted, OnTrial,     Unannounced, Trailing, Free],
            Unannounced => [Unannounced, Granted, Unannounced, Unannounced, Trailing, Free],
            Granted     => [Granted,     Granted, Granted,     Granted,     Trailing, Paused],
            Paused      => [Granted,     Granted, Granted,     Granted,     Free,     Paused],
            Trailing    => [Reserved,    Granted, Trailing,    Trailing,    Trailing, Free],
        };
        match input {
            TurnInput::Reserve => reserve,
            TurnInput::Taken => taken,
            TurnInput::Voice => voice,
            TurnInput::SteadyVoice => steady_voice,
            TurnInput::Idle => idle,
            TurnInput::Timeout => timeout,
        }
    }

    /// Whether the turn is a burst, and so claims a slot.
    #[inline]
    pub(in crate::group) fn is_burst(self) -> bool {
        matches!(self, Self::Reserved | Self::OnTrial | Self::Unannounced | Self::Granted)
    }

    /// Whether the server has given the turn the floor.
    pub(in crate::group) fn has_floor(self) -> bool {
        matches!(self, Self::Granted | Self::Paused)
    }
}

#[cfg(test)]
mod tests {
    use super::TurnInput::*;
    use super::TurnState::*;

    #[test]
    fn the_manual_shows_the_table() {
        let manual = include_str!("../../../../../docs/behaviour.md");
        let name = |state| format!("{state:?}").replace("OnTrial", "On trial");
        for state in [Free, Reserved, OnTrial, Unannounced, Granted, Paused, Trailing] {
            let cells = [Reserve, Taken, Voice, SteadyVoice, Idle, Timeout].map(|input| {
                if state.after(input) == state { "stays".into() } else { name(state.after(input)) }
            });
            let row = format!("| **{}** | {} |", name(state), cells.join(" | "));
            assert!(manual.contains(&row), "docs/behaviour.md lacks:\n{row}");
        }
    }
}
