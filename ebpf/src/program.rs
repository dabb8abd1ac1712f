//! One loaded copy of the program, for one interface.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::{io, iter};

use aya::maps::{HashMap, MapData, XskMap};
use aya::programs::links::FdLink;
use aya::programs::{ProgramError, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};

use crate::PortSet;
use crate::ports::Block;

/// The program and its maps. It is attached by link, so it leaves the interface when this value is
/// dropped or the process dies.
pub struct Program {
    link: Option<FdLink>,
    object: Ebpf,
    ports: HashMap<MapData, Block, u64>,
    sockets: XskMap<MapData>,
}

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// In the kernel's receive path, which works with any driver but is slower.
    Generic,
}

/// The kernel refused the program or a change to its maps.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    errno: Option<i32>,
}

impl Program {
    /// Loads the program for an interface with this many queues. Needs Linux 5.19, `CAP_BPF` and
    /// `CAP_NET_ADMIN`. Later changes to the maps need no capability.
    pub fn load(queues: u32) -> Result<Self, Error> {
        let code = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));
        // The program reads no kernel structure, so the kernel's type information is not needed.
        let mut object = EbpfLoader::new()
            .btf(None)
            .map_max_entries("sockets", queues)
            .load(code)
            .map_err(Error::new)?;
        entry_point(&mut object)?.load().map_err(Error::from_verifier)?;
        let mut map = |name| object.take_map(name).ok_or_else(|| Error::missing(name));
        let ports = map("ports")?.try_into().map_err(Error::new)?;
        let sockets = map("sockets")?.try_into().map_err(Error::new)?;
        Ok(Self { link: None, object, ports, sockets })
    }

    /// Attaches the program to the interface with this index. It never replaces another program.
    pub fn attach(&mut self, interface: u32, mode: Mode) -> Result<(), Error> {
        let mode = match mode {
            Mode::Native => XdpMode::Driver,
            Mode::Generic => XdpMode::Skb,
        };
        let program = entry_point(&mut self.object)?;
        let id = program.attach_to_if_index(interface, mode).map_err(Error::new)?;
        // Without links aya attaches by netlink, which would outlive a crash. That is undone here.
        let link = program.take_link(id).map_err(Error::new)?.try_into().map_err(|_| Error {
            message: "the kernel cannot attach XDP by link; use Linux 5.19 or later".into(),
            errno: None,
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
        let result = match ports.block(local) {
            (block, 0) => self.ports.remove(&block),
            (block, opened) => self.ports.insert(block, opened, 0),
        };
        match result.map_err(Error::new) {
            Err(error) if error.errno == Some(libc::ENOENT) => Ok(()),
            result => result,
        }
    }
}

impl Error {
    /// The error number of the system call that failed, if one did.
    pub fn errno(&self) -> Option<i32> {
        self.errno
    }

    fn new(error: impl std::error::Error + 'static) -> Self {
        let top: &(dyn std::error::Error + 'static) = &error;
        let chain = iter::successors(Some(top), |error| error.source());
        let errno =
            chain.clone().find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error());
        Self { message: chain.map(ToString::to_string).collect::<Vec<_>>().join(": "), errno }
    }

    /// The verifier's log lists every instruction, and ends with its objection and a summary.
    fn from_verifier(error: ProgramError) -> Self {
        let ProgramError::LoadError { io_error, verifier_log } = error else {
            return Self::new(error);
        };
        let log = verifier_log.to_string();
        let is_summary = |line: &&str| {
            ["processed", "stack depth", "verification time"]
                .iter()
                .any(|start| line.starts_with(start))
        };
        let objection = log.lines().rfind(|line| !line.is_empty() && !is_summary(line));
        let message =
            objection.map_or_else(|| io_error.to_string(), |line| format!("{io_error}: {line}"));
        Self { message, errno: io_error.raw_os_error() }
    }

    fn missing(name: &str) -> Self {
        Self { message: format!("the XDP object has no `{name}`"), errno: None }
    }
}

fn entry_point(object: &mut Ebpf) -> Result<&mut Xdp, Error> {
    const NAME: &str = "mbms_steer";
    object.program_mut(NAME).ok_or_else(|| Error::missing(NAME))?.try_into().map_err(Error::new)
}
