//! Takes each answer to whoever waits for it, or to the link's owner if it comes late.

use std::sync::{Arc, Mutex, Weak};

use mbms_wire::Tmgi;
use tokio::sync::mpsc;
use tracing::warn;

use crate::diameter::{Avps, Frame, Message};
use crate::identity::{Identity, lock};
use crate::link::LinkState;
use crate::peer::PeerHandle;
use crate::{Event, answer, avp, base, inbox};

/// What a request is about, which decides what a late answer means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Subject {
    Heartbeat,
    Probe,
    Allocation,
    Held(Tmgi),
}

/// What a connection keeps for each request that it has sent.
pub(crate) struct Ticket {
    pub(crate) exchange: Arc<Exchange>,
    pub(crate) peer: Arc<PeerHandle>,
}

/// One request, across all the peers that it is sent to.
pub(crate) struct Exchange {
    pub(crate) subject: Subject,
    pub(crate) identity: Arc<Identity>,
    pub(crate) link: Weak<LinkState>,
    /// At most two for each peer: that it has failed, which is `None`, and its answer.
    pub(crate) replies: mpsc::UnboundedSender<(Arc<PeerHandle>, Option<Frame>)>,
    /// The TMGIs that the owner has been given, each with its node.
    pub(crate) granted: Mutex<Vec<(Tmgi, Option<String>)>>,
}

impl Ticket {
    pub(crate) fn is_awaited(&self) -> bool {
        !self.exchange.replies.is_closed()
    }

    /// Whether its answer would still be of use.
    pub(crate) fn matters(&self) -> bool {
        self.is_awaited() || matches!(self.exchange.subject, Subject::Allocation | Subject::Held(_))
    }

    /// Sends the request on to the next peer at once.
    pub(crate) fn fail_over(&self) {
        drop(self.exchange.replies.send((Arc::clone(&self.peer), None)));
    }

    pub(crate) fn answer(self, frame: Frame) {
        if let Err(unsent) = self.exchange.replies.send((self.peer, Some(frame)))
            && let (peer, Some(frame)) = unsent.0
        {
            self.exchange.take_late(&peer, &frame.message);
        }
    }
}

impl Exchange {
    /// Whether an answer has a TMGI that no other answer to this request had.
    pub(crate) fn is_new_grant(&self, avps: &Avps) -> bool {
        let Ok(lease) = answer::lease(avps, None) else { return false };
        let grant = (lease.tmgi, base::name(avps, avp::ORIGIN_HOST));
        let mut granted = lock(&self.granted);
        !granted.contains(&grant) && {
            granted.push(grant);
            true
        }
    }

    pub(crate) fn take_late(&self, peer: &Arc<PeerHandle>, answer: &Message) {
        // A link that has been replaced leaves its answers to the one that takes the node's notices.
        let own = self.link.upgrade().filter(|link| !*link.is_closed.borrow());
        let heir = || inbox::recipients(&self.identity, peer, &answer.avps).pop();
        let (Some(link), Ok(())) = (own.or_else(heir), base::check(answer)) else { return };
        link.note_restart_counter(&answer.avps);
        let event = match self.subject {
            Subject::Held(tmgi) => Some(Event::LateAnswer(tmgi)),
            Subject::Allocation | Subject::Probe if self.is_new_grant(&answer.avps) => {
                link.grant(&answer.avps, None).ok().map(Event::LateLease)
            }
            _ => None,
        };
        if let Some(Err(mpsc::error::TrySendError::Full(event))) =
            event.map(|event| link.events.try_send(event))
        {
            warn!("too many notices wait, so a late answer is dropped: {event:?}");
        }
    }
}
