//! ReportListening.

use std::time::SystemTime;

use mbms_control_api::v1 as api;
use mbms_wire::Tmgi;
use tonic::Status;
use tracing::{debug, info};

use super::ApiService;
use super::listening::{self, ListeningChange};
use super::usage_report::{self, UsageReport};
use crate::catalog::{self, ResourceCatalog, fields};
use crate::registry::CatalogEdit;
use crate::settings::{ClientRights, ClientRole};
use crate::violation::{Violation, quoted};

const MAX_SUSPENSIONS: usize = 64;

impl ApiService {
    pub(super) async fn report(
        &self,
        caller: ClientRights,
        mut report: api::ReportListeningRequest,
    ) -> Result<api::ReportListeningResponse, Status> {
        caller.require(ClientRole::Writer, &report.pool)?;
        let registry = self.registry_for(&caller, &report.pool);
        let suspensions = report.suspending.len() + report.not_suspending.len();
        if suspensions > MAX_SUSPENSIONS {
            let problem = format!("a report names at most {MAX_SUSPENSIONS} bearers");
            return Err(Violation::invalid("suspending", problem).into());
        }
        let usage = (!report.usage_xml.is_empty())
            .then(|| UsageReport::parse(&report.usage_xml))
            .transpose()?;
        if usage.is_some() && (report.coverage.is_some() || suspensions > 0) {
            let problem = "it stands for `coverage` and the lists; give one or the other";
            return Err(Violation::invalid(usage_report::FIELD, problem).into());
        }
        let usage = usage.unwrap_or_default();
        let is_of_session =
            usage.listening.is_some() && listening::names_session(&report.usage_xml);
        let (user, suspends) =
            (quoted(&report.user), suspensions > 0 || usage.suspending.is_some());
        let log = move |_: &Vec<String>| match suspends {
            false => debug!(caller = caller.name, "reported for {user}"),
            true => info!(caller = caller.name, "reported a change of suspension, from {user}"),
        };
        report.pool = catalog::name(&report.pool, "").pool().into();
        let (now, pool) = (SystemTime::now(), report.pool.clone());
        let leaves_session =
            is_of_session && usage.listening.as_ref().is_some_and(|said| !said.holds);
        let change = move |edit: &mut CatalogEdit<'_>| {
            suspend(&report, &usage, edit.catalog)?;
            if report.user.is_empty()
                && suspends
                && report.coverage.is_none()
                && report.radio == 0
                && usage.listening.is_none()
            {
                return Ok(Vec::new());
            }
            move_listeners(&report, &usage, is_of_session, now, edit)
        };
        let groups = match self.other_nodes {
            Some(_) => registry.change_with_preview(change, log).await?,
            None => registry.change_at_once(change, log).await?,
        };
        // A next owner that still counted on the session would leave the listener silent.
        if leaves_session {
            self.calls.keep(&pool).await;
        }
        Ok(api::ReportListeningResponse { groups })
    }
}

fn suspend(
    report: &api::ReportListeningRequest,
    usage: &UsageReport,
    catalog: &mut ResourceCatalog,
) -> Result<(), Violation> {
    let mut lists = vec![
        ("suspending", report.suspending.clone(), true),
        ("not_suspending", report.not_suspending.clone(), false),
    ];
    if let Some(said) = &usage.suspending {
        let bearers = bearers_named(catalog, &report.pool, &said.tmgis, true)?;
        lists.push((usage_report::FIELD, bearers, said.holds));
    }
    for (field, bearers, suspended) in lists {
        bearers
            .iter()
            .try_for_each(|bearer| catalog.suspend(field, &report.pool, bearer, suspended))?;
    }
    Ok(())
}

/// Returns the groups to which the report applies.
fn move_listeners(
    report: &api::ReportListeningRequest,
    usage: &UsageReport,
    is_of_session: bool,
    now: SystemTime,
    CatalogEdit { catalog, sessions, .. }: &mut CatalogEdit<'_>,
) -> Result<Vec<String>, Violation> {
    let listeners = listeners_of(report, catalog)?;
    if is_of_session && listeners.len() > 1 {
        let problem = format!(
            "the report has a `session-id`, and {} is in {} groups; give the session's",
            quoted(&report.user),
            listeners.len()
        );
        return Err(Violation::invalid("group", problem));
    }
    if let Some(coverage) = &report.coverage {
        catalog.heard_bearers("coverage.bearers", &report.pool, &coverage.bearers)?;
        fields::choice("coverage.reception", &mut { coverage.reception }, api::Reception::Good)?;
    }
    // A handset may well have stopped listening to a TMGI that is no more.
    let said = usage.listening.as_ref().map(|said| {
        let bearers = bearers_named(catalog, &report.pool, &said.tmgis, said.holds)?;
        let is_poor = usage.is_poor == Some(true);
        Ok(ListeningChange { holds: said.holds, bearers, is_of_session, is_poor })
    });
    let said: Option<ListeningChange> = said.transpose()?;

    let groups: Vec<String> = listeners.iter().map(|listener| listener.group.clone()).collect();
    let has_news = report.coverage.is_some() || report.radio != 0 || said.is_some();
    for mut listener in listeners.into_iter().filter(|_| has_news) {
        if let Some(coverage) = &report.coverage {
            (listener.bearers, listener.reception) = (coverage.bearers.clone(), coverage.reception);
            listener.reported_bearers.clear();
        }
        if let Some(said) = &said {
            said.apply(&mut listener, catalog);
        }
        if report.radio != 0 {
            listener.radio = report.radio;
        }
        listener.report_time = Some(now.into());
        catalog.put_listener(listener)?;
    }
    if let (Some(said), [group]) = (said, &groups[..]) {
        let listener = catalog.listener(&catalog::listener_name(&report.pool, group, &report.user));
        sessions.extend(listener.and_then(|listener| said.session(listener)));
    }
    Ok(groups)
}

fn listeners_of(
    report: &api::ReportListeningRequest,
    catalog: &ResourceCatalog,
) -> Result<Vec<api::Listener>, Violation> {
    if report.user.is_empty() {
        let problem = "an MCPTT ID is required; give the one who reports";
        return Err(Violation::invalid("user", problem));
    }
    let names = catalog.listeners_named(&report.pool, &report.user);
    let listeners = names.filter_map(|name| Some(&catalog.listener(name)?.resource));
    let listeners = listeners.filter(|l| report.group.is_empty() || l.group == report.group);
    let listeners: Vec<api::Listener> = listeners.cloned().collect();
    if listeners.is_empty() {
        let place = if report.group.is_empty() {
            "any group".into()
        } else {
            format!("group {}", quoted(&report.group))
        };
        let problem =
            format!("{} is not a listener in {place}; create it first", quoted(&report.user));
        return Err(Violation::missing("user", problem));
    }
    Ok(listeners)
}

/// A handset may also hear bearers of other pools or gateways, so one known TMGI is enough.
fn bearers_named(
    catalog: &ResourceCatalog,
    pool: &str,
    tmgis: &[Tmgi],
    must_exist: bool,
) -> Result<Vec<String>, Violation> {
    let bearers = tmgis.iter().flat_map(|&tmgi| catalog.bearers_on_air_as(pool, tmgi));
    let mut ids: Vec<String> = bearers.map(|bearer| bearer.resource.id.clone()).collect();
    if let Some(tmgi) = tmgis.first().filter(|_| must_exist && ids.is_empty()) {
        let problem = format!("no bearer of pool {pool} has the TMGI {tmgi}");
        return Err(Violation::missing(usage_report::FIELD, problem));
    }

    ids.sort();
    ids.dedup();
    Ok(ids)
}
