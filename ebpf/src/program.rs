//! One loaded copy of the program, for one interface.

use std::net::SocketAddr;
use std::os::fd::RawFd;

use aya::maps::{Array, MapData, XskMap};
use aya::programs::links::FdLink;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};

use crate::object::{program, take_map};
use crate::ports::PortMap;
use crate::{Error, PortSet};

/// The program and its maps. It is attached by link, so it leaves the interface when this value is
/// dropped or the process dies.
pub struct Program {
    link: Option<FdLink>,
    object: Ebpf,
    ports: PortMap,
    sockets: XskMap<MapData>,
    without_socket: Array<MapData, u64>,
}

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// In the kernel's receive path, which works with any driver but is slower.
    Generic,
}

impl Program {
    const NAME: &str = "mbms_steer";

    /// Loads the program for an interface with up to this many queues. Needs Linux 5.19, `CAP_BPF` and
    /// `CAP_NET_ADMIN`. Later changes to the maps need no capability.
    pub fn load(queues: u32) -> Result<Self, Error> {
        let code = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));
        // The program reads no kernel structure, so the kernel's type information is not needed.
        let mut object = EbpfLoader::new()
            .btf(None)
            .map_max_entries("sockets", queues)
            .load(code)
            .map_err(Error::new)?;
        program::<Xdp>(&mut object, Self::NAME)?.load().map_err(Error::from_verifier)?;
        Ok(Self {
            link: None,
            ports: PortMap(take_map(&mut object, "ports")?),
            sockets: take_map(&mut object, "sockets")?,
            without_socket: take_map(&mut object, "without_socket")?,
            object,
        })
    }

    /// Attaches the program to the interface with this index. It never replaces another program.
    pub fn attach(&mut self, interface: u32, mode: Mode) -> Result<(), Error> {
        let mode = match mode {
            Mode::Native => XdpMode::Driver,
            Mode::Generic => XdpMode::Skb,
        };
        let program = program::<Xdp>(&mut self.object, Self::NAME)?;
        let id = program.attach_to_if_index(interface, mode).map_err(Error::new)?;
        // Without links aya attaches by netlink, which would outlive a crash. That is undone here.
        let link = program.take_link(id).map_err(Error::new)?.try_into().map_err(|_| {
            Error::saying("the kernel cannot attach XDP by link; use Linux 5.19 or later")
        })?;
        self.link = Some(link);
        Ok(())
    }

    /// Sends what the program takes on a queue to this AF_XDP socket.
    pub fn serve(&mut self, queue: u32, socket: RawFd) -> Result<(), Error> {
        self.sockets.set(queue, socket, 0).map_err(Error::new)
    }

    /// Makes the program take or pass `local`, according to whether `ports` has it.
    pub fn update(&mut self, ports: &PortSet, local: SocketAddr) -> Result<(), Error> {
        self.ports.update(ports, local)
    }

    /// Makes a new program take all of `ports`.
    pub fn take_all(&mut self, ports: &PortSet) -> Result<(), Error> {
        self.ports.fill(ports)
    }

    /// How many packets for the gateway it has passed to the kernel because their queue had no socket.
    pub fn packets_without_socket(&self) -> u64 {
        self.without_socket.get(&0, 0).unwrap_or(0)
    }

    /// The ID under which the kernel shows it on an interface.
    pub fn id(&self) -> Option<u32> {
        Some(self.object.program(Self::NAME)?.info().ok()?.id())
    }
}
