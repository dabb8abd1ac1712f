//! Asks the processor for memory ahead of its use.
//!
//! Thousands of groups do not fit the cache, and a packet would wait for each of its misses in
//! turn. Asking for a whole batch first lets the misses overlap.

const LINE: usize = 64;

#[inline(always)]
pub(crate) fn whole<T: ?Sized>(value: &T) {
    fields(value, size_of_val(value));
}

/// Fetches the first `bytes` of a value. With a constant length the loop unrolls.
#[inline(always)]
pub(crate) fn fields<T: ?Sized>(value: &T, bytes: usize) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    let fetch = |offset| branches::prefetch_read_data::<u8, 0>(start.wrapping_add(offset));
    for line in 0..bytes.div_ceil(LINE) {
        fetch(line * LINE);
    }
    if align_of_val(value) < LINE.min(bytes) {
        fetch(bytes.saturating_sub(1));
    }
}
