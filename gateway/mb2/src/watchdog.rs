//! Judges a connection by its silence (RFC 3539 3.4.1). The caller keeps the timer.

/// How many probes a connection that replaces a failed one must answer before it is used.
const PROOFS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WatchdogState {
    Okay,
    /// A probe is unanswered.
    Probing,
    /// It has stayed unanswered, so requests go elsewhere.
    Suspect,
    /// So many probes are still to be answered, of which one has been sent.
    Reopened(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WatchdogAction {
    Probe,
    Close,
}

impl WatchdogState {
    pub(crate) fn new(is_first: bool) -> (Self, Option<WatchdogAction>) {
        if is_first {
            (Self::Okay, None)
        } else {
            (Self::Reopened(PROOFS), Some(WatchdogAction::Probe))
        }
    }

    pub(crate) fn is_usable(self) -> bool {
        matches!(self, Self::Okay | Self::Probing)
    }

    /// Takes note of any message. The timer starts again.
    pub(crate) fn heard(&mut self, is_probe_answer: bool) -> Option<WatchdogAction> {
        // The RFC waits Tw between these probes, which would keep a restarted BM-SC's bearers off
        // the air for a minute.
        let action;
        (*self, action) = match (*self, is_probe_answer) {
            (Self::Reopened(left @ 2..), true) => {
                (Self::Reopened(left - 1), Some(WatchdogAction::Probe))
            }
            (_, true) => (Self::Okay, None),
            (Self::Suspect, false) => (Self::Probing, None),
            (same, false) => (same, None),
        };
        action
    }

    /// The timer has run out, and starts again.
    pub(crate) fn expired(&mut self) -> Option<WatchdogAction> {
        let action;
        (*self, action) = match *self {
            Self::Okay => (Self::Probing, Some(WatchdogAction::Probe)),
            Self::Probing => (Self::Suspect, None),
            failed => (failed, Some(WatchdogAction::Close)),
        };
        action
    }
}

#[cfg(test)]
mod tests {
    use super::{WatchdogAction, WatchdogState};

    #[test]
    fn silence_brings_a_probe_then_failover_then_the_close() {
        let (mut watchdog, _) = WatchdogState::new(true);
        assert_eq!((watchdog.expired(), watchdog.is_usable()), (Some(WatchdogAction::Probe), true));
        assert_eq!((watchdog.expired(), watchdog.is_usable()), (None, false));
        assert_eq!(watchdog.expired(), Some(WatchdogAction::Close));
    }

    #[test]
    fn any_message_clears_a_suspect_but_only_the_answer_ends_the_probe() {
        let mut watchdog = WatchdogState::Suspect;
        assert_eq!((watchdog.heard(false), watchdog), (None, WatchdogState::Probing));
        assert_eq!((watchdog.heard(true), watchdog), (None, WatchdogState::Okay));
    }

    #[test]
    fn a_reopened_connection_is_used_after_three_answers() {
        let (mut watchdog, first) = WatchdogState::new(false);
        let mut steps = vec![(first, watchdog.is_usable())];
        for is_answer in [true, false, true, true] {
            steps.push((watchdog.heard(is_answer), watchdog.is_usable()));
        }
        let probe = (Some(WatchdogAction::Probe), false);
        assert_eq!(steps, [probe, probe, (None, false), probe, (None, true)]);
    }
}
