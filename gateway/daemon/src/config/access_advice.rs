//! Warnings about who can do more than is likely meant.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::{Config, Diagnostic};
use crate::settings::ClientRole;
use crate::violation::quoted;

impl Config {
    pub(super) fn unconfined_writers(&self) -> impl Iterator<Item = Diagnostic> {
        let clients = self.control.clients.iter().zip(&self.client_locations);
        let writers =
            clients.filter(|(client, _)| client.role == ClientRole::Writer && client.is_scoped());
        writers.flat_map(|(client, location)| {
            let gaps = [
                (
                    client.addresses.is_none(),
                    "addresses",
                    "can aim packets at any host",
                    r#"["10.1.0.0/16"]"#,
                ),
                (
                    client.quota.is_empty(),
                    "quota",
                    "can take most of the gateway's room",
                    "{ groups = 2000, listeners = 50000 }",
                ),
            ];
            gaps.into_iter().filter(|(is_open, ..)| *is_open).map(|(_, key, risk, example)| {
                let problem = format!(
                    "without it {} {risk}; give one such as {example}",
                    quoted(&client.name)
                );
                self.note(location, key, problem)
            })
        })
    }

    pub(super) fn exposed_tls_keys(&self) -> impl Iterator<Item = Diagnostic> {
        let key_of = |own: &(PathBuf, PathBuf)| own.1.clone();
        let of_api = self.control.tls.as_ref().map(|tls| tls.key.clone());
        let of_etcd =
            self.cluster.as_ref().and_then(|it| it.tls.as_ref()?.own.as_ref().map(key_of));
        let of_bmscs = self.bmscs.iter().map(move |(bmsc, location)| {
            (bmsc.credentials.as_ref().and_then(|tls| tls.own.as_ref().map(key_of)), location)
        });
        let keys = [(of_api, &self.control_location), (of_etcd, &self.cluster_location)];
        keys.into_iter().chain(of_bmscs).filter_map(|(path, location)| {
            let path = path
                .filter(|it| it.metadata().is_ok_and(|it| it.permissions().mode() & 0o004 != 0))?;
            let problem = format!(
                "every user can read {}, and so pass for this gateway; run `chmod o=` on it",
                path.display()
            );
            Some(self.note(location, "tls.key", problem))
        })
    }
}
