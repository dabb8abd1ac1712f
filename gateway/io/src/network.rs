//! The control side of the network: the choice of a backend, and its ports.

use std::fmt;
use std::iter::zip;
use std::net::{SocketAddr, UdpSocket};

use crate::backend::BackendDriver;
use crate::background::BackgroundThread;
use crate::kernel::MissingAddressPolicy;
use crate::routing::{self, NextHopCache, UnreachableAddresses};
use crate::sockets::SocketsBackend;
use crate::uring::UringBackend;
use crate::xdp::{self, XdpSteering};
use crate::{Backend, LinkWatch, OpenError, StartError, Waker, host, interface_index, kernel};

/// A way of moving datagrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BackendKind {
    /// Frames to and from the driver, past the kernel's network stack.
    AfXdp,
    /// Kernel sockets, driven through io_uring.
    IoUring,
    /// Kernel sockets, driven by epoll, `recvmmsg` and `sendmmsg`.
    Sockets,
}

/// What [`Network::start`] sets up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The backend to use, or `None` for the best that works.
    pub backend: Option<BackendKind>,
    /// The interfaces that AF_XDP serves.
    pub interfaces: Vec<String>,
    /// How many [`Backend`]s to make.
    pub workers: usize,
    /// Whether idle workers spin rather than sleep.
    pub busy_poll: bool,
}

/// An opened address and port, on its way to [`Backend::attach`].
#[derive(Debug)]
pub struct Port {
    pub(crate) local: SocketAddr,
    /// AF_XDP needs none.
    pub(crate) socket: Option<UdpSocket>,
}

/// The control side. Dropping it detaches the XDP programs.
pub struct Network {
    kind: BackendKind,
    /// Why this backend was chosen over faster ones.
    choice: String,
    steering: Option<XdpSteering>,
    unreachable: UnreachableAddresses,
    /// The thread that follows routes. With AF_XDP, `steering` owns it instead.
    _follower: Option<BackgroundThread>,
}

impl Network {
    /// Starts a backend in the calling thread's network namespace, and returns one [`Backend`] for
    /// each worker. A backend that is asked for by name never falls back to another.
    pub fn start(settings: &Settings) -> Result<(Self, Vec<Backend>), StartError> {
        let may_use_xdp = matches!(settings.backend, None | Some(BackendKind::AfXdp));
        let mut names = settings.interfaces.iter().filter(|_| may_use_xdp);
        if let Some(name) = names.find(|name| interface_index(name).is_none()) {
            let cause = format!("there is no interface `{name}`; `ip link` lists them");
            return Err(StartError::new(BackendKind::AfXdp, cause));
        }
        Self::start_awaiting(settings)
    }

    /// Like [`start`](Self::start), but an interface that does not exist is served when it comes.
    pub fn start_awaiting(settings: &Settings) -> Result<(Self, Vec<Backend>), StartError> {
        host::raise_limits();
        if let Some(kind) = settings.backend {
            return Self::start_as(kind, settings, "as configured".into());
        }
        let mut choice = String::from("chosen automatically");
        let candidates: &[_] = if settings.interfaces.is_empty() {
            choice += "; af_xdp needs `interfaces`";
            &[BackendKind::IoUring]
        } else {
            // A bad list of interfaces is a mistake in the settings, which a slower backend would only hide.
            xdp::check_names(&settings.interfaces)
                .map_err(|cause| StartError::new(BackendKind::AfXdp, cause))?;
            &[BackendKind::AfXdp, BackendKind::IoUring]
        };
        for &kind in candidates {
            match Self::start_as(kind, settings, choice.clone()) {
                Ok(started) => return Ok(started),
                Err(error) => choice += &format!("; {error}"),
            }
        }
        Self::start_as(BackendKind::Sockets, settings, choice)
    }

    /// The backend in use.
    pub fn kind(&self) -> BackendKind {
        self.kind
    }

    /// One line on which backend is in use and why, with the mode and queues of each interface.
    pub fn describe(&self) -> String {
        self.links().describe()
    }

    /// A handle by which any thread sees how the interfaces are served.
    pub fn links(&self) -> LinkWatch {
        let links = self.steering.as_ref().map(|steering| steering.watch.clone());
        links.unwrap_or_default().of_backend(format!("{} ({})", self.kind, self.choice))
    }

    /// A handle by which any thread sees which addresses the workers skip.
    pub fn unreachable(&self) -> UnreachableAddresses {
        self.unreachable.clone()
    }

    /// Starts to receive at `local`, which is a unicast address of this host with a port other than
    /// zero. Call it in the network namespace of [`start`](Self::start).
    pub fn open(&mut self, local: SocketAddr) -> Result<Port, OpenError> {
        self.open_port(local, MissingAddressPolicy::Refuse)
    }

    /// Like [`open`](Self::open), but the address need not be the host's yet.
    pub fn open_awaiting(&mut self, local: SocketAddr) -> Result<Port, OpenError> {
        self.open_port(local, MissingAddressPolicy::Await)
    }

    fn open_port(
        &mut self,
        local: SocketAddr,
        if_missing: MissingAddressPolicy,
    ) -> Result<Port, OpenError> {
        if local.ip().is_unspecified() || local.ip().is_multicast() || local.port() == 0 {
            return Err(OpenError::new(local, "name one unicast address of this host, and a port"));
        }
        if let Some(steering) = &mut self.steering {
            return steering.open(local, if_missing).map(|()| Port { local, socket: None });
        }
        let socket = kernel::bind_port(local, if_missing)
            .map_err(|error| OpenError::from_bind(local, &error))?;
        Ok(Port { local, socket: Some(socket) })
    }

    /// Stops receiving at `local`. The worker that has the port must also [`Backend::detach`] it.
    pub fn close(&mut self, local: SocketAddr) {
        if let Some(steering) = &mut self.steering {
            steering.close(local);
        }
    }

    fn start_as(
        kind: BackendKind,
        settings: &Settings,
        choice: String,
    ) -> Result<(Self, Vec<Backend>), StartError> {
        let failed = |cause: String| StartError::new(kind, cause);
        if settings.workers == 0 {
            return Err(failed("it needs at least one worker".into()));
        }
        let wakers: Result<Vec<_>, _> = (0..settings.workers).map(|_| Waker::new()).collect();
        let wakers = wakers.map_err(|error| failed(format!("making an eventfd: {error}")))?;
        let (mut steering, mut follower, unreachable) =
            (None, None, UnreachableAddresses::default());
        let mut caches = || -> Vec<Option<NextHopCache>> {
            match routing::start_follower(&wakers, &unreachable) {
                Ok((thread, caches)) => {
                    follower = Some(thread);
                    caches.into_iter().map(Some).collect()
                }
                Err(error) => {
                    tracing::warn!(
                        "listeners that cannot be reached will not be skipped: {error}; allow AF_NETLINK"
                    );
                    wakers.iter().map(|_| None).collect()
                }
            }
        };
        let drivers: Result<Vec<_>, String> = match kind {
            BackendKind::AfXdp => {
                xdp::start(&settings.interfaces, &wakers, &unreachable).map(|(started, workers)| {
                    steering = Some(started);
                    workers.into_iter().map(|worker| BackendDriver::AfXdp(worker.into())).collect()
                })
            }
            BackendKind::IoUring => zip(&wakers, caches())
                .map(|(waker, cache)| {
                    Ok(BackendDriver::IoUring(UringBackend::new(waker, cache)?.into()))
                })
                .collect(),
            BackendKind::Sockets => zip(&wakers, caches())
                .map(|(waker, cache)| {
                    Ok(BackendDriver::Sockets(SocketsBackend::new(waker, cache)?.into()))
                })
                .collect(),
        };
        let backends = (drivers.map_err(failed)?.into_iter().zip(wakers))
            .map(|(driver, waker)| Backend::new(driver, waker, settings.busy_poll));
        Ok((Self { kind, choice, steering, unreachable, _follower: follower }, backends.collect()))
    }
}

impl Port {
    /// The address and port.
    pub fn local(&self) -> SocketAddr {
        self.local
    }
}

impl fmt::Display for BackendKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::AfXdp => "af_xdp",
            Self::IoUring => "io_uring",
            Self::Sockets => "sockets",
        })
    }
}
