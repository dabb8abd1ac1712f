//! The sections `[control]` and `[state]`.

use crate::check;
use crate::errors::assert_refused;

/// Two lines.
const TLS: &str = r#"[control]
tls = { certificate = "own.pem", key = "own.key", client_ca = "ca.pem" }
"#;
/// Four lines.
const CLIENT: &str = r#"[[control.client]]
name = "server"
role = "writer"
pools = ["*"]
"#;

#[test]
fn an_address_beyond_loopback_needs_tls_unless_that_is_turned_off_by_name() {
    for address in ["192.0.2.1:50051", "0.0.0.0:50051", "[::]:50051", "[::ffff:192.0.2.1]:1"] {
        let listen = format!("listen = [\"127.0.0.1:1\", \"{address}\"]\n");
        assert_refused(&format!("[control]\n{listen}"), "2: control.listen", "needs mutual TLS");
        assert_eq!(check(&format!("[control]\n{listen}allow_plaintext = true")), Ok(vec![]));
        check(&format!("{TLS}{listen}{CLIENT}")).unwrap();
    }
}

#[test]
fn loopback_and_unix_sockets_need_no_set_up() {
    for listen in [r#""127.0.0.2:1""#, r#"["[::1]:1", "unix:api", "unix:///run/api"]"#, "[]"] {
        assert_eq!(check(&format!("[control]\nlisten = {listen}")), Ok(vec![]));
    }
}

#[test]
fn a_bad_setting_is_refused_at_its_line() {
    for (text, place, mend) in [
        ("[control]\nlisten = \"localhost:50051\"", "2: control.listen", "127.0.0.1:50051"),
        ("[control]\nlisten = \"unix:\"", "2: control.listen", "unix:/run"),
        ("[control]\nlisten = 50051", "2: control.listen", "double quotes"),
        ("[control]\nlisen = []", "2: control", "did you mean \"listen\""),
        ("[state]\ndir = \"\"", "2: state.dir", "a path is required"),
        ("[state]\ndirectory = \"a\"", "2: state", "did you mean \"dir\""),
        (TLS, "2: control.tls", "add a [[control.client]]"),
        (CLIENT, "1: control.client", "add [control.tls]"),
        (
            &format!("{TLS}allow_plaintext = true\n{CLIENT}"),
            "3: control.allow_plaintext",
            "leave one",
        ),
        (&format!("{TLS}{CLIENT}{CLIENT}"), "8: control.client.name", "twice"),
    ] {
        assert_refused(text, place, mend);
    }
    for (from, to, place, mend) in [
        (", key = \"own.key\"", "", "2: control.tls.key", "a path is required"),
        ("\"server\"", "\"\"", "4: control.client.name", "required"),
        ("writer", "admin", "5: control.client.role", "reader"),
        ("role = \"writer\"", "", "3: control.client.role", "required"),
        ("[\"*\"]", "[]", "6: control.client.pools", "required"),
        ("\"*\"", "\"fire*\"", "6: control.client.pools", "letters, digits"),
    ] {
        assert_refused(&format!("{TLS}{CLIENT}").replace(from, to), place, mend);
    }
}

#[test]
fn certificates_that_this_host_lacks_are_a_warning() {
    let warnings = check(&format!("{TLS}{CLIENT}")).unwrap();
    let is_named =
        |warning: &String| warning.contains(":2: control.tls.client_ca: cannot use ca.pem");
    assert!(warnings.iter().any(is_named), "{warnings:?}");
}
