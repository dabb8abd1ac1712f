//! An owner that runs, but cannot serve.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use mbms_lab::Process;
use nix::sys::signal::Signal;

use super::network::NODES;
use super::rig::{POOL, Rig, Shape, let_it_be_saved};
use crate::cluster::wait_for_owner;

/// Stops one thread of a process, until the result is dropped.
fn freeze(process: u32, name: &str) -> Process {
    let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap().map(Result::unwrap);
    let mut named = threads.filter(|thread| {
        fs::read_to_string(thread.path().join("comm")).is_ok_and(|comm| comm.trim_end() == name)
    });
    let mut command = Command::new("python3");
    command
        .args(["-c", include_str!("freeze_thread.py")])
        .arg(named.next().expect(name).file_name());
    let mut tracer = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped())).unwrap();
    let said = BufReader::new(tracer.stdout.take().unwrap()).lines().next();
    assert_eq!(said.transpose().unwrap().as_deref(), Some("frozen"));
    tracer
}

#[tokio::test]
async fn an_owner_cut_from_the_bmsc_hands_its_pool_over_for_good() {
    let Some(rig) = Rig::start(Shape::Ipv4).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    rig.peers.hear(&voice).await;
    let (owner, standby) = rig.owner_and_standby(POOL).await;
    rig.ip(owner, &format!("route add blackhole {}", rig.site(owner).addresses.bmsc));
    wait_for_owner(rig.api(), POOL, NODES[standby]).await;
    let first = rig.peers.hear(&voice).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    rig.peers.assert_whole(&voice, first).await;
}

#[tokio::test]
async fn a_frozen_worker_loses_its_pool_and_repeats_nothing_when_it_thaws() {
    let Some(rig) = Rig::start(Shape::Ipv4).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    rig.peers.hear(&voice).await;
    let (owner, standby) = rig.owner_and_standby(POOL).await;
    let frozen = freeze(rig.nodes[owner].gateway.id(), "worker-0");
    let first = rig.peers.hear(&voice).await;
    wait_for_owner(&rig.nodes[standby].api, POOL, NODES[standby]).await;

    drop(frozen);
    assert_eq!(rig.owner_and_standby(POOL).await, (standby, owner));
    rig.peers.assert_whole(&voice, first).await;
    assert!(rig.peers.copies(&voice, 0..first).iter().all(|&copies| copies <= 1));
}

#[tokio::test]
async fn an_owner_stopped_for_a_moment_loses_no_frame_and_repeats_none() {
    let Some(mut rig) = Rig::start(Shape::Ipv4).await else { return };
    let voice = rig.peers.talk(&rig.provision(POOL).await);
    let first = rig.peers.hear(&voice).await;
    for _ in 0..3 {
        let (owner, _) = rig.owner_and_standby(POOL).await;
        rig.nodes[owner].gateway.signal(Signal::SIGSTOP).unwrap();
        tokio::time::sleep(Duration::from_millis(250)).await;
        rig.nodes[owner].gateway.signal(Signal::SIGCONT).unwrap();
        let_it_be_saved().await;
    }
    rig.owner_and_standby(POOL).await;
    rig.peers.assert_whole(&voice, first).await;
}
