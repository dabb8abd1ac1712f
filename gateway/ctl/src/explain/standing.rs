//! Whether a group has a slot on one bearer, and if not, why.

use mbms_control_api::v1::{self as api, BearerState};

use super::{GroupFacts, verdict};
use crate::values;

/// How a group stands on one bearer. The worst case sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SlotStatus {
    /// The bearer can carry nobody's voice.
    Broken,
    Waiting,
    OnAir,
    /// Nobody talks.
    Ready,
    /// The group's own settings keep it off.
    Unused,
}

pub(super) struct BearerVerdict {
    pub(super) bearer: String,
    pub(super) slot_status: SlotStatus,
    pub(super) text: String,
}

pub(super) fn judge(case: &GroupFacts, standing: &api::Standing) -> BearerVerdict {
    use SlotStatus::*;
    let (no_bearer, no_status) = Default::default();
    let bearer = standing.bearer.as_ref().unwrap_or(&no_bearer);
    let status = bearer.status.as_deref().unwrap_or(&no_status);
    let slots = bearer.max_bursts.unwrap_or_default();
    let taken = format!("{} of {slots} slots in use", status.on_air.len());
    let held = status.on_air.iter().filter(|burst| burst.group == case.group.id).count();
    let talkers = case.status.bursts.len();
    let (audience, least) = (standing.audience, case.group.min_audience);

    let (slot_status, mut text) = match status.state() {
        _ if case.delivery() == api::Delivery::Unicast => {
            (Unused, "not used: the call's delivery is unicast".into())
        }
        BearerState::Down if status.problem.is_empty() => {
            (Broken, "down: its BM-SC has not activated it".into())
        }
        BearerState::Down => (Broken, format!("down: {}", status.problem)),
        BearerState::Suspended => (Broken, "suspended by the radio network".into()),
        _ if slots == 0 => (Broken, "carries no voice: its max_bursts is 0".into()),
        _ if held > 0 && held < talkers => {
            (OnAir, format!("has a slot for {held} of its {talkers} talkers; {taken}"))
        }
        _ if held > 0 => (OnAir, format!("has a slot; {taken}")),
        _ if !standing.in_use && audience < least => {
            (Unused, format!("not used: audience {audience} is under min_audience {least}"))
        }
        _ if talkers == 0 => (Ready, format!("needs no slot while nobody talks; {taken}")),
        _ => (Waiting, waiting(case, audience, status, &taken)),
    };
    if standing.held_back_age.is_some_and(|age| age.seconds < 30) {
        let advice = verdict::advice(&standing.held_back_reason);
        text += &format!(". Voice is being kept off it: {advice}");
    }
    BearerVerdict { bearer: bearer.id.clone(), slot_status, text }
}

fn waiting(case: &GroupFacts, audience: u32, status: &api::BearerStatus, taken: &str) -> String {
    let place = status.waiting.iter().position(|burst| burst.group == case.group.id);
    // The bearer lists only the head of its queue.
    let own = place.map(|place| status.waiting[place].clone()).unwrap_or_else(|| api::Burst {
        call_class: case.status.bursts.iter().map(|burst| burst.call_class).max().unwrap_or(0),
        priority: case.group.priority,
        audience,
        ..Default::default()
    });
    let queue = place.map(|place| format!(", number {} in the queue", place + 1));
    let mut text = format!("no slot{}; {taken}", queue.unwrap_or_default());
    // To get a slot, the group must outrank the lowest burst on air.
    if let Some((lowest, others)) = status.on_air.split_last() {
        text += &format!(". {} keeps its slot: {}", lowest.group, precedence(lowest, &own));
        if !others.is_empty() {
            let names: Vec<_> = others.iter().map(|burst| burst.group.as_str()).collect();
            text += &format!(". Also on air: {}", names.join(", "));
        }
    }
    text
}

/// The first rule of admission that tells the two apart.
fn precedence(holder: &api::Burst, own: &api::Burst) -> String {
    let (theirs, ours) = (holder.audience, own.audience);
    if holder.call_class != own.call_class {
        let class = |burst: &api::Burst| values::class(burst.call_class()).replace('_', " ");
        format!("its call is {}, and this one {}", class(holder), class(own))
    } else if holder.priority != own.priority {
        format!("its priority is {}, and this group's {}", holder.priority, own.priority)
    } else if theirs == ours {
        "the rank is equal, and it came first".into()
    } else if theirs > ours {
        format!("its audience is {theirs}, and this group's {ours}")
    } else if u64::from(ours) > 2 * u64::from(theirs) {
        "a larger audience takes over only after the holder's first second".into()
    } else {
        format!("it came first, and an audience of {ours} is not more than twice its {theirs}")
    }
}
