//! Owners, standbys and etcd under seeded faults, held to the invariants of `docs/cluster.md`.
//!
//! The decisions are the gateway's own: the roles, the heartbeats, the books and the plan. etcd, the
//! link, the worker and the registry are models. In every run no frame goes out twice, no index is
//! used twice, and whoever writes has every answered change; `world` asserts those as it goes.

mod etcd;
mod node;
mod world;

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use self::world::{FRAME, NODES, NodeFault, SimulatedCluster};
use crate::data_plane::PoolMode;
use crate::settings::HeartbeatTiming;

const POOL: &str = "fire";
const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const TIMING: HeartbeatTiming =
    HeartbeatTiming { period: Duration::from_millis(20), silence: Duration::from_millis(100) };

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("MBMS_SEEDS").map_or(12, |count| count.parse().unwrap())
}

/// One node serves, etcd names it, the server sends to it, and its standby is ready. Returns those two.
fn assert_settled(cluster: &SimulatedCluster, seed: u64) -> (usize, usize) {
    let serving = (0..NODES.len()).filter(|&it| cluster.nodes[it].mode == PoolMode::Serving);
    assert_eq!(serving.collect::<Vec<_>>(), [cluster.target], "seed {seed}");
    let owner = &cluster.nodes[cluster.target];
    assert!(cluster.etcd.has_claim(owner.tenure.as_ref().unwrap().revision), "seed {seed}");
    let (standby, _) =
        owner.roles.ready_standby(POOL, cluster.now).unwrap_or_else(|| panic!("seed {seed}"));
    (cluster.target, NODES.iter().position(|name| *name == standby).unwrap())
}

#[test]
fn one_fault_moves_the_pool_once_at_most_within_200_ms_and_a_slow_owner_loses_no_frame() {
    use NodeFault::{Crash, EtcdCut, FrozenWorker, LinkCut, Pause};
    for seed in seeds() {
        let mut cluster = SimulatedCluster::new(seed);
        cluster.run(seconds(6));
        for _ in 0..12 {
            let (owner, standby) = assert_settled(&cluster, seed);
            let fault = cluster.random.choice([Crash, Pause, FrozenWorker, LinkCut]).unwrap();
            let (strikes_owner, is_brief) = (cluster.random.u8(..4) > 0, cluster.random.bool());
            let length = Duration::from_millis(cluster.random.u64(if is_brief {
                30..450
            } else {
                600..4000
            }));
            if cluster.random.bool() {
                (0..NODES.len()).for_each(|node| cluster.strike(node, EtcdCut, seconds(1)));
            }
            let (first, moves) = (cluster.frames_sent, cluster.moves);
            cluster.stale_turns = 0;
            cluster.strike(if strikes_owner { owner } else { standby }, fault, length);
            cluster.run(seconds(9));

            let lost =
                (first..cluster.frames_sent - 1).filter(|it| !cluster.frames_heard.contains(it));
            let (gap, case) =
                (FRAME * lost.count() as u32, format!("seed {seed}: {fault:?} for {length:?}"));
            let is_harmless = !strikes_owner || is_brief && [Pause, FrozenWorker].contains(&fault);
            assert!(
                gap <= Duration::from_millis(if is_harmless { 0 } else { 200 }),
                "{case}: {gap:?}"
            );
            // A standby whose link is cut for about as long as it waits cannot tell whose fault that was.
            let may_move = strikes_owner || fault == LinkCut && is_brief;
            assert!(cluster.moves - moves <= may_move.into(), "{case}");
            assert!(cluster.stale_turns == 0 || fault == LinkCut, "{case}");
            assert_eq!(cluster.lost_calls, 0, "{case}");
        }
    }
}

#[test]
fn after_any_mix_of_faults_one_node_serves_and_the_pool_stays_there() {
    use NodeFault::{Crash, EtcdCut, FrozenWorker, LinkCut, Loss, Partition, Pause};
    let mut moves = 0;
    for seed in seeds() {
        let mut cluster = SimulatedCluster::new(seed);
        cluster.run(seconds(6));
        for _ in 0..150 {
            let random = &mut cluster.random;
            let fault = random
                .choice([Crash, Pause, FrozenWorker, LinkCut, EtcdCut, Loss, Partition])
                .unwrap();
            let longest = random.choice([200, 1000, 4000]).unwrap();
            let (node, length, calm) =
                (random.usize(..NODES.len()), random.u64(20..longest), random.u64(..1200));
            cluster.strike(node, fault, Duration::from_millis(length));
            cluster.run(Duration::from_millis(calm));
        }
        cluster.run(seconds(20));
        cluster.remind();
        let settled = (assert_settled(&cluster, seed), cluster.moves);
        cluster.run(seconds(20));
        assert_eq!((assert_settled(&cluster, seed), cluster.moves), settled, "seed {seed}");
        moves += cluster.moves;
    }
    assert!(u64::from(moves) > 5 * seeds().end, "only {moves} moves were tried");
}
