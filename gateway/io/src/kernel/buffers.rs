//! The sizes of socket buffers. Each is only a limit: a quiet socket holds no memory for it.

use std::io;

use socket2::{Domain, Socket, Type};

use super::set_option;

/// For a port, each way. The kernel doubles it, which makes room for about 10,000 small packets:
/// one for each listener of the largest group.
const PORT: i32 = 4 << 20;
/// Packets that wait for a silent neighbour count against their socket. This is more than a full
/// neighbour table of the default size can hold.
const SHARED_SEND: i32 = 128 << 20;
/// A catch-all socket may have to take the packets of every group.
const CATCH_ALL: i32 = 8 << 20;

const RECEIVE: [i32; 2] = [libc::SO_RCVBUFFORCE, libc::SO_RCVBUF];
const SEND: [i32; 2] = [libc::SO_SNDBUFFORCE, libc::SO_SNDBUF];

pub(super) fn size_for_port(socket: &Socket) -> io::Result<()> {
    set(socket, RECEIVE, PORT).and_then(|()| set(socket, SEND, PORT))
}

pub(super) fn size_for_shared_sending(socket: &Socket) -> io::Result<()> {
    set(socket, SEND, SHARED_SEND)
}

pub(super) fn size_for_catching_all(socket: &Socket) -> io::Result<()> {
    set(socket, RECEIVE, CATCH_ALL)
}

/// How the host keeps the buffers of `io_uring` and `sockets` too small, if it does: a cause, a
/// semicolon and a mend.
pub fn capped_buffers() -> Option<String> {
    // A container may not show the settings, so ask as a port without capabilities does.
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    socket.set_recv_buffer_size(PORT as usize).ok()?;
    socket.set_send_buffer_size(PORT as usize).ok()?;
    describe_caps(socket.recv_buffer_size().ok()? / 2, socket.send_buffer_size().ok()? / 2)
}

fn describe_caps(receive: usize, send: usize) -> Option<String> {
    let settings = [("net.core.rmem_max", receive), ("net.core.wmem_max", send)];
    let (causes, mends): (Vec<_>, Vec<_>) = (settings.into_iter())
        .filter(|&(_, bytes)| bytes < PORT as usize)
        .map(|(name, bytes)| (format!("{name} is {bytes}"), format!("{name}={PORT}")))
        .unzip();
    (!causes.is_empty()).then(|| {
        format!(
            "{}, so a large group may lose packets in its sockets; run `sysctl -w {}`, keep \
             that in /etc/sysctl.d, and restart the gateway",
            causes.join(" and "),
            mends.join(" ")
        )
    })
}

/// The first option needs CAP_NET_ADMIN; the second is capped by a setting in `net.core`.
fn set(socket: &Socket, [forced, capped]: [i32; 2], bytes: i32) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, forced, bytes)
        .or_else(|_| set_option(socket, libc::SOL_SOCKET, capped, bytes))
}

#[cfg(test)]
mod tests {
    use super::describe_caps;

    #[test]
    fn only_a_setting_that_is_too_low_is_named() {
        assert_eq!(describe_caps(4 << 20, 4 << 20), None);
        let warning = describe_caps(212_992, 4 << 20).unwrap();
        assert!(warning.contains("net.core.rmem_max=4194304") && !warning.contains("wmem"));
    }
}
