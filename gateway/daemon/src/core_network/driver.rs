//! What the reconciler asks of a core network, in terms that name no protocol.

use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_wire::Tmgi;

/// One pool's connection to a core network.
///
/// Several nodes may serve it, and only the one that gave a TMGI knows it. So each request about a
/// TMGI takes that `node`, as [`TmgiLease`] named it. With `None`, any node may get the request.
#[tonic::async_trait]
pub(super) trait CoreNetworkDriver: Send + Sync {
    /// Gets a new TMGI, or gives the one that is `held` a new lifetime.
    async fn lease(&self, held: Option<Tmgi>, node: Option<&str>)
    -> Result<TmgiLease, DriverError>;
    /// Gives a TMGI back, which ends whatever it carries.
    async fn release(&self, tmgi: Tmgi, node: Option<&str>) -> Result<(), DriverError>;
    /// Starts a bearer. Also says whether it is up already; if not, a [`BearerEvent`] follows.
    async fn activate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        wanted: &api::Bearer,
    ) -> Result<(api::Activation, bool), DriverError>;
    /// Whether [`modify`](Self::modify) can make this change, so that the bearer keeps its TMGI.
    fn can_modify(&self, granted: &api::Bearer, wanted: &api::Bearer) -> bool;
    async fn modify(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: u32,
        wanted: &api::Bearer,
    ) -> Result<(), DriverError>;
    async fn deactivate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: u32,
    ) -> Result<(), DriverError>;
    async fn disconnect(&self);
}

#[derive(Clone, Debug)]
pub(super) struct TmgiLease {
    pub(super) tmgi: Tmgi,
    /// The node that answered.
    pub(super) node: Option<String>,
    /// `None` is for ever.
    pub(super) lifetime: Option<Duration>,
    pub(super) restart_counter: Option<u32>,
}

/// What the core network says unasked. `node` is the one that speaks, if that is known.
#[derive(Clone, Debug)]
pub(super) enum CoreNotice {
    Reachable,
    Unreachable(String),
    /// When a node's counter is first heard, and whenever it differs, even if it is lower.
    RestartCounter {
        node: Option<String>,
        counter: u32,
    },
    Expired {
        node: Option<String>,
        tmgis: Vec<Tmgi>,
    },
    /// A TMGI that no caller got: its answer came too late, or was the second to one request.
    LateLease(TmgiLease),
    /// Any other request about this TMGI was answered after its caller had given up.
    LateAnswer(Tmgi),
    /// Delivery has failed in some way, and works again.
    NoticesMayBeLost,
    Bearer {
        node: Option<String>,
        tmgi: Tmgi,
        flow: u32,
        event: BearerEvent,
    },
}

#[derive(Clone, Debug)]
pub(super) enum BearerEvent {
    Activated,
    Ended(String),
    /// Why header compression does not work; empty if it does again.
    Rohc(String),
    /// The same for forward error correction.
    Fec(String),
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct DriverError {
    pub(crate) fault: DriverFault,
    pub(super) message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DriverFault {
    /// The request was not carried out, and may succeed later.
    Transient,
    /// It was not carried out, and will fail again.
    Permanent,
    /// It may have been carried out.
    OutcomeUnknown,
    /// The core understood it, and said no.
    Refused(RefusalCause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RefusalCause {
    NotAuthorised,
    OutOfResources,
    UnknownTmgi,
    NoBearer,
    UnknownArea,
    AreaOverlaps,
    AreaRefused,
    QosRefused,
    BadRequest,
    SystemError,
}
