//! Judges whether the frames that are put in a transmit ring leave.

use std::mem;
use std::time::{Duration, Instant};

use mbms_wire::DropReason;

/// A zero-copy driver takes frames in its own time, but well within this.
const MAX_STALL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct StallDetector {
    /// How many frames the last flush left in the ring.
    waiting: u32,
    stalled_since: Option<Instant>,
}

impl StallDetector {
    /// The fate of a flush that `added` frames, saw the device drop some, and left some `waiting`.
    /// The kernel does not say which frames it dropped, so a flush fails only if none left.
    #[inline]
    pub(super) fn judge(
        &mut self,
        added: u32,
        dropped: u32,
        waiting: u32,
    ) -> Result<(), DropReason> {
        let taken = (mem::replace(&mut self.waiting, waiting) + added).saturating_sub(waiting);
        if taken == 0 && waiting > 0 {
            let stall = self.stalled_since.get_or_insert_with(Instant::now).elapsed();
            return if stall < MAX_STALL { Ok(()) } else { Err(DropReason::SendQueueFull) };
        }
        self.stalled_since = None;
        if dropped >= taken.max(1) { Err(DropReason::SendFailed) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_that_takes_nothing_fails_long_before_it_is_full_and_until_it_moves() {
        let mut stall_detector = StallDetector::default();
        assert_eq!(stall_detector.judge(1, 0, 1), Ok(()));
        std::thread::sleep(MAX_STALL);
        assert_eq!(stall_detector.judge(1, 0, 2), Err(DropReason::SendQueueFull));
        assert_eq!(stall_detector.judge(1, 0, 2), Ok(()));
    }

    #[test]
    fn drops_fail_a_flush_only_if_no_frame_left() {
        let mut stall_detector = StallDetector::default();
        assert_eq!(stall_detector.judge(3, 2, 0), Ok(()));
        assert_eq!(stall_detector.judge(3, 3, 0), Err(DropReason::SendFailed));
    }
}
