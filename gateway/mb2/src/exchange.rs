//! Takes one request through the peers until a BM-SC answers.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::diameter::{Avps, Frame, Malformed, Message, ResultCode};
use crate::link::LinkState;
use crate::peer::PeerHandle;
use crate::ticket::{Exchange, Subject, Ticket};
use crate::{Error, answer, avp, base, request};

/// An answer with a Result-Code of success.
pub(crate) struct Answer {
    pub(crate) avps: Avps,
    /// Whether an earlier try may have taken effect.
    pub(crate) was_resent: bool,
}

/// The caller's side of an exchange. Whatever it leaves unread counts as late.
struct Call<'a> {
    link: &'a LinkState,
    node: Option<&'a str>,
    request: Message,
    exchange: Arc<Exchange>,
    replies: mpsc::UnboundedReceiver<(Arc<PeerHandle>, Option<Frame>)>,
}

/// Why one peer has brought no answer from the BM-SC, and the hosts that it redirects to.
type Miss = (Error, Vec<String>);

impl<'a> Call<'a> {
    fn new(
        link: &'a Arc<LinkState>,
        subject: Subject,
        node: Option<&'a str>,
        action: Avps,
    ) -> Self {
        let (identity, (sender, replies)) = (Arc::clone(&link.identity), mpsc::unbounded_channel());
        let request = request::message(link.settings(), identity.next_session(), node, action);
        let (request, granted) = (identity.numbered(request), Mutex::default());
        let exchange =
            Exchange { subject, identity, link: Arc::downgrade(link), replies: sender, granted };
        Self { link, node, request, exchange: Arc::new(exchange), replies }
    }

    /// Asks one peer. The answer may still come from one that was asked before, so its peer is given.
    async fn try_peer(&mut self, way: &Arc<PeerHandle>) -> Result<(Arc<PeerHandle>, Frame), Miss> {
        let patience = self.link.settings().timeout;
        let asking = async {
            let ticket = Ticket { exchange: Arc::clone(&self.exchange), peer: Arc::clone(way) };
            way.jobs.send((self.request.clone(), ticket)).await.ok()?;
            loop {
                let (peer, frame) = self.replies.recv().await?;
                let outcome = frame.map(|frame| match self.miss(&peer, &frame) {
                    Some(miss) => Err(miss),
                    None => Ok((Arc::clone(&peer), frame)),
                });
                if Arc::ptr_eq(&peer, way) || matches!(outcome, Some(Ok(_))) {
                    return outcome;
                }
            }
        };
        let outcome = timeout(patience, asking).await.ok().flatten();
        let (peer, frame) = outcome.unwrap_or(Err((Error::Unanswered, Vec::new())))?;
        self.link.note_restart_counter(&frame.message.avps);
        match self.exchange.subject {
            Subject::Allocation if frame.misfit.is_none() => {
                self.exchange.is_new_grant(&frame.message.avps);
            }
            // Nobody takes the TMGI of a spoilt answer, or one that a probe did not ask for.
            Subject::Allocation | Subject::Probe => self.exchange.take_late(&peer, &frame.message),
            Subject::Heartbeat | Subject::Held(_) => {}
        }
        Ok((peer, frame))
    }

    /// Whether an answer shows that the request has not reached its BM-SC.
    fn miss(&self, peer: &PeerHandle, frame: &Frame) -> Option<Miss> {
        let (answer, peer) = (&frame.message, peer.status());
        let origin = base::name(&answer.avps, avp::ORIGIN_HOST);
        let is_peers_own = base::is_same(origin.as_deref(), peer.name.as_deref());
        if let Err(error @ Error::Failed { code, .. }) = base::check(answer)
            && (ResultCode(code).is_protocol_error() || is_peers_own && peer.is_relay)
        {
            return Some((error, base::redirect_hosts(answer)));
        }
        // An agent that cannot reach a host may pick another in the realm, whose "no" means nothing.
        let (asked, origin) = self.node.zip(origin).filter(|_| !is_peers_own)?;
        (!asked.eq_ignore_ascii_case(&origin) && !self.is_carried_out(&answer.avps)).then(|| {
            let message = format!("an agent cannot reach {asked:?}, and has asked {origin:?}");
            (Error::Failed { code: ResultCode::UNABLE_TO_DELIVER.0, message }, Vec::new())
        })
    }

    fn is_carried_out(&self, avps: &Avps) -> bool {
        let Subject::Held(tmgi) = self.exchange.subject else { return false };
        let is_release = matches!(avps.get::<Avps>(avp::TMGI_DEALLOCATION_RESPONSE), Ok(Some(_)));
        answer::lease(avps, Some(tmgi)).is_ok()
            || answer::bearer(avps).is_ok()
            || is_release && answer::deallocation(avps).is_ok()
    }

    /// Tries each usable peer once, beginning with the one that last worked.
    async fn run(&mut self) -> Result<Frame, Error> {
        let (link, node) = (self.link, self.node);
        let mut changes = link.identity.changes.subscribe();
        let started = async { while link.health().is_none() && changes.changed().await.is_ok() {} };
        drop(timeout(link.settings().timeout, started).await);
        if *link.is_closed.borrow() {
            return Err(Error::Unreachable("the link is closed".into()));
        }
        let (all, working) = (link.ways(), link.nodes().working(node));
        let mut ways = VecDeque::from(all.clone());
        ways.make_contiguous().sort_by_key(|(place, _)| *place != working);
        let (mut failure, mut silent) = (None, Vec::new());
        while let Some((place, way)) = ways.pop_front() {
            let (error, redirects) = match self.try_peer(&way).await {
                Ok((peer, frame)) => {
                    let place = all.iter().find(|(_, way)| Arc::ptr_eq(way, &peer));
                    let mut nodes = link.nodes();
                    if let Some((place, _)) = place.filter(|_| failure.is_some()) {
                        nodes.prefer(node, *place, &silent);
                    }
                    if nodes.answered(node) {
                        link.identity.changed();
                    }
                    return Ok(frame);
                }
                Err(miss) => miss,
            };
            link.nodes().doubt(node);
            // A try that may have taken effect is the more important error, so it is kept.
            if error == Error::Unanswered {
                (failure, self.request.is_resent) = (None, true);
                silent.push(place);
            }
            failure.get_or_insert(error);
            ways.make_contiguous().sort_by_cached_key(|(_, way)| {
                let name = way.status().name;
                !redirects.iter().any(|host| base::is_same(Some(host), name.as_deref()))
            });
        }
        link.nodes().is_failing = true;
        link.identity.changed();
        Err(failure.unwrap_or_else(|| {
            let cause = link.health().and_then(Result::err);
            Error::Unreachable(cause.unwrap_or_else(|| "still connecting".into()))
        }))
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.replies.close();
        while let Ok((peer, frame)) = self.replies.try_recv() {
            frame.into_iter().for_each(|frame| self.exchange.take_late(&peer, &frame.message));
        }
    }
}

/// Makes a request, and checks its Result-Code.
pub(crate) async fn ask(
    link: &Arc<LinkState>,
    subject: Subject,
    node: Option<&str>,
    action: Avps,
) -> Result<Answer, Error> {
    let mut call = Call::new(link, subject, node, action);
    let Frame { message, misfit: None } = call.run().await? else {
        return Err(Malformed::AvpLength.into());
    };
    base::check(&message)?;
    Ok(Answer { avps: message.avps, was_resent: call.request.is_resent })
}

/// Makes a request, and returns whatever the BM-SC answers.
pub(crate) async fn deliver(
    link: &Arc<LinkState>,
    subject: Subject,
    node: Option<&str>,
    action: Avps,
) -> Result<Message, Error> {
    Ok(Call::new(link, subject, node, action).run().await?.message)
}

/// The same by one peer alone, whose failure casts no doubt on the link.
pub(crate) async fn test(
    link: &Arc<LinkState>,
    way: Arc<PeerHandle>,
    subject: Subject,
    node: Option<&str>,
    action: Avps,
) -> Result<Message, Error> {
    let outcome = Call::new(link, subject, node, action).try_peer(&way).await;
    outcome.map(|(_, frame)| frame.message).map_err(|(error, _)| error)
}
