//! The reconciler against a model BM-SC, on paused time.

mod cases;
mod gateway;
mod model;
mod network;

use std::collections::BTreeSet;
use std::sync::MutexGuard;
use std::time::Duration;

use mbms_control_api::v1 as api;
use tokio::time::sleep;

use self::gateway::Gateway;
use self::network::{Core, SharedCore, connector};
use crate::catalog::StoredResources;
use crate::host::lock;

const SEEDS: u64 = 150;
const BEARERS: u32 = 4;

struct World {
    core: SharedCore,
    gateway: Gateway,
}

async fn pass(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

impl World {
    fn new(seed: u64, nodes: u32) -> Self {
        fastrand::seed(seed);
        let core = Core::new(seed, nodes);
        Self { gateway: Gateway::start(&StoredResources::default(), connector(&core)), core }
    }

    fn core(&self) -> MutexGuard<'_, Core> {
        lock(&self.core)
    }

    /// Crashes the gateway. `meanwhile` may change its stored state.
    fn crash(&mut self, meanwhile: impl FnOnce(&mut StoredResources)) {
        let mut stored = self.gateway.stored();
        let mut core = self.core();
        core.relate("crash");
        core.hang_up();
        // An answer that was on its way, or not yet stored, is lost for good.
        for node in &mut core.nodes {
            for (tmgi, grant) in &mut node.grants {
                let is_its = |it: &&api::Tmgi| it.tmgi == *tmgi && it.bmsc_host == node.name;
                let record = stored.tmgis.iter().find(is_its);
                let counter = record.and_then(|it| it.bmsc_restart_counter);
                grant.is_untold |= record.is_none() || counter.is_some_and(|it| it < node.counter);
            }
        }
        drop(core);
        meanwhile(&mut stored);
        self.gateway = Gateway::start(&stored, connector(&self.core));
    }

    /// The invariant: each bearer is up under one TMGI, and the BM-SC holds those and no more.
    /// Only an empty TMGI that the gateway could not learn of may be waiting to expire.
    #[track_caller]
    fn assert_agreement(&self, case: &str) {
        let (stored, core) = (self.gateway.stored(), self.core());
        let ours = stored.tmgis.iter().map(|held| {
            let bearer = stored.bearers.iter().find(|bearer| bearer.id == held.bearer);
            let flow = held.activation.as_ref().filter(|_| held.state() == api::TmgiState::Active);
            let flows =
                flow.zip(bearer).map(|(it, bearer)| (it.flow, bearer.service_areas.clone()));
            (held.bmsc_host.clone(), held.tmgi.clone(), Vec::from_iter(flows))
        });
        let theirs = core.nodes.iter().flat_map(|node| {
            let told = node.grants.iter().filter(|(_, it)| !it.is_untold || !it.flows.is_empty());
            told.map(|(tmgi, it)| {
                (node.name.clone(), tmgi.clone(), Vec::from_iter(it.flows.clone()))
            })
        });
        let (ours, theirs): (BTreeSet<_>, BTreeSet<_>) = (ours.collect(), theirs.collect());
        let mut served: Vec<_> = stored.tmgis.iter().map(|held| &held.bearer).collect();
        served.sort();
        let wanted: Vec<_> = stored.bearers.iter().map(|bearer| &bearer.id).collect();
        assert!(
            ours == theirs && served == wanted && ours.iter().all(|(.., flows)| flows.len() == 1),
            "{}\n{case}: {served:?} for {wanted:?}\n  ours {ours:?}\ntheirs {theirs:?}",
            core.story.join("\n")
        );
    }

    fn upset(&mut self, random: &mut fastrand::Rng) {
        let (bearer, choice) = (random.u32(..BEARERS), random.u8(..12));
        let mut core = lock(&self.core);
        let index = random.usize(..core.nodes.len());
        core.relate(("upset", choice, "bearer", bearer, "node", index));
        let node = &mut core.nodes[index];
        match choice {
            0..=3 => self.gateway.want(bearer, 10 * bearer + random.u32(..3), random.u32(65..67)),
            4 => self.gateway.delete(bearer),
            5..=7 => node.terminate(|| random.bool()),
            8 => node.expire(|_| random.bool()),
            9 => node.restart(),
            10 => {
                drop(core);
                return self.crash(|_| {});
            }
            _ => {
                let (node, counter) = (Some(node.name.clone()), node.counter - 1);
                core.tell(super::driver::CoreNotice::RestartCounter { node, counter });
            }
        }
        core.flush();
    }
}

/// Up to two minutes of faults, and then calm.
async fn weather_a_storm(seed: u64) {
    let mut random = fastrand::Rng::with_seed(!seed);
    let mut world = World::new(seed, random.u32(1..=3));
    let shares_numbers = random.u8(..4) == 0;
    for node in &mut world.core().nodes {
        node.answers_with_counter = random.u8(..4) != 0;
        node.lifetime = [None, Some(40), Some(3600)][random.usize(..3)].map(Duration::from_secs);
        node.first_number = if shares_numbers { 1 } else { node.first_number };
    }
    world.core().mishaps = [0.02, 0.1, 0.2][random.usize(..3)];
    (0..BEARERS).for_each(|bearer| world.gateway.want(bearer, 10 * bearer, 65));
    for _ in 0..30 {
        sleep(Duration::from_millis(random.u64(..4000))).await;
        world.upset(&mut random);
    }
    world.core().mishaps = 0.0;
    pass(150).await;
    world.assert_agreement(&format!("seed {seed}"));

    let times: Vec<_> = world.core().requests.drain(..).map(|(at, _)| at).collect();
    let most = 30 * BEARERS as usize;
    let is_spread = |run: &[tokio::time::Instant]| run[most] - run[0] > Duration::from_secs(10);
    assert!(times.windows(most + 1).all(is_spread), "seed {seed}: over {most} requests in 10 s");
    pass(60).await;
    let later = std::mem::take(&mut world.core().requests);
    let are_checks = later
        .iter()
        .all(|(_, it)| matches!(it, model::Request::Refresh(_) | model::Request::Modify { .. }));
    assert!(are_checks && later.len() <= 8 * BEARERS as usize, "seed {seed}: {later:?}");

    (0..BEARERS).for_each(|bearer| world.gateway.delete(bearer));
    pass(1).await;
    world.assert_agreement(&format!("seed {seed}, with no bearers"));
}

/// `RECONCILER_SEEDS=0..10000` runs others.
#[test]
fn after_any_faults_the_bmsc_holds_exactly_what_is_wanted_and_was_never_flooded() {
    let seeds = std::env::var("RECONCILER_SEEDS").map_or(0..SEEDS, |range| {
        let (first, end) = range.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    });
    for seed in seeds {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(weather_a_storm(seed));
    }
}
