//! What is refused of keys, of their files, and of what names them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use tonic::Code::{AlreadyExists, FailedPrecondition, InvalidArgument};

use super::*;
use crate::client::{assert_says, assert_violation};

fn fingerprint(key: &str, salt: &str) -> String {
    let master = Master::new(&hex::decode(key).unwrap(), &hex::decode(salt).unwrap());
    format!("{:032x}", master.unwrap().fingerprint())
}

#[tokio::test]
async fn a_secret_has_one_of_two_forms_and_never_changes() {
    let rig = Rig::start();
    for (lengths, cs_id, field) in [
        ([15, 12, 0], None, "secret.key"),
        ([24, 0, 16], None, "secret.key"),
        ([16, 14, 0], None, "secret.salt"),
        ([16, 12, 16], None, "secret.salt"),
        ([16, 0, 15], None, "secret.salt"),
        ([16, 0, 16], Some(256), "secret.cs_id"),
    ] {
        let [bytes, salt, rand] = lengths.map(|length| vec![1; length]);
        let secret = KeySecret { key: bytes, salt, rand, cs_id };
        assert_violation(rig.api.create_key(key("k", SPK), secret).await, InvalidArgument, field);
    }
    let to_derive =
        KeySecret { key: (0..16).collect(), rand: (16..32).collect(), ..Default::default() };
    let musik = rig.api.create_key(key("k", MUSIK), to_derive).await.unwrap();
    let expected = fingerprint("0d1e0c259d0ac28c3ecf055e6d7ef242", "4884821355578c8470d08053");
    assert_eq!(musik.fingerprint, expected);
    let again = rig.api.create_key(key("k", MUSIK), secret(MUSIK)).await;
    assert_violation(again, AlreadyExists, "key.id");
}

#[tokio::test]
async fn no_side_of_a_group_is_left_plain_by_oversight_and_a_named_key_stays() {
    let rig = Rig::start();
    protected_group(&rig, &socket("127.98.0.1")).await;
    rig.api.create_key(key("twin", SPK), secret(CSK)).await.unwrap();
    for (servers, bearer_key, plain_server, code, field) in [
        (&["spk"][..], "", false, InvalidArgument, "group.bearer_key"),
        (&[], "musik", false, InvalidArgument, "group.server_keys"),
        (&["spk"], "musik", true, InvalidArgument, "group.plain_server"),
        (&["spk"; 5], "musik", false, InvalidArgument, "group.server_keys"),
        (&["spk", "twin"], "musik", false, FailedPrecondition, "group.server_keys"),
    ] {
        let server_keys = servers.iter().map(ToString::to_string).collect();
        let group = Group {
            server_keys,
            bearer_key: bearer_key.into(),
            plain_server,
            ..rig.group("b", &["north"])
        };
        assert_violation(rig.api.create_group(group).await, code, field);
    }
    let unknown = rig.api.create_bearer(Bearer { key: "none".into(), ..rig.bearer("south") }).await;
    assert_says(unknown.unwrap_err().message(), "has no key");

    assert_violation(rig.api.delete_key("spk").await, FailedPrecondition, "id");
    rig.api.delete_group("a").await.unwrap();
    rig.api.delete_key("spk").await.unwrap();
    assert_violation(rig.api.delete_key("mscck").await, FailedPrecondition, "id");
}

#[tokio::test]
async fn a_key_file_must_be_private_and_is_never_quoted() {
    let mut rig = Rig::start();
    let (path, digits) =
        (rig.gateway.directory().join("csk.key"), "000102030405060708090a0b0c0d0e0f");
    let write = |text: &str, mode| {
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
    };
    let good =
        format!("# A CSK\r\nkey = \"{digits}\"\r\nrand = 101112131415161718191A1B1C1D1E1F\r\n");
    rig.file.resources = "[[key]]\nid = 'csk'\nmki = 0x20000001\nfile = 'csk.key'\n".into();
    for (text, mode, complaint) in [
        (good.clone(), 0o644, "chmod"),
        (format!("\n{digits}"), 0o600, "line 2 must be"),
        (format!("key = {digits}"), 0o600, "give either"),
        (good.repeat(50), 0o600, "at most 4096"),
    ] {
        write(&text, mode);
        assert!(rig.reload().is_err());
        assert_says(rig.gateway.log(), complaint);
    }
    write(&good, 0o640);
    rig.reload().unwrap();
    assert!(!rig.gateway.log().contains(digits));
    // The configuration is unchanged, and its key file is read all the same.
    write(&good, 0o644);
    assert!(rig.reload().is_err());
    write(&good, 0o640);
    rig.restart();
    let csk = rig.api.get_key("csk").await.unwrap();
    let expected = fingerprint("cc8b19f831d29ca809e4571918e91efa", "043ac01787e3e6661a0a63b4");
    assert_eq!(csk.fingerprint, expected);
    assert_violation(rig.api.delete_key("csk").await, FailedPrecondition, "id");
}
