//! What the workers report, as messages of the API.

use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_engine::{
    BurstEnd, BurstStatus, Class, Event, EventKind, Name, Notice, Path, SheddingEvent,
};

use crate::data_plane::WorkerEvent;

/// The pool, bearer and group that a worker's event concerns; empty where it concerns none.
pub(super) fn subject(news: &WorkerEvent) -> [&str; 3] {
    fn of_bearer(bearer: &Name) -> [&str; 3] {
        [bearer.pool(), bearer.id(), ""]
    }
    match news {
        WorkerEvent::ClockStepped
        | WorkerEvent::InterfaceChanged
        | WorkerEvent::Other(Notice::IndexesLow(_)) => [""; 3],
        WorkerEvent::Lost(name, _) => [name.pool(), "", ""],
        WorkerEvent::Burst(event) => [event.group.pool(), event.bearer.id(), event.group.id()],
        WorkerEvent::Other(Notice::Numbered(group, _) | Notice::ListenerMoved { group, .. })
        | WorkerEvent::Shedding(SheddingEvent { group, .. }) => [group.pool(), "", group.id()],
        WorkerEvent::Other(Notice::BearerUp(bearer, _) | Notice::TmgiChanged(bearer, _))
        | WorkerEvent::BearerBlocked(bearer, _) => of_bearer(bearer),
    }
}

/// The API's form of a worker's event, unless it is the gateway's own business.
pub(super) fn event(news: &WorkerEvent, number: u64, time: SystemTime) -> Option<api::Event> {
    let [pool, bearer, group] = subject(news).map(String::from);
    let mut shown =
        api::Event { pool, bearer, group, ..notice(api::EventKind::Unspecified, number, time, 0) };
    let kind = match news {
        WorkerEvent::Burst(event) => describe_burst(event, &mut shown),
        WorkerEvent::Lost(_, count) => {
            shown.missed = *count;
            api::EventKind::Gap
        }
        WorkerEvent::Shedding(shedding) => describe_shedding(shedding, &mut shown),
        WorkerEvent::BearerBlocked(_, cause) => {
            shown.cause = cause.to_string();
            api::EventKind::BearerDown
        }
        WorkerEvent::ClockStepped
        | WorkerEvent::InterfaceChanged
        | WorkerEvent::Other(Notice::Numbered(..) | Notice::IndexesLow(_)) => {
            return None;
        }
        WorkerEvent::Other(Notice::ListenerMoved { user, path, .. }) => {
            (shown.user, shown.path) = (user.to_string(), self::path(*path).into());
            api::EventKind::ListenerMoved
        }
        WorkerEvent::Other(Notice::BearerUp(_, true)) => api::EventKind::BearerUp,
        WorkerEvent::Other(Notice::BearerUp(_, false)) => api::EventKind::BearerDown,
        WorkerEvent::Other(Notice::TmgiChanged(_, tmgi)) => {
            shown.tmgi = tmgi.to_string();
            api::EventKind::TmgiChanged
        }
    };
    Some(api::Event { kind: kind.into(), ..shown })
}

pub(crate) fn notice(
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

fn describe_shedding(shedding: &SheddingEvent, shown: &mut api::Event) -> api::EventKind {
    let SheddingEvent { group, burst: id, talker, class, is_shed, .. } = shedding.clone();
    let burst = BurstStatus { id, group, talker, class, priority: 0, audience: 0 };
    shown.burst = Some(self::burst(&burst));
    if is_shed { api::EventKind::BurstShed } else { api::EventKind::BurstResumed }
}

fn describe_burst(event: &Event, shown: &mut api::Event) -> api::EventKind {
    let Event { kind, group, burst, talker, class, .. } = event.clone();
    let status = BurstStatus { id: burst, group, talker, class, priority: 0, audience: 0 };
    shown.burst = Some(self::burst(&status));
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

pub(crate) fn burst(burst: &BurstStatus) -> api::Burst {
    api::Burst {
        id: burst.id,
        group: burst.group.id().into(),
        talker_ssrc: burst.talker.map(|talker| talker.0),
        call_class: call_class(burst.class).into(),
        priority: burst.priority,
        audience: burst.audience,
    }
}

pub(crate) fn path(path: Path) -> api::Path {
    match path {
        Path::Bearer => api::Path::Bearer,
        Path::Unicast => api::Path::Unicast,
        Path::Unanswered => api::Path::Unanswered,
    }
}

pub(crate) fn call_class(class: Class) -> api::CallClass {
    match class {
        Class::Normal => api::CallClass::Normal,
        Class::ImminentPeril => api::CallClass::ImminentPeril,
        Class::Emergency => api::CallClass::Emergency,
    }
}
