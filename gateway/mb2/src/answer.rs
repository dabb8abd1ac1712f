//! What a GAA says. Result-Code 2001 does not mean that the action worked: the inner result does.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mbms_wire::Tmgi;

use crate::avp::{self, FlowId, Lifetime};
use crate::diameter::{Avps, Key, Malformed};
use crate::error::{ALLOCATION, BEARER, DEALLOCATION, set_bits};
use crate::request::{FEATURE_LIST_ID, Feature};
use crate::{BearerRequest, Error, Refusal};

const SUCCESS: u32 = 1;
const UNDER_WAY: u32 = 1 << 13;

/// The bits of ROHC-Result and FEC-Result from bit 2 up, after success and progress.
const ROHC_PROBLEMS: &[&str] = &[
    "not authorised",
    "out of resources",
    "the profile is unknown",
    "system error",
    "stopped for want of traffic",
];
const FEC_PROBLEMS: &[&str] = &[
    "not authorised",
    "out of resources",
    "the set-up is unknown",
    "the SDP is not valid",
    "system error",
    "stopped for want of traffic",
];

/// A TMGI that is ours for a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    /// The TMGI.
    pub tmgi: Tmgi,
    /// How long it lives from now. `None` is for ever.
    pub lifetime: Option<Duration>,
    /// The BM-SC's Restart-Counter in this answer.
    pub restart_counter: Option<u32>,
}

/// A bearer that the BM-SC has agreed to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Activation {
    /// Its name under its TMGI.
    pub flow: FlowId,
    /// Where MB2-U goes: one address, or one of each family.
    pub destinations: Vec<SocketAddr>,
    /// The radio frequencies, as EARFCNs.
    pub frequencies: Vec<u32>,
    /// Whether it is not yet up. A [`crate::BearerEvent`] then follows.
    pub under_way: bool,
    /// Why header compression does not work; empty if it does, or was not asked for.
    pub rohc_problem: String,
    /// The same for forward error correction.
    pub fec_problem: String,
}

pub(crate) fn lease(answer: &Avps, held: Option<Tmgi>) -> Result<Lease, Error> {
    let response: Avps = answer.require(avp::TMGI_ALLOCATION_RESPONSE)?;
    Refusal::check(response.get(avp::TMGI_ALLOCATION_RESULT)?, ALLOCATION)?;
    let tmgi: Tmgi = response.require(avp::TMGI)?;
    if held.is_some_and(|held| held != tmgi) {
        return Err(Malformed::Value(avp::TMGI).into());
    }
    let lifetime = response.get(avp::SESSION_DURATION)?.and_then(|Lifetime(span)| span);
    Ok(Lease { tmgi, lifetime, restart_counter: answer.get(avp::RESTART_COUNTER)? })
}

pub(crate) fn deallocation(answer: &Avps) -> Result<(), Error> {
    let response: Avps = answer.get(avp::TMGI_DEALLOCATION_RESPONSE)?.unwrap_or_default();
    Refusal::check(response.get(avp::TMGI_DEALLOCATION_RESULT)?, DEALLOCATION)
}

/// The response to any request for a bearer, and whether that is still being carried out.
pub(crate) fn bearer(answer: &Avps) -> Result<(Avps, bool), Error> {
    let response: Avps = answer.require(avp::BEARER_RESPONSE)?;
    let result = response.get(avp::BEARER_RESULT)?.unwrap_or(SUCCESS);
    let under_way = result & UNDER_WAY != 0;
    Refusal::check(Some(if under_way { result | SUCCESS } else { result }), BEARER)?;
    Ok((response, under_way))
}

pub(crate) fn activation(answer: &Avps, asked: &BearerRequest) -> Result<Activation, Error> {
    let (response, under_way) = bearer(answer)?;
    if response.get::<u32>(avp::MB2U_SECURITY)?.is_some_and(|security| security != 0) {
        let problem = "it secures MB2-U, which the gateway cannot; use IPsec between the hosts";
        return Err(Error::Malformed(problem.into()));
    }
    let port = u16::try_from(response.require::<u32>(avp::BMSC_PORT)?).ok();
    let port = port.filter(|&port| port != 0).ok_or(Malformed::Value(avp::BMSC_PORT))?;
    let addresses: Vec<IpAddr> = response.all(avp::BMSC_ADDRESS)?;
    if addresses.is_empty() {
        return Err(Malformed::Missing(avp::BMSC_ADDRESS).into());
    }
    if addresses.len() > 2 || addresses.iter().any(IpAddr::is_unspecified) {
        return Err(Malformed::Value(avp::BMSC_ADDRESS).into());
    }
    let [rohc, fec] = user_plane_problems(&response)?;
    let missing = |is_asked: bool, feature: Feature| {
        (is_asked && lacks(answer, feature)).then(|| "the BM-SC does not offer it".into())
    };
    Ok(Activation {
        flow: response.require(avp::FLOW_IDENTIFIER)?,
        destinations: addresses.into_iter().map(|address| (address, port).into()).collect(),
        frequencies: response.all(avp::RADIO_FREQUENCY)?,
        under_way,
        rohc_problem: rohc.or(missing(asked.rohc.is_some(), Feature::Rohc)).unwrap_or_default(),
        fec_problem: fec.or(missing(asked.fec_sdp.is_some(), Feature::Fec)).unwrap_or_default(),
    })
}

/// Whether the BM-SC lists its features, and not this one.
pub(crate) fn lacks(answer: &Avps, feature: Feature) -> bool {
    let lists: Vec<Avps> = answer.all(avp::SUPPORTED_FEATURES).unwrap_or_default();
    let ours =
        lists.iter().find(|list| list.get(avp::FEATURE_LIST_ID) == Ok(Some(FEATURE_LIST_ID)));
    let bits = ours.and_then(|list| list.require::<u32>(avp::FEATURE_LIST).ok());
    bits.is_some_and(|bits| bits & feature as u32 == 0)
}

/// What a response or a notification says of ROHC and of FEC: nothing, or the problem, which is
/// empty if all is well.
pub(crate) fn user_plane_problems(bearer: &Avps) -> Result<[Option<String>; 2], Malformed> {
    let results: Vec<Avps> = bearer.all(avp::USERPLANE_PROTOCOL_RESULT)?;
    let problem = |key: Key, meanings: &[&str]| {
        let each: Result<Vec<Option<u32>>, _> = results.iter().map(|flow| flow.get(key)).collect();
        let bits = each?.into_iter().flatten().reduce(|all, one| all | one);
        Ok(bits.map(|bits| set_bits(bits, 2, meanings).collect::<Vec<_>>().join(", and ")))
    };
    Ok([problem(avp::ROHC_RESULT, ROHC_PROBLEMS)?, problem(avp::FEC_RESULT, FEC_PROBLEMS)?])
}
