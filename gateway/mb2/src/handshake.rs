//! The capabilities exchange from either end, and the election when both dial (RFC 6733 5.6).

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::warn;

use crate::connection::DiameterConnection;
use crate::diameter::{Avp, Avps, Command, Frame, Malformed, Message, ResultCode};
use crate::identity::Identity;
use crate::{Channel, Dialer, Settings, avp, base, notice};

/// How many connections from one peer may be waiting to send their CER. A further one is closed.
const MAX_CALLERS: usize = 8;

/// A connection whose capabilities have been exchanged.
pub(crate) struct Opened {
    pub(crate) connection: DiameterConnection,
    /// What the peer's CER or CEA says.
    pub(crate) capabilities: Avps,
}

pub(crate) struct Failure {
    pub(crate) cause: String,
    /// The Origin-Host of a CEA that says no.
    pub(crate) refused_by: Option<String>,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { cause, refused_by: None }
    }
}

/// A connection that the peer has opened, whose CER is sound and not yet answered.
pub(crate) struct Caller {
    connection: DiameterConnection,
    request: Message,
}

impl Caller {
    async fn answer(
        &mut self,
        settings: &Settings,
        result: ResultCode,
        more: Avps,
    ) -> Result<(), String> {
        let avps = base::capabilities(settings, &self.connection.local_addresses).and(more);
        self.connection.send(self.request.answer(result, avps)).await
    }

    pub(crate) async fn accept(mut self, settings: &Settings) -> Result<Opened, Failure> {
        self.answer(settings, ResultCode::SUCCESS, Avps::default()).await?;
        Ok(Opened { connection: self.connection, capabilities: self.request.avps })
    }

    pub(crate) async fn reject(mut self, settings: &Settings) {
        let why = Avps::default().with(avp::ERROR_MESSAGE, "a connection to you is already open");
        drop(self.answer(settings, ResultCode::UNABLE_TO_COMPLY, why).await);
    }

    /// The higher Origin-Host wins, and keeps the connection that it has accepted (5.6.4).
    fn loses_to(&self, settings: &Settings) -> bool {
        let theirs = base::name(&self.request.avps, avp::ORIGIN_HOST).unwrap_or_default();
        settings.origin_host.to_ascii_lowercase() > theirs.to_ascii_lowercase()
    }
}

/// Reads the CER of each connection that the peer opens, until it is dropped.
pub(crate) struct Doorman {
    pub(crate) callers: mpsc::Receiver<Caller>,
    _task: JoinSet<()>,
}

impl Doorman {
    pub(crate) fn spawn(dialer: Arc<dyn Dialer>, settings: Settings) -> Self {
        let ((sender, callers), mut task) = (mpsc::channel(1), JoinSet::new());
        task.spawn(async move {
            let mut greetings = JoinSet::new();
            loop {
                let channel = dialer.incoming().await;
                while greetings.try_join_next().is_some() {}
                if greetings.len() >= MAX_CALLERS {
                    continue;
                }
                let (sender, settings, peer) =
                    (sender.clone(), settings.clone(), dialer.to_string());
                greetings.spawn(async move {
                    let greeted = timeout(settings.timeout, greet(channel, &settings)).await;
                    match greeted.unwrap_or_else(|_| Err("it sent no CER in time".into())) {
                        Ok(caller) => drop(sender.send(caller).await),
                        Err(cause) => warn!("Diameter peer {peer} has dialled in vain: {cause}"),
                    }
                });
            }
        });
        Self { callers, _task: task }
    }
}

async fn greet(channel: Channel, settings: &Settings) -> Result<Caller, String> {
    let mut connection = DiameterConnection::new(channel, settings.timeout);
    let Frame { message: request, misfit } = connection.receive().await?;
    if !request.is_request || request.command != Command::CAPABILITIES {
        return Err("its first message is not a CER".into());
    }
    let mut caller = Caller { connection, request };
    let Some((result, culprit, cause)) = fault(&caller.request.avps, misfit.map(notice::example))
    else {
        return Ok(caller);
    };
    let failed = Avps::default().with_each(avp::FAILED_AVP, culprit.map(|avp| Avps(vec![avp])));
    caller.answer(settings, result, failed).await?;
    Err(cause)
}

/// Why a CER is refused: the result, the offending AVP, and the cause in words.
fn fault(avps: &Avps, misfit: Option<Avp>) -> Option<(ResultCode, Option<Avp>, String)> {
    if misfit.is_some() {
        return Some((ResultCode::INVALID_AVP_LENGTH, misfit, Malformed::AvpLength.to_string()));
    }
    let names = [avp::ORIGIN_HOST, avp::ORIGIN_REALM];
    if let Some(key) = names.into_iter().find(|&key| base::name(avps, key).is_none()) {
        return Some(match avps.0.iter().find(|avp| avp.key == key).cloned() {
            None => (
                ResultCode::MISSING_AVP,
                Some(notice::example(key)),
                Malformed::Missing(key).to_string(),
            ),
            found => (ResultCode::INVALID_AVP_VALUE, found, Malformed::Value(key).to_string()),
        });
    }
    let cause = || "it neither speaks MB2-C nor relays".into();
    (base::carries_mb2c(avps) != Ok(true))
        .then(|| (ResultCode::NO_COMMON_APPLICATION, None, cause()))
}

/// Dials the peer, and ends with one connection even if the peer dials too.
pub(crate) async fn open(
    identity: &Identity,
    settings: &Settings,
    dialer: &dyn Dialer,
    callers: &mut mpsc::Receiver<Caller>,
) -> Result<Opened, Failure> {
    let has_asked = AtomicBool::new(false);
    let caller = {
        let mut ours = pin!(async {
            let dialing = timeout(settings.timeout, dial(identity, settings, dialer, &has_asked));
            dialing.await.unwrap_or_else(|_| Err("it did not answer in time".to_owned().into()))
        });
        let caller = tokio::select! {
            outcome = &mut ours => return outcome,
            Some(caller) = callers.recv() => caller,
        };
        // A peer that has no CER of ours holds no election. One that wins it answers our CER.
        if has_asked.load(Ordering::Relaxed)
            && !caller.loses_to(settings)
            && let Ok(opened) = ours.await
        {
            return Ok(opened);
        }
        caller
    };
    caller.accept(settings).await
}

async fn dial(
    identity: &Identity,
    settings: &Settings,
    dialer: &dyn Dialer,
    has_asked: &AtomicBool,
) -> Result<Opened, Failure> {
    let mut connection = DiameterConnection::new(dialer.dial().await?, settings.timeout);
    let avps = base::capabilities(settings, &connection.local_addresses);
    has_asked.store(true, Ordering::Relaxed);
    connection.ask(identity.numbered(Message::request(Command::CAPABILITIES, avps))).await?;
    let Frame { message: answer, misfit: None } = connection.receive().await? else {
        return Err(format!("it sent {}", Malformed::AvpLength).into());
    };
    match base::accept(&answer) {
        Ok(_) => Ok(Opened { connection, capabilities: answer.avps }),
        Err(error) => Err(Failure {
            cause: format!("capabilities exchange: {error}"),
            refused_by: base::name(&answer.avps, avp::ORIGIN_HOST),
        }),
    }
}
