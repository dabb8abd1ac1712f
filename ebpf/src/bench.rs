//! Loads `bench.c`, for benchmarks only. Each program serves an interface with one queue, and
//! leaves it when dropped.

use std::os::fd::RawFd;
use std::time::Duration;
use std::{error, io};

use aya::maps::{Array, MapData, XskMap};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};

/// The last four bytes of a frame that a [`Sink`] counts. The four before are its ticket, in the
/// host's byte order.
pub const MARK: [u8; 4] = *b"voic";
/// Tickets this far apart share an arrival time.
pub const TICKETS: u32 = 65_536;

const MARKED: u32 = 0;
const UNMARKED: u32 = 1;
const GOAL: u32 = 2;
const WATCH: u32 = 3;

/// What a [`Sink`] does with a marked frame.
#[derive(Clone, Copy, Debug)]
pub enum Watch {
    /// Counts it.
    Count,
    /// Also notes when it arrived.
    Time,
    /// Also hands it to the socket.
    Capture,
}

/// Counts and drops IPv4 frames.
pub struct Sink {
    cells: Array<MapData, u64>,
    arrivals: Array<MapData, u64>,
    _object: Ebpf,
}

/// Hands every IPv4 frame to an AF_XDP socket.
pub struct Take {
    _object: Ebpf,
}

impl Sink {
    /// Attaches to the interface with this index. Without an AF_XDP socket it only drops.
    pub fn attach(interface: u32, socket: Option<RawFd>) -> io::Result<Self> {
        let mut object = attach("mbms_sink", interface, socket)?;
        let mut array =
            |name| object.take_map(name).ok_or_else(|| missing(name))?.try_into().map_err(failed);
        Ok(Self { cells: array("cells")?, arrivals: array("arrivals")?, _object: object })
    }

    /// How many marked frames have come.
    pub fn marked(&self) -> io::Result<u64> {
        self.cells.get(&MARKED, 0).map_err(failed)
    }

    /// How many other IPv4 frames have come.
    pub fn unmarked(&self) -> io::Result<u64> {
        self.cells.get(&UNMARKED, 0).map_err(failed)
    }

    /// Hands the socket the frame with which [`Sink::marked`] reaches `count`.
    pub fn wake_at(&mut self, count: u64) -> io::Result<()> {
        self.cells.set(GOAL, count, 0).map_err(failed)
    }

    /// Sets what happens to marked frames from now on.
    pub fn watch(&mut self, watch: Watch) -> io::Result<()> {
        self.cells.set(WATCH, watch as u64, 0).map_err(failed)
    }

    /// When this ticket last came under [`Watch::Time`], on `CLOCK_MONOTONIC`. Zero if never.
    pub fn arrival(&self, ticket: u32) -> io::Result<Duration> {
        self.arrivals.get(&(ticket % TICKETS), 0).map(Duration::from_nanos).map_err(failed)
    }
}

impl Take {
    /// Attaches to the interface with this index.
    pub fn attach(interface: u32, socket: RawFd) -> io::Result<Self> {
        Ok(Self { _object: attach("mbms_take", interface, Some(socket))? })
    }
}

fn attach(name: &str, interface: u32, socket: Option<RawFd>) -> io::Result<Ebpf> {
    let code = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/bench.o"));
    let mut object = EbpfLoader::new().btf(None).load(code).map_err(failed)?;
    if let Some(socket) = socket {
        let map = object.map_mut("sockets").ok_or_else(|| missing("sockets"))?;
        XskMap::try_from(map).map_err(failed)?.set(0, socket, 0).map_err(failed)?;
    }
    let program = object.program_mut(name).ok_or_else(|| missing(name))?;
    let program: &mut Xdp = program.try_into().map_err(failed)?;
    program.load().map_err(failed)?;
    program.attach_to_if_index(interface, XdpMode::Driver).map_err(failed)?;
    Ok(object)
}

fn failed(error: impl error::Error + Send + Sync + 'static) -> io::Error {
    io::Error::other(error)
}

fn missing(name: &str) -> io::Error {
    io::Error::other(format!("the XDP object has no `{name}`"))
}
