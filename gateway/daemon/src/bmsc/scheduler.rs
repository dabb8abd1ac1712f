//! Runs steps: one at a time for each subject, and again after a failure, with back-off.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use mbms_engine::Name;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::{Failure, Reconciler, lock};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// The least time between two log lines about failed steps.
const QUIET: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Subject {
    Bearer(Name),
    Tmgi(Name),
}

type Waiter = oneshot::Sender<Result<(), Failure>>;

pub(super) enum Wake {
    /// Its record has changed. If it is backing off, it goes on doing so.
    Changed(Subject),
    /// What is wanted of it has changed, so there is no reason to back off.
    Afresh(Subject, Option<Waiter>),
    /// The BM-SC may have changed it unheard, and must be asked.
    Doubt(Subject),
    /// A pool or a BM-SC may have new settings.
    Settings,
}

/// What a step came to.
pub(super) struct Outcome {
    pub(super) result: Result<(), Failure>,
    /// When the next is due at the latest, whatever the back-off.
    pub(super) next: Option<SystemTime>,
}

impl From<Result<Option<SystemTime>, Failure>> for Outcome {
    fn from(result: Result<Option<SystemTime>, Failure>) -> Self {
        Self { next: result.as_ref().ok().copied().flatten(), result: result.map(drop) }
    }
}

/// A subject that has a step running, due or waited for.
#[derive(Default)]
struct Progress {
    is_running: bool,
    /// Whether another step must follow the one that runs.
    is_outdated: bool,
    /// Whether the step that runs may be after something that is no longer wanted.
    is_superseded: bool,
    is_in_doubt: bool,
    failures: u32,
    due: Option<Instant>,
    waiters: Vec<Waiter>,
}

struct Scheduler {
    reconciler: Reconciler,
    subjects: FxHashMap<Subject, Progress>,
    due: BTreeSet<(Instant, Subject)>,
    running: JoinSet<(Subject, Vec<Waiter>, Outcome)>,
    next_complaint: Instant,
}

pub(super) async fn run(reconciler: Reconciler, mut wakes: mpsc::UnboundedReceiver<Wake>) {
    let (subjects, due, running) = Default::default();
    let mut scheduler =
        Scheduler { reconciler, subjects, due, running, next_complaint: Instant::now() };
    loop {
        let next = scheduler.due.first().map(|(at, _)| *at);
        tokio::select! {
            Some(wake) = wakes.recv() => scheduler.wake(wake),
            Some(Ok((subject, waiters, outcome))) = scheduler.running.join_next() => {
                scheduler.finish(subject, waiters, outcome);
            }
            () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {
                scheduler.due.pop_first().into_iter().for_each(|(_, subject)| scheduler.start(subject));
            }
        }
    }
}

impl Scheduler {
    fn wake(&mut self, wake: Wake) {
        let is_new_wish = matches!(wake, Wake::Afresh(_, None) | Wake::Afresh(Subject::Tmgi(_), _));
        let (subject, waiter, is_afresh, is_doubt) = match wake {
            Wake::Changed(subject) => (subject, None, false, false),
            Wake::Afresh(subject, waiter) => (subject, waiter, true, false),
            Wake::Doubt(subject) => (subject, None, true, true),
            Wake::Settings => return drop(tokio::spawn(self.reconciler.clone().renew_links())),
        };
        let progress = self.subjects.entry(subject.clone()).or_default();
        progress.waiters.extend(waiter);
        progress.is_in_doubt |= is_doubt;
        if progress.is_running {
            progress.is_outdated = true;
            progress.is_superseded |= is_new_wish;
        } else if is_afresh || progress.failures == 0 {
            self.start(subject);
        }
    }

    fn start(&mut self, subject: Subject) {
        let progress = self.subjects.entry(subject.clone()).or_default();
        progress.due.take().map(|at| self.due.remove(&(at, subject.clone())));
        (progress.is_running, progress.is_outdated, progress.is_superseded) = (true, false, false);
        let (waiters, in_doubt) =
            (std::mem::take(&mut progress.waiters), std::mem::take(&mut progress.is_in_doubt));
        let reconciler = self.reconciler.clone();
        self.running.spawn(async move {
            let outcome = match &subject {
                Subject::Bearer(name) => reconciler.step_bearer(name, in_doubt).await.into(),
                Subject::Tmgi(name) => reconciler.step_tmgi(name, in_doubt).await,
            };
            (subject, waiters, outcome)
        });
    }

    fn finish(
        &mut self,
        subject: Subject,
        mut waiters: Vec<Waiter>,
        Outcome { result, next }: Outcome,
    ) {
        self.report(&subject, result.as_ref().err());
        let mut progress = self.subjects.remove(&subject).unwrap_or_default();
        // A change starts its step before its caller comes to wait, who must not cause a second try.
        if result.is_err() && !progress.is_superseded {
            waiters.append(&mut progress.waiters);
        }
        waiters.into_iter().for_each(|waiter| drop(waiter.send(result.clone())));

        let now = Instant::now();
        let next = next.map(|at| now + at.duration_since(SystemTime::now()).unwrap_or_default());
        // A step's own writes outdate it, which after a failure must not cut its pause short.
        let is_wanted_now = progress.is_superseded || progress.is_outdated && result.is_ok();
        let pause =
            FIRST_PAUSE.saturating_mul(2u32.saturating_pow(progress.failures)).min(LONGEST_PAUSE);
        let retry = result.is_err().then(|| now + pause.mul_f64(0.5 + fastrand::f64() / 2.0));
        let Some(due) = [is_wanted_now.then_some(now), retry, next].into_iter().flatten().min()
        else {
            return;
        };

        progress.failures = if result.is_ok() { 0 } else { progress.failures + 1 };
        (progress.is_running, progress.due) = (false, Some(due));
        progress.is_in_doubt |= result.is_err();
        self.due.insert((due, subject.clone()));
        self.subjects.insert(subject, progress);
    }

    fn report(&mut self, subject: &Subject, failure: Option<&Failure>) {
        let (kind, name) = match subject {
            Subject::Bearer(name) => ("bearer", name),
            Subject::Tmgi(name) => ("TMGI", name),
        };
        let mut problems = lock(&self.reconciler.0.problems);
        let Some(problem) = failure.map(Failure::to_string) else {
            return drop(problems.remove(name));
        };
        if problems.get(name) != Some(&problem) && Instant::now() >= self.next_complaint {
            self.next_complaint = Instant::now() + QUIET;
            warn!("{kind} {name}: {problem}");
        }
        problems.insert(name.clone(), problem);
    }
}
