//! Who a caller is, and what it may do.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tonic::{Request, Status};
use tracing::{info, warn};

use crate::catalog::DEFAULT_POOL;
use crate::host::UNLIMITED;
use crate::pem;
use crate::settings::{
    ClientRights, ClientRole, ControlSettings, ModifiedTimes, PoolScope, ServerTls, ServerTlsFiles,
};
use crate::violation::{Violation, quoted};

impl ClientRights {
    pub(super) fn require_role(&self, role: ClientRole) -> Result<(), Status> {
        if self.role >= role {
            return Ok(());
        }
        let name = quoted(&self.name);
        Err(Status::permission_denied(format!("{name} is a reader, and this needs a writer")))
    }

    /// Refuses a caller who may not do everything.
    pub(super) fn require_all(&self) -> Result<(), Status> {
        self.require_role(ClientRole::Writer)?;
        let problem = || {
            format!("{} has only some pools, and this needs `pools = [\"*\"]`", quoted(&self.name))
        };
        matches!(self.scope, PoolScope::All)
            .then_some(())
            .ok_or_else(|| Status::permission_denied(problem()))
    }

    /// Refuses a caller who lacks the role, or the pool. An empty pool is the default one.
    pub(super) fn require(&self, role: ClientRole, pool: &str) -> Result<(), Status> {
        self.require_role(role)?;
        let pool = if pool.is_empty() { DEFAULT_POOL } else { pool };
        if !self.scope.includes(pool) {
            let name = quoted(&self.name);
            let mend = "name one of its own, or add this one to its `pools`";
            return Err(Status::permission_denied(format!(
                "{name} has no access to pool {}; {mend}",
                quoted(pool)
            )));
        }
        Ok(())
    }
}

/// The far end of a connection.
#[derive(Debug)]
pub(super) enum ConnectionPeer {
    /// It may do anything, having reached a listener that asks for no certificate.
    Trusted(String),
    /// Another node of the cluster, calling for someone.
    Node { node: Arc<ConnectionPeer>, caller: ClientRights },
    Certified {
        chain: Vec<CertificateDer<'static>>,
        names: Vec<String>,
        /// The generation of the authorities against which the chain was last found good.
        verified: AtomicU64,
        /// The Unix time up to which that finding holds.
        good_until: AtomicI64,
    },
}

impl ConnectionPeer {
    pub(super) fn certified(chain: &[CertificateDer<'static>]) -> Self {
        let names = chain.first().map(pem::names).unwrap_or_default();
        Self::Certified {
            chain: chain.to_vec(),
            names,
            verified: 0.into(),
            good_until: i64::MAX.into(),
        }
    }

    pub(super) fn of<T>(request: &Request<T>) -> Result<Arc<Self>, Status> {
        let peer = request.extensions().get::<Arc<Self>>().cloned();
        peer.ok_or_else(|| Status::unauthenticated("the connection has no known peer"))
    }
}

/// The rules in force. They can change at any time, also for connections that are open.
pub(crate) struct AccessControl {
    rules: Mutex<AccessRules>,
    changed: watch::Sender<()>,
}

pub(crate) struct AccessRules {
    clients: Vec<ClientRights>,
    tls: Option<(ServerTlsFiles, ModifiedTimes, ServerTls)>,
    generation: u64,
}

impl AccessControl {
    /// Loads the certificates that the settings name.
    pub(crate) fn rules(settings: &ControlSettings) -> Result<AccessRules, Violation> {
        let tls = settings
            .tls
            .as_ref()
            .map(|files| Ok((files.clone(), files.modified_times(), files.load()?)));
        Ok(AccessRules { clients: settings.clients.clone(), tls: tls.transpose()?, generation: 1 })
    }

    pub(crate) fn new(rules: AccessRules) -> Self {
        Self { rules: Mutex::new(rules), changed: watch::Sender::new(()) }
    }

    pub(crate) fn replace(&self, new: AccessRules) {
        let mut rules = self.lock();
        *rules = AccessRules { generation: rules.generation + 1, ..new };
        self.changed.send_replace(());
    }

    /// Leaves each client only what `remaining` gives it, and takes up renewed certificate files.
    pub(crate) fn withdraw(&self, remaining: impl Fn(&ClientRights) -> Option<ClientRights>) {
        self.lock().clients.retain_mut(|client| {
            let left = remaining(client);
            if left.as_ref() != Some(client) {
                warn!(target: UNLIMITED, "client {} has lost the rights that the file no longer gives", quoted(&client.name));
            }
            left.map(|left| *client = left).is_some()
        });
        self.acceptor();
        self.changed.send_replace(());
    }

    /// Returns once a peer lacks a right that it has now, or has none. Its streams may have been
    /// passed on to other nodes, which would not notice.
    pub(super) async fn rights_lost(&self, peer: &ConnectionPeer) {
        let ConnectionPeer::Certified { good_until, .. } = peer else {
            return std::future::pending().await;
        };
        let (mut changes, mut last) = (self.changes(), None::<ClientRights>);
        while let Ok(client) = self.client(peer) {
            let has_shrunk = |old: &ClientRights| {
                let kept = old.within(&client);
                (kept.role, kept.scope) != (old.role, old.scope.clone())
            };
            if last.as_ref().is_some_and(has_shrunk) {
                return;
            }
            last = Some(client);
            // The wall clock may be set meanwhile, so it is read again at least each minute.
            let left =
                good_until.load(Ordering::Relaxed).saturating_sub(unix_time()).clamp(0, 59) + 1;
            drop(
                tokio::time::timeout(Duration::from_secs(left.unsigned_abs()), changes.changed())
                    .await,
            );
        }
    }

    /// Tells when rights may have changed.
    pub(super) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// What a new TCP connection must go through, if anything. Certificates that have been renewed
    /// are loaded first.
    pub(super) fn acceptor(&self) -> Option<TlsAcceptor> {
        let AccessRules { tls, generation, .. } = &mut *self.lock();
        let (files, modified_times, loaded) = tls.as_mut()?;
        let latest = files.modified_times();
        if std::mem::replace(modified_times, latest) != latest {
            match files.load() {
                Ok(renewed) => {
                    (*loaded, *generation) = (renewed, *generation + 1);
                    self.changed.send_replace(());
                    info!("loaded the renewed certificates");
                }
                Err(problem) => warn!("the old certificates stay in use: control.tls.{problem}"),
            }
        }
        Some(loaded.acceptor.clone())
    }

    pub(super) fn caller<T>(&self, request: &Request<T>) -> Result<ClientRights, Status> {
        self.client(&*ConnectionPeer::of(request)?)
    }

    pub(super) fn client(&self, peer: &ConnectionPeer) -> Result<ClientRights, Status> {
        let (chain, names, verified, good_until) = match peer {
            ConnectionPeer::Trusted(name) => {
                return Ok(ClientRights::unconfined(name.clone(), ClientRole::Writer));
            }
            ConnectionPeer::Node { node, caller } => {
                return self.client(node)?.require_all().map(|()| caller.clone());
            }
            ConnectionPeer::Certified { chain, names, verified, good_until } => {
                (chain, names, verified, good_until)
            }
        };
        let rules = self.lock();
        let now = unix_time();
        let has_expired = now > good_until.load(Ordering::Relaxed);
        if has_expired || verified.load(Ordering::Relaxed) != rules.generation {
            if !rules.tls.as_ref().is_some_and(|(_, _, tls)| tls.trusts(chain)) {
                let cause =
                    if has_expired { "has expired; renew it" } else { "is no longer trusted" };
                return Err(Status::unauthenticated(format!("the certificate {cause}")));
            }
            verified.store(rules.generation, Ordering::Relaxed);
            good_until.store(pem::next_expiry(chain, now), Ordering::Relaxed);
        }
        rules.clients.iter().find(|client| names.contains(&client.name)).cloned().ok_or_else(|| {
            let name = quoted(names.first().map_or("", String::as_str));
            Status::permission_denied(format!("no [[control.client]] has the name {name}; add one"))
        })
    }

    fn lock(&self) -> MutexGuard<'_, AccessRules> {
        self.rules.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn unix_time() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |age| age.as_secs().cast_signed())
}
