//! When the kernel received a datagram, by which a group's two ports are merged.

use std::mem;
use std::os::fd::RawFd;
use std::time::{Duration, SystemTime};

/// Room for the control message that holds the time.
pub(crate) const STAMP_SPACE: usize = size_of::<libc::cmsghdr>() + size_of::<libc::timespec>();
/// Input that has waited this long is piling up, however much room is left for it.
const OVERDUE: Duration = Duration::from_secs(1);

/// Nanoseconds on the wall clock. A step of that clock can only misorder what waits at the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ArrivalTime(u64);

impl ArrivalTime {
    /// Reads the control message of a [port's socket](super::bind_port).
    #[inline]
    pub(crate) fn read(control: &[u8]) -> Self {
        let time = || {
            let (seconds, rest) = control.get(size_of::<libc::cmsghdr>()..)?.split_first_chunk()?;
            let [seconds, nanoseconds] = [*seconds, *rest.first_chunk()?].map(usize::from_ne_bytes);
            (seconds as u64).checked_mul(1_000_000_000)?.checked_add(nanoseconds as u64)
        };
        Self(time().unwrap_or_default())
    }

    /// The arrival time of a socket's next datagram, if it has one.
    pub(crate) fn of_next(socket: RawFd) -> Option<Self> {
        let mut control = [0_u8; STAMP_SPACE];
        // SAFETY: the header is integers and raw pointers, for which zero is valid.
        let mut header: libc::msghdr = unsafe { mem::zeroed() };
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = STAMP_SPACE as _;
        // SAFETY: the header points only to `control`, with its size.
        let length =
            unsafe { libc::recvmsg(socket, &mut header, libc::MSG_DONTWAIT | libc::MSG_PEEK) };
        (length >= 0).then(|| Self::read(&control))
    }

    pub(crate) fn is_overdue(self) -> bool {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        now.saturating_sub(Duration::from_nanos(self.0)) > OVERDUE
    }
}
