//! What `mbms-perf plan` prints is a bearer that the gateway takes without a warning.

use clap::Parser;
use mbms_perf::plan::{Options, Plan};

use crate::check;

#[test]
fn a_planned_bearer_draws_no_sizing_warning() {
    for traffic in ["--groups 1", "--groups 20", "--groups 70 --slots 64", "--groups 300"] {
        for codec in ["--mode 0", "--mode 2 --srtp", "--mode 8 --srtp --octet-aligned"] {
            for (family, multicast) in [("", "239.1.0.1"), ("--ipv6", "ff3e::1")] {
                for uri_bytes in [22, 255] {
                    let line = format!("plan {traffic} {codec} {family} --uri-bytes {uri_bytes}");
                    let text = configuration(&line, multicast, uri_bytes);
                    assert_eq!(check(&text), Ok(vec![]), "{line}");
                }
            }
        }
    }
}

fn configuration(line: &str, multicast: &str, uri_bytes: usize) -> String {
    let bearer = Plan::new(&Options::parse_from(line.split_whitespace())).unwrap().bearer;
    let mut text = format!(
        "[[bearer]]\nid = 'b'\ntmgi = '00000100f110'\nmulticast = '{multicast}'\n\
         egress = {{ kind = 'mb2u', to = '127.0.0.1:9470' }}\n{}",
        bearer.keys()
    );
    let digits = uri_bytes - "sip:@example.org".len();
    for group in 0..bearer.max_groups {
        text += &format!(
            "[[group]]\nid = 'g{group}'\nuri = 'sip:{group:0digits$}@example.org'\n\
             bearers = ['b']\nserver = '127.0.0.9'\n"
        );
    }
    text
}
