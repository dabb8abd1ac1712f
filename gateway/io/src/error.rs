//! Why a backend did not start or a port did not open, and what mends it.

use std::io;
use std::net::SocketAddr;

use crate::BackendKind;

/// A backend could not start.
#[derive(Debug, thiserror::Error)]
#[error("the {backend} backend cannot start: {cause}")]
pub struct StartError {
    backend: BackendKind,
    cause: String,
}

/// A port could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot receive at {local}: {cause}")]
pub struct OpenError {
    local: SocketAddr,
    cause: String,
    in_use: bool,
}

impl StartError {
    pub(crate) fn new(backend: BackendKind, cause: impl Into<String>) -> Self {
        Self { backend, cause: cause.into() }
    }
}

impl OpenError {
    /// Whether the port is taken, so that another may do.
    pub fn in_use(&self) -> bool {
        self.in_use
    }

    pub(crate) fn new(local: SocketAddr, cause: impl Into<String>) -> Self {
        Self { local, cause: cause.into(), in_use: false }
    }

    pub(crate) fn from_bind(local: SocketAddr, error: &io::Error) -> Self {
        let cause = match error.raw_os_error() {
            Some(libc::EADDRINUSE) => "the port is in use; choose another, or stop its user",
            Some(libc::EADDRNOTAVAIL) => {
                "the address is not this host's; add it with `ip address add`, or choose one \
                 that `ip address` lists"
            }
            Some(libc::EMFILE) => {
                "the process is out of file descriptors, and this backend needs one for each \
                 port; raise the hard limit (`LimitNOFILE=`, `ulimit -Hn`) or use af_xdp"
            }
            Some(libc::ENFILE) => "the host is out of file descriptors; raise `fs.file-max`",
            Some(libc::EACCES) => {
                "a port below 1024 needs CAP_NET_BIND_SERVICE; choose a higher one"
            }
            Some(libc::EAFNOSUPPORT) => "this host has no IPv6; choose an IPv4 address",
            _ => return Self::new(local, error.to_string()),
        };
        Self { in_use: error.kind() == io::ErrorKind::AddrInUse, ..Self::new(local, cause) }
    }
}
