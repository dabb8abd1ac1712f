//! The ways in, and the standard services beside the gateway's own.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::client::{Client, assert_says};
use crate::rig::{File, Rig};

#[tokio::test]
async fn a_unix_socket_works_beside_tcp_also_after_a_kill_and_goes_with_a_clean_stop() {
    let control = r#"listen = ["unix:api", "127.0.0.1:0"]"#.into();
    let mut rig =
        Rig::start_with(File { control, ..File::default() }, tempfile::tempdir().unwrap());
    let socket = rig.gateway.directory().join("api");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    let bearer = rig.add_bearer("north").await;
    rig.restart();
    assert_eq!(rig.api.bearers("").await, [bearer]);
    Client::to(rig.place(1)).delete_bearer("north").await.unwrap();
    assert_says(rig.gateway.log(), "deleted bearer default/north caller=\"127.0.0.1:");
    rig.gateway.stop().unwrap();
    assert!(!socket.exists());
}

#[tokio::test]
async fn a_place_to_listen_that_is_taken_is_refused_and_left_alone() {
    let mut rig = Rig::start();
    let port = TcpListener::bind("127.0.0.1:0").unwrap();
    let (file, socket) =
        (rig.gateway.directory().join("notes"), rig.gateway.directory().join("live"));
    std::fs::write(&file, "kept").unwrap();
    let _live = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    for place in [&port.local_addr().unwrap().to_string(), "unix:notes", "unix:live"] {
        rig.file.control = format!("listen = {place:?}");
        assert_says(rig.try_restart().unwrap_err(), "cannot listen at");
    }
    assert!(std::fs::read(file).unwrap() == b"kept" && socket.exists());
}

#[tokio::test]
async fn health_checks_say_that_it_serves() {
    let rig = Rig::start();
    for service in ["", "mbms.v1.Gateway"] {
        let mut health = HealthClient::new(rig.api.0.clone());
        let answer = health.check(HealthCheckRequest { service: service.into() }).await.unwrap();
        assert_eq!(answer.into_inner().status(), ServingStatus::Serving);
    }
}

#[tokio::test]
async fn reflection_lists_the_service_and_gives_its_definition() {
    let rig = Rig::start();
    let ask = async |request| {
        let request =
            ServerReflectionRequest { host: String::new(), message_request: Some(request) };
        let mut client = ServerReflectionClient::new(rig.api.0.clone());
        let answers = client.server_reflection_info(tokio_stream::once(request)).await.unwrap();
        answers.into_inner().message().await.unwrap().unwrap().message_response.unwrap()
    };
    let listed = ask(MessageRequest::ListServices(String::new())).await;
    assert_says(format!("{listed:?}"), "mbms.v1.Gateway");
    let found = ask(MessageRequest::FileContainingSymbol("mbms.v1.Gateway".into())).await;
    let MessageResponse::FileDescriptorResponse(files) = found else { panic!("{found:?}") };
    assert_says(String::from_utf8_lossy(&files.file_descriptor_proto[0]), "ReserveBurst");
}
