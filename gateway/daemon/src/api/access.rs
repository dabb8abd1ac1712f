//! Who a caller is, and what it may do.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tonic::{Request, Status};
use tracing::{info, warn};

use crate::catalog::DEFAULT_POOL;
use crate::pem;
use crate::settings::{
    Client, ControlSettings, ModifiedTimes, Role, Scope, ServerTls, ServerTlsFiles,
};
use crate::violation::{Violation, quoted};

impl Client {
    pub(super) fn require_role(&self, role: Role) -> Result<(), Status> {
        if self.role >= role {
            return Ok(());
        }
        let name = quoted(&self.name);
        Err(Status::permission_denied(format!("{name} is a reader, and this needs a writer")))
    }

    /// Refuses a caller who may not do everything.
    pub(super) fn require_all(&self) -> Result<(), Status> {
        self.require_role(Role::Writer)?;
        let problem = || {
            format!("{} has only some pools, and this needs `pools = [\"*\"]`", quoted(&self.name))
        };
        matches!(self.scope, Scope::All)
            .then_some(())
            .ok_or_else(|| Status::permission_denied(problem()))
    }

    /// Refuses a caller who lacks the role, or the pool. An empty pool is the default one.
    pub(super) fn require(&self, role: Role, pool: &str) -> Result<(), Status> {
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
    Node { node: Arc<ConnectionPeer>, caller: Client },
    Certified {
        chain: Vec<CertificateDer<'static>>,
        names: Vec<String>,
        /// The generation of the authorities against which the chain was last found good.
        verified: AtomicU64,
    },
}

impl ConnectionPeer {
    pub(super) fn certified(chain: &[CertificateDer<'static>]) -> Self {
        let names = chain.first().map(pem::names).unwrap_or_default();
        Self::Certified { chain: chain.to_vec(), names, verified: AtomicU64::new(0) }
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
    clients: Vec<Client>,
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

    pub(super) fn caller<T>(&self, request: &Request<T>) -> Result<Client, Status> {
        self.client(&*ConnectionPeer::of(request)?)
    }

    pub(super) fn client(&self, peer: &ConnectionPeer) -> Result<Client, Status> {
        let (chain, names, verified) = match peer {
            ConnectionPeer::Trusted(name) => {
                return Ok(Client { name: name.clone(), role: Role::Writer, scope: Scope::All });
            }
            ConnectionPeer::Node { node, caller } => {
                return self.client(node)?.require_all().map(|()| caller.clone());
            }
            ConnectionPeer::Certified { chain, names, verified } => (chain, names, verified),
        };
        let rules = self.lock();
        if verified.load(Ordering::Relaxed) != rules.generation {
            if !rules.tls.as_ref().is_some_and(|(_, _, tls)| tls.trusts(chain)) {
                return Err(Status::unauthenticated("the certificate is no longer trusted"));
            }
            verified.store(rules.generation, Ordering::Relaxed);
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
