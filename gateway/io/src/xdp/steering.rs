//! The control side of AF_XDP: deals the queues to the workers, and says which ports to take.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::{fmt, io};

use mbms_ebpf::PortSet;

use super::Xdp;
use super::interface::{self, Interface};
use super::output::Output;
use super::vacancy::Vacancy;
use crate::routing::{Follower, Netlink};
use crate::{OpenError, Waker, ephemeral_ports};

/// The programs on the interfaces, and the thread that follows the routes out of them.
pub(crate) struct Steering {
    interfaces: Vec<Interface>,
    ports: PortSet,
    vacancy: Vacancy,
    /// The host's ephemeral ports, until opening one of them has been warned of.
    ephemeral: Option<RangeInclusive<u16>>,
    _follower: Follower,
}

/// Serves every queue of the named interfaces, with one worker for each waker.
pub(crate) fn start(names: &[String], wakers: &[Waker]) -> Result<(Steering, Vec<Xdp>), String> {
    let indices = interface::indices(names)?;
    interface::check_capabilities()?;
    let no_netlink = |error| format!("following routes by netlink: {error}");
    let mut netlink = Netlink::open().map_err(no_netlink)?;

    let mut interfaces = Vec::new();
    let mut dealt: Vec<_> = wakers.iter().map(|_| (Vec::new(), Vec::new())).collect();
    for (name, &index) in names.iter().zip(&indices) {
        let mut interface = Interface::attach(name, index, &mut netlink)?;
        for (worker, (receivers, senders)) in dealt.iter_mut().enumerate() {
            let mut first_sender = None;
            for queue in (worker as u32..interface.queues).step_by(wakers.len()) {
                let (receiver, sender) = interface.serve(queue)?;
                receivers.push(receiver);
                // Sending on a single queue keeps the worker's packets in order.
                first_sender = first_sender.or((queue < interface.send_queues).then_some(sender));
            }
            if first_sender.is_none() {
                tracing::warn!(
                    "worker {worker} has no queue on {name}, and sends there through the kernel; \
                     give it one with `ethtool -L {name} combined {}`",
                    wakers.len()
                );
            }
            senders.push(first_sender);
        }
        interfaces.push(interface);
    }

    let (follower, caches) = Follower::start(&indices, wakers).map_err(no_netlink)?;
    let mut workers = Vec::new();
    for (((receivers, senders), cache), waker) in dealt.into_iter().zip(caches).zip(wakers) {
        workers.push(Xdp::new(receivers, Output::new(senders, cache)?, waker));
    }
    let ephemeral = ephemeral_ports();
    Ok((
        Steering {
            interfaces,
            ports: PortSet::default(),
            vacancy: Vacancy::default(),
            ephemeral,
            _follower: follower,
        },
        workers,
    ))
}

impl Steering {
    pub(crate) fn open(&mut self, local: SocketAddr) -> Result<(), OpenError> {
        if local.ip().is_loopback() {
            let cause = "AF_XDP does not hear loopback; choose an address that is reached through \
                         one of `interfaces`, or another backend";
            return Err(OpenError::new(local, cause));
        }
        self.vacancy.check(local).map_err(|error| OpenError::from_bind(local, &error))?;
        if !self.ports.insert(local) {
            return Err(OpenError::from_bind(
                local,
                &io::Error::from_raw_os_error(libc::EADDRINUSE),
            ));
        }
        let mut programs = self.interfaces.iter_mut().map(|interface| &mut interface.program);
        if let Err(error) = programs.try_for_each(|program| program.update(&self.ports, local)) {
            self.close(local);
            return Err(OpenError::new(
                local,
                match error.errno() {
                    Some(libc::E2BIG) => {
                        "the XDP port table is full; keep ports close together".into()
                    }
                    _ => format!("updating the XDP port table: {error}"),
                },
            ));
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
        self.ports.remove(local);
        for Interface { program, name, .. } in &mut self.interfaces {
            if let Err(error) = program.update(&self.ports, local) {
                tracing::warn!("{name} still takes packets for {local}: {error}");
            }
        }
    }
}

impl fmt::Display for Steering {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let interfaces: Vec<_> = self.interfaces.iter().map(Interface::to_string).collect();
        f.write_str(&interfaces.join("; "))
    }
}
