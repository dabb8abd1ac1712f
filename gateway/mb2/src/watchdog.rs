//! Judges a connection by its silence (RFC 3539 3.4.1 and appendix A). The caller keeps the timer.

/// How many probes in a row a connection that replaces a failed one must answer before it is used.
const PROOFS: i8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Okay,
    /// A probe has stayed unanswered, so requests go elsewhere.
    Suspect,
    /// So many probes have been answered. It is -1 while an answer is overdue.
    Reopen(i8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WatchdogAction {
    Probe,
    FailOver,
    Close,
}

pub(crate) struct Watchdog {
    state: State,
    /// Whether a probe is unanswered.
    is_pending: bool,
}

impl Watchdog {
    pub(crate) fn new(is_first: bool) -> Self {
        Self { state: if is_first { State::Okay } else { State::Reopen(0) }, is_pending: false }
    }

    pub(crate) fn is_usable(&self) -> bool {
        self.state == State::Okay
    }

    /// Takes note of any message, and returns whether the timer starts again.
    pub(crate) fn heard(&mut self, is_probe_answer: bool) -> bool {
        self.is_pending &= !is_probe_answer;
        self.state = match self.state {
            State::Reopen(answers) if !is_probe_answer => State::Reopen(answers),
            State::Reopen(answers) if answers + 1 < PROOFS => State::Reopen(answers + 1),
            _ => State::Okay,
        };
        self.is_usable()
    }

    /// The timer has run out, and starts again.
    pub(crate) fn expired(&mut self) -> Option<WatchdogAction> {
        if !std::mem::replace(&mut self.is_pending, true) {
            return Some(WatchdogAction::Probe);
        }
        let action;
        (self.state, action) = match self.state {
            State::Okay => (State::Suspect, Some(WatchdogAction::FailOver)),
            State::Reopen(0..) => (State::Reopen(-1), None),
            failed => (failed, Some(WatchdogAction::Close)),
        };
        action
    }
}

#[cfg(test)]
mod tests {
    use super::Watchdog;
    use super::WatchdogAction::{Close, FailOver, Probe};

    fn answers_until_usable(watchdog: &mut Watchdog) -> usize {
        let mut answers = 0;
        while !watchdog.is_usable() {
            assert_eq!(watchdog.expired(), Some(Probe));
            assert!(!watchdog.heard(false));
            watchdog.heard(true);
            answers += 1;
        }
        answers
    }

    #[test]
    fn silence_brings_a_probe_then_failover_then_the_close() {
        let mut watchdog = Watchdog::new(true);
        assert_eq!((watchdog.expired(), watchdog.is_usable()), (Some(Probe), true));
        assert_eq!((watchdog.expired(), watchdog.is_usable()), (Some(FailOver), false));
        assert_eq!(watchdog.expired(), Some(Close));
    }

    #[test]
    fn any_message_clears_a_suspect_but_only_the_answer_ends_the_probe() {
        let mut watchdog = Watchdog::new(true);
        watchdog.expired();
        for (is_answer, next) in [(false, FailOver), (false, FailOver), (true, Probe)] {
            assert!(watchdog.heard(is_answer) && watchdog.is_usable());
            assert_eq!(watchdog.expired(), Some(next));
        }
    }

    #[test]
    fn a_reopened_connection_is_used_after_three_answers() {
        assert_eq!(answers_until_usable(&mut Watchdog::new(false)), 3);
    }

    #[test]
    fn an_overdue_answer_does_not_count_and_none_at_all_closes_a_reopened_connection() {
        let mut watchdog = Watchdog::new(false);
        assert_eq!([watchdog.expired(), watchdog.expired()], [Some(Probe), None]);
        watchdog.heard(true);
        assert_eq!(answers_until_usable(&mut watchdog), 3);

        let mut watchdog = Watchdog::new(false);
        assert_eq!([(); 3].map(|()| watchdog.expired()), [Some(Probe), None, Some(Close)]);
    }
}
