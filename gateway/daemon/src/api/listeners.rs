//! The methods that only listeners have.

use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use tonic::Status;
use tracing::{debug, info};

use super::Api;
use super::access::{Client, Role};
use super::resources::{MAX_BATCH, Resource, missing};
use crate::catalog::violation::quoted;
use crate::catalog::{self, Catalog, Violation, fields, listener_name};
use crate::registry::Edit;

const MAX_SUSPENSIONS: usize = 64;

impl Api {
    pub(super) async fn put_listeners(
        &self,
        caller: Client,
        listeners: Vec<api::Listener>,
    ) -> Result<Vec<api::Listener>, Status> {
        caller.require_role(Role::Writer)?;
        check_batch("listeners", listeners.len())?;
        listeners.iter().try_for_each(|listener| caller.require(Role::Writer, &listener.pool))?;
        let change = |edit: &mut Edit<'_>| {
            let put = |(index, listener): (usize, api::Listener)| {
                let name = listener.name();
                listener
                    .put(api::Origin::Api, edit)
                    .map_err(|v| v.within(&format!("listeners[{index}]")))?;
                Ok(api::Listener::find(edit.catalog, &name).cloned().unwrap_or_default())
            };
            listeners.into_iter().enumerate().map(put).collect()
        };
        let log = move |listeners: &Vec<api::Listener>| {
            let names: Vec<String> =
                listeners.iter().map(|listener| listener.name().to_string()).collect();
            info!(caller = caller.name, "put listeners {}", names.join(" "));
        };
        Ok(self.registry.change(change, log).await?)
    }

    pub(super) async fn remove_listeners(
        &self,
        caller: Client,
        request: api::BatchRemoveListenersRequest,
    ) -> Result<(), Status> {
        let api::BatchRemoveListenersRequest { group, pool, users } = request;
        caller.require(Role::Writer, &pool)?;
        check_batch("users", users.len())?;
        let change = move |edit: &mut Edit<'_>| {
            let name = catalog::name(&pool, &group);
            edit.catalog.group(&name).ok_or_else(|| missing("group", "group", &name))?;
            let mut names: Vec<Name> =
                users.iter().map(|user| listener_name(&pool, &group, user)).collect();
            names.retain(|name| edit.catalog.listener(name).is_some());
            names.iter().for_each(|name| edit.catalog.remove_listener(name));
            Ok(names.iter().map(Name::to_string).collect::<Vec<_>>().join(" "))
        };
        let log = move |names: &String| info!(caller = caller.name, "removed listeners {names}");
        Ok(self.registry.change(change, log).await.map(drop)?)
    }

    pub(super) async fn report(
        &self,
        caller: Client,
        report: api::ReportListeningRequest,
    ) -> Result<api::ReportListeningResponse, Status> {
        caller.require(Role::Writer, &report.pool)?;
        let (user, suspends) =
            (quoted(&report.user), report.suspending.len() + report.not_suspending.len());
        if suspends > MAX_SUSPENSIONS {
            return Err(Violation::invalid(
                "suspending",
                format!("a report names at most {MAX_SUSPENSIONS} bearers"),
            )
            .into());
        }
        let log = move |_: &Vec<String>| match suspends {
            0 => debug!(caller = caller.name, "reported for {user}"),
            _ => info!(caller = caller.name, "reported a change of suspension, from {user}"),
        };
        let change = move |edit: &mut Edit<'_>| apply_report(&report, edit.catalog);
        Ok(api::ReportListeningResponse {
            groups: self.registry.change_at_once(change, log).await?,
        })
    }
}

/// Returns the groups to which the report applies.
fn apply_report(
    report: &api::ReportListeningRequest,
    catalog: &mut Catalog,
) -> Result<Vec<String>, Violation> {
    let user = catalog::name(&report.pool, &report.user);
    for (field, bearers, suspended) in [
        ("suspending", &report.suspending, true),
        ("not_suspending", &report.not_suspending, false),
    ] {
        bearers
            .iter()
            .try_for_each(|bearer| catalog.suspend(field, user.pool(), bearer, suspended))?;
    }
    let has_news = report.coverage.is_some() || report.radio != 0;
    if report.user.is_empty() {
        let tells_of_suspension =
            !report.suspending.is_empty() || !report.not_suspending.is_empty();
        if has_news || !tells_of_suspension {
            return Err(Violation::invalid(
                "user",
                "an MCPTT ID is required; give the one who reports",
            ));
        }
        return Ok(Vec::new());
    }

    let listeners =
        catalog.listeners_named(user.pool(), user.id()).filter_map(|name| catalog.listener(name));
    let listeners = listeners
        .map(|listener| &listener.resource)
        .filter(|l| report.group.is_empty() || l.group == report.group);
    let listeners: Vec<api::Listener> = listeners.cloned().collect();
    if listeners.is_empty() {
        let place = if report.group.is_empty() {
            "any group".into()
        } else {
            format!("group {}", quoted(&report.group))
        };
        return Err(Violation::missing(
            "user",
            format!("{} is not a listener in {place}; create it first", quoted(user.id())),
        ));
    }
    if let Some(coverage) = &report.coverage {
        catalog.heard_bearers("coverage.bearers", user.pool(), &coverage.bearers)?;
        fields::choice("coverage.reception", &mut { coverage.reception }, api::Reception::Good)?;
    }
    let groups = listeners.iter().map(|listener| listener.group.clone()).collect();
    for mut listener in listeners.into_iter().filter(|_| has_news) {
        if let Some(coverage) = &report.coverage {
            (listener.bearers, listener.reception) = (coverage.bearers.clone(), coverage.reception);
        }
        if report.radio != 0 {
            listener.radio = report.radio;
        }
        catalog.put_listener(api::Listener {
            report_time: Some(SystemTime::now().into()),
            ..listener
        })?;
    }
    Ok(groups)
}

fn check_batch(field: &str, size: usize) -> Result<(), Violation> {
    if size <= MAX_BATCH {
        return Ok(());
    }
    Err(Violation::invalid(field, format!("a batch has at most {MAX_BATCH}; split it")))
}

impl Resource for api::Listener {
    const KIND: &str = "listener";
    const KEY: &str = "user";
    const IS_FIXED_BY_FILE: bool = false;

    fn name(&self) -> Name {
        listener_name(&self.pool, &self.group, &self.user)
    }

    fn origin(&self) -> api::Origin {
        self.origin()
    }

    fn find<'a>(catalog: &'a Catalog, name: &Name) -> Option<&'a Self> {
        catalog.listener(name).map(|listener| &listener.resource)
    }

    fn put(self, origin: api::Origin, edit: &mut Edit<'_>) -> Result<(), Violation> {
        let report_time = Self::find(edit.catalog, &self.name()).and_then(|old| old.report_time);
        edit.catalog.put_listener(Self { origin: origin.into(), status: None, report_time, ..self })
    }

    fn remove(catalog: &mut Catalog, name: &Name) -> Result<(), Violation> {
        catalog.remove_listener(name);
        Ok(())
    }
}
