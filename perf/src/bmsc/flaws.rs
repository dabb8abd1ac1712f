//! Notices that a client must refuse.

use mbms_mb2::avp;
use mbms_mb2::diameter::{Avps, Encode, Key, Message};

use super::{Flaw, Tmgi, messages};

const UNKNOWN_AVP: Key = Key { code: 65_000, vendor: avp::THREE_GPP, mandatory: true };
const OTHER_HOST: &str = "somebody-else.invalid";

/// Makes a GNR without news into one that tells of this bearer's end, but for the flaw.
pub(super) fn spoil(mut notice: Message, (tmgi, flow): (Tmgi, u16), flaw: Flaw) -> Vec<u8> {
    let mut event = messages::end(tmgi, flow, messages::PERMANENT_ERROR);
    match flaw {
        Flaw::Value => replace(&mut event, avp::TMGI, &tmgi.0[..5]),
        Flaw::Missing => event.0.retain(|avp| avp.key != avp::FLOW_IDENTIFIER),
        Flaw::Nested => event = event.with(UNKNOWN_AVP, 1),
        Flaw::OtherHost => replace(&mut notice.avps, avp::DESTINATION_HOST, OTHER_HOST.as_bytes()),
        Flaw::Empty => {
            notice.avps.0.retain(|avp| avp.key != avp::RESTART_COUNTER);
            return notice.to_bytes();
        }
        Flaw::Length | Flaw::Version => {}
    }
    let news = Avps::default().with(avp::BEARER_EVENT_NOTIFICATION, event);
    let news_length = news.encode().len();
    let mut bytes = Message { avps: notice.avps.and(news), ..notice }.to_bytes();
    let start = bytes.len() - news_length;
    match flaw {
        Flaw::Length => bytes[start + 5..start + 8].fill(0xff),
        Flaw::Version => bytes[0] = 2,
        _ => {}
    }
    bytes
}

fn replace(avps: &mut Avps, key: Key, data: &[u8]) {
    avps.0.iter_mut().filter(|avp| avp.key == key).for_each(|avp| avp.data = data.into());
}
