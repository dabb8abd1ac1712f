//! The gateway and its surroundings, and what each fault does to them.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;

use super::callers::{self, NAMES, SoakApiCallers};
use super::calls::SrtcpKeyKind;
use super::disk::FillableDisk;
use super::findings::SoakInvariant;
use super::process::ResourceUsage;
use super::schedule::SoakFault;
use super::setup;
use super::signalling::InvariantBreach;
use super::traffic::{SoakSockets, TrafficState};
use crate::bmsc::{self, Emulator};
use crate::gateway::{Gateway, directory_with};
use crate::site::{Host, PEER_INTERFACE, Site};

const DIAMETER_PORT: u16 = 3868;

pub(super) struct SoakRig<'a> {
    pub(super) gateway: Gateway,
    pub(super) callers: SoakApiCallers,
    /// The resource usage of the gateway since it last started.
    pub(super) samples: Vec<ResourceUsage>,
    site: &'a Site,
    shared: &'a TrafficState,
    bmsc: Emulator,
    disk: FillableDisk,
    /// The two files between which reloads alternate, with the one in force first.
    configurations: [String; 2],
}

impl<'a> SoakRig<'a> {
    pub(super) fn start(
        program: &Path,
        site: &'a Site,
        sockets: &SoakSockets,
        shared: &'a TrafficState,
    ) -> Result<Self> {
        let disk = FillableDisk::mount()?;
        let mut settings = bmsc::Settings::at(SocketAddr::new(site.addresses.bmsc, DIAMETER_PORT));
        settings.forward = Some(sockets.managed.local_addr()?);
        let bmsc = site.on(Host::BmSc, || Emulator::start(settings))?;
        let configurations = setup::configurations(site, sockets, bmsc.address(), &disk.state())?;
        let directory = directory_with(SrtcpKeyKind::ALL.map(setup::key_file))?;
        let mut gateway = Gateway::start_in(directory, program, site, &configurations[0])?;
        gateway.wait_for_tmgi()?;
        shared.gateway.store(gateway.id(), Ordering::Relaxed);
        let callers = SoakApiCallers::new(gateway.api()?, sockets.server.local_addr()?);
        Ok(Self { gateway, callers, samples: Vec::new(), site, shared, bmsc, disk, configurations })
    }

    pub(super) fn note(&self, breaches: impl IntoIterator<Item = InvariantBreach>) {
        breaches.into_iter().for_each(|(it, what)| self.shared.ledger().note(it, what));
    }

    /// What is done between faults, about once a second.
    pub(super) fn look(&mut self) -> Result<()> {
        self.samples.push(ResourceUsage::read(self.gateway.id())?);
        self.note(callers::miscount(&self.callers.workers()?));
        self.churn(1);
        Ok(())
    }

    pub(super) fn inflict(&mut self, fault: SoakFault, rng: &mut Rng) -> Result<()> {
        let links = [(Host::Server, 0), (Host::BmSc, 1)];
        let (peer, interface) = *rng.choice(&links).context("there is no link to choose")?;
        self.shared.ledger().begin_outage(fault.cuts());
        match fault {
            SoakFault::LinkFlap => {
                let own = (Host::Gateway, self.site.interfaces()[interface]);
                let (host, name) = if rng.bool() { own } else { (peer, PEER_INTERFACE) };
                let host = self.site.namespace(host).context("no namespace")?;
                host.ip(&format!("link set {name} down"))?;
                thread::sleep(Duration::from_millis(rng.u64(50..800)));
                host.ip(&format!("link set {name} up"))?;
                host.wait_until_up(name)?;
            }
            SoakFault::NewMac => {
                let host = self.site.namespace(peer).context("no namespace")?;
                // As a router that takes over does, it announces itself.
                host.sysctl(&format!("net/ipv4/conf/{PEER_INTERFACE}/arp_notify"), "1")?;
                let [a, b, c, d] = rng.u32(..).to_be_bytes();
                let mac = format!("02:00:{a:02x}:{b:02x}:{c:02x}:{d:02x}");
                host.ip(&format!("link set {PEER_INTERFACE} address {mac}"))?;
            }
            SoakFault::BmscRestart => self.bmsc.command(bmsc::Command::Restart),
            SoakFault::FullDisk => {
                self.disk.fill()?;
                for _ in 0..4 {
                    self.callers.churn(NAMES / 2);
                    thread::sleep(Duration::from_millis(250));
                }
                self.disk.free()?;
            }
            SoakFault::Reload => {
                self.configurations.reverse();
                self.gateway.configure(&self.configurations[0])?;
                self.gateway.reload()?;
            }
            SoakFault::Churn => (0..4).for_each(|_| self.churn(NAMES)),
            SoakFault::Kill => {
                self.churn(NAMES / 2);
                self.restart()?;
            }
        }
        self.shared.ledger().end_outage();
        self.note(self.callers.audit()?);
        Ok(())
    }

    pub(super) fn restart(&mut self) -> Result<()> {
        self.gateway.restart(self.site)?;
        self.shared.gateway.store(self.gateway.id(), Ordering::Relaxed);
        self.samples.clear();
        Ok(())
    }

    fn churn(&mut self, callers: usize) {
        let failures = self.callers.churn(callers);
        self.note(failures.iter().map(|error| (SoakInvariant::Service, format!("{error:#}"))));
    }
}
