//! What a link tells its owner.

use mbms_wire::Tmgi;

use crate::{Lease, Notice};

/// A lease, and who gave it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// The TMGI and its lifetime.
    pub lease: Lease,
    /// The answer's Origin-Host. Every later request about the TMGI must name it.
    pub node: Option<String>,
}

/// News of a link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A notice. A Restart-Counter is told for each node, when first heard and whenever it differs.
    Notice {
        /// The Origin-Host of the node that it comes from, if it comes from one.
        node: Option<String>,
        /// What it says.
        notice: Notice,
    },
    /// A TMGI that is ours, though no call has returned it. It must be used or released.
    LateLease(Grant),
    /// A request about this TMGI was answered after its call had ended.
    LateAnswer(Tmgi),
    /// Delivery has failed and works again, so a notice may have gone missing.
    NoticesMayBeLost,
}
