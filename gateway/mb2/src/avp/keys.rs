//! Each AVP's code, vendor, and the M flag that it is sent with.

#![expect(missing_docs, reason = "the specifications' names, less the prefix MBMS")]

use super::THREE_GPP;
use crate::diameter::Key;

const M: bool = true;

// RFC 6733 4.5 and RFC 7944.
pub const HOST_IP_ADDRESS: Key = base(257, M);
pub const AUTH_APPLICATION_ID: Key = base(258, M);
pub const ACCT_APPLICATION_ID: Key = base(259, M);
pub const VENDOR_SPECIFIC_APPLICATION_ID: Key = base(260, M);
pub const SESSION_ID: Key = base(263, M);
pub const ORIGIN_HOST: Key = base(264, M);
pub const SUPPORTED_VENDOR_ID: Key = base(265, M);
pub const VENDOR_ID: Key = base(266, M);
pub const RESULT_CODE: Key = base(268, M);
pub const PRODUCT_NAME: Key = base(269, !M);
pub const DISCONNECT_CAUSE: Key = base(273, M);
pub const AUTH_SESSION_STATE: Key = base(277, M);
pub const ORIGIN_STATE_ID: Key = base(278, M);
pub const FAILED_AVP: Key = base(279, M);
pub const ERROR_MESSAGE: Key = base(281, !M);
pub const ROUTE_RECORD: Key = base(282, M);
pub const DESTINATION_REALM: Key = base(283, M);
pub const PROXY_INFO: Key = base(284, M);
pub const REDIRECT_HOST: Key = base(292, M);
pub const DESTINATION_HOST: Key = base(293, M);
pub const ORIGIN_REALM: Key = base(296, M);
pub const EXPERIMENTAL_RESULT: Key = base(297, M);
pub const EXPERIMENTAL_RESULT_CODE: Key = base(298, M);
pub const DRMP: Key = base(301, !M);

// TS 29.468 6.4 and 6.5.
pub const FLOW_DESCRIPTION: Key = three_gpp(507, M);
pub const MAX_REQUESTED_BANDWIDTH_DL: Key = three_gpp(515, M);
pub const SUPPORTED_FEATURES: Key = three_gpp(628, !M);
pub const FEATURE_LIST_ID: Key = three_gpp(629, !M);
pub const FEATURE_LIST: Key = three_gpp(630, !M);
pub const TMGI: Key = three_gpp(900, M);
pub const START_STOP_INDICATION: Key = three_gpp(902, M);
pub const SERVICE_AREA: Key = three_gpp(903, M);
pub const SESSION_DURATION: Key = three_gpp(904, M);
pub const FLOW_IDENTIFIER: Key = three_gpp(920, M);
pub const RESTART_COUNTER: Key = three_gpp(932, !M);
pub const CELL_LIST: Key = three_gpp(934, !M);
pub const QOS_INFORMATION: Key = three_gpp(1016, M);
pub const GUARANTEED_BITRATE_DL: Key = three_gpp(1025, M);
pub const QOS_CLASS_IDENTIFIER: Key = three_gpp(1028, M);
pub const ALLOCATION_RETENTION_PRIORITY: Key = three_gpp(1034, !M);
pub const PRIORITY_LEVEL: Key = three_gpp(1046, !M);
pub const PRE_EMPTION_CAPABILITY: Key = three_gpp(1047, !M);
pub const PRE_EMPTION_VULNERABILITY: Key = three_gpp(1048, !M);
pub const BMSC_ADDRESS: Key = three_gpp(3500, M);
pub const BMSC_PORT: Key = three_gpp(3501, M);
pub const BEARER_EVENT: Key = three_gpp(3502, M);
pub const BEARER_EVENT_NOTIFICATION: Key = three_gpp(3503, M);
pub const BEARER_REQUEST: Key = three_gpp(3504, M);
pub const BEARER_RESPONSE: Key = three_gpp(3505, M);
pub const BEARER_RESULT: Key = three_gpp(3506, M);
pub const RADIO_FREQUENCY: Key = three_gpp(3508, M);
pub const TMGI_ALLOCATION_REQUEST: Key = three_gpp(3509, M);
pub const TMGI_ALLOCATION_RESPONSE: Key = three_gpp(3510, M);
pub const TMGI_ALLOCATION_RESULT: Key = three_gpp(3511, M);
pub const TMGI_DEALLOCATION_REQUEST: Key = three_gpp(3512, M);
pub const TMGI_DEALLOCATION_RESPONSE: Key = three_gpp(3513, M);
pub const TMGI_DEALLOCATION_RESULT: Key = three_gpp(3514, M);
pub const TMGI_EXPIRY: Key = three_gpp(3515, M);
pub const TMGI_NUMBER: Key = three_gpp(3516, M);
pub const MB2U_SECURITY: Key = three_gpp(3517, M);
pub const FEC_REQUEST: Key = three_gpp(3525, !M);
pub const ROHC_REQUEST: Key = three_gpp(3526, !M);
pub const ROHC_FULL_HEADER_PERIODICITY: Key = three_gpp(3527, !M);
pub const ROHC_PROFILE: Key = three_gpp(3528, !M);
pub const USERPLANE_PROTOCOL_RESULT: Key = three_gpp(3529, !M);
pub const ROHC_RESULT: Key = three_gpp(3530, !M);
pub const FEC_RESULT: Key = three_gpp(3531, !M);
pub const ROHC_MAX_CID: Key = three_gpp(3532, !M);
pub const BEARER_EVENT_DIAGNOSTIC_INFO: Key = three_gpp(3533, !M);

const fn base(code: u32, mandatory: bool) -> Key {
    Key { code, vendor: 0, mandatory }
}

const fn three_gpp(code: u32, mandatory: bool) -> Key {
    Key { code, vendor: THREE_GPP, mandatory }
}
