//! The answer to "can this group be heard?", in a few sentences.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_control_api::v1::{self as api, Delivery};

use super::standing::{self, BearerVerdict, SlotStatus};
use super::{GroupFacts, age, ago};
use crate::values;

/// A fault older than this is history, and stays out of the verdict.
const RECENT: Duration = Duration::from_secs(30);
/// A talker sends at least every 160 ms, even in silence.
const GAP: Duration = Duration::from_secs(1);
/// These drops come with normal service, or are told better by the bearers' standings.
const ROUTINE: [&str; 5] = ["duplicate", "stale_floor", "no_slot", "unused_rtcp", "keep_alive"];
const OVERLOAD_MEND: &str =
    "Spread the pools over more workers, or raise the group's `priority` within its pool.";

pub(super) fn sentences(case: &GroupFacts) -> Vec<String> {
    let bearers: Vec<_> = case.facts.standings.iter().map(|s| standing::judge(case, s)).collect();
    let faults = faults(case);
    let mut sentences = if case.status.bursts.is_empty() {
        quiet(case, &bearers, !faults.is_empty())
    } else if case.facts.shed {
        shed(case)
    } else {
        talking(case, &bearers)
    };
    sentences.extend(faults);
    if !case.facts.receive_error.is_empty() {
        sentences.push(format!("The gateway is not ready: {}.", case.facts.receive_error));
    }
    sentences
}

fn shed(case: &GroupFacts) -> Vec<String> {
    let id = &case.group.id;
    vec![
        format!("SHED: {id} is talking and is not heard: its worker has more to send than it can."),
        "Calls that rank higher, or began earlier, go first. Its floor messages still go out."
            .into(),
        OVERLOAD_MEND.into(),
    ]
}

fn talking(case: &GroupFacts, bearers: &[BearerVerdict]) -> Vec<String> {
    let id = &case.group.id;
    let on_air = bearers.iter().filter(|bearer| bearer.slot_status == SlotStatus::OnAir).count();
    let lacking: Vec<_> = bearers.iter().filter(|b| b.slot_status < SlotStatus::OnAir).collect();
    let by_unicast = case.delivery() != Delivery::Broadcast && case.status.listeners > 0;
    let wanted = on_air + lacking.len();
    let is_broken = lacking.iter().all(|bearer| bearer.slot_status == SlotStatus::Broken);
    let want = if is_broken { "no bearer can carry it" } else { "has no slot" };
    let mut sentences = vec![match (on_air, lacking.len()) {
        (0, 0) if by_unicast => format!("UNICAST ONLY: {id} is talking, and uses no bearer."),
        (0, 0) => format!("NOT HEARD: {id} uses no bearer, and no listener takes it by unicast."),
        (0, _) if by_unicast => format!("UNICAST ONLY: {id} is talking, and {want}."),
        (0, _) => format!("NOT ON AIR: {id} is talking, and {want}."),
        (_, 0) => format!("ON AIR: {id} has a slot on every bearer that it uses."),
        _ => format!("PARTLY ON AIR: {id} has a slot on {on_air} of {wanted} bearers."),
    }];
    if let Some(first) = lacking.first() {
        sentences.push(format!("On {}: {}.", first.bearer, first.text));
        let fallback = match case.delivery() {
            Delivery::Broadcast => "Its delivery is broadcast, so without a slot voice is dropped.",
            _ if by_unicast => "Where it has no slot, its listeners get it by unicast.",
            _ => "It has no listeners here, so only its server can make up for that by unicast.",
        };
        sentences.push(fallback.into());
    }
    let voice_age = case.facts.last_voice_age.and_then(|age| Duration::try_from(age).ok());
    if voice_age.is_none_or(|age| age >= GAP) {
        sentences.push(match &case.facts.from_server {
            Some(last) => {
                format!("No voice is coming. Its server's last packet was {}.", ago(last))
            }
            None => format!("No voice is coming: {}", silence(case)),
        });
    }
    sentences
}

fn quiet(case: &GroupFacts, bearers: &[BearerVerdict], has_faults: bool) -> Vec<String> {
    let (id, facts) = (&case.group.id, case.facts);
    let mut sentences = vec![match &facts.from_server {
        None => format!("NOT HEARD: {}", silence(case)),
        Some(_) if has_faults => format!("QUIET: nobody talks in {id}, but packets are dropped."),
        Some(last) => format!("QUIET: nobody talks in {id}. Its server last sent {}.", ago(last)),
    }];
    let unanswered = facts.from_listener.as_ref().filter(|listener| {
        facts.from_server.as_ref().is_none_or(|server| age(server) > age(listener) + GAP)
    });
    if let Some(listener) = unanswered.filter(|listener| age(listener) < RECENT) {
        sentences.push(format!("A listener sent {}, and the server has not since.", ago(listener)));
    }
    let broken: Vec<_> = bearers.iter().filter(|b| b.slot_status == SlotStatus::Broken).collect();
    if let Some(first) = broken.first() {
        let (count, all, BearerVerdict { bearer, text, .. }) = (broken.len(), bearers.len(), first);
        sentences.push(format!("{count} of {all} bearers cannot carry it. On {bearer}: {text}."));
    }
    if bearers.is_empty() && case.status.listeners == 0 {
        sentences.push("It has neither bearers nor listeners; give it some.".into());
    }
    sentences
}

fn silence(case: &GroupFacts) -> String {
    let (id, address) = (&case.group.id, case.address());
    format!("no packet for {id} has come from its server. Check that it sends to {address}.")
}

fn faults(case: &GroupFacts) -> Vec<String> {
    let facts = case.facts;
    // With nothing from the server, even an old stranger is most likely the server misnamed.
    let matters = |arrival: &&api::Arrival| age(arrival) < RECENT || facts.from_server.is_none();
    let stranger = facts.from_stranger.as_ref().filter(matters).filter(|at| !is_server(case, at));
    let stranger = stranger.map(|at| {
        let mend = "If that is its server, add it to the group's `server` (the flag --sender).";
        format!("A stranger, {}, sent {} and was dropped. {mend}", at.sender, ago(at))
    });
    let reason = facts.last_drop_reason.as_str();
    let is_told = ROUTINE.contains(&reason) || facts.shed && reason == "overload";
    let drop = facts.last_drop.as_ref().filter(matters).filter(|_| !is_told);
    let drop =
        drop.map(|at| format!("A packet was dropped {} as {reason}. {}", ago(at), advice(reason)));
    stranger.into_iter().chain(drop).collect()
}

/// Whether a sender that was dropped as a stranger has since been added as the group's server.
fn is_server(case: &GroupFacts, arrival: &api::Arrival) -> bool {
    let Ok(sender) = arrival.sender.parse::<SocketAddr>() else { return false };
    let names_it = |entry: &String| entry.parse() == Ok(sender) || entry.parse() == Ok(sender.ip());
    case.group.server.iter().any(names_it)
}

/// What a reason means, and the mend where that does not say it.
pub(super) fn advice(reason: &str) -> String {
    let mend = match reason {
        "duplicate" | "stale_floor" | "unused_rtcp" | "keep_alive" => "This is normal.",
        "stranger" => "If it should be, add its address.",
        "no_slot" => "Raise the group's `priority` or the bearer's `max_bursts`.",
        "over_share" | "signalling_overflow" => "Raise the bearer's `bitrate`, or send less.",
        "overload" => OVERLOAD_MEND,
        "no_uplink" => "Give the group an `uplink`.",
        "no_listener" => "Create the listener, or have the server send it direct.",
        "oversize" | "over_mtu" => "Send shorter packets.",
        "no_route" | "send_failed" | "send_queue_full" => "Run `mbms-gateway doctor`.",
        "fan_out_backlog" | "hand_over_full" => "See the workers' load in `mbmsctl top`.",
        _ => "`mbmsctl capture` shows these packets.",
    };
    format!("{} {mend}", values::drop_help(reason))
}
