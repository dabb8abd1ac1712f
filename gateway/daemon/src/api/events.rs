//! What the workers tell, as events of the API.

use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_engine::{BurstEnd, BurstStatus, Event, EventKind, Name, Notice, Shedding};

use super::status;
use crate::data_plane::News;

/// The pool, bearer and group that a piece of news concerns; empty where it concerns none.
pub(super) fn subject(news: &News) -> [&str; 3] {
    fn of_bearer(bearer: &Name) -> [&str; 3] {
        [bearer.pool(), bearer.id(), ""]
    }
    match news {
        News::ClockStepped | News::InterfaceChanged | News::Other(Notice::IndexesLow(_)) => [""; 3],
        News::Burst(event) => [event.group.pool(), event.bearer.id(), event.group.id()],
        News::Other(Notice::Numbered(group, _) | Notice::ListenerMoved { group, .. })
        | News::Shedding(Shedding { group, .. }) => [group.pool(), "", group.id()],
        News::Other(Notice::BearerUp(bearer, _) | Notice::TmgiChanged(bearer, _))
        | News::BearerBlocked(bearer, _) => of_bearer(bearer),
    }
}

/// The event for a piece of news, unless it is the gateway's own business.
pub(super) fn event(news: &News, number: u64, time: SystemTime) -> Option<api::Event> {
    let [pool, bearer, group] = subject(news).map(String::from);
    let mut shown =
        api::Event { pool, bearer, group, ..notice(api::EventKind::Unspecified, number, time, 0) };
    let kind = match news {
        News::Burst(event) => describe_burst(event, &mut shown),
        News::Shedding(shedding) => describe_shedding(shedding, &mut shown),
        News::BearerBlocked(_, cause) => {
            shown.cause = cause.to_string();
            api::EventKind::BearerDown
        }
        News::ClockStepped
        | News::InterfaceChanged
        | News::Other(Notice::Numbered(..) | Notice::IndexesLow(_)) => {
            return None;
        }
        News::Other(Notice::ListenerMoved { user, path, .. }) => {
            (shown.user, shown.path) = (user.to_string(), status::path(*path).into());
            api::EventKind::ListenerMoved
        }
        News::Other(Notice::BearerUp(_, true)) => api::EventKind::BearerUp,
        News::Other(Notice::BearerUp(_, false)) => api::EventKind::BearerDown,
        News::Other(Notice::TmgiChanged(_, tmgi)) => {
            shown.tmgi = tmgi.to_string();
            api::EventKind::TmgiChanged
        }
    };
    Some(api::Event { kind: kind.into(), ..shown })
}

pub(super) fn notice(
    kind: api::EventKind,
    number: u64,
    time: SystemTime,
    missed: u64,
) -> api::Event {
    api::Event {
        number,
        time: Some(time.into()),
        kind: kind.into(),
        missed,
        ..api::Event::default()
    }
}

fn describe_shedding(shedding: &Shedding, shown: &mut api::Event) -> api::EventKind {
    let Shedding { group, burst: id, talker, class, is_shed, .. } = shedding.clone();
    let burst = BurstStatus { id, group, talker, class, priority: 0, audience: 0 };
    shown.burst = Some(status::burst(&burst));
    if is_shed { api::EventKind::BurstShed } else { api::EventKind::BurstResumed }
}

fn describe_burst(event: &Event, shown: &mut api::Event) -> api::EventKind {
    let Event { kind, group, burst, talker, class, .. } = event.clone();
    shown.burst = Some(status::burst(&BurstStatus {
        id: burst,
        group,
        talker,
        class,
        priority: 0,
        audience: 0,
    }));
    match kind {
        EventKind::Admitted => api::EventKind::BurstAdmitted,
        EventKind::Refused => api::EventKind::BurstRefused,
        EventKind::Preempted { by } => {
            shown.preempted_by = by.map(|group| group.id().into()).unwrap_or_default();
            api::EventKind::BurstPreempted
        }
        EventKind::Promoted => api::EventKind::BurstPromoted,
        EventKind::Changed => api::EventKind::BurstChanged,
        EventKind::Ended(end) => {
            shown.set_burst_end(match end {
                BurstEnd::Floor => api::BurstEnd::Floor,
                BurstEnd::Silence => api::BurstEnd::Silence,
                BurstEnd::Lapsed => api::BurstEnd::Lapsed,
                BurstEnd::CallEnded => api::BurstEnd::CallEnded,
            });
            api::EventKind::BurstEnded
        }
    }
}
