//! What the host offers each backend, found without attaching, sending or changing anything.

mod driver;

use std::{fs, io, mem};

use caps::{CapSet, Capability};
use mbms_ebpf::{FallbackProgram, Program};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use socket2::{Domain, Socket, Type};

pub use self::driver::XdpSupport;
pub use crate::kernel::capped_buffers;
use crate::routing::NetlinkSocket;
pub use crate::routing::{Neighbourhood, Way, way, way_of};
use crate::uring::UringBackend;
use crate::{Waker, host, interface_index, xdp};

/// The memory that AF_XDP locks for each queue, in bytes. Zero-copy takes twice as much.
pub const LOCKED_BYTES_PER_QUEUE: u64 = xdp::LOCKED_BYTES as u64;
/// The largest MTU at which AF_XDP can use zero-copy.
pub const LARGEST_MTU: u32 = xdp::LARGEST_MTU;

/// A network interface.
#[derive(Clone, Debug)]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// The name of its driver, if the driver tells.
    pub driver: Option<String>,
    /// What the driver can do. Linux tells from 6.3 on.
    pub xdp: Option<XdpSupport>,
    /// The ID of the XDP program on it.
    pub program: Option<u32>,
    /// Whether it is Ethernet.
    pub is_ethernet: bool,
    /// Whether it is up and has a carrier.
    pub has_carrier: bool,
    /// Its MTU.
    pub mtu: u32,
    /// The receive queues in use.
    pub queues: u32,
}

/// Reads the state of an interface.
pub fn interface(name: &str) -> io::Result<Interface> {
    let index = interface_index(name).ok_or(io::ErrorKind::NotFound)?.get();
    let link = NetlinkSocket::open()?.link(index)?;
    Ok(Interface {
        name: name.into(),
        driver: driver::name(name),
        xdp: driver::xdp_support(index),
        program: link.program,
        is_ethernet: link.mac.is_some(),
        has_carrier: link.carrier,
        mtu: link.mtu,
        queues: xdp::channels(name).map_or(link.receive_queues, |(receive, _)| receive),
    })
}

/// The names of the links whose queues carry an interface's frames: a bond's members, or itself.
pub fn carriers(name: &str) -> io::Result<Vec<String>> {
    let index = interface_index(name).ok_or(io::ErrorKind::NotFound)?.get();
    let mut netlink = NetlinkSocket::open()?;
    let link = netlink.link(index)?;
    Ok(netlink.carriers_of(&link)?.into_iter().map(|link| link.name).collect())
}

/// The kernel's release, as `uname -r` gives it.
pub fn kernel_release() -> Option<String> {
    Some(fs::read_to_string("/proc/sys/kernel/osrelease").ok()?.trim().into())
}

/// Whether this process has the capabilities of AF_XDP. The error names the mend.
pub fn xdp_capabilities() -> Result<(), String> {
    xdp::check_capabilities()
}

/// Opens an AF_XDP socket and loads the BPF programs, and lets go of them unused.
pub fn try_af_xdp() -> Result<(), String> {
    Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)
        .map_err(|error| format!("the kernel gives no AF_XDP socket: {error}"))?;
    let loaded = Program::load(1).and_then(|_| FallbackProgram::load());
    loaded.map(drop).map_err(|error| format!("the kernel refuses the program: {error}"))
}

/// Sets up one worker's rings, under the limits of a real start. The error names the mend.
pub fn try_io_uring() -> Result<(), String> {
    host::raise_limits();
    let waker = Waker::new().map_err(|error| format!("making an eventfd: {error}"))?;
    UringBackend::new(&waker, None).map(drop)
}

/// How many bytes this process may lock, or `None` for any number.
pub fn lockable_bytes() -> Option<u64> {
    let is_exempt = caps::has_cap(None, CapSet::Effective, Capability::CAP_IPC_LOCK);
    hard_limit(Resource::RLIMIT_MEMLOCK).filter(|_| !is_exempt.unwrap_or(false))
}

/// How many descriptors this process may open, or `None` for any number.
pub fn descriptor_limit() -> Option<u64> {
    hard_limit(Resource::RLIMIT_NOFILE)
}

/// Whether a time service keeps the system clock in step, if the kernel tells.
pub fn clock_is_synchronised() -> Option<bool> {
    // SAFETY: the structure is integers, for which zero is valid.
    let mut clock: libc::timex = unsafe { mem::zeroed() };
    // SAFETY: the pointer is to a whole `timex`, and with no mode set the call only reads.
    let state = unsafe { libc::adjtimex(&mut clock) };
    (state >= 0).then_some(state != libc::TIME_ERROR)
}

fn hard_limit(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(_, hard)| hard).filter(|&hard| hard != RLIM_INFINITY)
}
