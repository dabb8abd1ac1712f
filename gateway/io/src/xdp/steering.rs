//! The control side of AF_XDP: starts the threads that follow the host, and says which ports to take.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, iter};

use caps::Capability::{CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN};

use super::interface::{self, BusyQueuePolicy};
use super::links::XdpInterfaces;
use super::mailbox::QueueChangeMailbox;
use super::output::XdpOutput;
use super::port_probe::PortProbe;
use super::{XdpBackend, fallback};
use crate::UnreachableAddresses;
use crate::background::{self, BackgroundThread};
use crate::kernel::MissingAddressPolicy;
use crate::routing::{self, NetlinkEvent, NetlinkSocket};
use crate::waker::WakeableSleeper;
use crate::{LinkWatch, OpenError, Waker, ephemeral_ports};

/// The kernel does not announce a change in the number of queues.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// The least time between two scans of the links, however many notifications come.
const SETTLING_TIME: Duration = Duration::from_millis(20);

/// The programs on the links, and the threads that follow those and the routes out of them.
pub(crate) struct XdpSteering {
    pub(crate) watch: LinkWatch,
    links: Arc<Mutex<XdpInterfaces>>,
    port_probe: PortProbe,
    /// The host's ephemeral ports, until opening one of them has been warned of.
    ephemeral: Option<RangeInclusive<u16>>,
    _threads: [BackgroundThread; 2],
}

/// Serves every queue of the named interfaces, with one worker for each waker. One that is missing
/// or down is served when it comes.
pub(crate) fn start(
    names: &[String],
    wakers: &[Waker],
    unreachable: &UnreachableAddresses,
) -> Result<(XdpSteering, Vec<XdpBackend>), String> {
    interface::check_names(names)?;
    interface::check_capabilities()?;
    let no_netlink = |error| format!("following links and routes by netlink: {error}");
    // Subscribe before the first query, so that no change is missed between the two.
    let events = NetlinkSocket::subscribe().map_err(no_netlink)?;
    let (program, kernel_path) = fallback::start()?;
    let mailboxes: Vec<_> =
        wakers.iter().map(|waker| Arc::new(QueueChangeMailbox::new(waker))).collect();
    let netlink = NetlinkSocket::open().map_err(no_netlink)?;
    let mut links = XdpInterfaces::new(names, netlink, program, mailboxes.clone());
    let scan = links.follow(BusyQueuePolicy::Wait);
    if let Some(refusal) = scan.refusals.into_iter().next() {
        return Err(refusal);
    }

    let (follower, caches) = routing::start_follower(wakers, unreachable).map_err(no_netlink)?;
    let (mut workers, mut kernel_path) = (Vec::new(), Some(kernel_path));
    for (mailbox, cache) in mailboxes.into_iter().zip(caches) {
        workers.push(XdpBackend::new(mailbox, kernel_path.take(), XdpOutput::new(cache)?));
    }
    let (links, watch) = (Arc::new(Mutex::new(links)), LinkWatch::default());
    watch.set(scan.report);
    let thread = follow_links(Arc::clone(&links), events, watch.clone()).map_err(no_netlink)?;
    let (port_probe, ephemeral) = (PortProbe::default(), ephemeral_ports());
    Ok((XdpSteering { watch, links, port_probe, ephemeral, _threads: [thread, follower] }, workers))
}

fn follow_links(
    links: Arc<Mutex<XdpInterfaces>>,
    mut events: NetlinkSocket,
    watch: LinkWatch,
) -> io::Result<BackgroundThread> {
    let waker = Waker::new()?;
    let mut sleeper = WakeableSleeper::new(waker.clone(), [events.as_raw_fd()]);
    let mut next_look = Instant::now();
    let mut kept = vec![CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW];
    kept.extend((!background::has(CAP_BPF)).then_some(CAP_SYS_ADMIN));
    BackgroundThread::start("links", &kept, waker, move || {
        let news = iter::from_fn(|| events.event()).take(4096);
        let has_changed =
            news.filter(|event| !matches!(event, NetlinkEvent::Neighbour(..))).count() > 0;
        if has_changed || next_look <= Instant::now() {
            let report = lock(&links).follow(BusyQueuePolicy::TryOnce).report;
            if report.description != watch.report().description {
                tracing::info!("af_xdp is now on {}", report.description);
            }
            watch.set(report);
            next_look = Instant::now() + LOOK_EVERY;
            std::thread::sleep(SETTLING_TIME);
        }
        sleeper.sleep(Some(next_look.saturating_duration_since(Instant::now())));
    })
}

fn lock(links: &Mutex<XdpInterfaces>) -> MutexGuard<'_, XdpInterfaces> {
    links.lock().unwrap_or_else(PoisonError::into_inner)
}

impl XdpSteering {
    pub(crate) fn open(
        &mut self,
        local: SocketAddr,
        if_missing: MissingAddressPolicy,
    ) -> Result<(), OpenError> {
        if local.ip().is_loopback() {
            let cause = "AF_XDP does not hear loopback; choose an address that is reached through \
                         one of `interfaces`, or another backend";
            return Err(OpenError::new(local, cause));
        }
        self.port_probe
            .check(local, if_missing)
            .map_err(|error| OpenError::from_bind(local, &error))?;
        let mut links = lock(&self.links);
        if !links.ports.insert(local) {
            let in_use = io::Error::from_raw_os_error(libc::EADDRINUSE);
            return Err(OpenError::from_bind(local, &in_use));
        }
        if let Err(error) = links.update(local) {
            drop(links);
            self.close(local);
            let cause = match error.errno() {
                Some(libc::E2BIG) => "the XDP port table is full; keep ports close together".into(),
                _ => format!("updating the XDP port table: {error}"),
            };
            return Err(OpenError::new(local, cause));
        }
        if let Some(range) = self.ephemeral.take_if(|range| range.contains(&local.port())) {
            tracing::warn!(
                "{local} is among the host's ephemeral ports ({} to {}), so the kernel may give it \
                 to another program, whose packets the gateway would take; move the ports, or \
                 list them in `net.ipv4.ip_local_reserved_ports`",
                range.start(),
                range.end()
            );
        }
        Ok(())
    }

    pub(crate) fn close(&mut self, local: SocketAddr) {
        let mut links = lock(&self.links);
        links.ports.remove(local);
        if let Err(error) = links.update(local) {
            tracing::warn!("packets for {local} are still taken: {error}");
        }
    }
}
