//! The bodies that announce bearers to handsets (TS 24.379 14.2.2 and F.2).
//!
//! They hold only numbers and addresses, so no user's text can break out of the XML or the SDP.

use std::hash::BuildHasher;

use mbms_control_api::v1 as api;
use mbms_control_api::v1::AnnouncementForm as Form;
use mbms_wire::Tmgi;
use mbms_wire::subchannel::{AUDIO_LINE, FLOOR_LINE};
use rustc_hash::FxBuildHasher;
use tonic::Status;

use super::ApiService;
use super::resources::missing;
use super::usage_report::NAMESPACE;
use crate::catalog::{self, BearerRecord, ResourceCatalog, fields, request_of};
use crate::settings::{ClientRights, ClientRole};
use crate::violation::Violation;

const MAX_BEARERS: usize = 12;
/// MCOP holds a Map's ports in signed 16 bits.
const MCOP_MAX_PORT: u32 = 32_767;

impl ApiService {
    pub(super) async fn announcement(
        &self,
        caller: ClientRights,
        request: api::GetAnnouncementRequest,
    ) -> Result<api::Announcement, Status> {
        caller.require(ClientRole::Reader, &request.pool)?;
        let registry = self.registry_for(&caller, &request.pool);
        Ok(registry.read(move |registry| announce(&registry.catalog, &request)).await??)
    }
}

fn announce(
    catalog: &ResourceCatalog,
    request: &api::GetAnnouncementRequest,
) -> Result<api::Announcement, Violation> {
    let bearers = named_bearers(catalog, request)?;
    let form = fields::choice("form", &mut { request.form }, Form::Standard)?;
    // The audio and floor lines are templates, which each Map fills in.
    let payload_type = if request.payload_type == 0 { 97 } else { request.payload_type };
    let payload_type: u8 = fields::number("payload_type", payload_type, 96..=127)?;
    let mut media = vec![
        format!("m=audio 9 RTP/AVP {payload_type}"),
        format!("a=rtpmap:{payload_type} AMR-WB/16000"),
    ];
    media.extend(request.octet_align.then(|| format!("a=fmtp:{payload_type} octet-align=1")));
    let mapped =
        || bearers.iter().filter(|bearer| has_subchannels(catalog, bearer, &bearers, request));
    media.extend(mapped().any(|bearer| bearer.resource.mux).then(|| "a=rtcp-mux".into()));
    let mut last_line = AUDIO_LINE;
    if mapped().any(|bearer| !bearer.resource.mux) {
        media.push("m=application 9 udp MCPTT".into());
        last_line = FLOOR_LINE;
    }

    let mut announced = Vec::new();
    for bearer in &bearers {
        let spec = &bearer.spec;
        let general_line = bearer.resource.signalling_bearer.is_empty().then(|| {
            media.push(format!("m=application {} udp MCPTT", spec.general_port));
            media.push(match spec.multicast {
                std::net::IpAddr::V4(address) => {
                    format!("c=IN IP4 {address}/{}", spec.egress.flow.marking.ttl)
                }
                std::net::IpAddr::V6(address) => format!("c=IN IP6 {address}"),
            });
            last_line += 1;
            last_line
        });
        let mut usage = usage(catalog, bearer, general_line, form, request.report_suspension)?;
        if form == Form::Mcop && has_subchannels(catalog, bearer, &bearers, request) {
            usage.warnings = mcop_warnings(bearer);
        }
        announced.push(usage);
    }

    let is_ipv4 = bearers.iter().all(|bearer| bearer.spec.multicast.is_ipv4());
    let anywhere = if is_ipv4 { "IN IP4 0.0.0.0" } else { "IN IP6 ::" };
    let session = FxBuildHasher.hash_one(&media) >> 2;
    let head = format!("v=0\r\no=- {session} 1 {anywhere}\r\ns=-\r\nc={anywhere}\r\nt=0 0\r\n");
    let sdp = head + &media.join("\r\n") + "\r\n";
    Ok(api::Announcement { sdp, bearers: announced })
}

/// Those of the request, and then their signalling bearers, each once.
fn named_bearers<'a>(
    catalog: &'a ResourceCatalog,
    request: &api::GetAnnouncementRequest,
) -> Result<Vec<&'a BearerRecord>, Violation> {
    if !(1..=MAX_BEARERS).contains(&request.bearers.len()) {
        return Err(Violation::invalid("bearers", format!("name 1 to {MAX_BEARERS}")));
    }
    let find = |id: &String| {
        let name = catalog::name(&request.pool, id);
        catalog.bearer(&name).ok_or_else(|| missing("bearer", "bearers", &name))
    };
    let named: Vec<&BearerRecord> = request.bearers.iter().map(find).collect::<Result<_, _>>()?;
    let signalling =
        named.iter().filter_map(|bearer| find(&bearer.resource.signalling_bearer).ok());
    let mut bearers: Vec<&BearerRecord> = Vec::new();
    for bearer in named.iter().copied().chain(signalling) {
        if !bearers.iter().any(|known| known.spec.name == bearer.spec.name) {
            bearers.push(bearer);
        }
    }
    Ok(bearers)
}

/// False for a signalling bearer that carries only Maps, whose ports and `mux` are then in no Map.
fn has_subchannels(
    catalog: &ResourceCatalog,
    bearer: &BearerRecord,
    announced: &[&BearerRecord],
    request: &api::GetAnnouncementRequest,
) -> bool {
    let (name, id) = (&bearer.spec.name, &bearer.resource.id);
    let mut served = announced.iter().filter(|other| other.resource.signalling_bearer == *id);
    served.clone().next().is_none()
        || served.any(|served| catalog.copy_carrier(served).is_some())
        || bearer.spec.max_bursts > 0 && request.bearers.contains(id)
        || catalog.groups_on(name).next().is_some()
}

fn mcop_warnings(bearer: &BearerRecord) -> Vec<String> {
    let (id, highest) = (&bearer.resource.id, bearer.highest_port());
    let ports = (highest > MCOP_MAX_PORT).then(|| {
        format!(
            "bearer {id} has ports up to {highest}, and above {MCOP_MAX_PORT} MCOP sends no session \
             report, so its unicast never ends; lower `general_port`"
        )
    });
    let mux =
        format!("bearer {id} has `mux`, and MCOP needs a port for floor messages; turn it off");
    ports.into_iter().chain(bearer.resource.mux.then_some(mux)).collect()
}

fn usage(
    catalog: &ResourceCatalog,
    bearer: &BearerRecord,
    general_line: Option<u8>,
    form: Form,
    report_suspension: bool,
) -> Result<api::BearerAnnouncement, Violation> {
    let (id, settings) = (&bearer.resource.id, &bearer.resource);
    let refuse = |problem: &str| Violation::conflict("bearers", format!("bearer {id} {problem}"));
    let no_tmgi = || refuse("is down, and has no TMGI; wait for EVENT_KIND_TMGI_CHANGED");
    let tmgi = bearer.spec.tmgi.ok_or_else(no_tmgi)?;
    if settings.service_areas.is_empty() {
        return Err(refuse(
            "has no `service_areas`, and an announcement without them cancels; give it some",
        ));
    }
    let active = catalog.active_tmgi(&bearer.spec.name, &settings.bmsc);
    let activation = active.and_then(|held| held.resource.activation.as_ref());
    let frequency =
        settings.frequency.or(activation.and_then(|active| active.frequencies.first().copied()));

    let mut parts = vec![format!("<QCI>{}</QCI>", request_of(settings).qci)];
    parts.extend(frequency.map(|frequency| format!("<frequency>{frequency}</frequency>")));
    let areas = settings.service_areas.iter().map(|area| format!("{area:04x}"));
    let general_line = general_line.map(|line| format!("<GPMS>{line}</GPMS>"));
    let (mut under_root, mut cancelling) = (None, None);
    if form == Form::Mcop {
        let element = |text: &str| format!("<mbms-service-areas>{text}</mbms-service-areas>");
        parts.push(element(&format!("{:02x}{}", areas.len() - 1, String::from_iter(areas))));
        (under_root, cancelling) = (general_line, Some(element("0")));
    } else {
        parts.push("<mbms-service-areas>".into());
        parts.extend(
            areas.map(|area| format!("  <mbms-service-area-id>{area}</mbms-service-area-id>")),
        );
        parts.push("</mbms-service-areas>".into());
        parts.extend(general_line);
    }
    parts.push(format!("<report-suspension>{report_suspension}</report-suspension>"));
    let rohc =
        settings.rohc.filter(|_| activation.is_none_or(|active| active.rohc_problem.is_empty()));
    parts.extend(rohc.map(|rohc| {
        let max_cid = rohc.max_cid.map(|max_cid| format!("<max-cid>{max_cid}</max-cid>"));
        format!("<anyExt><mcptt-mbms-rohc/>{}</anyExt>", max_cid.unwrap_or_default())
    }));
    Ok(api::BearerAnnouncement {
        bearer: id.clone(),
        tmgi: tmgi.to_string(),
        usage_xml: document(tmgi, &parts, under_root),
        cancellation_xml: document(tmgi, cancelling.as_slice(), None),
        warnings: Vec::new(),
    })
}

fn document(tmgi: Tmgi, parts: &[String], under_root: Option<String>) -> String {
    let parts: String = parts.iter().map(|part| format!("    {part}\n")).collect();
    let under_root = under_root.map(|part| format!("  {part}\n")).unwrap_or_default();
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<mcptt-mbms-usage-info xmlns="{NAMESPACE}">
  <announcement>
    <TMGI>{tmgi}</TMGI>
{parts}  </announcement>
{under_root}  <version>1</version>
</mcptt-mbms-usage-info>
"#
    )
}
