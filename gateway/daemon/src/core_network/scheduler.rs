//! Runs steps: one at a time for each subject, and again after a failure, with back-off.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use mbms_engine::Name;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::pace::pause_after;
use super::{BmscReconciler, ReconcileError, clock, lock};

/// How often a check is repeated that the BM-SC has turned away for the moment.
const RECHECKS: u32 = 6;
/// The least time between two log lines about failed steps.
const QUIET: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum BearerOrTmgi {
    Bearer(Name),
    Tmgi(Name),
}

type ReconcileWaiter = oneshot::Sender<Result<(), ReconcileError>>;

pub(super) enum ReconcileTrigger {
    /// Its record has changed. If it is backing off, it goes on doing so.
    Changed(BearerOrTmgi),
    /// What is wanted of it has changed, so there is no reason to back off.
    Afresh(BearerOrTmgi, Option<ReconcileWaiter>),
    /// The BM-SC may have changed it unheard, and must be asked.
    Doubt(BearerOrTmgi),
    /// This bearer was up, so its last failure is no reason to wait.
    Down(Name),
    /// A pool or a BM-SC may have new settings.
    Settings,
}

/// What a step came to.
pub(super) struct ReconcileOutcome {
    pub(super) result: Result<(), ReconcileError>,
    /// When the next is due at the latest, whatever the back-off.
    pub(super) next: Option<SystemTime>,
    /// Why it waits for the next, though nothing has failed.
    pub(super) hindrance: Option<&'static str>,
    /// Whether a check has shown nothing, and is worth repeating.
    pub(super) is_unsure: bool,
}

impl ReconcileOutcome {
    pub(super) fn until(next: Option<SystemTime>) -> Self {
        Self { result: Ok(()), next, hindrance: None, is_unsure: false }
    }
}

impl From<Result<Option<SystemTime>, ReconcileError>> for ReconcileOutcome {
    fn from(result: Result<Option<SystemTime>, ReconcileError>) -> Self {
        result.map_or_else(|error| Self { result: Err(error), ..Self::until(None) }, Self::until)
    }
}

/// A subject that has a step running, due or waited for.
#[derive(Default)]
struct ReconcileProgress {
    is_running: bool,
    /// Whether another step must follow the one that runs.
    is_outdated: bool,
    /// Whether the step that runs may be after something that is no longer wanted.
    is_superseded: bool,
    is_in_doubt: bool,
    failures: u32,
    due: Option<Instant>,
    waiters: Vec<ReconcileWaiter>,
}

struct ReconcileScheduler {
    reconciler: BmscReconciler,
    subjects: FxHashMap<BearerOrTmgi, ReconcileProgress>,
    due: BTreeSet<(Instant, BearerOrTmgi)>,
    running: JoinSet<(BearerOrTmgi, Vec<ReconcileWaiter>, ReconcileOutcome)>,
    next_complaint: Instant,
}

pub(super) async fn run(
    reconciler: BmscReconciler,
    mut triggers: mpsc::UnboundedReceiver<ReconcileTrigger>,
) {
    let (subjects, due, running) = Default::default();
    let mut scheduler =
        ReconcileScheduler { reconciler, subjects, due, running, next_complaint: Instant::now() };
    loop {
        let next = scheduler.due.first().map(|(at, _)| *at);
        tokio::select! {
            // In a fixed order, so that a simulation can be repeated.
            biased;
            Some(trigger) = triggers.recv() => scheduler.trigger(trigger),
            Some(Ok((subject, waiters, outcome))) = scheduler.running.join_next() => {
                scheduler.finish(subject, waiters, outcome);
            }
            () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {
                scheduler.due.pop_first().into_iter().for_each(|(_, subject)| scheduler.start(subject));
            }
        }
    }
}

impl ReconcileScheduler {
    fn trigger(&mut self, trigger: ReconcileTrigger) {
        let is_new_request = matches!(
            trigger,
            ReconcileTrigger::Afresh(_, None)
                | ReconcileTrigger::Down(_)
                | ReconcileTrigger::Afresh(BearerOrTmgi::Tmgi(_), _)
        );
        if let ReconcileTrigger::Afresh(BearerOrTmgi::Bearer(name), None) = &trigger {
            lock(&self.reconciler.0.paces).remove(name);
        }
        let (subject, waiter, is_afresh, is_doubt) = match trigger {
            ReconcileTrigger::Changed(subject) => (subject, None, false, false),
            ReconcileTrigger::Afresh(subject, waiter) => (subject, waiter, true, false),
            ReconcileTrigger::Doubt(subject) => (subject, None, true, true),
            ReconcileTrigger::Down(name) => (BearerOrTmgi::Bearer(name), None, true, false),
            ReconcileTrigger::Settings => {
                return drop(tokio::spawn(self.reconciler.clone().renew_links()));
            }
        };
        let state = self.subjects.entry(subject.clone()).or_default();
        state.waiters.extend(waiter);
        state.is_in_doubt |= is_doubt;
        if state.is_running {
            state.is_outdated = true;
            state.is_superseded |= is_new_request;
        } else if is_afresh || state.failures == 0 {
            self.start(subject);
        }
    }

    fn start(&mut self, subject: BearerOrTmgi) {
        let state = self.subjects.entry(subject.clone()).or_default();
        state.due.take().map(|at| self.due.remove(&(at, subject.clone())));
        (state.is_running, state.is_outdated, state.is_superseded) = (true, false, false);
        let (waiters, in_doubt) =
            (std::mem::take(&mut state.waiters), std::mem::take(&mut state.is_in_doubt));
        let (BearerOrTmgi::Bearer(name) | BearerOrTmgi::Tmgi(name)) = &subject;
        let reconciler = self.reconciler.for_pool(name.pool());
        self.running.spawn(async move {
            let outcome = match &subject {
                BearerOrTmgi::Bearer(name) => reconciler
                    .step_bearer(name, in_doubt)
                    .await
                    .unwrap_or_else(|error| Err(error).into()),
                BearerOrTmgi::Tmgi(name) => reconciler.step_tmgi(name, in_doubt).await,
            };
            (subject, waiters, outcome)
        });
    }

    fn finish(
        &mut self,
        subject: BearerOrTmgi,
        mut waiters: Vec<ReconcileWaiter>,
        ReconcileOutcome { result, next, hindrance, is_unsure }: ReconcileOutcome,
    ) {
        let failure = result.as_ref().err().map(ReconcileError::to_string);
        self.report(&subject, failure.or(hindrance.map(String::from)));
        let mut state = self.subjects.remove(&subject).unwrap_or_default();
        // A change starts its step before its caller comes to wait, who must not cause a second try.
        if result.is_err() && !state.is_superseded {
            waiters.append(&mut state.waiters);
        }
        waiters.into_iter().for_each(|waiter| drop(waiter.send(result.clone())));

        let now = Instant::now();
        let next = next.map(|at| now + at.duration_since(clock::now()).unwrap_or_default());
        // A step's own writes outdate it, which after a failure must not cut its pause short.
        let is_wanted_now = state.is_superseded || state.is_outdated && result.is_ok();
        let is_retried = result.is_err() || is_unsure && state.failures < RECHECKS;
        let pause = pause_after(state.failures).mul_f64(0.5 + fastrand::f64() / 2.0);
        let retry = is_retried.then(|| now + pause);
        let Some(due) = [is_wanted_now.then_some(now), retry, next].into_iter().flatten().min()
        else {
            return;
        };

        state.failures = if is_retried { state.failures.saturating_add(1) } else { 0 };
        (state.is_running, state.due) = (false, Some(due));
        state.is_in_doubt |= is_retried;
        self.due.insert((due, subject.clone()));
        self.subjects.insert(subject, state);
    }

    fn report(&mut self, subject: &BearerOrTmgi, problem: Option<String>) {
        let (kind, name) = match subject {
            BearerOrTmgi::Bearer(name) => ("bearer", name),
            BearerOrTmgi::Tmgi(name) => ("TMGI", name),
        };
        let mut problems = lock(&self.reconciler.0.problems);
        let Some(problem) = problem else {
            return drop(problems.remove(name));
        };
        if problems.get(name) != Some(&problem) && Instant::now() >= self.next_complaint {
            self.next_complaint = Instant::now() + QUIET;
            warn!("{kind} {name}: {problem}");
        }
        problems.insert(name.clone(), problem);
    }
}
