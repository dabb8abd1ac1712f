//! The ways of real servers, relays and handsets.

pub(crate) mod bearers;
mod copies;
mod grants;
pub(crate) mod handsets;
mod sessions;
mod streams;

use crate::packets::*;
use crate::rig::*;

impl Rig {
    /// Sends group 0 what each stream makes of a rising number, every 20 ms.
    fn every_frame(&mut self, frames: u16, streams: &[&dyn Fn(u16) -> Vec<u8>]) {
        for _ in 0..frames {
            let sequence = (self.ms() / 20) as u16;
            streams.iter().for_each(|packet| _ = self.send(0, &packet(sequence)));
            self.wait(20);
        }
    }

    fn talk(&mut self, frames: u16, talkers: &[(usize, u32)]) {
        for _ in 0..frames {
            let sequence = (self.ms() / 20) as u16;
            talkers.iter().for_each(|&(group, ssrc)| _ = self.send(group, &voice(ssrc, sequence)));
            self.wait(20);
        }
    }

    /// How many packets of a stream have gone on the air.
    fn frames_of(&self, ssrc: u32) -> usize {
        self.out.air.iter().filter(|p| matches!(p.what, What::Voice(of, _) if of == ssrc)).count()
    }

    fn states(&mut self) -> Vec<What> {
        self.timeline(is_state).into_iter().map(|(_, what)| what).collect()
    }
}
