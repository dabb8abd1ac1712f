//! A peer that does what the test tells it to.

use std::time::Duration;

use mbms_mb2::diameter::{Avps, Command, Framer, Message, ResultCode};
use mbms_mb2::{Client, Notice, Peer, Settings, avp};
use mbms_wire::Tmgi;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

/// Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

pub(crate) struct End(pub(crate) TcpStream, Framer);

pub(crate) async fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

pub(crate) fn settings(peers: &[&TcpListener]) -> Settings {
    let peers = peers.iter().map(|peer| Peer { address: peer.local_addr().unwrap(), tls: None });
    Settings {
        origin_host: "gateway.example.org".into(),
        origin_realm: "example.org".into(),
        destination_realm: "example.net".into(),
        destination_host: None,
        restart_counter: 7,
        peers: peers.collect(),
        timeout: PATIENCE,
        watchdog: Duration::from_secs(30),
        reconnect: Duration::from_secs(30),
        heartbeat: None,
    }
}

/// A client with one peer, which has answered its CER.
pub(crate) async fn pair() -> (Client, mpsc::Receiver<Notice>, End) {
    let listener = listener().await;
    let (client, mut notices) = Client::spawn(settings(&[&listener]));
    let end = End::accept(&listener, avp::MB2C).await;
    assert_eq!(notices.recv().await, Some(Notice::Reachable));
    (client, notices, end)
}

pub(crate) fn tmgi() -> Tmgi {
    "00000100f110".parse().unwrap()
}

pub(crate) fn one(key: mbms_mb2::diameter::Key, value: impl mbms_mb2::diameter::Encode) -> Avps {
    Avps::default().with(key, value)
}

impl End {
    pub(crate) async fn accept(listener: &TcpListener, application: u32) -> Self {
        let mut end = Self(listener.accept().await.unwrap().0, Framer::default());
        let avps =
            one(avp::ORIGIN_HOST, "peer.example.net").with(avp::AUTH_APPLICATION_ID, application);
        end.answer(Command::CAPABILITIES, avps).await;
        end
    }

    /// `None` once the client has closed the connection.
    pub(crate) async fn receive(&mut self) -> Option<Message> {
        let mut chunk = [0; 1024];
        loop {
            if let Some(message) = self.1.pop().unwrap() {
                return Some(message);
            }
            let read = tokio::time::timeout(PATIENCE, self.0.read(&mut chunk)).await.unwrap();
            self.1.push(&chunk[..read.ok().filter(|&length| length > 0)?]);
        }
    }

    pub(crate) async fn send(&mut self, message: Message) {
        self.0.write_all(&message.to_bytes()).await.unwrap();
    }

    /// Answers the next request, and returns it.
    pub(crate) async fn answer(&mut self, command: Command, avps: Avps) -> Message {
        let request = self.receive().await.unwrap();
        assert_eq!((request.command, request.is_request), (command, true));
        self.send(request.answer(ResultCode::SUCCESS, avps)).await;
        request
    }

    pub(crate) async fn ask(&mut self, command: Command, avps: Avps) -> Message {
        self.send(Message::request(command, avps)).await;
        self.receive().await.unwrap()
    }

    /// Shows that the client has taken all that came before.
    pub(crate) async fn sync(&mut self) {
        let answer = self.ask(Command::WATCHDOG, Avps::default()).await;
        assert_eq!(answer.result(), Ok(ResultCode::SUCCESS));
    }
}
