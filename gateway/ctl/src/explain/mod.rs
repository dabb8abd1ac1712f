//! The command `group explain`.

mod standing;
#[cfg(test)]
mod tests;
mod verdict;

use std::cmp::Reverse;
use std::time::Duration;

use mbms_control_api::v1::{self as api, FloorState};

use crate::failure::CommandFailure;
use crate::output::{self, DetailLines};
use crate::session::ApiSession;
use crate::values;

pub(crate) async fn show(session: &ApiSession, id: String) -> Result<(), CommandFailure> {
    let request = api::ExplainGroupRequest { id, pool: session.pool() };
    let explanation = session.answer(session.client().explain_group(request)).await?;
    session.report(&explanation, describe)
}

/// An explanation, with the parts that are always there taken out of their options.
struct GroupFacts<'a> {
    facts: &'a api::Explanation,
    group: &'a api::Group,
    status: &'a api::GroupStatus,
}

fn describe(facts: &api::Explanation) -> String {
    let (no_group, no_status) = Default::default();
    let group = facts.group.as_ref().unwrap_or(&no_group);
    let case = GroupFacts { facts, group, status: group.status.as_deref().unwrap_or(&no_status) };

    // Every part goes through `output::table`, which wraps and escapes it.
    let verdict = verdict::sentences(&case).into_iter().map(|sentence| vec![sentence]);
    let mut parts = vec![output::table(&[], verdict), case.details()];
    if !facts.standings.is_empty() {
        let mut rows: Vec<_> = facts.standings.iter().map(|s| standing::judge(&case, s)).collect();
        rows.sort_by_key(|row| row.slot_status);
        let rows = rows.into_iter().map(|row| vec![row.bearer, row.text]);
        parts.push(output::table(&["BEARER", "STANDING"], rows));
    }
    let mut drops: Vec<_> = facts.dropped.iter().filter(|&(_, &count)| count > 0).collect();
    drops.sort_by_key(|&(_, &count)| Reverse(count));
    if !drops.is_empty() {
        let rows = drops.into_iter().map(|(reason, count)| {
            vec![count.to_string(), reason.clone(), verdict::advice(reason)]
        });
        parts.push(output::table(&["DROPPED", "REASON", "MEANING"], rows));
    }
    parts.join("\n\n")
}

impl GroupFacts<'_> {
    fn details(&self) -> String {
        let Self { facts, group, status } = self;
        let last = |arrival: &Option<api::Arrival>| {
            arrival.as_ref().map(|arrival| format!("{}, from {}", ago(arrival), arrival.sender))
        };
        let last_drop =
            last(&facts.last_drop).map(|at| format!("{}, {at}", facts.last_drop_reason));
        let delivery = values::delivery(self.delivery());
        DetailLines::default()
            .add("receives at", self.address())
            .add("server", group.server.join(", "))
            .add("last from server", last(&facts.from_server).unwrap_or("never".into()))
            .add_each("last from listener", last(&facts.from_listener))
            .add_each("last from stranger", last(&facts.from_stranger))
            .add_each("last drop", last_drop)
            .add("floor", self.floor())
            .add_each("talking", status.bursts.iter().map(values::burst))
            .add("delivery", format!("{delivery}; listeners: {}", status.listeners))
            .render()
    }

    fn address(&self) -> String {
        let api::Group { address, port, .. } = self.group;
        let host = if address.contains(':') { &format!("[{address}]") } else { address };
        format!("{host}:{port}")
    }

    fn floor(&self) -> String {
        let is_in_call = self.status.in_conversation;
        let state = match (self.facts.floor(), self.facts.granted_party.as_str()) {
            (FloorState::Unspecified, _) if is_in_call => "no floor message yet".into(),
            (FloorState::Unspecified, _) => "no conversation".into(),
            (FloorState::Idle, _) => "idle".into(),
            (FloorState::Released, _) => "released by one of its talkers".into(),
            (FloorState::Taken, "") => "taken by an unnamed talker".into(),
            (FloorState::Taken, talker) => format!("taken by {talker}"),
        };
        let number = self.status.sequence_number.map(|number| format!(", message {number}"));
        let replay = if self.facts.replayed { ", being replayed" } else { "" };
        state + &number.unwrap_or_default() + replay
    }

    fn delivery(&self) -> api::Delivery {
        let of_call = self.status.call_state.as_ref().map(api::CallState::delivery);
        let mut choices = of_call.into_iter().chain([self.group.delivery()]);
        choices.find(|&way| way != api::Delivery::Unspecified).unwrap_or(api::Delivery::Mixed)
    }
}

fn age(arrival: &api::Arrival) -> Duration {
    arrival.age.and_then(|age| age.try_into().ok()).unwrap_or_default()
}

fn ago(arrival: &api::Arrival) -> String {
    match age(arrival) {
        age if age < Duration::from_secs(1) => format!("{}ms ago", age.as_millis()),
        age => format!("{} ago", humantime::format_duration(Duration::from_secs(age.as_secs()))),
    }
}
