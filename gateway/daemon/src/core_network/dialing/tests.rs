//! Each test has addresses of its own in 127.20.0.0/16, so that their fixed ports do not meet.

use std::sync::atomic::AtomicU8;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;

use super::*;
use crate::config::Config;
use crate::pem;

const PATIENCE: Duration = Duration::from_secs(10);
/// Below the ephemeral ports.
const PORT: u16 = 3871;

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn user(pool: &str, address: &str, keys: &str) -> PoolAtBmsc {
    let text = format!("[[bmsc]]\nid = \"core\"\nrealm = \"example.org\"\n{keys}");
    let catalog = Config::parse("gateway.toml".as_ref(), &text).unwrap().own_catalog().unwrap();
    let bmsc = Arc::clone(catalog.bmsc("bmsc", "core").unwrap());
    PoolAtBmsc { pool: pool.into(), address: ip(address), bmsc }
}

fn dialers_of(address: &str, keys: &str) -> Vec<Arc<dyn Dialer>> {
    dialers_with(user("default", address, keys), ask_the_resolver).unwrap()
}

async fn server(address: &str) -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind((address, 0)).await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

async fn assert_joined(channel: &mut Channel, other_end: &mut (impl AsyncReadExt + Unpin)) {
    channel.stream.write_u8(7).await.unwrap();
    channel.stream.flush().await.unwrap();
    assert_eq!(timeout(PATIENCE, other_end.read_u8()).await.unwrap().unwrap(), 7);
}

/// Waits for the listener to open.
async fn call(from: &str, to: &str) -> TcpStream {
    loop {
        match sockets::dial_tcp(Some(ip(from)), None, (ip(to), PORT).into()).await {
            Ok(stream) => return stream,
            Err(_) => sleep(Duration::from_millis(10)).await,
        }
    }
}

#[tokio::test]
async fn a_peer_is_found_by_its_name_which_its_certificate_must_bear() {
    for (name, is_taken) in [("localhost", true), ("other.example.org", false)] {
        let own = rcgen::generate_simple_self_signed([name.into()]).unwrap();
        let ca = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&ca, own.cert.pem()).unwrap();
        let key = PrivateKeyDer::try_from(own.signing_key.serialize_der()).unwrap();
        let config = ServerConfig::builder_with_provider(pem::provider());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = config.with_single_cert(vec![own.cert.der().clone()], key).unwrap();
        let (acceptor, (listener, at)) =
            (TlsAcceptor::from(Arc::new(config)), server("127.0.0.1").await);
        let peers = format!("peers = [\"localhost:{}\"]", at.port());
        let keys = format!("{peers}\nsource = [\"pool\"]\ntls.ca = {:?}", ca.path());
        let dialers = dialers_of("127.20.0.1", &keys);
        let accept = async { acceptor.accept(listener.accept().await.unwrap().0).await };
        let both = timeout(PATIENCE, async { tokio::join!(dialers[0].dial(), accept) });
        match both.await.unwrap() {
            (Ok(mut ours), Ok(mut theirs)) if is_taken => {
                assert_joined(&mut ours, &mut theirs).await
            }
            (Err(problem), _) if !is_taken => assert!(problem.contains("localhost"), "{problem}"),
            (ours, _) => panic!("{name}: {:?}", ours.err()),
        }
    }
}

#[tokio::test]
async fn each_attempt_looks_the_name_up_again_and_tries_all_its_addresses() {
    static LAST_BYTE: AtomicU8 = AtomicU8::new(0);
    let lookup: NameLookup = |_| {
        Box::pin(async {
            match LAST_BYTE.load(Ordering::Relaxed) {
                0 => Err(io::Error::other("no such name")),
                last => Ok(vec![ip("127.20.1.9"), [127, 20, 1, last].into()]),
            }
        })
    };
    let keys = format!("peers = [\"dra.example.org:{PORT}\"]");
    let dialers = dialers_with(user("default", "127.0.0.1", &keys), lookup).unwrap();
    let problem = dialers[0].dial().await.err().unwrap();
    assert_eq!(problem, "cannot look up dra.example.org: no such name");
    for last in [1, 2] {
        let listener = TcpListener::bind((IpAddr::from([127, 20, 1, last]), PORT)).await.unwrap();
        LAST_BYTE.store(last, Ordering::Relaxed);
        let mut channel = dialers[0].dial().await.unwrap();
        assert_joined(&mut channel, &mut listener.accept().await.unwrap().0).await;
    }
}

#[tokio::test]
async fn a_fixed_address_and_port_serve_two_peers_and_reconnect_at_once() {
    let servers = [server("127.20.2.2").await, server("127.20.2.3").await];
    let peers = format!("peers = [\"{}\", \"{}\"]", servers[0].1, servers[1].1);
    let keys = format!("{peers}\nsource = [\"pool\"]\nsource_port = {PORT}");
    let dialers = dialers_of("127.20.2.1", &keys);
    // The peers never close their ends.
    let mut their_ends = Vec::new();
    for _ in 0..3 {
        let mut our_ends = Vec::new();
        for (dialer, (listener, _)) in dialers.iter().zip(&servers) {
            let mut channel = dialer.dial().await.unwrap();
            let (mut stream, from) = listener.accept().await.unwrap();
            assert_eq!(from, (ip("127.20.2.1"), PORT).into());
            assert_eq!(channel.local_addresses, [from.ip()]);
            assert_joined(&mut channel, &mut stream).await;
            our_ends.push(channel);
            their_ends.push(stream);
        }
    }
}

#[tokio::test]
async fn a_source_that_cannot_be_used_is_named() {
    let (_holder, taken) = server("127.20.3.1").await;
    let keys =
        format!("peers = [\"{taken}\"]\nsource = [\"pool\"]\nsource_port = {}", taken.port());
    for (address, cause) in [("127.20.3.1", "another socket"), ("::1", "IP version")] {
        let problem = dialers_of(address, &keys)[0].dial().await.err().unwrap();
        assert!(problem.contains(cause), "{problem}");
    }
}

#[test]
fn a_second_pool_gets_a_fixed_address_and_port_only_when_the_first_has_left() {
    for key in ["source_port", "listen_port"] {
        let keys = format!("peers = [\"127.20.4.9:3868\"]\nsource = [\"pool\"]\n{key} = {PORT}");
        let open = |pool, address| dialers_with(user(pool, address, &keys), ask_the_resolver);
        let first = open("fire", "127.20.4.1").unwrap();
        assert_eq!(open("fire", "127.20.4.1").unwrap()[0].to_string(), first[0].to_string());
        assert_ne!(open("police", "127.20.4.2").unwrap()[0].to_string(), first[0].to_string());
        assert!(open("police", "127.20.4.1").err().unwrap().problem.contains(key));
        drop(first);
        assert!(open("police", "127.20.4.1").is_ok());
    }
}

#[tokio::test]
async fn each_peer_that_dials_in_reaches_its_own_dialer_and_a_stranger_none() {
    let peers = "peers = [\"127.20.5.2:3868\", \"127.20.5.3:3868\"]";
    let keys = format!("{peers}\nsource = [\"127.20.5.1\"]\nlisten_port = {PORT}");
    let dialers = dialers_of("127.0.0.1", &keys);
    let callers = async {
        let second = call("127.20.5.3", "127.20.5.1").await;
        // The reset may come before the stranger has seen its connection open.
        let to = (ip("127.20.5.1"), PORT).into();
        let stranger =
            async { sockets::dial_tcp(Some(ip("127.20.5.4")), None, to).await?.read_u8().await };
        assert_eq!(stranger.await.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
        (call("127.20.5.2", "127.20.5.1").await, second)
    };
    let all = async { tokio::join!(dialers[0].incoming(), dialers[1].incoming(), callers) };
    let (mut first, mut second, mut callers) = timeout(PATIENCE, all).await.unwrap();
    assert_eq!(first.local_addresses, [ip("127.20.5.1")]);
    assert_joined(&mut first, &mut callers.0).await;
    assert_joined(&mut second, &mut callers.1).await;
}

#[tokio::test]
async fn the_port_is_held_only_from_the_first_wait_until_the_dialer_is_dropped() {
    let keys = format!("peers = [\"127.20.6.2:3868\"]\nsource = [\"pool\"]\nlisten_port = {PORT}");
    let dialers = dialers_of("127.20.6.1", &keys);
    let take_port = || TcpListener::bind(("127.20.6.1", PORT));
    tokio::task::yield_now().await;
    let other_program = take_port().await.unwrap();
    assert!(timeout(Duration::from_millis(10), dialers[0].incoming()).await.is_err());
    drop(other_program);
    let both = async { tokio::join!(dialers[0].incoming(), call("127.20.6.2", "127.20.6.1")) };
    drop(timeout(PATIENCE, both).await.unwrap());
    assert!(take_port().await.is_err());
    drop(dialers);
    let freed = async {
        while take_port().await.is_err() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, freed).await.unwrap();
}
