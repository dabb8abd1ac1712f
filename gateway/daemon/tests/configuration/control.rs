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

/// The warnings that hold `words`, or the error, for a client with these further keys.
fn about_client(keys: &str, words: &str) -> Result<usize, String> {
    let tls = "tls = { certificate = 'own.pem', key = 'own.key', client_ca = 'ca.pem' }";
    let warnings = check(&format!("[control]\n{tls}\n[[control.client]]\nname = 'fire'\n{keys}"))?;
    Ok(warnings.iter().filter(|warning| warning.contains(words)).count())
}

#[test]
fn a_scoped_writer_that_is_not_confined_draws_a_warning() {
    let scoped = "role = 'writer'\npools = ['fire']\n";
    for (keys, expected) in [
        (scoped.into(), 2),
        (format!("{scoped}addresses = '10.1.0.0/16'"), 1),
        (format!("{scoped}addresses = ['10.1.0.7', 'fd00::/8']\nquota.groups = 5"), 0),
        (scoped.replace("writer", "reader"), 0),
        (scoped.replace("fire", "*"), 0),
    ] {
        assert_eq!(about_client(&keys, "without it \"fire\" can"), Ok(expected), "{keys}");
    }
    for (keys, words) in [
        ("addresses = ['10.1.0.7/16']", "give \"10.1.0.0/16\", or \"10.1.0.7\" alone"),
        ("addresses = ['10.1.*']", "is not a range of addresses"),
        ("quota = { group = 5 }", "did you mean \"groups\""),
    ] {
        let error = about_client(&format!("{scoped}{keys}"), "").unwrap_err();
        assert!(error.starts_with("gateway.toml:7: ") && error.contains(words), "{error}");
    }
}

#[test]
fn a_tls_key_that_every_user_can_read_draws_a_warning() {
    use std::os::unix::fs::PermissionsExt;
    let key = tempfile::NamedTempFile::new().unwrap();
    let files = format!("certificate = 'own.pem', key = {:?}", key.path());
    let text = format!(
        "[control]\ntls = {{ {files}, client_ca = 'ca.pem' }}\n\
         client = {{ name = 'a', role = 'reader', pools = '*' }}\n\
         [cluster]\ntls = {{ {files}, ca = 'ca.pem' }}\n\
         [[bmsc]]\nid = 'core'\npeers = '127.0.0.1:3868'\nrealm = 'example.org'\n\
         tls = {{ {files}, ca = 'ca.pem' }}"
    );
    for (mode, expected) in [(0o640, 0), (0o644, 3)] {
        std::fs::set_permissions(key.path(), std::fs::Permissions::from_mode(mode)).unwrap();
        let warnings = check(&text).unwrap();
        assert_eq!(warnings.iter().filter(|it| it.contains("chmod o=")).count(), expected);
    }
}
