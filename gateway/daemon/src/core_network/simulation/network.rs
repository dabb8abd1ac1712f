//! A driver that reaches the model over a network which loses, delays, doubles and reorders.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_wire::Tmgi;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::model::{Answer, Node, Request};
use crate::core_network::driver::{
    CoreNetworkDriver, CoreNotice, DriverError, DriverFault, RefusalCause, TmgiLease,
};
use crate::core_network::links::{Connection, Connector};
use crate::host::lock;

const TIMEOUT: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(1);

pub(super) type SharedCore = Arc<Mutex<Core>>;

/// The BM-SC, and the way to it.
pub(super) struct Core {
    pub(super) nodes: Vec<Node>,
    pub(super) random: fastrand::Rng,
    /// The chance of each mishap for each message.
    pub(super) mishaps: f64,
    /// What a node does after each request.
    pub(super) habit: fn(&mut Node),
    pub(super) requests: Vec<(Instant, Request)>,
    /// All that has happened, for the report of a failure.
    pub(super) story: Vec<String>,
    start: Instant,
    gateway: Option<mpsc::UnboundedSender<CoreNotice>>,
}

impl Core {
    pub(super) fn new(seed: u64, nodes: u32) -> SharedCore {
        Arc::new(Mutex::new(Self {
            nodes: (0..nodes).map(Node::new).collect(),
            random: fastrand::Rng::with_seed(seed),
            mishaps: 0.0,
            habit: |_| {},
            requests: Vec::new(),
            story: Vec::new(),
            start: Instant::now(),
            gateway: None,
        }))
    }

    pub(super) fn relate(&mut self, what: impl std::fmt::Debug) {
        self.story.push(format!("{:?} {what:?}", self.start.elapsed()));
    }

    fn goes_wrong(&mut self) -> bool {
        self.random.f64() < self.mishaps
    }

    /// How long one message travels.
    fn delay(&mut self) -> Duration {
        Duration::from_millis(match self.goes_wrong() {
            true => self.random.u64(1..12_000),
            false if self.mishaps > 0.0 => self.random.u64(1..300),
            false => 1,
        })
    }

    pub(super) fn tell(&mut self, notice: CoreNotice) {
        self.tell_after(Duration::ZERO, notice);
    }

    fn tell_after(&mut self, delay: Duration, notice: CoreNotice) {
        self.relate((delay, &notice));
        let Some(gateway) = self.gateway.clone() else { return };
        tokio::spawn(async move {
            sleep(delay).await;
            drop(gateway.send(notice));
        });
    }

    /// Sends what the nodes have to tell.
    pub(super) fn flush(&mut self) {
        let notices: Vec<_> =
            self.nodes.iter_mut().flat_map(|node| node.outbox.drain(..)).collect();
        for notice in notices {
            for _ in 0..=u8::from(self.goes_wrong()) {
                let (delay, is_lost) = (self.delay(), self.goes_wrong());
                self.tell_after(
                    delay,
                    if is_lost { CoreNotice::NoticesMayBeLost } else { notice.clone() },
                );
            }
        }
    }

    /// Without a node's name the request goes to any.
    fn serve(
        &mut self,
        node: Option<&str>,
        request: &Request,
    ) -> Option<Result<Answer, RefusalCause>> {
        let named = self.nodes.iter().position(|it| Some(it.name.as_str()) == node);
        let index = named.unwrap_or_else(|| self.random.usize(..self.nodes.len()));
        let (answer, is_lost) = (self.nodes[index].serve(request), self.goes_wrong());
        self.relate((index, request, &answer, if is_lost { "lost" } else { "" }));
        let node = &mut self.nodes[index];
        if let (Request::Allocate, Ok(Answer::Lease(lease))) = (request, &answer) {
            node.grants.get_mut(&lease.tmgi.to_string()).unwrap().is_untold = is_lost;
        }
        (self.habit)(node);
        self.flush();
        if is_lost {
            self.tell_after(TIMEOUT, CoreNotice::NoticesMayBeLost);
        }
        (!is_lost).then_some(answer)
    }

    /// Cuts the gateway off, with all that is on its way.
    pub(super) fn hang_up(&mut self) {
        self.gateway = None;
    }
}

pub(super) fn connector(core: &SharedCore) -> Connector {
    let core = Arc::clone(core);
    Box::new(move |_| Ok(connect(&core)))
}

fn connect(core: &SharedCore) -> Connection {
    let (gateway, notices) = mpsc::unbounded_channel();
    gateway.send(CoreNotice::Reachable).unwrap();
    lock(core).gateway = Some(gateway.clone());
    let driver = ModelDriver { core: Arc::clone(core), gateway };
    tokio::spawn(driver.clone().beat());
    (Box::new(driver), Box::pin(UnboundedReceiverStream::new(notices)))
}

#[derive(Clone)]
struct ModelDriver {
    core: SharedCore,
    gateway: mpsc::UnboundedSender<CoreNotice>,
}

type Caller = Arc<Mutex<Option<oneshot::Sender<Result<Answer, RefusalCause>>>>>;

impl ModelDriver {
    /// `None` once the gateway that this driver served has crashed.
    fn with<T>(&self, work: impl FnOnce(&mut Core) -> T) -> Option<T> {
        let mut core = lock(&self.core);
        core.gateway
            .as_ref()
            .is_some_and(|it| it.same_channel(&self.gateway))
            .then(|| work(&mut core))
    }

    async fn beat(self) {
        let mut told = vec![None; lock(&self.core).nodes.len()];
        let mut beat = |core: &mut Core| {
            core.nodes.iter_mut().for_each(Node::age);
            core.flush();
            for (index, told) in told.iter_mut().enumerate() {
                let (node, counter) =
                    (Some(core.nodes[index].name.clone()), core.nodes[index].counter);
                if told.replace(counter) != Some(counter) {
                    let delay = core.delay();
                    core.tell_after(delay, CoreNotice::RestartCounter { node, counter });
                }
            }
        };
        while self.with(&mut beat).is_some() {
            sleep(HEARTBEAT).await;
        }
    }

    async fn ask(&self, node: Option<&str>, request: Request) -> Result<Answer, DriverError> {
        let fail = |fault| DriverError { fault, message: format!("{fault:?}") };
        let (caller, answer) = oneshot::channel();
        let caller: Caller = Arc::new(Mutex::new(Some(caller)));
        let is_sent = self.with(|core| {
            core.requests.push((Instant::now(), request.clone()));
            if core.goes_wrong() {
                core.tell_after(HEARTBEAT, CoreNotice::NoticesMayBeLost);
                return false;
            }
            let copies = 1 + u8::from(core.goes_wrong()) - u8::from(core.goes_wrong());
            for _ in 0..copies {
                let (node, caller) = (node.map(String::from), Arc::clone(&caller));
                tokio::spawn(self.clone().carry(node, request.clone(), caller));
            }
            true
        });
        if is_sent != Some(true) {
            return Err(fail(DriverFault::Transient));
        }
        let Ok(Ok(answer)) = timeout(TIMEOUT, answer).await else {
            self.with(|core| core.tell_after(HEARTBEAT, CoreNotice::NoticesMayBeLost));
            return Err(fail(DriverFault::OutcomeUnknown));
        };
        answer.map_err(|cause| fail(DriverFault::Refused(cause)))
    }

    /// Takes one copy of a request there, and its answer back.
    async fn carry(self, node: Option<String>, request: Request, caller: Caller) -> Option<()> {
        sleep(self.with(Core::delay)?).await;
        let answer = self.with(|core| core.serve(node.as_deref(), &request))??;
        sleep(self.with(Core::delay)?).await;
        let late = match lock(&caller).take() {
            Some(caller) => caller.send(answer).err()?,
            None => answer,
        };
        let notice = match (request.tmgi(), late) {
            (Some(tmgi), _) => CoreNotice::LateAnswer(tmgi),
            (None, Ok(Answer::Lease(lease))) => CoreNotice::LateLease(lease),
            (None, _) => return None,
        };
        self.with(|core| core.tell(notice))
    }
}

#[tonic::async_trait]
impl CoreNetworkDriver for ModelDriver {
    async fn lease(
        &self,
        held: Option<Tmgi>,
        node: Option<&str>,
    ) -> Result<TmgiLease, DriverError> {
        match self.ask(node, held.map_or(Request::Allocate, Request::Refresh)).await? {
            Answer::Lease(lease) => Ok(lease),
            other => panic!("{other:?} is no lease"),
        }
    }

    async fn release(&self, tmgi: Tmgi, node: Option<&str>) -> Result<(), DriverError> {
        self.ask(node, Request::Release(tmgi)).await.map(drop)
    }

    async fn activate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        wanted: &api::Bearer,
    ) -> Result<(api::Activation, bool), DriverError> {
        let answer = self.ask(node, Request::Activate(tmgi, wanted.service_areas.clone())).await?;
        let Answer::Flow(flow) = answer else { panic!("{answer:?} is no flow") };
        let activation = api::Activation {
            flow,
            destinations: vec![format!("127.0.0.1:{}", 10_000 + flow)],
            time: Some(crate::core_network::clock::now().into()),
            request: Some(wanted.clone()),
            ..api::Activation::default()
        };
        Ok((activation, true))
    }

    fn can_modify(&self, granted: &api::Bearer, wanted: &api::Bearer) -> bool {
        api::Bearer { service_areas: wanted.service_areas.clone(), ..granted.clone() } == *wanted
    }

    async fn modify(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: u32,
        wanted: &api::Bearer,
    ) -> Result<(), DriverError> {
        self.ask(node, Request::Modify(tmgi, flow, wanted.service_areas.clone())).await.map(drop)
    }

    async fn deactivate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: u32,
    ) -> Result<(), DriverError> {
        self.ask(node, Request::Deactivate(tmgi, flow)).await.map(drop)
    }

    async fn disconnect(&self) {}
}
