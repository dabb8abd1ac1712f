//! The voice that the servers sent, and how often each handset played each frame of it.

use mbms_perf::server::PAYLOAD_TYPE;
use mbms_wire::rtp;

use crate::network::talker;

pub(crate) struct Ledger {
    /// Each handset's group.
    groups: Vec<usize>,
    /// By talker, each frame under its number. A server passes on a talker's frames in order.
    said: Vec<Vec<(u32, Vec<u8>)>>,
    /// By listener, talker and frame.
    plays: Vec<Vec<Vec<u8>>>,
    /// The listener, talker and frame of what was said while that listener had the floor.
    talked_over: Vec<(usize, usize, usize)>,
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
    /// Granted, Deny or Revoke that missed its handset, or reached another.
    pub(crate) answers_astray: u64,
    pub(crate) grants_lost_to_replay: u64,
    /// States for which a server had no Floor Ack that it takes.
    pub(crate) unacknowledged: u64,
}

impl Ledger {
    pub(crate) fn new(groups: Vec<usize>) -> Self {
        let count = groups.len();
        let (said, plays) = (vec![Vec::new(); count], vec![vec![Vec::new(); count]; count]);
        Self { groups, said, plays, talked_over: Vec::new(), foreign: 0 }
    }

    /// `over` is a handset that is talking itself, and so need not play the frame.
    pub(crate) fn note_said(&mut self, frame: &[u8], over: Option<usize>) {
        let (talker, number) = identify(frame);
        let index = self.said[talker].len();
        self.talked_over.extend(over.filter(|&it| it != talker).map(|it| (it, talker, index)));
        self.said[talker].push((number, frame.to_vec()));
    }

    pub(crate) fn note_played(&mut self, listener: usize, frame: &[u8]) {
        let (header, _) = rtp::Header::parse(frame).expect("RTP");
        if header.payload_type != PAYLOAD_TYPE {
            return;
        }
        let (speaker, number) = identify(frame);
        // No handset can tell its own voice on a bearer once a relay has given it another SSRC.
        if speaker == listener && header.ssrc != talker(listener).ssrc() {
            return;
        }
        let (talker, said) = (speaker, &self.said[speaker]);
        match said.binary_search_by_key(&number, |(number, _)| *number) {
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
        for &(listener, talker, index) in &self.talked_over {
            due -= 1;
            faults.missed -=
                u64::from(self.plays[listener][talker].get(index).is_none_or(|&n| n == 0));
        }
        (due, faults)
    }

    fn is_for(&self, listener: usize, talker: usize) -> bool {
        listener != talker && self.groups[listener] == self.groups[talker]
    }
}

/// Writes whose frame it is into its last bytes, since a relay may rewrite the header.
pub(crate) fn sign(frame: &mut [u8], talker: usize, number: u32) {
    *frame.last_chunk_mut().expect("a whole frame") =
        ((talker as u64) << 32 | u64::from(number)).to_be_bytes();
}

fn identify(frame: &[u8]) -> (usize, u32) {
    let signature = u64::from_be_bytes(*frame.last_chunk().expect("a whole frame"));
    ((signature >> 32) as usize, signature as u32)
}
