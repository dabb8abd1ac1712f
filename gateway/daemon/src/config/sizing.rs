//! Whether a bearer's bit rate is enough for its voice and its signalling.

use std::net::IpAddr;
use std::time::Duration;

use mbms_wire::ip;

use crate::catalog::{BearerRecord, GroupRecord, ResourceCatalog};

/// An RTP packet with one bandwidth-efficient frame of AMR-WB 12.65.
const VOICE_BYTES: usize = 45;
/// The tag, MKI and rollover counter of group SRTP (TS 33.180 7.5).
const SRTP_BYTES: usize = 28;
const FRAME: Duration = Duration::from_millis(20);
/// A Floor Idle with a number and an indicator.
const IDLE_BYTES: usize = 20;
/// A Floor Taken that also has a talker's URI of 30 bytes, a permission and an SSRC.
const TAKEN_BYTES: usize = 64;

pub(super) fn voice_shortfall(bearer: &BearerRecord) -> Option<String> {
    let spec = &bearer.spec;
    let slots = f64::from(spec.max_bursts);
    let voice = f64::from(spec.bitrate - spec.signalling_bitrate) / 1e3;
    let plain = kbit_per_second(spec.multicast, VOICE_BYTES, FRAME);
    let protected = kbit_per_second(spec.multicast, VOICE_BYTES + SRTP_BYTES, FRAME);
    let needs = [(plain, ""), (protected, " with SRTP")];
    let (need, form) = needs.into_iter().find(|(need, _)| need * slots > voice)?;
    let enough = match bearer.resource.signalling_bitrate {
        0 => need * slots / 0.8,
        signalling => need * slots + f64::from(signalling) / 1e3,
    };
    Some(format!(
        "bearer {} cannot carry {slots} bursts{form}: each gets {:.1} kbit/s, and AMR-WB 12.65{form} \
         needs {need:.1}; raise it to {} kbit/s, or lower `max_bursts`",
        spec.name.id(),
        voice / slots,
        (enough - 1e-6).ceil(),
    ))
}

/// Compares the signalling share with the repeats of a busy hour: every group in a conversation,
/// and every slot in use.
pub(super) fn signalling_shortfall(
    bearer: &BearerRecord,
    catalog: &ResourceCatalog,
) -> Option<String> {
    let spec = &bearer.spec;
    let rate = |bytes: usize, period: Duration| kbit_per_second(spec.multicast, bytes, period);
    let (mut need, mut groups) = (0.0, 0);
    let mut free_slots = spec.max_bursts;
    for GroupRecord { spec: group, options, .. } in catalog.groups_using(&spec.name) {
        let maps = group.subchannels.iter().filter(|place| place.mapped_on == spec.name).count();
        let address = if spec.multicast.is_ipv4() { 4 } else { 16 };
        let map_bytes = 32 + address + (2 + group.uri.len()).next_multiple_of(4);
        need += maps as f64 * rate(map_bytes, group.timers.map);
        groups += 1;
        if !group.subchannels.iter().any(|place| place.bearer == spec.name) {
            continue;
        }
        need += if options.replays_taken && free_slots > 0 {
            free_slots -= 1;
            rate(TAKEN_BYTES, group.timers.replay_taken)
        } else {
            rate(IDLE_BYTES, group.timers.replay_idle)
        };
    }
    let share = f64::from(spec.signalling_bitrate) / 1e3;
    (need > share).then(|| {
        format!(
            "bearer {} cannot carry the signalling of its groups: {groups} need {need:.1} kbit/s and \
             {share:.1} is kept, so repeats will be late; raise it or `signalling_bitrate`, or \
             lengthen the timers",
            spec.name.id()
        )
    })
}

fn kbit_per_second(multicast: IpAddr, payload: usize, period: Duration) -> f64 {
    (ip::overhead(multicast) + payload) as f64 * 8.0 / period.as_secs_f64() / 1e3
}
