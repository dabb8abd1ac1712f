//! Takes one interface into service, and names the cause when that fails.

use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use caps::{CapSet, Capability};
use mbms_ebpf::{Mode, PortSet, Program};
use rustc_hash::FxHashSet;

use super::ETHERNET_HEADER;
use super::mailbox::MAX_QUEUES;
use super::queue::{self, CopyMode, LOCKED_BYTES, LONGEST_FRAME, QueueId, XdpReceiver, XdpSender};
use crate::host::ethtool;
use crate::routing::{NetlinkSocket, NetworkLink};

/// The kernel lets go of a dead process's program and queues a moment after the process is gone.
const PROGRAM_WAIT: Duration = Duration::from_secs(1);
const QUEUE_WAIT: Duration = Duration::from_secs(5);
/// The largest MTU whose packets fit a frame.
pub(crate) const LARGEST_MTU: u32 = (LONGEST_FRAME - ETHERNET_HEADER) as u32;

/// Whether to wait for a program or a queue that somebody still holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BusyQueuePolicy {
    Wait,
    TryOnce,
}

/// A link with the program on it.
pub(super) struct XdpInterface {
    pub(super) program: Program,
    pub(super) index: u32,
    pub(super) name: String,
    /// How many of its queues have a socket: the first so many.
    pub(super) queues: u32,
    program_id: Option<u32>,
    /// The socket of its first queue, to tell whether the kernel has unbound them: it unbinds all together.
    witness: Option<OwnedFd>,
    mtu: u32,
    /// Why the program runs in generic mode, if it does.
    generic: Option<String>,
    /// The copy mode to try for its next queue.
    copy_mode: CopyMode,
}

/// Refuses a list of interfaces that can never be right.
pub(crate) fn check_names(names: &[String]) -> Result<(), String> {
    if names.is_empty() {
        return Err("no interface is named; list them in `interfaces`".into());
    }
    let mut seen = FxHashSet::default();
    match names.iter().find(|&name| !seen.insert(name)) {
        Some(name) => Err(format!("`{name}` is in `interfaces` twice; remove one")),
        None => Ok(()),
    }
}

/// Explains the kernel's refusal to load a program.
pub(super) fn why_refused(error: &mbms_ebpf::Error) -> String {
    match error.errno() {
        Some(libc::EPERM | libc::EACCES) => format!(
            "the kernel refuses a BPF program; allow `bpf` in the seccomp profile, and run outside \
             any user namespace ({error})"
        ),
        _ => format!("loading a BPF program, which needs Linux 5.19 or later: {error}"),
    }
}

/// Checks the capabilities first, since the kernel's own answer would be a bare EPERM.
pub(crate) fn check_capabilities() -> Result<(), String> {
    use Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN};
    let Ok(held) = caps::read(None, CapSet::Effective) else { return Ok(()) };
    let has =
        |wanted| held.contains(&wanted) || (wanted == CAP_BPF && held.contains(&CAP_SYS_ADMIN));
    let missing = [CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW].into_iter().filter(|&wanted| !has(wanted));
    match missing.map(|capability| capability.to_string()).collect::<Vec<_>>().join(" ").as_str() {
        "" => Ok(()),
        missing => Err(format!(
            "the process lacks {missing}; run as root, or set `AmbientCapabilities={missing}`"
        )),
    }
}

impl XdpInterface {
    /// Attaches a program that takes `ports`, in native mode if the driver can.
    pub(super) fn attach(
        link: &NetworkLink,
        ports: &PortSet,
        netlink: &mut NetlinkSocket,
        when_busy: BusyQueuePolicy,
    ) -> Result<Self, String> {
        let (name, index, deadline) = (&link.name, link.index, when_busy.until(PROGRAM_WAIT));
        while let Some(id) = netlink.link(index).ok().and_then(|link| link.program) {
            if !pause_before(deadline) {
                return Err(format!(
                    "{name} already has an XDP program (id {id}), which is left alone; stop the \
                     process that owns it, or remove it with `ip link set dev {name} xdp off`"
                ));
            }
        }
        let mut program = Program::load(MAX_QUEUES as u32).map_err(|error| why_refused(&error))?;
        program.take_all(ports).map_err(|error| format!("filling the XDP port table: {error}"))?;
        let generic =
            program.attach(index, Mode::Native).err().map(|error| why_generic(&error, link.mtu));
        if let Some(reason) = &generic {
            program
                .attach(index, Mode::Generic)
                .map_err(|error| format!("{name} takes XDP in neither mode: {reason}; {error}"))?;
            tracing::warn!("{name} runs XDP in generic mode, which is slower: {reason}");
        }
        let copies = generic.is_some() || link.mtu > LARGEST_MTU;
        Ok(Self {
            program_id: program.id(),
            program,
            index,
            name: name.clone(),
            queues: 0,
            witness: None,
            mtu: link.mtu,
            generic,
            copy_mode: if copies { CopyMode::Copy } else { CopyMode::ZeroCopy },
        })
    }

    /// Whether the program and the sockets are still on this link. One that is made again may get
    /// its old index.
    pub(super) fn is_on(&self, link: &NetworkLink) -> bool {
        link.index == self.index
            && link.program.is_some_and(|id| self.program_id.unwrap_or(id) == id)
            && !self.witness.as_ref().is_some_and(queue::is_unbound)
    }

    /// Takes note of the link's state, and returns how many queues receive and how many send.
    pub(super) fn follow(&mut self, link: &NetworkLink) -> (u32, u32) {
        (self.name, self.mtu) = (link.name.clone(), link.mtu);
        channels(&link.name).unwrap_or((link.receive_queues, link.receive_queues))
    }

    /// Binds a socket to the next of so many `queues`, and has the program deliver to it.
    pub(super) fn serve(
        &mut self,
        number: u32,
        queues: u32,
        when_busy: BusyQueuePolicy,
    ) -> Result<(XdpReceiver, XdpSender), String> {
        let (id, deadline) = (QueueId { link: self.index, number }, when_busy.until(QUEUE_WAIT));
        let (receiver, sender) = loop {
            let error = match queue::bind(&self.name, id, self.copy_mode) {
                Ok(halves) => break halves,
                Err(error) => error,
            };
            let is_busy = error.raw_os_error() == Some(libc::EBUSY);
            if !is_busy && self.copy_mode == CopyMode::ZeroCopy {
                self.copy_mode = CopyMode::Copy;
            } else if !is_busy || !pause_before(deadline) {
                return Err(self.diagnose(number, queues, &error));
            }
        };
        self.program
            .serve(number, receiver.as_raw_fd())
            .map_err(|error| format!("steering queue {number} of {}: {error}", self.name))?;
        self.witness = self.witness.take().or_else(|| receiver.duplicate().ok());
        self.queues = number + 1;
        Ok((receiver, sender))
    }

    fn diagnose(&self, queue: u32, queues: u32, error: &io::Error) -> String {
        let Self { name, mtu, .. } = self;
        let cause = match error.raw_os_error() {
            Some(libc::EBUSY) => "another AF_XDP socket holds it; stop its process".into(),
            Some(libc::ENOBUFS | libc::ENOMEM) => format!(
                "its {queues} queues lock {} MiB of memory; grant CAP_IPC_LOCK, raise \
                 `LimitMEMLOCK=` (`ulimit -l`), or use fewer queues (`ethtool -L`)",
                (queues as usize * LOCKED_BYTES) >> 20
            ),
            Some(libc::EAFNOSUPPORT | libc::EPERM) => {
                "AF_XDP sockets are not available; the kernel \
                 needs CONFIG_XDP_SOCKETS, and `RestrictAddressFamilies=` must allow AF_XDP"
                    .into()
            }
            Some(libc::ENETDOWN) => format!("it is down; run `ip link set dev {name} up`"),
            Some(libc::EMFILE) => "the process is out of descriptors; raise `LimitNOFILE=`".into(),
            _ => format!(
                "the driver refuses it; check its queues (`ethtool -l {name}`) and MTU ({mtu})"
            ),
        };
        format!("binding queue {queue} of {name}: {cause} ({error})")
    }
}

impl fmt::Display for XdpInterface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, queues, mtu, .. } = self;
        write!(f, "{name}: {queues} queue{}, ", if *queues == 1 { "" } else { "s" })?;
        match &self.generic {
            Some(reason) => write!(f, "generic XDP ({reason}), copy mode"),
            None if self.copy_mode == CopyMode::ZeroCopy => write!(f, "native XDP, zero-copy"),
            None if *mtu > LARGEST_MTU => {
                write!(f, "native XDP, copy mode (MTU {mtu} is above {LARGEST_MTU})")
            }
            None => write!(f, "native XDP, copy mode"),
        }
    }
}

fn why_generic(error: &mbms_ebpf::Error, mtu: u32) -> String {
    match error.errno() {
        _ if mtu > LARGEST_MTU => {
            format!("the driver refuses native XDP at MTU {mtu}; set the MTU to 1500")
        }
        Some(libc::EOPNOTSUPP) => "the driver has no native XDP".into(),
        _ => format!("the driver refuses native XDP: {error}"),
    }
}

impl BusyQueuePolicy {
    fn until(self, longest: Duration) -> Instant {
        Instant::now() + if self == Self::Wait { longest } else { Duration::ZERO }
    }
}

/// Sleeps a little, unless the deadline has passed.
fn pause_before(deadline: Instant) -> bool {
    let in_time = Instant::now() < deadline;
    if in_time {
        thread::sleep(Duration::from_millis(10));
    }
    in_time
}

/// The receive and send queues in use, as `ethtool -l` shows them. Netlink tells only how many the
/// driver has allocated.
pub(crate) fn channels(name: &str) -> Option<(u32, u32)> {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    // `struct ethtool_channels`: the command, four maxima and four counts.
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: `channels` is as long as that structure.
    unsafe { ethtool(name, &mut channels) }?;
    let [.., receive, send, _other, combined] = channels;
    (receive + combined > 0).then_some((receive + combined, send + combined))
}
