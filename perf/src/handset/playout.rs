//! A jitter buffer: one stream of voice out of copies that come by several paths, out of order.

use std::collections::VecDeque;
use std::time::Duration;

use mbms_wire::{Ssrc, rtp};

/// A talker who has been silent this long may go on from any sequence number.
const MEMORY: Duration = Duration::from_secs(2);

/// What a user has heard, as far as the handset itself can tell. It counts RTP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Those that were played.
    pub played: u64,
    /// Gaps in what was played. Loss before a burst's first packet or after its last leaves none.
    pub missed: u64,
    /// Those played although their timestamp had been: copies that were numbered differently.
    pub played_twice: u64,
    /// Second copies, and packets that came after their turn.
    pub discarded: u64,
}

#[derive(Clone, Debug)]
pub(super) struct PlayoutBuffer {
    buffer: Duration,
    sources: Vec<PlayoutSource>,
    played: Vec<Vec<u8>>,
    pub(super) tally: Tally,
}

#[derive(Clone, Debug)]
struct PlayoutSource {
    ssrc: Ssrc,
    /// In order of sequence number, and so of time due.
    waiting: VecDeque<PlayoutFrame>,
    last_played: Option<rtp::Header>,
    last_due: Duration,
}

#[derive(Clone, Debug)]
struct PlayoutFrame {
    header: rtp::Header,
    due: Duration,
    packet: Vec<u8>,
}

impl PlayoutBuffer {
    pub(super) fn new(buffer: Duration) -> Self {
        Self { buffer, sources: Vec::new(), played: Vec::new(), tally: Tally::default() }
    }

    /// Says whether the packet will be played.
    pub(super) fn accept(&mut self, now: Duration, header: rtp::Header, packet: &[u8]) -> bool {
        self.advance(now);
        let (ssrc, due) = (header.ssrc, now + self.buffer);
        let index = self.sources.iter().position(|it| it.ssrc == ssrc).unwrap_or_else(|| {
            let waiting = VecDeque::new();
            self.sources.push(PlayoutSource { ssrc, waiting, last_played: None, last_due: due });
            self.sources.len() - 1
        });
        let accepted = self.sources[index].insert(header, due, packet);
        self.tally.discarded += u64::from(!accepted);
        accepted
    }

    pub(super) fn play(&mut self, now: Duration) -> impl Iterator<Item = Vec<u8>> + use<'_> {
        self.advance(now);
        self.played.drain(..)
    }

    fn advance(&mut self, now: Duration) {
        for source in &mut self.sources {
            while let Some(frame) = source.waiting.pop_front_if(|frame| frame.due <= now) {
                if let Some(last) = source.last_played.replace(frame.header) {
                    let step = frame.header.sequence.wrapping_sub(last.sequence);
                    let time = frame.header.timestamp.wrapping_sub(last.timestamp).cast_signed();
                    self.tally.missed += u64::from(step.saturating_sub(1));
                    self.tally.played_twice += u64::from(time <= 0);
                }
                self.tally.played += 1;
                self.played.push(frame.packet);
            }
        }
        self.sources.retain(|source| now < source.last_due + MEMORY);
    }
}

impl PlayoutSource {
    fn insert(&mut self, header: rtp::Header, due: Duration, packet: &[u8]) -> bool {
        let follows =
            |other: &rtp::Header| header.sequence.wrapping_sub(other.sequence).cast_signed() > 0;
        let place = self.waiting.partition_point(|frame| follows(&frame.header));
        let next = self.waiting.get(place);
        if self.last_played.is_some_and(|last| !follows(&last))
            || next.is_some_and(|next| next.header.sequence == header.sequence)
        {
            return false;
        }
        // A packet that fills a gap must not hold up those that overtook it.
        let due = next.map_or(due, |next| next.due.min(due));
        self.last_due = self.last_due.max(due);
        self.waiting.insert(place, PlayoutFrame { header, due, packet: packet.to_vec() });
        true
    }
}
