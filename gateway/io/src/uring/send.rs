//! Sends a batch, whatever its sockets, with one system call.

use std::io;
use std::os::fd::RawFd;

use io_uring::{IoUring, opcode, squeue, types};
use mbms_wire::DropReason;

use crate::kernel::{self, BatchSubmitter, SendBatch};

/// A ring for sends alone, so that their results never queue behind received packets. It registers
/// neither files, which gain nothing here, nor buffers, whose zero-copy sends cost more at this size.
pub(crate) struct SendRing(IoUring);

impl SendRing {
    pub(super) fn new() -> io::Result<Self> {
        IoUring::builder().setup_submit_all().build(SendBatch::CAPACITY as u32).map(Self)
    }
}

impl BatchSubmitter for SendRing {
    unsafe fn submit(
        &mut self,
        sockets: &[RawFd],
        messages: &mut [libc::mmsghdr],
        mut failed: impl FnMut(usize, DropReason),
    ) {
        let (submitter, mut submissions, mut completions) = self.0.split();
        for (position, (&socket, message)) in sockets.iter().zip(&*messages).enumerate() {
            // With MSG_DONTWAIT a send ends during submission instead of being retried later, so
            // the batch keeps its order, and one failure does not cancel the rest as a link would.
            // SAFETY: the caller vouches for the message.
            let entry = unsafe { entry(types::Fd(socket), &message.msg_hdr) };
            // SAFETY: the message is valid until this returns, and by then its send has ended.
            if unsafe { submissions.push(&entry.user_data(position as u64)) }.is_err() {
                failed(position, DropReason::SendQueueFull);
            }
        }
        let mut outstanding = submissions.len();
        submissions.sync();
        while outstanding > 0 {
            // An entry cannot be taken back, so the kernel must take it while its message lives.
            // On a sound ring the call fails only for a signal or a passing lack of memory.
            if submitter.submit_and_wait(outstanding).is_err() {
                std::thread::yield_now();
            }
            completions.sync();
            for completion in &mut completions {
                outstanding = outstanding.saturating_sub(1);
                if completion.result() < 0 {
                    let error = io::Error::from_raw_os_error(-completion.result());
                    failed(completion.user_data() as usize, kernel::failure(&error));
                }
            }
            completions.sync();
        }
    }
}

/// A plain send where that can say it all: the kernel then has no header to copy in.
///
/// # Safety
/// The message must have one valid vector.
unsafe fn entry(socket: types::Fd, message: &libc::msghdr) -> squeue::Entry {
    if message.msg_controllen > 0 {
        return opcode::SendMsg::new(socket, message).flags(libc::MSG_DONTWAIT as u32).build();
    }
    // SAFETY: the caller vouches for it.
    let bytes = unsafe { *message.msg_iov };
    opcode::Send::new(socket, bytes.iov_base.cast(), bytes.iov_len as u32)
        .dest_addr(message.msg_name.cast())
        .dest_addr_len(message.msg_namelen)
        .flags(libc::MSG_DONTWAIT)
        .build()
}
