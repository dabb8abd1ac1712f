//! The ring of buffers from which the kernel picks one for each datagram.

use std::{io, slice};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

/// The buffer group that receives name.
pub(super) const GROUP: u16 = 0;
pub(super) const COUNT: u16 = 2048;
/// Room for the kernel's 16-byte header, the sender's name, the time and the largest payload.
const SIZE: usize = 1600;

/// Memory that is shared with the kernel. It is held by raw pointer, because the kernel writes to
/// it while this value is borrowed.
pub(super) struct ReceiveBufferRing {
    entries: *mut BufferRingEntries,
    bytes: *mut [u8],
    tail: u16,
    is_leaked: bool,
}

/// The kernel wants the ring on a page boundary, and pages are up to 64 KiB.
#[repr(C, align(65536))]
struct BufferRingEntries([BufRingEntry; COUNT as usize]);

// SAFETY: the pointers own their allocations, which belong to no thread.
unsafe impl Send for ReceiveBufferRing {}

impl ReceiveBufferRing {
    /// Makes the buffers and offers them all to the kernel.
    ///
    /// # Safety
    /// No receive may be in progress on `ring`, or start later, once the buffers are dropped.
    pub(super) unsafe fn register(ring: &IoUring) -> io::Result<Self> {
        let mut buffers = Self {
            entries: Box::into_raw(Box::<BufferRingEntries>::new_zeroed()).cast(),
            bytes: Box::into_raw(vec![0; usize::from(COUNT) * SIZE].into_boxed_slice()),
            tail: 0,
            is_leaked: false,
        };
        let address = buffers.entries as u64;
        // SAFETY: `entries` holds `COUNT` zeroed entries for as long as the kernel reads them.
        unsafe { ring.submitter().register_buf_ring_with_flags(address, COUNT, GROUP, 0) }?;
        (0..COUNT).for_each(|id| buffers.give_back(id));
        buffers.publish();
        Ok(buffers)
    }

    /// The first `length` bytes of a buffer.
    ///
    /// # Safety
    /// A completion must have named the buffer, and it must not have been given back since.
    #[inline]
    pub(super) unsafe fn filled(&self, id: u16, length: usize) -> &[u8] {
        // SAFETY: the range lies within one buffer, to which the kernel has finished writing.
        unsafe { slice::from_raw_parts(self.start(id), length.min(SIZE)) }
    }

    /// Returns a buffer to the ring. The kernel sees it after [`publish`](Self::publish).
    #[inline]
    pub(super) fn give_back(&mut self, id: u16) {
        let position = usize::from(self.tail % COUNT);
        // SAFETY: `position` is within the ring, and past what the kernel may read.
        let entry = unsafe { &mut *self.entries.cast::<BufRingEntry>().add(position) };
        entry.set_addr(self.start(id) as u64);
        entry.set_len(SIZE as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
    }

    #[inline]
    pub(super) fn publish(&mut self) {
        // SAFETY: this is the registered ring, and `give_back` has filled it up to `tail`.
        unsafe { BufRingEntry::publish_tail(self.entries.cast(), self.tail) };
    }

    /// Keeps the memory for good, since the kernel may still write to it.
    pub(super) fn leak(&mut self) {
        self.is_leaked = true;
    }

    fn start(&self, id: u16) -> *const u8 {
        self.bytes.cast::<u8>().wrapping_add(usize::from(id % COUNT) * SIZE)
    }
}

impl Drop for ReceiveBufferRing {
    fn drop(&mut self) {
        if self.is_leaked {
            return;
        }
        // SAFETY: both came from `Box::into_raw`, and by the contract of `register` the kernel has
        // done with them.
        drop(unsafe { (Box::from_raw(self.entries), Box::from_raw(self.bytes)) });
    }
}
