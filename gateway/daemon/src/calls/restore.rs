//! Gives a worker the calls that another run or another node had.

use std::time::Duration;

use mbms_engine::{Command, SavedCall};

use super::book::{CallKey, CallPart, decode_floor};
use super::{CallBook, CallKeeper, PER_JOB};
use crate::data_plane::PacketWorker;

/// A worker that takes longer over one job is frozen.
const JOB_PATIENCE: Duration = Duration::from_secs(5);

impl CallKeeper {
    /// Begins a pool's book, and blocks until its worker has the calls. The groups that have a
    /// talker come first, and then `when_talkers_are_in` runs.
    pub(crate) fn restore(
        &self,
        pool: &str,
        old: CallBook,
        is_takeover: bool,
        when_talkers_are_in: impl FnOnce(),
    ) {
        // The engine reports all that it takes up, so the new book has only what still holds.
        self.books().insert(pool.into(), CallBook::default());
        let (mut talking, mut quiet, mut group) = (Vec::new(), Vec::new(), Vec::new());
        let mut states = old.into_states().peekable();
        while let Some(((name, part), state)) = states.next() {
            let is_floor = part == CallPart::Floor;
            let has_talker = is_floor && decode_floor(&state).is_some_and(|it| it.talker.is_some());
            let is_last = states.peek().is_none_or(|((next, _), _)| *next != name);
            // After a restart, an Idle would only bring back a conversation that may be long over.
            if is_takeover || has_talker || !is_floor {
                group.push(((name, part), state));
            }
            if is_last {
                if has_talker { &mut talking } else { &mut quiet }.append(&mut group);
            }
        }
        self.give_to_worker(pool, talking, is_takeover);
        when_talkers_are_in();
        self.give_to_worker(pool, quiet, is_takeover);
    }

    fn give_to_worker(&self, pool: &str, states: Vec<(CallKey, Vec<u8>)>, is_takeover: bool) {
        let (workers, mut states) = (&self.0.workers, states.into_iter().peekable());
        while let (Some(worker), Some(_)) = (workers.serving(pool), states.peek()) {
            let batch: Vec<_> = states.by_ref().take(PER_JOB).collect();
            let job = move |worker: &mut PacketWorker| {
                batch.into_iter().for_each(|state| restore_one(worker, state, is_takeover));
            };
            if workers
                .try_call(worker, job)
                .is_ok_and(|done| done.recv_timeout(JOB_PATIENCE).is_err())
            {
                return;
            }
        }
    }
}

/// A group or listener that is gone, or that has newer state, does without.
fn restore_one(
    worker: &mut PacketWorker,
    ((group, part), state): (CallKey, Vec<u8>),
    is_takeover: bool,
) {
    let listener = match part {
        CallPart::Floor => {
            return drop(
                decode_floor(&state).map(|it| worker.command(Command::RestoreFloor(group, it))),
            );
        }
        CallPart::Group => None,
        CallPart::Listener(user) => Some(user),
    };
    drop(worker.restore_call(&SavedCall::new(group, listener, state), is_takeover));
}
