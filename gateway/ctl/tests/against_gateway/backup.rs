//! The commands `export` and `import`, and those of a cluster on a gateway that is alone.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rig::{Gateway, assert_fails, success};

const SECRET: &[u8; 16] = b"sixteen byte key";

struct Files(TempDir);

impl Files {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn line(&self, command: &str, name: &str) -> String {
        format!("{command} {}", self.path(name).display())
    }

    /// A gateway with a store of its own, and a key file of this digit if one is given.
    fn gateway(&self, store: &str, digit: Option<&str>) -> Gateway {
        let mut state = format!("dir = '{}'\n", self.path(store).display());
        if let Some(digit) = digit {
            let path = self.path(&format!("{store}.key"));
            fs::write(&path, digit.repeat(64)).unwrap();
            fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
            state += &format!("key_file = '{}'", path.display());
        }
        Gateway::with_control(&format!("listen = '127.0.0.1:0'\n[state]\n{state}"))
    }

    fn add_key(&self, gateway: &Gateway) -> Value {
        let digits: String = SECRET.iter().map(|byte| format!("{byte:02x}")).collect();
        let text = format!("key = {digits}\nsalt = {}\n", "10".repeat(12));
        fs::write(self.path("secret"), text).unwrap();
        fs::set_permissions(self.path("secret"), Permissions::from_mode(0o600)).unwrap();
        gateway.json(&self.line("key create k --mki 7 --file", "secret"))
    }
}

fn fill(gateway: &Gateway) {
    gateway.add_bearer("north", 1, "");
    gateway.add_group("fire", "--bearers north --priority 5");
    gateway.text("listener create fire/sip:u@example.org --media 127.99.0.1:40000");
}

/// All the resources, without what depends on the gateway's address or on time.
fn contents(gateway: &Gateway) -> Vec<Value> {
    let of_kind = |kind: &str| {
        let mut all = gateway.json(&format!("{kind} list"))[format!("{kind}s")].take();
        for resource in all.as_array_mut().unwrap() {
            resource.as_object_mut().unwrap().remove("status");
        }
        let text = all.to_string().replace(&gateway.address.to_string(), "its address");
        serde_json::from_str(&text).unwrap()
    };
    ["bearer", "group", "listener"].map(of_kind).into()
}

#[test]
fn a_backup_brings_every_resource_to_another_gateway_for_good() {
    let files = Files::new();
    let (old, mut new) = (files.gateway("old", None), files.gateway("new", None));
    fill(&old);
    fs::write(files.path("backup"), "an earlier one").unwrap();
    assert!(old.text(&files.line("export", "backup")).starts_with("exported "));
    assert_eq!(fs::metadata(files.path("backup")).unwrap().permissions().mode() & 0o777, 0o600);
    let expected = contents(&old);

    assert_eq!(new.json(&files.line("import", "backup")), json!({}));
    assert_eq!(contents(&new), expected);
    new.crash_and_restart();
    assert_eq!(contents(&new), expected);
    assert_fails(&mut new.command(&files.line("import", "backup")), 6, "resources from the API");
}

#[test]
fn a_backup_goes_through_standard_output_and_input() {
    let (files, old, new) = (Files::new(), Gateway::start(), Gateway::start());
    fill(&old);
    success(old.command("export").stdout(File::create(files.path("backup")).unwrap()));
    success(new.command("import -").stdin(File::open(files.path("backup")).unwrap()));
    assert_eq!(contents(&new), contents(&old));
    assert_fails(&mut old.command("export --json"), 2, "binary");
    assert_fails(&mut old.command(&files.line("export", "")), 1, "not a regular file");
    assert_fails(&mut old.command(&files.line("export", "absent/backup")), 1, "cannot write");
}

#[test]
fn a_damaged_backup_is_refused_and_changes_nothing() {
    let files = Files::new();
    let (old, new) = (Gateway::start(), files.gateway("new", None));
    fill(&old);
    old.text(&files.line("export", "backup"));
    let (whole, before) = (fs::read(files.path("backup")).unwrap(), contents(&new));
    let refused = |bytes: &[u8], cause| {
        fs::write(files.path("damaged"), bytes).unwrap();
        assert_fails(&mut new.command(&files.line("import", "damaged")), 6, cause);
    };
    refused(b"", "not a backup");
    refused(b"[data_plane]\nbackend = 'sockets'\n", "not a backup");
    refused(&[&whole[..], b"\n"].concat(), "past its end");
    // The last 35 bytes are the part that has the digest.
    for length in [whole.len() / 2, whole.len() - 35, whole.len() - 1] {
        refused(&whole[..length], "cut short");
    }
    for place in (20..whole.len()).step_by(23) {
        let mut bytes = whole.clone();
        bytes[place] ^= 0x10;
        refused(&bytes, "damaged");
    }
    assert_fails(&mut new.command(&files.line("import", "absent")), 2, "cannot read");
    assert_eq!(contents(&new), before);
    new.text(&files.line("import", "backup"));
}

#[test]
fn keys_are_wrapped_and_open_only_under_the_same_key_file() {
    let files = Files::new();
    let old = files.gateway("old", Some("1"));
    let key = files.add_key(&old);
    old.add_bearer("north", 1, "--map-key k");
    old.text(&files.line("export", "backup"));
    let backup = fs::read(files.path("backup")).unwrap();
    assert!(!backup.windows(SECRET.len()).any(|bytes| bytes == SECRET));

    for (store, digit) in [("none", None), ("other", Some("2"))] {
        let new = files.gateway(store, digit);
        assert_fails(&mut new.command(&files.line("import", "backup")), 6, "state.key_file");
        assert_eq!(new.json("bearer list")["bearers"], json!([]));
    }
    let new = files.gateway("same", Some("1"));
    new.text(&files.line("import", "backup"));
    assert_eq!(new.json("key show k")["fingerprint"], key["fingerprint"]);
    assert_eq!(new.json("bearer show north")["key"], "k");
}

#[test]
fn keys_are_not_exported_without_a_key_file_and_the_earlier_backup_stays() {
    let files = Files::new();
    let gateway = files.gateway("state", None);
    files.add_key(&gateway);
    fs::write(files.path("backup"), "an earlier one").unwrap();
    assert_fails(&mut gateway.command(&files.line("export", "backup")), 6, "key_file");
    assert_eq!(fs::read_to_string(files.path("backup")).unwrap(), "an earlier one");
}

#[test]
fn a_gateway_that_is_alone_has_no_nodes() {
    let gateway = Gateway::start();
    for line in ["node list", "node drain a", "node drain a --resume", "pool move default a"] {
        assert_fails(&mut gateway.command(line), 6, "[cluster]");
    }
    assert!(!gateway.text("status").contains("node"));
}
