//! What a handset's listening status means for one of its listeners (TS 24.379 14.2.3).

use mbms_control_api::v1 as api;

use super::usage_report::{child, content, document};
use crate::catalog::{self, ListenerRecord, MAX_HEARD_BEARERS, ResourceCatalog};
use crate::data_plane::SessionReport;

/// That a handset listens to some bearers, or no longer does.
pub(super) struct ListeningChange {
    pub(super) holds: bool,
    pub(super) bearers: Vec<String>,
    /// Whether it speaks of one conversation's subchannel. Otherwise it speaks only of the Maps.
    pub(super) is_of_session: bool,
    pub(super) is_poor: bool,
}

impl ListeningChange {
    /// Changes the listener's coverage.
    pub(super) fn apply(&self, listener: &mut api::Listener, catalog: &ResourceCatalog) {
        let named = &self.bearers;
        let api::Listener { pool, bearers, reported_bearers, .. } = listener;
        if self.holds {
            // A bearer that the server has vouched for stays so.
            reported_bearers.extend(named.iter().filter(|id| !bearers.contains(id)).cloned());
            bearers.retain(|id| !named.contains(id));
            bearers.splice(..0, named.iter().cloned());
            bearers.truncate(MAX_HEARD_BEARERS);
            let reception = if self.is_poor { api::Reception::Poor } else { api::Reception::Good };
            listener.set_reception(reception);
        } else if self.is_of_session {
            // It has left the subchannel, whatever the server has vouched for.
            reported_bearers.extend(named.iter().cloned());
        } else {
            // Without its signalling bearer a handset gets no Maps, and so finds nothing on the others.
            let has_lost_maps = |id: &str| {
                let bearer = catalog.bearer(&catalog::name(pool, id));
                bearer.is_some_and(|bearer| named.contains(&bearer.resource.signalling_bearer))
            };
            bearers.retain(|id| !named.contains(id) && !has_lost_maps(id));
        }
    }

    /// What the listener's worker is to be told, once it has the new coverage.
    pub(super) fn session(&self, listener: &ListenerRecord) -> Option<SessionReport> {
        let (group, user) = (&listener.spec.group, &listener.spec.user);
        self.is_of_session.then(|| SessionReport {
            worker: listener.worker,
            group: group.clone(),
            user: user.clone(),
            bearers: self.bearers.iter().map(|id| catalog::name(group.pool(), id)).collect(),
            has_joined: self.holds,
        })
    }
}

/// Whether a report's listening status has a `session-id`. `UsageReport` cannot say, since a
/// release's fuzz target builds it field by field.
pub(super) fn names_session(xml: &[u8]) -> bool {
    document(xml).is_ok_and(|document| {
        let status = child(document.root_element(), "mbms-listening-status");
        let session = status.and_then(|status| child(status, "session-id"));
        session.is_some_and(|session| !content(session).is_empty())
    })
}
