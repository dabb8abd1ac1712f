//! Scripted peers on streams in memory, for tests on a paused clock.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use mbms_mb2::diameter::{Avps, Command, Framer, Message, ResultCode};
use mbms_mb2::{
    BoxFuture, Channel, Connections, Dialer, Event, Link, LinkSettings, Notice, Settings, avp,
};
use mbms_wire::Tmgi;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::{Mutex, mpsc};
use tokio::time::{sleep, timeout};

use crate::script::{one, settings};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);
pub(crate) const BEAT: Duration = Duration::from_secs(10);
pub(crate) const A: &str = "a.example.net";
pub(crate) const B: &str = "b.example.net";

pub(crate) type Events = mpsc::Receiver<Event>;

/// A relay agent's door, in both directions.
pub(crate) struct Agent {
    pub(crate) name: &'static str,
    dialled: (mpsc::UnboundedSender<DuplexStream>, Mutex<mpsc::UnboundedReceiver<DuplexStream>>),
    calling: (mpsc::UnboundedSender<DuplexStream>, Mutex<mpsc::UnboundedReceiver<DuplexStream>>),
}

fn channel(stream: DuplexStream) -> Channel {
    Channel::new(stream, vec![IpAddr::from([192, 0, 2, 1]), IpAddr::from([192, 0, 2, 2])])
}

impl Dialer for Agent {
    fn dial(&self) -> BoxFuture<'_, Result<Channel, String>> {
        let (ours, theirs) = duplex(1 << 20);
        self.dialled.0.send(theirs).unwrap();
        Box::pin(async { Ok(channel(ours)) })
    }

    fn incoming(&self) -> BoxFuture<'_, Channel> {
        Box::pin(async { channel(self.calling.1.lock().await.recv().await.unwrap()) })
    }
}

impl fmt::Display for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl Agent {
    pub(crate) fn new(name: &'static str) -> Arc<Self> {
        let queue = || {
            let (sender, receiver) = mpsc::unbounded_channel();
            (sender, Mutex::new(receiver))
        };
        Arc::new(Self { name, dialled: queue(), calling: queue() })
    }

    pub(crate) fn capabilities(&self) -> Avps {
        from(self.name).with(avp::AUTH_APPLICATION_ID, u32::MAX)
    }

    /// The next connection that the client makes.
    pub(crate) async fn pick_up(&self) -> Wire {
        let stream = timeout(TIMEOUT * 100, self.dialled.1.lock().await.recv()).await;
        Wire(stream.unwrap().unwrap(), Framer::default())
    }

    pub(crate) async fn accept(&self) -> Wire {
        let mut wire = self.pick_up().await;
        let request = wire.receive().await.unwrap();
        wire.send(&request.answer(ResultCode::SUCCESS, self.capabilities())).await;
        settle().await;
        wire
    }

    pub(crate) async fn was_dialled(&self) -> bool {
        settle().await;
        !self.dialled.1.lock().await.is_empty()
    }

    /// Dials the client, and sends a CER.
    pub(crate) async fn call(&self, avps: Avps) -> Wire {
        let (ours, theirs) = duplex(1 << 20);
        self.calling.0.send(theirs).unwrap();
        let mut wire = Wire(ours, Framer::default());
        wire.send(&Message::request(Command::CAPABILITIES, avps)).await;
        wire
    }
}

pub(crate) struct Wire(pub(crate) DuplexStream, Framer);

impl Wire {
    /// `None` once the client has closed the connection.
    pub(crate) async fn receive(&mut self) -> Option<Message> {
        let mut chunk = [0; 1024];
        loop {
            if let Some(message) = self.1.pop().unwrap() {
                return Some(message);
            }
            let read = timeout(TIMEOUT * 1000, self.0.read(&mut chunk)).await.unwrap();
            self.1.push(&chunk[..read.ok().filter(|&length| length > 0)?]);
        }
    }

    pub(crate) async fn is_quiet_for(&mut self, time: Duration) -> bool {
        timeout(time, self.receive()).await.is_err()
    }

    pub(crate) async fn send(&mut self, message: &Message) {
        self.0.write_all(&message.to_bytes()).await.unwrap();
    }

    /// Answers the next request, and returns it.
    pub(crate) async fn reply(&mut self, result: u32, avps: Avps) -> Message {
        let request = self.receive().await.unwrap();
        self.send(&request.answer(ResultCode(result), avps)).await;
        request
    }

    /// The Result-Code of the answer to this request.
    pub(crate) async fn tell(&mut self, request: &Message) -> u32 {
        self.send(request).await;
        self.receive().await.unwrap().result().unwrap().0
    }
}

/// Lets every task run until it waits.
pub(crate) async fn settle() {
    sleep(Duration::from_millis(1)).await;
}

/// With no heartbeats, and a watchdog that stays out of the way.
pub(crate) fn plain() -> Settings {
    Settings { timeout: TIMEOUT, watchdog: Duration::from_secs(3600), ..settings(&[]) }
}

pub(crate) fn beating() -> Settings {
    Settings { heartbeat: Some(BEAT), ..plain() }
}

pub(crate) fn through(agents: &[&Arc<Agent>], settings: Settings) -> LinkSettings {
    let mut settings = LinkSettings::from(settings);
    settings.dialers = agents.iter().map(|&agent| Arc::clone(agent) as _).collect();
    settings
}

/// A link through agents that have answered its CERs, and of which it has been told.
pub(crate) async fn connected<const N: usize>(
    names: [&'static str; N],
    settings: Settings,
) -> (Link, Events, [Wire; N]) {
    let agents = names.map(Agent::new);
    let (link, mut events) = Connections::default().link(through(&agents.each_ref(), settings));
    let mut wires = Vec::new();
    for agent in agents {
        wires.push(agent.accept().await);
    }
    assert_eq!(told(&mut events).await, [REACHABLE]);
    (link, events, wires.try_into().ok().unwrap())
}

pub(crate) const REACHABLE: Event = Event::Notice { node: None, notice: Notice::Reachable };

/// The events that wait.
pub(crate) async fn told(events: &mut Events) -> Vec<Event> {
    settle().await;
    std::iter::from_fn(|| events.try_recv().ok()).collect()
}

pub(crate) fn said(node: &str, notice: Notice) -> Event {
    Event::Notice { node: Some(node.into()), notice }
}

/// A node's Origin-Host, and the realm that the name is in.
pub(crate) fn from(node: &str) -> Avps {
    one(avp::ORIGIN_HOST, node).with(avp::ORIGIN_REALM, node.split_once('.').unwrap().1)
}

pub(crate) fn numbered(id: u8) -> Tmgi {
    format!("0000{id:02x}00f110").parse().unwrap()
}

pub(crate) fn lease(node: &str, id: u8) -> Avps {
    from(node).with(avp::TMGI_ALLOCATION_RESPONSE, one(avp::TMGI, numbered(id)))
}

pub(crate) fn expiry(node: &str, id: u8) -> Message {
    let avps = from(node).with(avp::TMGI_EXPIRY, one(avp::TMGI, numbered(id)));
    Message { end_to_end: id.into(), ..Message::request(Command::NOTIFICATION, avps) }
}

pub(crate) fn expired(node: &str, id: u8) -> Event {
    said(node, Notice::Expired(vec![numbered(id)]))
}

pub(crate) fn destination(request: &Message) -> Option<String> {
    request.avps.get(avp::DESTINATION_HOST).unwrap()
}
