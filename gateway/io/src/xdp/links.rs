//! Keeps a program on each named link and a socket on each of its queues, as they come and go.

use std::net::SocketAddr;
use std::sync::Arc;

use mbms_ebpf::{FallbackProgram, PortSet};

use super::interface::{BusyQueuePolicy, XdpInterface};
use super::mailbox::{MAX_QUEUES, QueueChange, QueueChangeMailbox};
use crate::routing::{NetlinkSocket, NetworkLink};
use crate::{LinkReport, NetworkObstacle, interface_index};

/// The links in service, and the ports that their programs take.
pub(super) struct XdpInterfaces {
    pub(super) ports: PortSet,
    names: Vec<String>,
    netlink: NetlinkSocket,
    served: Vec<XdpInterface>,
    fallback: FallbackProgram,
    workers: Vec<Arc<QueueChangeMailbox>>,
    /// What the programs on links that are gone had counted.
    past_packets_without_socket: u64,
}

/// The state after a round of [`XdpInterfaces::follow`].
#[derive(Default)]
pub(super) struct LinkScan {
    pub(super) report: LinkReport,
    /// The faults in the report that will not go away by themselves.
    pub(super) refusals: Vec<String>,
}

impl XdpInterfaces {
    pub(super) fn new(
        names: &[String],
        netlink: NetlinkSocket,
        fallback: FallbackProgram,
        workers: Vec<Arc<QueueChangeMailbox>>,
    ) -> Self {
        let (ports, served, past_packets_without_socket) = Default::default();
        let names = names.into();
        Self { ports, names, netlink, served, fallback, workers, past_packets_without_socket }
    }

    /// Makes what is served agree with what the host has now.
    pub(super) fn follow(&mut self, when_busy: BusyQueuePolicy) -> LinkScan {
        let (mut scan, mut wanted, mut shown) = (LinkScan::default(), Vec::new(), Vec::new());
        for name in &self.names {
            match carriers(&mut self.netlink, name, &mut scan.report.faults) {
                Ok(links) => {
                    shown.push((name.clone(), links.iter().map(|link| link.index).collect()));
                    wanted.extend(links);
                }
                // What cannot be read is left as it is.
                Err(error) => {
                    scan.refusals.push(format!("reading {name}: {error}"));
                    scan.report.faults.clone_from(&scan.refusals);
                    return scan;
                }
            }
        }
        self.retire_all_but(&wanted);
        for link in &wanted {
            scan.refusals.extend(self.serve(link, when_busy).err());
        }
        scan.report.faults.extend(scan.refusals.iter().cloned());
        let parts = shown.iter().map(|(name, links): &(_, Vec<_>)| self.describe(name, links));
        scan.report.description = parts.collect::<Vec<_>>().join("; ");
        let counts = self.served.iter().map(|link| link.program.packets_without_socket());
        scan.report.packets_without_socket = self.past_packets_without_socket + counts.sum::<u64>();
        scan
    }

    /// Makes every program take or pass `local`, according to whether `ports` has it.
    pub(super) fn update(&mut self, local: SocketAddr) -> Result<(), mbms_ebpf::Error> {
        let outcomes = self.served.iter_mut().map(|link| link.program.update(&self.ports, local));
        let mut outcome = self.fallback.update(&self.ports, local);
        for next in outcomes {
            outcome = outcome.and(next);
        }
        outcome
    }

    fn retire_all_but(&mut self, wanted: &[NetworkLink]) {
        let stays = |served: &XdpInterface| wanted.iter().any(|link| served.is_on(link));
        for gone in self.served.extract_if(.., |served| !stays(served)) {
            self.past_packets_without_socket += gone.program.packets_without_socket();
            self.workers.iter().for_each(|worker| worker.post(QueueChange::Remove(gone.index, 0)));
        }
        for worker in &self.workers {
            while worker.retired.pop().is_some() {}
        }
    }

    fn serve(&mut self, link: &NetworkLink, when_busy: BusyQueuePolicy) -> Result<(), String> {
        if link.mac.is_none() {
            return Err(format!("{} is not an Ethernet interface; name one that is", link.name));
        }
        // A driver may refuse zero-copy while it is down, and the link would then stay without.
        if !link.is_up {
            return Ok(());
        }
        if !self.served.iter().any(|served| served.index == link.index) {
            self.served.push(XdpInterface::attach(
                link,
                &self.ports,
                &mut self.netlink,
                when_busy,
            )?);
        }
        let mut total: usize = self.served.iter().map(|served| served.queues as usize).sum();
        let served = self.served.iter_mut().find(|served| served.index == link.index);
        let Some(served) = served else { return Ok(()) };
        // Count the queues only now, since attaching makes some drivers add queues.
        let (queues, send_queues) = served.follow(link);
        if served.queues > queues {
            served.queues = queues;
            self.workers.iter().for_each(|it| it.post(QueueChange::Remove(link.index, queues)));
        }
        let had = served.queues;
        for (queue, worker) in (0..queues).zip(self.workers.iter().cycle()).skip(had as usize) {
            total += 1;
            if total > MAX_QUEUES {
                return Err(format!("at most {MAX_QUEUES} queues are served; see `ethtool -L`"));
            }
            let (receiver, sender) = served.serve(queue, queues, when_busy)?;
            // Sending on a single queue keeps the worker's packets in order.
            let sends = queue < send_queues && (queue as usize) < self.workers.len();
            worker.post(QueueChange::Add(receiver.into(), sends.then(|| sender.into())));
        }
        let (name, workers) = (&link.name, self.workers.len());
        if had != queues && (queues.min(send_queues) as usize) < workers {
            tracing::warn!(
                "a worker has no queue on {name}, and sends there through the kernel; give it one \
                 with `ethtool -L {name} combined {workers}`"
            );
        }
        Ok(())
    }

    fn describe(&self, name: &str, links: &[u32]) -> String {
        let served: Vec<_> = self.served.iter().filter(|s| links.contains(&s.index)).collect();
        let texts: Vec<_> = served.iter().map(ToString::to_string).collect();
        match served.as_slice() {
            [] => format!("{name}: awaited"),
            [only] if only.name == name => texts.concat(),
            _ => format!("{name} ({})", texts.join("; ")),
        }
    }
}

/// The links on which the frames of a named interface arrive.
fn carriers(
    netlink: &mut NetlinkSocket,
    name: &str,
    faults: &mut Vec<String>,
) -> std::io::Result<Vec<NetworkLink>> {
    let link = match interface_index(name).map(|index| netlink.link(index.get())) {
        Some(Err(error)) if error.raw_os_error() != Some(libc::ENODEV) => return Err(error),
        Some(Ok(link)) => link,
        _ => {
            faults.push(format!("this host has no interface {name}; `ip link` lists them"));
            return Ok(Vec::new());
        }
    };
    faults.extend((!link.carrier).then(|| NetworkObstacle::NoCarrier(name.into()).to_string()));
    netlink.carriers_of(&link)
}
