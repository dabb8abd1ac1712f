//! The program that gives the gateway what the XDP program has left to the kernel.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use aya::maps::SockMap;
use aya::programs::SkLookup;
use aya::{Ebpf, EbpfLoader};

use crate::object::{program, take_map};
use crate::ports::PortMap;
use crate::{Error, PortSet};

/// The loaded program and its maps. It leaves the network namespace when this value is dropped or
/// the process dies.
pub struct FallbackProgram {
    object: Ebpf,
    ports: PortMap,
    receivers: SockMap<aya::maps::MapData>,
}

impl FallbackProgram {
    const NAME: &str = "mbms_fallback";

    /// Loads the program. Needs `CAP_BPF` and `CAP_NET_ADMIN`.
    pub fn load() -> Result<Self, Error> {
        let code = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/fallback.o"));
        let mut object = EbpfLoader::new().btf(None).load(code).map_err(Error::new)?;
        program::<SkLookup>(&mut object, Self::NAME)?.load().map_err(Error::from_verifier)?;
        let ports = PortMap(take_map(&mut object, "ports")?);
        Ok(Self { ports, receivers: take_map(&mut object, "receivers")?, object })
    }

    /// Has the program deliver the packets of this socket's family to it.
    pub fn deliver_to(&mut self, socket: &UdpSocket) -> Result<(), Error> {
        let index = socket.local_addr().map_err(Error::new)?.is_ipv6().into();
        self.receivers.set(index, socket, 0).map_err(Error::new)
    }

    /// Attaches the program to a network namespace, beside any others.
    pub fn attach(&mut self, namespace: impl AsFd) -> Result<(), Error> {
        let program = program::<SkLookup>(&mut self.object, Self::NAME)?;
        program.attach(namespace).map(drop).map_err(Error::new)
    }

    /// Makes the program take or leave `local`, according to whether `ports` has it.
    pub fn update(&mut self, ports: &PortSet, local: SocketAddr) -> Result<(), Error> {
        self.ports.update(ports, local)
    }
}
