//! What a BM-SC may have changed unheard. It is checked in rounds, at a bounded rate.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::pace::Pace;
use super::scheduler::{BearerOrTmgi, ReconcileTrigger};
use super::{BmscReconciler, ReconcileError, lock};
use crate::catalog::TmgiRecord;
use crate::registry::RegistryError;

const CHECKS_PER_TICK: usize = 50;
const TICK: Duration = Duration::from_millis(100);
/// Between rounds. A check that fails to be delivered calls for another round.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// One link's subjects for the next round.
#[derive(Clone)]
pub(super) struct Doubts {
    waiting: Arc<Mutex<NextRound>>,
    bell: mpsc::Sender<()>,
}

#[derive(Default)]
struct NextRound {
    has_everything: bool,
    subjects: BTreeSet<BearerOrTmgi>,
}

impl Doubts {
    /// The rounds go on until the last clone is dropped.
    pub(super) fn start(reconciler: BmscReconciler, pool: String, bmsc: String) -> Self {
        let (waiting, (bell, mut rung)) = (Arc::<Mutex<NextRound>>::default(), mpsc::channel(1));
        let doubts = Self { waiting: Arc::clone(&waiting), bell };
        tokio::spawn(async move {
            let mut pace = Pace::default();
            while rung.recv().await.is_some() {
                sleep(pace.wait(Instant::now(), LONGEST_PAUSE)).await;
                let NextRound { has_everything, mut subjects } =
                    std::mem::take(&mut *lock(&waiting));
                if has_everything {
                    subjects.extend(everything(&reconciler, &pool, &bmsc).await);
                }
                if subjects.is_empty() {
                    continue;
                }
                for some in Vec::from_iter(subjects).chunks(CHECKS_PER_TICK) {
                    some.iter()
                        .for_each(|it| reconciler.trigger(ReconcileTrigger::Doubt(it.clone())));
                    sleep(TICK).await;
                }
                pace.count(Instant::now());
            }
        });
        doubts
    }

    /// Has a TMGI checked, and its bearer.
    pub(super) fn add(&self, held: &TmgiRecord) {
        let bearer = held.bearer().map(BearerOrTmgi::Bearer);
        lock(&self.waiting)
            .subjects
            .extend(bearer.into_iter().chain([BearerOrTmgi::Tmgi(held.name())]));
        self.ring();
    }

    /// Has only its bearer checked.
    pub(super) fn add_bearer_of(&self, held: &TmgiRecord) {
        lock(&self.waiting).subjects.extend(held.bearer().map(BearerOrTmgi::Bearer));
        self.ring();
    }

    pub(super) fn add_everything(&self) {
        lock(&self.waiting).has_everything = true;
        self.ring();
    }

    fn ring(&self) {
        // A bell that has rung already will do.
        let _ = self.bell.try_send(());
    }
}

async fn everything(reconciler: &BmscReconciler, pool: &str, bmsc: &str) -> Vec<BearerOrTmgi> {
    loop {
        let (pool, bmsc) = (pool.to_owned(), bmsc.to_owned());
        let subjects = reconciler.read(move |catalog| {
            let tmgis = catalog.tmgis_in(&pool, "").filter(|held| held.resource.bmsc == bmsc);
            let bearers = catalog.bearers_in(&pool, "").filter(|it| it.resource.bmsc == bmsc);
            let bearers = bearers.map(|bearer| BearerOrTmgi::Bearer(bearer.spec.name.clone()));
            tmgis.map(|held| BearerOrTmgi::Tmgi(held.name())).chain(bearers).collect()
        });
        match subjects.await {
            Err(ReconcileError::Gateway(RegistryError::Busy)) => sleep(TICK).await,
            outcome => return outcome.unwrap_or_default(),
        }
    }
}
