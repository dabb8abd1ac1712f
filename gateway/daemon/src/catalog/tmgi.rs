//! BM-SCs, the TMGIs held at them, and what a bearer asks of one.
//!
//! A bearer says only what is wanted. What a BM-SC has granted is in the record of its TMGI, which
//! outlives the bearer until the TMGI has been given back.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use mbms_wire::Tmgi;

use super::{AllPortsFree, ResourceCatalog, fields, in_pool};
use crate::settings::BmscSettings;
use crate::violation::{Violation, nearest, quoted};

const MAX_TMGIS: usize = 250_000;
const MAX_FEC_BYTES: usize = 4096;

#[derive(Debug, PartialEq)]
pub(crate) struct TmgiRecord {
    pub(crate) resource: api::Tmgi,
    pub(crate) tmgi: Tmgi,
}

impl TmgiRecord {
    pub(crate) fn name(&self) -> Name {
        tmgi_name(&self.resource.pool, &self.resource.bmsc, &self.resource.tmgi)
    }

    pub(crate) fn bearer(&self) -> Option<Name> {
        let api::Tmgi { pool, bearer, .. } = &self.resource;
        (!bearer.is_empty()).then(|| Name::new(pool, bearer))
    }

    pub(super) fn destinations(&self) -> Vec<SocketAddr> {
        granted_destinations(&self.resource).collect()
    }
}

pub(super) fn granted_destinations(tmgi: &api::Tmgi) -> impl Iterator<Item = SocketAddr> {
    tmgi.activation.iter().flat_map(|it| &it.destinations).filter_map(|to| to.parse().ok())
}

pub(crate) fn tmgi_name(pool: &str, bmsc: &str, tmgi: &str) -> Name {
    super::name(pool, &format!("{bmsc}/{}", tmgi.to_ascii_lowercase()))
}

impl ResourceCatalog {
    /// Finds a BM-SC that `field` names.
    pub(crate) fn bmsc(&self, field: &str, id: &str) -> Result<&Arc<BmscSettings>, Violation> {
        let known = &self.defaults.bmscs;
        known.iter().find(|bmsc| bmsc.id == id).ok_or_else(|| {
            let mend = match nearest(id, known.iter().map(|bmsc| bmsc.id.as_str())) {
                Some(bmsc) => format!("did you mean \"{bmsc}\"?"),
                None => "add a [[bmsc]] to the configuration file".into(),
            };
            Violation::missing(field, format!("there is no BM-SC {}; {mend}", quoted(id)))
        })
    }

    pub(crate) fn tmgis(&self) -> impl Iterator<Item = &Arc<TmgiRecord>> {
        self.tmgis.values()
    }

    pub(crate) fn tmgi(&self, name: &Name) -> Option<&Arc<TmgiRecord>> {
        self.tmgis.get(name)
    }

    /// A pool's TMGIs whose IDs come after `after`, in order.
    pub(crate) fn tmgis_in<'a>(
        &'a self,
        pool: &str,
        after: &str,
    ) -> impl Iterator<Item = &'a TmgiRecord> + use<'a> {
        in_pool(&self.tmgis, pool, after)
    }

    /// The TMGIs that name a bearer, at whichever BM-SC.
    pub(crate) fn tmgis_of(
        &self,
        bearer: &Name,
    ) -> impl Iterator<Item = &Arc<TmgiRecord>> + use<'_> {
        self.tmgis_by_bearer.get(bearer).into_iter().flatten().filter_map(|name| self.tmgi(name))
    }

    /// The TMGI under which a bearer is active at this BM-SC.
    pub(crate) fn active_tmgi(&self, bearer: &Name, bmsc: &str) -> Option<&Arc<TmgiRecord>> {
        self.tmgis_of(bearer).find(|held| {
            held.resource.bmsc == bmsc && held.resource.state() == api::TmgiState::Active
        })
    }

    pub(crate) fn put_tmgi(&mut self, mut resource: api::Tmgi) -> Result<(), Violation> {
        self.pool_named(&mut resource.pool)?;
        self.bmsc("bmsc", &resource.bmsc)?;
        let record = TmgiRecord { tmgi: fields::tmgi("tmgi", &resource.tmgi)?, resource };
        let name = record.name();
        self.check_count(&self.tmgis, &name, MAX_TMGIS, "TMGIs")?;
        self.replace_tmgi(&name, Some(record.into()))
    }

    pub(crate) fn remove_tmgi(&mut self, name: &Name) -> Result<(), Violation> {
        if self.tmgis.contains_key(name) { self.replace_tmgi(name, None) } else { Ok(()) }
    }

    /// Also brings up to date the bearers that gain or lose it.
    fn replace_tmgi(
        &mut self,
        name: &Name,
        record: Option<Arc<TmgiRecord>>,
    ) -> Result<(), Violation> {
        let bearers: BTreeSet<Name> =
            self.tmgi(name).into_iter().chain(&record).filter_map(|r| r.bearer()).collect();
        self.set_tmgi(name, record);
        for name in bearers {
            if let Some(bearer) = self.bearer(&name).map(|bearer| bearer.resource.clone()) {
                self.put_bearer(bearer, &mut AllPortsFree)?;
            }
        }
        Ok(())
    }

    /// Checks the fields that say where and how a bearer is on the air.
    pub(super) fn check_radio_fields(&self, bearer: &mut api::Bearer) -> Result<(), Violation> {
        check_list("service_areas", &bearer.service_areas, 256)?;
        bearer.service_areas.iter().try_for_each(|&area| {
            fields::number::<u16>("service_areas", area, 0..=65_535).map(drop)
        })?;
        fields::number::<u8>("qci", bearer.qci.max(1), 1..=255)?;
        if let Some(rohc) = &bearer.rohc {
            fields::number::<u8>("rohc.profile", rohc.profile.max(1), 1..=2)?;
            fields::number::<u16>("rohc.max_cid", rohc.max_cid.unwrap_or(0), 0..=16_383)?;
            let period = rohc.full_header_period.map(Duration::try_from);
            let fits = |span: Duration| !span.is_zero() && span.as_secs() < 3600;
            if period.is_some_and(|period| !period.is_ok_and(fits)) {
                let problem = "give a time under an hour";
                return Err(Violation::invalid("rohc.full_header_period", problem));
            }
        }
        if bearer.bmsc.is_empty() {
            // `max_cid` is announced, and so has an effect without a BM-SC.
            let asked = bearer.rohc.map(|rohc| api::Rohc { max_cid: None, ..rohc });
            let has_rohc_settings = asked.is_some_and(|rohc| rohc != api::Rohc::default());
            let given = [
                ("cells", !bearer.cells.is_empty()),
                ("gbr", bearer.gbr != 0),
                ("arp", bearer.arp.is_some()),
                ("fec", !bearer.fec.is_empty()),
                ("rohc", has_rohc_settings),
            ];
            let Some((field, _)) = given.into_iter().find(|(_, is_given)| *is_given) else {
                return Ok(());
            };
            let problem = "this is asked of a BM-SC; set `bmsc`, or leave it out";
            return Err(Violation::invalid(field, problem));
        }

        self.bmsc("bmsc", &bearer.bmsc)?;
        if bearer.service_areas.is_empty() && bearer.cells.is_empty() {
            let problem = "a BM-SC needs to know where; give these, such as [1], or `cells`";
            return Err(Violation::invalid("service_areas", problem));
        }
        bearer.cells.iter_mut().for_each(|cell| cell.make_ascii_lowercase());
        check_list("cells", &bearer.cells, 4096)?;
        if let Some(bad) = bearer.cells.iter().find(|text| cell(text).is_none()) {
            let mend = "14 hexadecimal digits, such as \"00f11001234567\"";
            return Err(fields::unfit("cells", bad, "a cell", mend));
        }
        if (1..1000).contains(&bearer.gbr) {
            let problem = "at least 1 kbit/s is required; give it in bit/s";
            return Err(Violation::invalid("gbr", problem));
        }
        let priority = bearer.arp.unwrap_or_default().priority.max(1);
        fields::number::<u8>("arp.priority", priority, 1..=15)?;
        if bearer.fec.len() > MAX_FEC_BYTES {
            return Err(Violation::invalid("fec", format!("it is at most {MAX_FEC_BYTES} bytes")));
        }
        Ok(())
    }
}

/// The fields of a bearer that concern its BM-SC, with their defaults.
pub(crate) fn request_of(bearer: &api::Bearer) -> api::Bearer {
    let or = |value: u32, default: u32| if value == 0 { default } else { value };
    let arp = bearer.arp.unwrap_or_default();
    api::Bearer {
        bmsc: bearer.bmsc.clone(),
        tmgi: bearer.tmgi.clone(),
        // Header compression is asked for by the packets' address.
        multicast: bearer.rohc.map(|_| bearer.multicast.clone()).unwrap_or_default(),
        service_areas: bearer.service_areas.clone(),
        cells: bearer.cells.clone(),
        qci: or(bearer.qci, 65),
        gbr: or(bearer.gbr, bearer.bitrate),
        arp: Some(api::Arp { priority: or(arp.priority, 8), ..arp }),
        rohc: bearer.rohc.map(|rohc| api::Rohc { profile: or(rohc.profile, 1), ..rohc }),
        fec: bearer.fec.clone(),
        ..api::Bearer::default()
    }
}

/// A PLMN, four zero bits and a cell ID.
pub(crate) fn cell(text: &str) -> Option<[u8; 7]> {
    let cell: [u8; 7] = hex::FromHex::from_hex(text).ok()?;
    (cell[3] >> 4 == 0 && Tmgi::from_bytes(&[&[0; 3], &cell[..3]].concat()).is_ok()).then_some(cell)
}

fn check_list<T: Ord>(field: &str, list: &[T], most: usize) -> Result<(), Violation> {
    if list.len() > most || list.iter().collect::<BTreeSet<_>>().len() < list.len() {
        return Err(Violation::invalid(field, format!("give at most {most}, each once")));
    }
    Ok(())
}
