//! The egress points below the BM-SC, and SYNC's timing.

use std::time::Duration;

use mbms_engine::{Closing, Encapsulation, SyncSpec};
use mbms_wire::gtp::Teid;

use crate::errors::assert_refused;
use crate::{BEARER, Specs};

const SGIMB: &str = "kind = \"sgimb\", to = \"127.0.0.1:9471\"";
const M1: &str = "kind = \"m1\", to = \"232.1.0.1:2152\", teid = 0x1234";

const DEFAULTS: SyncSpec = SyncSpec {
    sequence: Duration::from_millis(80),
    period: Duration::from_secs(600),
    delay: Duration::from_millis(160),
    epoch: 0,
    uses_tai: true,
    closing: Closing::Totals,
    closing_copies: 1,
};

fn bearer(egress: &str) -> String {
    BEARER.replace("kind = \"mb2u\", to = \"127.0.0.1:9470\"", egress)
}

fn framing(egress: &str) -> (Option<Teid>, Option<SyncSpec>) {
    match Specs::parse(&bearer(egress)).bearers[0].egress.encapsulation {
        Encapsulation::Tunnel { teid, sync, .. } => (teid, sync),
        Encapsulation::None => panic!("{egress} has no tunnel"),
    }
}

#[test]
fn each_kind_has_its_headers_and_the_documented_timing() {
    assert_eq!(framing(SGIMB), (None, Some(DEFAULTS)));
    assert_eq!(framing(M1), (Some(Teid(0x1234)), Some(DEFAULTS)));
    assert_eq!(framing(&format!("{M1}, sync = false")), (Some(Teid(0x1234)), None));
}

#[test]
fn each_timing_key_reaches_the_engine() {
    let expected = SyncSpec {
        sequence: Duration::from_millis(320),
        period: Duration::from_millis(40_960),
        delay: Duration::from_secs(1),
        epoch: 315_964_819_000_000_000,
        uses_tai: false,
        closing: Closing::LengthsNumberedAsLast,
        closing_copies: 3,
    };
    for epoch in ["\"1980-01-06T00:00:19Z\"", "1980-01-06T01:00:19+01:00"] {
        let timing = format!(
            "sequence = \"320ms\", period = \"40960ms\", delay = \"1s\", epoch = {epoch}, \
             clock = \"UTC\", closing_type = 3, closing_copies = 3, packet_number = \"last\""
        );
        assert_eq!(framing(&format!("{SGIMB}, timing = {{ {timing} }}")).1, Some(expected));
    }
    let counted = framing(&format!("{M1}, timing = {{ closing_type = 3 }}")).1;
    assert_eq!(counted, Some(SyncSpec { closing: Closing::Lengths, ..DEFAULTS }));
}

#[test]
fn a_key_that_the_kind_lacks_or_has_no_use_for_is_refused() {
    for (egress, key, mend) in [
        (M1.replace(", teid = 0x1234", ""), "teid", "m1 needs"),
        (format!("{SGIMB}, teid = 1"), "teid", "only m1"),
        (format!("{SGIMB}, sync = false"), "sync", "only m1"),
        (format!("{M1}, sync = false, timing = {{}}"), "timing", "no SYNC"),
        (SGIMB.replace("127.0.0.1", "232.1.0.1"), "to", "one host"),
    ] {
        assert_refused(&bearer(&egress), &format!("6: bearer.egress.{key}"), mend);
    }
}

#[test]
fn timing_that_sync_cannot_express_is_refused() {
    for (timing, key, mend) in [
        ("sequence = \"25ms\"", "sequence", "multiple of 10ms"),
        ("sequence = \"0s\"", "sequence", "multiple of 10ms"),
        ("sequence = \"70ms\"", "period", "multiple of `sequence`"),
        ("period = \"608s\"", "period", "up to 600s"),
        ("delay = \"61s\"", "delay", "up to 60s"),
        ("period = \"800ms\", delay = \"800ms\"", "delay", "less than `period`"),
        ("epoch = \"GPS\"", "epoch", "1980-01-06"),
        ("epoch = \"2300-01-01T00:00:00Z\"", "epoch", "1700 and 2200"),
        ("clock = \"gps\"", "clock", "\"tai\""),
        ("closing_type = 1", "closing_type", "0 or 3"),
        ("closing_copies = 9", "closing_copies", "1 to 8"),
        ("packet_number = \"last\"", "packet_number", "closing_type = 3"),
    ] {
        let text = bearer(&format!("{SGIMB}, timing = {{ {timing} }}"));
        assert_refused(&text, &format!("6: bearer.egress.timing.{key}"), mend);
    }
}
