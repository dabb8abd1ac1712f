//! What is there after `kill -9`, with either store. `MBMS_CRASH_ROUNDS` and `MBMS_CRASH_SEED` change the run.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use mbms_control_api::v1::*;
use mbms_perf::server::{Server, Talker};
use mbms_wire::floor::{Indicator, Message};
use mbms_wire::{Ssrc, rtp};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::client::Answer;
use crate::rig::{Rig, eventually, port_of, setting};

macro_rules! on_both_stores {
    ($($test:ident),*) => {$(
        mod $test {
            use super::Rig;

            #[tokio::test]
            async fn embedded() {
                super::$test(Rig::start()).await;
            }

            #[tokio::test]
            async fn etcd() {
                if let Some(rig) = Rig::on_etcd() {
                    super::$test(rig).await;
                }
            }
        }
    )*};
}

on_both_stores!(
    every_answered_change_survives_a_kill_during_writes,
    a_group_s_own_numbers_never_run_backwards_and_jump_only_after_a_kill,
    published_numbers_never_run_backwards_even_from_the_very_first,
    numbers_go_on_when_a_group_moves_to_another_port
);

const WRITERS: u8 = 4;
const MAX_CHANGES_PER_ROUND: usize = 10_000;

#[derive(Clone, Debug, PartialEq)]
enum Resource {
    Pool(Pool),
    Bearer(Bearer),
    Group(Group),
}

/// A pool and all that is in it, by ID.
type Holdings = BTreeMap<String, Resource>;

/// Changes one pool, a call at a time. Every change writes a stamp that no other has.
struct Writer {
    pool: Pool,
    answered: Holdings,
    /// The stamps that there will be if the call under way takes effect.
    intended: BTreeMap<String, u32>,
    stamp: u32,
    random: Rng,
}

impl Writer {
    async fn new(rig: &Rig, number: u8, random: Rng) -> Self {
        let pool = rig.add_pool(&format!("pool-{number}"), number + 1).await;
        rig.add_bearer(&format!("{}/north", pool.id)).await;
        let answered = holdings(rig, &pool.id).await;
        Self { pool, intended: stamps(&answered), answered, stamp: 1_000, random }
    }

    /// Returns how many changes were answered.
    async fn write_until_killed(&mut self, rig: &Rig, killed: &Cell<bool>) -> usize {
        for answered in 0..MAX_CHANGES_PER_ROUND {
            if let Err(status) = self.change(rig).await {
                assert!(killed.get(), "{status}");
                return answered;
            }
            assert_eq!(stamps(&self.answered), self.intended);
        }
        MAX_CHANGES_PER_ROUND
    }

    async fn change(&mut self, rig: &Rig) -> Answer<()> {
        self.stamp += 1;
        let (stamp, pool) = (self.stamp, self.pool.id.clone());
        let name = |id: &str| format!("{pool}/{id}");
        let group = |id: &str| Group { priority: stamp, ..rig.group(&name(id), &["north"]) };
        let bearer = |id: &str| Bearer { bitrate: 100_000_000 + stamp, ..rig.bearer(&name(id)) };
        let id = match self.random.u8(..10) {
            0 => pool.clone(),
            1 | 2 => format!("bearer-{}", self.random.u8(..2)),
            _ => format!("group-{}", self.random.u8(..16)),
        };
        let old = self.answered.get(&id).cloned();
        let deletes = old.is_some() && id != pool && self.random.bool();
        if deletes {
            self.intended.remove(&id);
            match old {
                Some(Resource::Bearer(_)) => rig.api.delete_bearer(&name(&id)).await?,
                _ => rig.api.delete_group(&name(&id)).await?,
            }
            self.answered.remove(&id);
            return Ok(());
        }
        self.intended.insert(id.clone(), stamp);
        let new = match old {
            Some(Resource::Pool(old)) => {
                let ports = Some(PortRange { first: 1_024 + stamp % 8_192, last: 32_767 });
                let new = Pool { ports, ..old };
                self.intended.insert(id.clone(), Resource::Pool(new.clone()).stamp());
                Resource::Pool(Pool { node: String::new(), ..rig.api.update_pool(new, &[]).await? })
            }
            Some(Resource::Bearer(_)) => {
                Resource::Bearer(rig.api.update_bearer(bearer(&id), &[]).await?)
            }
            Some(Resource::Group(_)) => {
                Resource::Group(rig.api.update_group(group(&id), &[]).await?)
            }
            None if id.starts_with("bearer") => {
                Resource::Bearer(rig.api.create_bearer(bearer(&id)).await?)
            }
            None if self.random.bool() => Resource::Group(rig.api.create_group(group(&id)).await?),
            None => {
                let others = (0..3).map(|number| format!("group-{number}"));
                let absent = others.filter(|other| !self.intended.contains_key(other));
                let ids = Vec::from_iter(absent.chain([id]));
                self.intended.extend(ids.iter().map(|id| (id.clone(), stamp)));
                let made =
                    rig.api.batch_create_groups(ids.iter().map(|id| group(id)).collect()).await?;
                self.answered
                    .extend(ids.into_iter().zip(made.groups.into_iter().map(Resource::Group)));
                return Ok(());
            }
        };
        self.answered.insert(id, new);
        Ok(())
    }

    /// All that was answered is there, and the call that was not is there wholly or not at all.
    async fn verify(&mut self, rig: &Rig) {
        let found = holdings(rig, &self.pool.id).await;
        if found != self.answered {
            assert_eq!(stamps(&found), self.intended, "answered: {:?}", stamps(&self.answered));
        }
        for (id, new) in &found {
            match (self.answered.get(id), new) {
                (Some(old), new) if old.stamp() == new.stamp() => assert_eq!(old, new),
                (Some(Resource::Group(old)), Resource::Group(new)) => {
                    assert_eq!((old.port, &old.subchannels), (new.port, &new.subchannels));
                }
                _ => {}
            }
        }
        if let Some(group) = self.random.choice(rig.api.groups(&self.pool.id).await) {
            rig.air.assert_carries(&group);
        }
        (self.intended, self.answered) = (stamps(&found), found);
    }
}

impl Resource {
    fn stamp(&self) -> u32 {
        match self {
            Self::Pool(pool) => pool.ports.unwrap().first,
            Self::Bearer(bearer) => bearer.bitrate - 100_000_000,
            Self::Group(group) => group.priority,
        }
    }
}

fn stamps(holdings: &Holdings) -> BTreeMap<String, u32> {
    holdings.iter().map(|(id, resource)| (id.clone(), resource.stamp())).collect()
}

async fn holdings(rig: &Rig, pool: &str) -> Holdings {
    let own = Pool { node: String::new(), ..rig.api.get_pool(pool).await.unwrap() };
    let own = (pool.into(), Resource::Pool(own));
    let bearers =
        rig.api.bearers(pool).await.into_iter().map(|b| (b.id.clone(), Resource::Bearer(b)));
    let groups = rig.api.groups(pool).await.into_iter().map(|g| (g.id.clone(), Resource::Group(g)));
    bearers.chain(groups).chain([own]).collect()
}

/// A node that was killed waits for its lease to end, so it gets fewer.
fn rounds(rig: &Rig, usual: u64) -> u64 {
    if rig.etcd.is_some() { usual / 3 } else { usual }
}

async fn every_answered_change_survives_a_kill_during_writes(mut rig: Rig) {
    let (rounds, seed) =
        (setting("MBMS_CRASH_ROUNDS", rounds(&rig, 9)), setting("MBMS_CRASH_SEED", 1));
    let mut random = Rng::with_seed(seed);
    let mut writers = Vec::new();
    for number in 0..WRITERS {
        writers.push(Writer::new(&rig, number, random.fork()).await);
    }
    let mut answered = 0;
    for round in 0..rounds {
        // However slow the disk is, each round has changes to lose.
        for writer in &mut writers {
            writer.change(&rig).await.unwrap();
        }
        let killed = Cell::new(false);
        let killer = async {
            tokio::time::sleep(Duration::from_micros(random.u64(..150_000))).await;
            kill(Pid::from_raw(rig.gateway.id().cast_signed()), Signal::SIGKILL).unwrap();
            killed.set(true);
        };
        let writing = writers.iter_mut().map(|writer| writer.write_until_killed(&rig, &killed));
        let (counts, ()) = tokio::join!(join_all(writing), killer);
        answered += writers.len() + counts.iter().sum::<usize>();

        rig.file.backend = if round % 4 == 3 { "sockets" } else { "auto" };
        rig.restart();
        for writer in &mut writers {
            writer.verify(&rig).await;
        }
    }
    println!("{answered} answered changes survived {rounds} kills, with seed {seed}");
}

#[tokio::test]
async fn a_restart_waits_for_a_port_that_the_kernel_has_not_yet_let_go() {
    let mut rig = Rig::with_bearer().await;
    let group = rig.add_group("a").await;
    rig.gateway.kill().unwrap();
    let mut held = None;
    eventually("the port", async || {
        held = UdpSocket::bind(port_of(&group)).ok();
        held.is_some()
    })
    .await;
    thread::spawn(move || {
        thread::sleep(Duration::from_millis(500));
        drop(held);
    });
    rig.restart();
    rig.air.assert_carries(&group);
}

/// Has the gateway number a state that comes by RTCP, and returns the number on the bearer.
fn number_on_air(rig: &Rig, group: &Group, sender: u32) -> u16 {
    let talker = Talker::new(sender as u16);
    rig.air.send(group, &Server::new(Ssrc(sender)).taken(&talker, Indicator::NORMAL));
    rig.air.find("the state", |datagram| {
        Message::parse(datagram.payload)
            .ok()
            .filter(|state| state.talker() == Some(talker.ssrc()))?
            .number()
    })
}

async fn a_group_s_own_numbers_never_run_backwards_and_jump_only_after_a_kill(mut rig: Rig) {
    rig.add_bearer("north").await;
    let counting = Group { numbering: Numbering::Gateway.into(), ..rig.group("a", &["north"]) };
    let group = rig.api.create_group(counting).await.unwrap();
    let (mut last, mut senders) = (0, 1..);
    // The long run passes the end of the first block of numbers.
    for (states, killed) in [(1, true), (1, true), (700, true), (3, false), (0, false), (1, true)] {
        for sender in senders.by_ref().take(states) {
            last += 1;
            assert_eq!(number_on_air(&rig, &group, sender), last);
            if last % 64 == 0 {
                // A block lasts for hundreds of states, which no real floor outruns the disk with.
                rig.add_bearer(&format!("sync-{last}")).await;
            }
        }
        if !killed {
            rig.gateway.stop().unwrap();
        }
        rig.restart();
        // In a cluster this waits until the pool is served.
        rig.api.get_group("a").await.unwrap();
        let next = number_on_air(&rig, &group, senders.next().unwrap());
        // A floor state that a node takes from etcd uses a number too.
        let most = last + 1 + u16::from(rig.etcd.is_some());
        assert!(rtp::is_after(next, last) && (killed || next <= most), "{last}, {next}");
        last = next;
    }
}

async fn published_numbers_never_run_backwards_even_from_the_very_first(mut rig: Rig) {
    rig.add_bearer("north").await;
    for round in 0..rounds(&rig, 6) {
        let id = format!("g{round}");
        rig.add_group(&id).await;
        let mut last = rig.api.take_floor(&id, 1).await;
        for _ in 0..2 {
            rig.restart();
            let next = rig.api.take_floor(&id, 1).await;
            assert!(rtp::is_after(next, last), "{last}, {next}");
            last = next;
        }
    }
    let last = rig.api.take_floor("g0", 1).await;
    rig.gateway.stop().unwrap();
    rig.restart();
    assert_eq!(rig.api.take_floor("g0", 2).await, last + 1);
}

async fn numbers_go_on_when_a_group_moves_to_another_port(mut rig: Rig) {
    rig.add_bearer("north").await;
    let group = rig.add_group("a").await;
    rig.restart();
    let last = rig.api.take_floor("a", 1).await;
    rig.api.update_group(Group { port: 12_000, ..group }, &["port"]).await.unwrap();
    let moved = rig.api.take_floor("a", 2).await;
    rig.restart();
    let next = rig.api.take_floor("a", 3).await;
    assert!(rtp::is_after(moved, last) && rtp::is_after(next, moved), "{last}, {moved}, {next}");
}
