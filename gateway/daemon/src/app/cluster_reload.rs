//! What a reload does for a node of a cluster.

use std::time::{Duration, Instant};

use tonic::transport::ClientTlsConfig;

use crate::api::NodeClients;
use crate::config::Config;
use crate::settings::ClientTlsFiles;
use crate::store::WriteOwnership;
use crate::violation::Violation;

/// How long a node that was cut off from etcd has to get its lease back over new connections.
const LEASE_PATIENCE: Duration = Duration::from_secs(2);

/// Toward the other nodes, this one is a client with the certificate that it serves under.
pub(super) fn tls_toward_nodes(config: &Config) -> Result<Option<ClientTlsConfig>, Violation> {
    let files = config.control.tls.clone();
    let files = files
        .map(|tls| ClientTlsFiles { ca: tls.client_ca, own: Some((tls.certificate, tls.key)) });
    files.as_ref().map(ClientTlsFiles::load).transpose()
}

/// Comes before the resources are reloaded, since those cannot be stored under a certificate that
/// has expired. This blocks.
pub(super) fn prepare(config: &Config, nodes: &NodeClients) -> anyhow::Result<()> {
    let (cluster, Some(settings)) = (&nodes.cluster, &config.cluster) else { return Ok(()) };
    let view = cluster.views().borrow().clone();
    config.check_known_to(&view.older_nodes)?;
    let mend = "check `cluster.etcd` and `cluster.tls`, and that etcd has a quorum";
    cluster.etcd().reconnect(settings).map_err(|cause| anyhow::anyhow!("{cause:#}; {mend}"))?;
    let deadline = Instant::now() + LEASE_PATIENCE;
    while cluster.problem().is_some() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
