//! Tells systemd how the gateway is doing, by the protocol of `sd_notify(3)`.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::time::Duration;
use std::{env, io, process};

use anyhow::Context;
use futures_util::future::join_all;
use nix::time::ClockId;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::data_plane::WorkerHandles;

/// So many chances to feed the watchdog, that one late answer does not end the process.
const ROUNDS_PER_LIMIT: u32 = 4;

/// The service manager. Without one, every method does nothing.
#[derive(Clone, Default)]
pub(crate) struct SystemdNotifier {
    socket: Option<Arc<(UnixDatagram, SocketAddr)>>,
    watchdog: Option<Duration>,
}

impl SystemdNotifier {
    pub(crate) fn from_environment() -> anyhow::Result<Self> {
        let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
            return Ok(Self::default());
        };
        let number = |variable| env::var(variable).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|id| id == u64::from(process::id()));
        let limit = number("WATCHDOG_USEC").filter(|&limit| is_ours && limit > 0);
        Self::at(&name, limit.map(Duration::from_micros)).with_context(|| {
            format!("cannot use NOTIFY_SOCKET={}; unset it outside systemd", name.display())
        })
    }

    fn at(name: &OsStr, watchdog: Option<Duration>) -> io::Result<Self> {
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(name)?,
        };
        let socket = UnixDatagram::unbound()?;
        // A busy manager is worth a wait, since a lost READY fails the start; a hung one is not.
        socket.set_write_timeout(Some(Duration::from_secs(1)))?;
        Ok(Self { socket: Some(Arc::new((socket, address))), watchdog })
    }

    /// Ends the start or a reload. `systemctl status` shows the first line of `status`.
    pub(crate) fn ready(&self, status: &str) {
        self.tell(&format!("READY=1\nSTATUS={}", status.lines().next().unwrap_or_default()));
    }

    pub(crate) fn status(&self, status: &str) {
        self.tell(&format!("STATUS={}", status.lines().next().unwrap_or_default()));
    }

    pub(crate) fn reloading(&self) {
        let now = ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default();
        self.tell(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
    }

    pub(crate) fn stopping(&self) {
        self.tell("STOPPING=1");
    }

    /// Feeds the watchdog each time that all `count` workers have taken a turn of their loops.
    pub(crate) async fn feed_watchdog(self, workers: WorkerHandles, count: usize) {
        let Some(round) = self.watchdog.map(|limit| limit / ROUNDS_PER_LIMIT) else { return };
        loop {
            let next_round = sleep(round);
            let ask = |worker| timeout(round, workers.ask(worker, |_| ()));
            let answers = join_all((0..count).map(ask)).await;
            match answers.iter().position(|answer| !matches!(answer, Ok(Ok(())))) {
                None => self.tell("WATCHDOG=1"),
                Some(worker) => warn!(worker, "a worker is stalled, so the watchdog is not fed"),
            }
            next_round.await;
        }
    }

    fn tell(&self, message: &str) {
        if let Some((socket, address)) = self.socket.as_deref()
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            warn!("cannot notify systemd: {error}; check NOTIFY_SOCKET");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::sync::mpsc;

    use mbms_io::BackendKind;
    use nix::sys::resource::{Resource, setrlimit};
    use nix::sys::signal::Signal;

    use super::*;
    use crate::data_plane::DataPlane;
    use crate::host::affinity::usable_cores;
    use crate::settings::DataPlaneSettings;

    fn two_workers() -> DataPlaneSettings {
        DataPlaneSettings {
            backend: Some(BackendKind::Sockets),
            interfaces: Vec::new(),
            cores: vec![usable_cores()[0]; 2],
            busy_poll: false,
            gather: Duration::ZERO,
        }
    }

    /// The test runs itself again, as the process that is to end.
    #[tokio::test]
    async fn a_worker_that_dies_ends_the_process() {
        const NAME: &str = "app::supervisor::tests::a_worker_that_dies_ends_the_process";
        const IS_CHILD: &str = "MBMS_TEST_DYING_WORKER";
        if env::var_os(IS_CHILD).is_some() {
            setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
            let (data_plane, _events) = DataPlane::start(&two_workers(), None).unwrap();
            let _ = data_plane.workers().ask::<()>(1, |_| panic!("a fault in a worker")).await;
            // The answer's channel closes as the worker unwinds, just before the end.
            return sleep(Duration::from_secs(20)).await;
        }
        let mut child = process::Command::new(env::current_exe().unwrap());
        let end = child.args(["--exact", NAME, "--nocapture"]).env(IS_CHILD, "1").output().unwrap();
        assert_eq!(end.status.signal(), Some(Signal::SIGABRT as i32), "{end:?}");
        assert!(String::from_utf8_lossy(&end.stderr).contains("a fault in a worker"));
    }

    #[tokio::test]
    async fn one_stalled_worker_starves_the_watchdog_until_it_moves_again() {
        const LIMIT: Duration = Duration::from_millis(200);
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("notify");
        let manager = tokio::net::UnixDatagram::bind(&path).unwrap();
        let is_fed_within = async |time| timeout(time, manager.recv(&mut [0; 64])).await.is_ok();
        let (data_plane, _events) = DataPlane::start(&two_workers(), None).unwrap();
        let workers = data_plane.workers().clone();

        let (release, released) = mpsc::channel::<()>();
        // The first poll queues the job, ahead of any question from the watchdog.
        assert!(timeout(LIMIT, workers.ask(1, move |_| released.recv())).await.is_err());
        let supervisor = SystemdNotifier::at(path.as_os_str(), Some(LIMIT)).unwrap();
        tokio::spawn(supervisor.feed_watchdog(workers, 2));
        assert!(!is_fed_within(3 * LIMIT).await);

        drop(release);
        assert!(is_fed_within(Duration::from_secs(20)).await);
        data_plane.stop();
    }
}
