//! Facts about the host, and the limits of the process.

use std::fs;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::os::fd::AsRawFd;

use nix::net::if_::if_nametoindex;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

/// The index of the interface with this name, if there is one.
pub fn interface_index(name: &str) -> Option<NonZeroU32> {
    NonZeroU32::new(if_nametoindex(name).ok()?)
}

/// The ports that the kernel gives to sockets that ask for none in particular.
pub fn ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut bounds = range.split_whitespace().map(str::parse);
    Some(bounds.next()?.ok()?..=bounds.next()?.ok()?)
}

/// Raises the soft limits on descriptors and locked memory to the hard ones.
pub(crate) fn raise_limits() {
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_MEMLOCK] {
        // A limit that stays too low is named when it is reached.
        let _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
    }
}

/// Gives the memory that the process has freed back to the system. glibc keeps it otherwise.
///
/// From then on a large block gets fresh pages, so that room which is only reserved costs nothing.
pub fn release_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls have no precondition.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
        libc::malloc_trim(0);
    }
}

/// Asks that so many bytes of this process's memory be put on huge pages when they are touched.
/// Only whole huge pages within the range are asked for, and a kernel that refuses changes nothing.
pub fn ask_for_huge_pages(start: *const u8, length: usize) {
    const HUGE_PAGE: usize = 2 << 20;
    let skipped = start.align_offset(HUGE_PAGE);
    let length = length.saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    let start = start.wrapping_add(skipped).cast_mut().cast();
    // SAFETY: this advice changes no byte and no mapping, whatever the range.
    unsafe { libc::madvise(start, length, libc::MADV_HUGEPAGE) };
}

/// Runs the ethtool command in the first word of `data`, and lets the kernel fill in the rest.
///
/// # Safety
/// `data` must be as long as the structure of that command.
pub(crate) unsafe fn ethtool(interface: &str, data: &mut [u32]) -> Option<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    // SAFETY: the request is integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let bytes = interface.bytes().take(libc::IFNAMSIZ - 1);
    request.ifr_name.iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = byte as libc::c_char);
    request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
    // SAFETY: the request points to the command's whole structure, which outlives the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    (result == 0).then_some(())
}
