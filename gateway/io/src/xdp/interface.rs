//! Takes one interface into service, and names the cause when that fails.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{fmt, io, mem, thread};

use caps::{CapSet, Capability};
use mbms_ebpf::{Mode, Program};
use socket2::{Domain, Socket, Type};

use super::ETHERNET_HEADER;
use super::queue::{self, LOCKED_BYTES, LONGEST_FRAME, Receiver, Sender};
use crate::interface_index;
use crate::routing::Netlink;

/// The kernel lets go of a dead process's program and queues a moment after the process is gone.
const PROGRAM_PATIENCE: Duration = Duration::from_secs(1);
const QUEUE_PATIENCE: Duration = Duration::from_secs(5);
/// The largest MTU whose packets fit a frame.
pub(crate) const LARGEST_MTU: u32 = (LONGEST_FRAME - ETHERNET_HEADER) as u32;

/// An interface with the program on it.
pub(super) struct Interface {
    pub(super) program: Program,
    pub(super) name: String,
    pub(super) queues: u32,
    /// The first so many queues can also send.
    pub(super) send_queues: u32,
    mtu: u32,
    /// Why the program runs in generic mode, if it does.
    generic: Option<String>,
    zero_copy: bool,
}

/// The indices of the named interfaces.
pub(crate) fn indices(names: &[String]) -> Result<Vec<u32>, String> {
    if names.is_empty() {
        return Err("no interface is named; list them in `interfaces`".into());
    }
    let mut indices = Vec::new();
    for name in names {
        let index = interface_index(name)
            .ok_or_else(|| format!("there is no interface `{name}`; `ip link` lists them"))?;
        if indices.contains(&index.get()) {
            return Err(format!("`{name}` is in `interfaces` twice; remove one"));
        }
        indices.push(index.get());
    }
    Ok(indices)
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

impl Interface {
    /// Attaches the program, in native mode if the driver can.
    pub(super) fn attach(name: &str, index: u32, netlink: &mut Netlink) -> Result<Self, String> {
        let deadline = Instant::now() + PROGRAM_PATIENCE;
        let link = loop {
            let link = netlink.link(index).map_err(|error| format!("reading {name}: {error}"))?;
            let Some(id) = link.program else { break link };
            if !pause_before(deadline) {
                return Err(format!(
                    "{name} already has an XDP program (id {id}), which is left alone; stop the \
                     process that owns it, or remove it with `ip link set dev {name} xdp off`"
                ));
            }
        };
        if link.mac.is_none() {
            return Err(format!("{name} is not an Ethernet interface; name one that is"));
        }
        let (queues, send_queues) =
            channels(name).unwrap_or((link.receive_queues, link.receive_queues));
        let mut program = Program::load(queues).map_err(|error| match error.errno() {
            Some(libc::EPERM | libc::EACCES) => format!(
                "the kernel refuses the XDP program; allow `bpf` in the seccomp profile, run outside \
                 any user namespace, or, on an older kernel, add CAP_PERFMON ({error})"
            ),
            _ => format!("loading the XDP program, which needs Linux 5.19 or later: {error}"),
        })?;
        let generic =
            program.attach(index, Mode::Native).err().map(|error| why_generic(&error, link.mtu));
        if let Some(reason) = &generic {
            program
                .attach(index, Mode::Generic)
                .map_err(|error| format!("{name} takes XDP in neither mode: {reason}; {error}"))?;
            tracing::warn!("{name} runs XDP in generic mode, which is slower: {reason}");
        }
        Ok(Self {
            program,
            name: name.into(),
            queues,
            send_queues,
            mtu: link.mtu,
            generic,
            zero_copy: true,
        })
    }

    /// Binds a socket to a queue, and has the program deliver to it.
    pub(super) fn serve(&mut self, queue: u32) -> Result<(Receiver, Sender), String> {
        let copy = self.generic.is_some() || self.mtu > LARGEST_MTU;
        let deadline = Instant::now() + QUEUE_PATIENCE;
        let (receiver, sender) = loop {
            match queue::bind(&self.name, queue, copy) {
                Err(error)
                    if error.raw_os_error() == Some(libc::EBUSY) && pause_before(deadline) => {}
                bound => break bound.map_err(|error| self.diagnose(queue, &error))?,
            }
        };
        self.program
            .serve(queue, receiver.as_raw_fd())
            .map_err(|error| format!("steering queue {queue} of {}: {error}", self.name))?;
        self.zero_copy &= sender.is_zero_copy();
        Ok((receiver, sender))
    }

    fn diagnose(&self, queue: u32, error: &io::Error) -> String {
        let Self { name, queues, mtu, .. } = self;
        let cause = match error.raw_os_error() {
            Some(libc::EBUSY) => "another AF_XDP socket holds it; stop its process".into(),
            Some(libc::ENOBUFS | libc::ENOMEM) => format!(
                "its {queues} queues lock {} MiB of memory; grant CAP_IPC_LOCK, raise \
                 `LimitMEMLOCK=` (`ulimit -l`), or use fewer queues (`ethtool -L`)",
                (*queues as usize * LOCKED_BYTES) >> 20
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

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, queues, mtu, .. } = self;
        write!(f, "{name}: {queues} queue{}, ", if *queues == 1 { "" } else { "s" })?;
        match &self.generic {
            Some(reason) => write!(f, "generic XDP ({reason}), copy mode"),
            None if self.zero_copy => write!(f, "native XDP, zero-copy"),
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
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    // `struct ethtool_channels`: the command, four maxima and four counts.
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: the request is integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
    // SAFETY: the request points to a whole `ethtool_channels`, which outlives the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    let [.., receive, send, _other, combined] = channels;
    (result == 0 && receive + combined > 0).then_some((receive + combined, send + combined))
}
