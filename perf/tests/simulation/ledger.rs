//! The voice that the servers sent, and how often each handset played each frame of it.

use mbms_wire::rtp;

use crate::network::handset_of;

pub(crate) struct Ledger {
    /// Each handset's group.
    groups: Vec<usize>,
    /// By talker, each frame under its timestamp. A server passes on a talker's frames in order.
    said: Vec<Vec<(u32, Vec<u8>)>>,
    /// By listener, talker and frame.
    plays: Vec<Vec<Vec<u8>>>,
    foreign: u64,
}

/// What went wrong for users, summed over all handsets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Faults {
    pub(crate) missed: u64,
    pub(crate) played_twice: u64,
    /// Frames played that are another group's, the user's own, or changed.
    pub(crate) foreign: u64,
    pub(crate) stale_floors: u64,
}

impl Ledger {
    pub(crate) fn new(groups: Vec<usize>) -> Self {
        let count = groups.len();
        let (said, plays) = (vec![Vec::new(); count], vec![vec![Vec::new(); count]; count]);
        Self { groups, said, plays, foreign: 0 }
    }

    pub(crate) fn note_said(&mut self, frame: &[u8]) {
        let (talker, timestamp) = identify(frame);
        self.said[talker].push((timestamp, frame.to_vec()));
    }

    pub(crate) fn note_played(&mut self, listener: usize, frame: &[u8]) {
        let (talker, timestamp) = identify(frame);
        let said = &self.said[talker];
        match said.binary_search_by_key(&timestamp, |(timestamp, _)| *timestamp) {
            Ok(index) if self.is_for(listener, talker) && said[index].1 == frame => {
                let plays = &mut self.plays[listener][talker];
                plays.resize(said.len(), 0);
                plays[index] = plays[index].saturating_add(1);
            }
            _ => self.foreign += 1,
        }
    }

    /// How many frames were due to be played, and the faults in voice.
    pub(crate) fn close(&self) -> (u64, Faults) {
        let (mut due, mut faults) = (0, Faults { foreign: self.foreign, ..Faults::default() });
        for (listener, by_talker) in self.plays.iter().enumerate() {
            for talker in (0..by_talker.len()).filter(|&talker| self.is_for(listener, talker)) {
                let more_than = |times| by_talker[talker].iter().filter(|&&n| n > times).count();
                let said = self.said[talker].len();
                due += said as u64;
                faults.missed += (said - more_than(0)) as u64;
                faults.played_twice += more_than(1) as u64;
            }
        }
        (due, faults)
    }

    fn is_for(&self, listener: usize, talker: usize) -> bool {
        listener != talker && self.groups[listener] == self.groups[talker]
    }
}

fn identify(frame: &[u8]) -> (usize, u32) {
    let (header, _) = rtp::Header::parse(frame).expect("RTP");
    (handset_of(header.ssrc), header.timestamp)
}
