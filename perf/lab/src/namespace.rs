//! Anonymous network namespaces, and the links between them.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use nix::sched::{CloneFlags, setns, unshare};

use crate::Process;

const LINK_DEADLINE: Duration = Duration::from_secs(20);

/// A network namespace with its loopback up. It lives while this value, a socket made in it or a
/// process started in it does.
#[derive(Debug)]
pub struct Namespace(File);

impl Namespace {
    /// Makes an empty namespace. Needs `CAP_SYS_ADMIN` and `CAP_NET_ADMIN`.
    pub fn new() -> io::Result<Self> {
        let namespace = Self(on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        })?);
        // Without duplicate address detection an IPv6 address works as soon as it is added.
        namespace.sysctl("net/ipv6/conf/all/accept_dad", "0")?;
        namespace.sysctl("net/ipv6/conf/default/accept_dad", "0")?;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Another handle on the same namespace.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// Runs `work` on a thread inside the namespace. The sockets, threads and processes that it
    /// makes stay inside.
    ///
    /// # Panics
    /// If `work` does, or if the process has given up `CAP_SYS_ADMIN` since [`Namespace::new`].
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("entering a network namespace");
            work()
        })
    }

    /// Runs `ip` with these space-separated arguments, and returns what it prints.
    pub fn ip(&self, arguments: &str) -> io::Result<String> {
        self.run("ip", arguments)
    }

    /// Runs a program to its end with these space-separated arguments, and returns what it prints.
    pub fn run(&self, program: &str, arguments: &str) -> io::Result<String> {
        let output = self
            .enter(|| Command::new(program).args(arguments.split_whitespace()).output())
            .map_err(|error| io::Error::new(error.kind(), format!("running {program}: {error}")))?;
        if !output.status.success() {
            let complaint = String::from_utf8_lossy(&output.stderr);
            return Err(io::Error::other(format!("{program} {arguments}: {}", complaint.trim())));
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Starts a process inside the namespace.
    pub fn spawn(&self, command: &mut Command) -> io::Result<Process> {
        self.enter(|| Process::spawn(command))
    }

    /// Writes a setting of the namespace, such as `net/ipv4/ip_forward`.
    pub fn sysctl(&self, path: &str, value: &str) -> io::Result<()> {
        let path = format!("/proc/sys/{path}");
        self.enter(|| fs::write(&path, value))
            .map_err(|error| io::Error::new(error.kind(), format!("writing {path}: {error}")))
    }

    /// Waits until an interface carries packets, which the kernel arranges some time after both
    /// ends of a link are set up.
    pub fn wait_until_up(&self, interface: &str) -> io::Result<()> {
        let deadline = Instant::now() + LINK_DEADLINE;
        while !self.ip(&format!("link show {interface}"))?.contains("state UP") {
            if Instant::now() > deadline {
                return Err(io::Error::other(format!("{interface} did not come up")));
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// A path by which other programs, such as `ip` and `nsenter`, can name the namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// Joins two namespaces by a veth pair with `queues` queues each way, and brings it up.
pub fn veth(
    a: &Namespace,
    a_name: &str,
    b: &Namespace,
    b_name: &str,
    queues: usize,
) -> io::Result<()> {
    let queues = format!("numrxqueues {queues} numtxqueues {queues}");
    let peer = format!("peer name {b_name} {queues} netns {}", b.path());
    a.ip(&format!("link add name {a_name} {queues} type veth {peer}"))?;
    a.ip(&format!("link set {a_name} up"))?;
    b.ip(&format!("link set {b_name} up"))?;
    a.wait_until_up(a_name)?;
    b.wait_until_up(b_name)
}

/// A namespace belongs to a thread, so the caller's own must never be the one that moves.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|why| panic::resume_unwind(why))
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_fresh_link_carries_both_families() {
        if !crate::privileged_or_skip() {
            return;
        }
        let (a, b) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        veth(&a, "left", &b, "right", 2).unwrap();
        for (near, far, prefix) in [("10.0.0.1", "10.0.0.2", 24), ("fd00::1", "fd00::2", 64)] {
            a.ip(&format!("addr add {near}/{prefix} dev left")).unwrap();
            b.ip(&format!("addr add {far}/{prefix} dev right nodad")).unwrap();
            let receiver = b.enter(|| UdpSocket::bind((far, 9))).unwrap();
            receiver.set_read_timeout(Some(LINK_DEADLINE)).unwrap();
            let any = if prefix == 24 { "0.0.0.0:0" } else { "[::]:0" };
            a.enter(|| UdpSocket::bind(any)).unwrap().send_to(b"hello", (far, 9)).unwrap();
            assert_eq!(crate::uninterrupted(|| receiver.recv(&mut [0; 16])).unwrap(), 5);
        }
    }
}
