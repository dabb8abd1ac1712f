//! Counts AF_XDP frames from outside: a stopped gateway takes one packet for each that it has.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use mbms_control_api::v1::WorkerStatus;
use mbms_wire::DropReason;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use super::callers::SoakApiCallers;
use super::findings::SoakInvariant;
use super::rig::SoakRig;
use super::signalling::InvariantBreach;

/// Twice the frames of a queue, in bunches that a veth's own ring holds.
const BUNCHES: usize = 128;
const BUNCH: usize = 32;

/// Counts the receive frames. Other traffic must have stopped, or it would be counted too.
pub(super) fn count(rig: &SoakRig, from: &UdpSocket, to: SocketAddr) -> Result<u64> {
    let (process, before) = (Pid::from_raw(rig.gateway.id().cast_signed()), settled(&rig.callers)?);
    kill(process, Signal::SIGSTOP)?;
    waitid(Id::Pid(process), WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT)?;
    for _ in 0..BUNCHES {
        // The gateway only counts so short a packet. A failed send is harmless, as twice enough go.
        (0..BUNCH).for_each(|_| drop(from.send_to(&[0], to)));
        thread::sleep(Duration::from_millis(2));
    }
    thread::sleep(Duration::from_millis(200));
    kill(process, Signal::SIGCONT)?;
    Ok(settled(&rig.callers)?.saturating_sub(before))
}

fn settled(callers: &SoakApiCallers) -> Result<u64> {
    let mut last = None;
    loop {
        let received = callers.workers()?.iter().map(|worker| worker.received).sum();
        if last.replace(received) == Some(received) {
            return Ok(received);
        }
        thread::sleep(Duration::from_millis(200));
    }
}

/// Frames for sending cannot be counted from outside, so they show only by running out.
pub(super) fn leak([first, last]: [u64; 2], workers: &[WorkerStatus]) -> Option<InvariantBreach> {
    let label = DropReason::SendQueueFull.label();
    let starved: u64 = workers.iter().filter_map(|worker| worker.unsent.get(label)).sum();
    let what = format!("{last} of {first} receive frames; {starved} packets had no send frame");
    (first == 0 || last < first || starved > 0).then_some((SoakInvariant::Frames, what))
}
