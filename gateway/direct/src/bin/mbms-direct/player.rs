//! What a local player needs: one unbroken stream, and its description.

use std::net::SocketAddr;

use mbms_wire::rtp::{self, FIXED_HEADER, Header};
use mbms_wire::srtcp::Buffer;

/// The time stamps that one frame of AMR-WB takes.
const FRAME: u32 = 320;
/// A talker whose sequence numbers jump further has started anew (RFC 3550 A.1).
const LONGEST_JUMP: u16 = 100;

/// Joins the bursts of all talkers into one RTP stream. A player such as ffmpeg's follows one
/// sequence, and would discard a new talker's packets as too late.
#[derive(Default)]
pub(crate) struct RtpSplicer {
    /// The newest packet so far, as it came and as it was played.
    newest: Option<(Header, Header)>,
    /// The time stamps between the last two packets of a burst.
    step: Option<u32>,
}

impl RtpSplicer {
    /// The packet with its SSRC, sequence number and time stamp moved into the stream.
    pub(crate) fn splice(&mut self, packet: &[u8]) -> Option<Buffer> {
        let (header, _) = Header::parse(packet).ok()?;
        let (came, played) = *self.newest.get_or_insert((header, header));
        let packets = header.sequence.wrapping_sub(came.sequence);
        let samples = header.timestamp.wrapping_sub(came.timestamp);
        let continues =
            header.ssrc == came.ssrc && packets.cast_signed().unsigned_abs() <= LONGEST_JUMP;
        let spliced = if continues {
            if packets == 1 && !header.marker {
                self.step = Some(samples);
            }
            moved(header, played, packets, samples)
        } else {
            Header { marker: true, ..moved(header, played, 1, self.step.unwrap_or(FRAME)) }
        };
        if rtp::is_after(spliced.sequence, played.sequence) {
            self.newest = Some((header, spliced));
        }
        let mut copy = Buffer::try_from(packet).ok()?;
        // The first byte has flags for what follows the fixed header.
        copy[1..FIXED_HEADER].copy_from_slice(&spliced.to_bytes()[1..]);
        Some(copy)
    }
}

fn moved(header: Header, after: Header, packets: u16, samples: u32) -> Header {
    let sequence = after.sequence.wrapping_add(packets);
    let timestamp = after.timestamp.wrapping_add(samples);
    Header { ssrc: after.ssrc, sequence, timestamp, ..header }
}

/// A session description for a player at `address`: AMR-WB, octet-aligned.
pub(crate) fn description(address: SocketAddr, payload_type: u8) -> String {
    let (family, host) = (if address.is_ipv4() { "IP4" } else { "IP6" }, address.ip());
    let lines = [
        "v=0".into(),
        format!("o=- 0 0 IN {family} {host}"),
        "s=MCPTT direct link".into(),
        format!("c=IN {family} {host}"),
        "t=0 0".into(),
        format!("m=audio {} RTP/AVP {payload_type}", address.port()),
        format!("a=rtpmap:{payload_type} AMR-WB/16000/1"),
        format!("a=fmtp:{payload_type} octet-align=1\r\n"),
    ];
    lines.join("\r\n")
}

#[cfg(test)]
mod tests {
    use mbms_wire::Ssrc;

    use super::*;

    /// Splices packets given as SSRC, sequence number and time stamp.
    fn spliced(packets: &[(u32, u16, u32)]) -> Vec<(u32, u16, u32)> {
        let mut splicer = RtpSplicer::default();
        let played = packets.iter().map(|&(ssrc, sequence, timestamp)| {
            let ssrc = Ssrc(ssrc);
            let header = Header { marker: false, payload_type: 97, sequence, timestamp, ssrc };
            let packet = splicer.splice(&[&header.to_bytes()[..], b"voice"].concat()).unwrap();
            let (header, payload) = Header::parse(&packet).unwrap();
            assert_eq!(payload, b"voice");
            (header.ssrc.0, header.sequence, header.timestamp)
        });
        played.collect()
    }

    #[test]
    fn the_first_talker_is_unchanged_with_its_gaps_and_its_order() {
        let packets = [(7, 65_535, 0), (7, 2, 960), (7, 1, 640), (7, 3, 1280)];
        assert_eq!(spliced(&packets), packets);
    }

    #[test]
    fn the_next_talker_goes_on_where_the_last_stopped() {
        let packets = [(7, 10, 0), (7, 11, 640), (8, 5, 9000), (8, 7, 9640), (8, 40_000, 1)];
        let stream = [(7, 10, 0), (7, 11, 640), (7, 12, 1280), (7, 14, 1920), (7, 15, 2560)];
        assert_eq!(spliced(&packets), stream);
    }
}
