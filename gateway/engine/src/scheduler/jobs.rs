//! The packets that wait to be copied, in memory that is set aside at the start.

use mbms_wire::MAX_PAYLOAD;

use super::clock::AgeClock;
use crate::time::Time;

/// 150 ms of 200,000 packets a second. Pages that no backlog has reached cost nothing.
pub(super) const MAX_JOBS: usize = 32_768;
const NONE: u32 = u32::MAX;

/// One packet's copies, or one pass over a group's signalling.
#[derive(Debug)]
pub(super) struct CopyJob<W> {
    pub(super) work: W,
    /// Counts up, so that jobs of one instant have an order.
    pub(super) serial: u64,
    pub(super) queued: Time,
    /// When it was queued, on the [`AgeClock`].
    pub(super) since: AgeClock,
    /// The work done so far, in copies.
    pub(super) cost: u32,
    length: u16,
    next: u32,
}

/// Jobs in order, the oldest first.
#[derive(Clone, Copy, Debug)]
pub(super) struct JobList {
    first: u32,
    last: u32,
    pub(super) length: u32,
}

impl Default for JobList {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl JobList {
    pub(super) const EMPTY: Self = Self { first: NONE, last: NONE, length: 0 };

    pub(super) fn is_empty(self) -> bool {
        self.length == 0
    }
}

#[derive(Debug)]
pub(super) struct CopyJobStore<W> {
    jobs: Vec<CopyJob<W>>,
    packets: Vec<u8>,
    /// The first free job. Free jobs form a stack, so that a short queue stays in the cache.
    free: u32,
    used: usize,
    serial: u64,
}

impl<W> CopyJobStore<W> {
    pub(super) fn new() -> Self {
        let (jobs, packets) = (Vec::with_capacity(MAX_JOBS), vec![0; MAX_JOBS * MAX_PAYLOAD]);
        Self { jobs, packets, free: NONE, used: 0, serial: 0 }
    }

    #[inline]
    pub(super) fn used(&self) -> usize {
        self.used
    }

    /// Adds a job to a list, unless there is no room.
    pub(super) fn push(
        &mut self,
        list: &mut JobList,
        work: W,
        packet: &[u8],
        (queued, since): (Time, AgeClock),
    ) -> Option<()> {
        let index = if self.free == NONE { self.jobs.len() as u32 } else { self.free };
        let place = self.packets.get_mut(index as usize * MAX_PAYLOAD..)?.get_mut(..MAX_PAYLOAD)?;
        place.get_mut(..packet.len())?.copy_from_slice(packet);
        (self.serial, self.used) = (self.serial + 1, self.used + 1);
        let (serial, length) = (self.serial, packet.len() as u16);
        let job = CopyJob { work, serial, queued, since, cost: 0, length, next: NONE };
        match self.jobs.get_mut(index as usize) {
            Some(free) => self.free = std::mem::replace(free, job).next,
            None => self.jobs.push(job),
        }
        self.append(list, index);
        Some(())
    }

    pub(super) fn first(&self, list: JobList) -> Option<&CopyJob<W>> {
        self.jobs.get(list.first as usize)
    }

    pub(super) fn second(&self, list: JobList) -> Option<&CopyJob<W>> {
        self.jobs.get(self.first(list)?.next as usize)
    }

    pub(super) fn first_mut(&mut self, list: JobList) -> Option<&mut CopyJob<W>> {
        self.jobs.get_mut(list.first as usize)
    }

    pub(super) fn first_packet(&self, list: JobList) -> &[u8] {
        let (start, length) =
            (list.first as usize * MAX_PAYLOAD, self.first(list).map_or(0, |job| job.length));
        self.packets.get(start..start + usize::from(length)).unwrap_or_default()
    }

    /// Ends a list's first job.
    pub(super) fn pop(&mut self, list: &mut JobList) {
        if let Some(index) = self.unlink(list)
            && let Some(job) = self.jobs.get_mut(index as usize)
        {
            job.next = std::mem::replace(&mut self.free, index);
            self.used -= 1;
        }
    }

    /// Moves a list's first job to the end of another.
    pub(super) fn pass_on(&mut self, from: &mut JobList, to: &mut JobList) {
        if let Some(index) = self.unlink(from) {
            self.append(to, index);
        }
    }

    pub(super) fn for_each(&mut self, list: JobList, mut change: impl FnMut(&mut W)) {
        let mut index = list.first;
        while let Some(job) = self.jobs.get_mut(index as usize) {
            change(&mut job.work);
            index = job.next;
        }
    }

    fn append(&mut self, list: &mut JobList, index: u32) {
        match self.jobs.get_mut(list.last as usize).filter(|_| !list.is_empty()) {
            Some(last) => last.next = index,
            None => list.first = index,
        }
        (list.last, list.length) = (index, list.length + 1);
    }

    fn unlink(&mut self, list: &mut JobList) -> Option<u32> {
        let index = list.first;
        list.first = std::mem::replace(&mut self.jobs.get_mut(index as usize)?.next, NONE);
        list.length -= 1;
        Some(index)
    }
}
