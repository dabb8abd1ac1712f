//! What voice and signalling cost at the IP level, with the gateway's default timers.

use super::Options;

/// The AMR-WB modes, as their rates in kbit/s are written.
const MODES: [&str; 9] =
    ["6.60", "8.85", "12.65", "14.25", "15.85", "18.25", "19.85", "23.05", "23.85"];
/// The bits in a frame of each mode.
const FRAME_BITS: [u32; 9] = [132, 177, 253, 285, 317, 365, 397, 461, 477];
/// The mode that `mbms-gateway check` expects every slot to carry, with SRTP.
const COMMON_MODE: AmrWbMode = AmrWbMode(2);
const FRAMES_PER_SECOND: u32 = 50;
const RTP_BYTES: u32 = 12;
/// The tag, MKI and rollover counter of group SRTP (TS 33.180 7.5).
const SRTP_BYTES: u32 = 28;
/// A Floor Idle with a number and an indicator.
const IDLE_BYTES: u32 = 20;
/// A Floor Taken that also has a talker's URI of 30 bytes, a permission and an SSRC.
const TAKEN_BYTES: u32 = 64;
const MAPS_PER_SECOND: u32 = 2;
const TAKENS_PER_SECOND: u32 = 2;
const IDLES_PER_SECOND: u32 = 1;

/// An AMR-WB mode.
#[derive(Clone, Copy, Debug)]
pub(super) struct AmrWbMode(usize);

impl AmrWbMode {
    /// Reads a mode's number or its rate.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|&number| number < MODES.len());
        let rate = || MODES.iter().position(|rate| rate.parse::<f64>() == text.parse());
        number.or_else(rate).map(Self).ok_or_else(|| {
            format!("AMR-WB has no such mode; give 0 to 8, or one of {}", MODES.join(", "))
        })
    }

    pub(super) fn name(self) -> &'static str {
        MODES[self.0]
    }
}

impl Options {
    /// One talker's bit/s.
    pub(super) fn voice_rate(&self) -> u32 {
        self.rate_of(self.mode, self.octet_aligned, self.srtp)
    }

    /// The least bit/s in a slot that draws no warning from `mbms-gateway check`.
    pub(super) fn least_slot_rate(&self) -> u32 {
        self.rate_of(COMMON_MODE, false, true)
    }

    /// The bit/s of Maps, with every group in a conversation.
    pub(super) fn map_rate(&self) -> u32 {
        let address = if self.ipv6 { 16 } else { 4 };
        let map = 32 + address + (2 + u32::from(self.uri_bytes)).next_multiple_of(4);
        u32::from(self.groups) * MAPS_PER_SECOND * self.bits(map)
    }

    /// The bit/s of floor messages, new and replayed, while `talking` groups talk.
    pub(super) fn floor_rate(&self, talking: u32) -> u32 {
        let (taken, idle) = (self.bits(TAKEN_BYTES), self.bits(IDLE_BYTES));
        let quiet = u32::from(self.groups) - talking;
        let bursts_per_second = f64::from(self.groups) * self.activity / self.burst;
        let new = (bursts_per_second * f64::from(taken + idle)).ceil() as u32;
        new + talking * TAKENS_PER_SECOND * taken + quiet * IDLES_PER_SECOND * idle
    }

    fn rate_of(&self, mode: AmrWbMode, octet_aligned: bool, srtp: bool) -> u32 {
        // The mode request and table of contents take 10 bits, or two bytes (RFC 4867 4.3, 4.4).
        let payload = (FRAME_BITS[mode.0] + if octet_aligned { 16 } else { 10 }).div_ceil(8);
        FRAMES_PER_SECOND * self.bits(RTP_BYTES + payload + if srtp { SRTP_BYTES } else { 0 })
    }

    fn bits(&self, udp_payload: u32) -> u32 {
        8 * (udp_payload + if self.ipv6 { 48 } else { 28 })
    }
}
