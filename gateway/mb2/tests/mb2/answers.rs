use mbms_mb2::diameter::{Avps, Command, Key, ResultCode};
use mbms_mb2::{Arp, BearerEvent, BearerRequest, Cause, Error, FlowId, Notice, avp};
use tokio::io::AsyncWriteExt;
use tokio::join;

use crate::script::*;

fn bearer() -> BearerRequest {
    let arp = Arp { priority: 8, may_preempt: false, preemptable: false };
    BearerRequest {
        service_areas: vec![1],
        cells: vec![],
        qci: 65,
        bitrate: 1,
        arp,
        rohc: None,
        fec_sdp: None,
    }
}

fn granted() -> Avps {
    let address = std::net::IpAddr::from([127, 0, 0, 1]);
    one(avp::FLOW_IDENTIFIER, FlowId(3)).with(avp::BMSC_ADDRESS, address).with(avp::BMSC_PORT, 9470)
}

async fn activate(response: Avps) -> Result<mbms_mb2::Activation, Error> {
    let ((client, _notices, mut end), bearer) = (pair().await, bearer());
    let answering = end.answer(Command::ACTION, one(avp::BEARER_RESPONSE, response));
    join!(client.activate(tmgi(), &bearer), answering).0
}

#[tokio::test]
async fn an_answer_is_read_wherever_tcp_splits_it() {
    let (client, _notices, mut end) = pair().await;
    end.0.set_nodelay(true).unwrap();
    let response = one(avp::TMGI_ALLOCATION_RESPONSE, one(avp::TMGI, tmgi()));
    for offset in 1.. {
        let answer = async {
            let request = end.receive().await.unwrap();
            let bytes = request.answer(ResultCode::SUCCESS, response.clone()).to_bytes();
            end.0.write_all(&bytes[..offset]).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            end.0.write_all(&bytes[offset..]).await.unwrap();
            bytes.len()
        };
        let (lease, length) = join!(client.allocate(), answer);
        assert_eq!(lease.unwrap().tmgi, tmgi());
        if offset == length {
            break;
        }
    }
}

#[tokio::test]
async fn a_refusal_inside_a_successful_answer_names_all_its_reasons() {
    let error = activate(one(avp::BEARER_RESULT, 1 << 2 | 1 << 7)).await.unwrap_err();
    assert_eq!(error.to_string(), "the BM-SC refused: out of resources, and the QoS is refused");
    assert!(matches!(error, Error::Refused(refusal) if refusal.cause() == Cause::OutOfResources));
    assert!(matches!(activate(one(avp::BEARER_RESULT, 1 << 20)).await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn an_activation_may_be_under_way_and_lack_compression() {
    let result = one(avp::ROHC_RESULT, 1 << 4);
    let response =
        granted().with(avp::BEARER_RESULT, 0x2001).with(avp::USERPLANE_PROTOCOL_RESULT, result);
    let activation = activate(response).await.unwrap();
    assert_eq!((activation.flow, activation.under_way), (FlowId(3), true));
    assert_eq!(activation.destinations, ["127.0.0.1:9470".parse().unwrap()]);
    assert_eq!([activation.rohc_problem, activation.fec_problem], ["the profile is unknown", ""]);
}

#[tokio::test]
async fn a_user_plane_that_cannot_be_used_is_an_error() {
    for response in
        [one(avp::BMSC_PORT, 70_000).and(granted()), granted().with(avp::MB2U_SECURITY, 1)]
    {
        assert!(matches!(activate(response).await, Err(Error::Malformed(_))));
    }
}

#[tokio::test]
async fn a_peers_text_cannot_reach_a_terminal_raw() {
    let (client, _notices, mut end) = pair().await;
    let fail = async {
        let request = end.receive().await.unwrap();
        end.send(request.answer(ResultCode(5012), one(avp::ERROR_MESSAGE, "no\n\x1b[2J"))).await;
    };
    let error = join!(client.allocate(), fail).0.unwrap_err().to_string();
    assert_eq!(error, r#"Diameter result 5012: a permanent failure; it says "no\n\u{1b}[2J""#);
}

#[tokio::test]
async fn notifications_are_answered_and_passed_on() {
    let (_client, mut notices, mut end) = pair().await;
    let ended =
        one(avp::TMGI, tmgi()).with(avp::FLOW_IDENTIFIER, FlowId(3)).with(avp::BEARER_EVENT, 1);
    let news = one(avp::TMGI_EXPIRY, one(avp::TMGI, tmgi()))
        .with(avp::BEARER_EVENT_NOTIFICATION, ended.with(avp::BEARER_EVENT_DIAGNOSTIC_INFO, 0))
        .with(avp::PROXY_INFO, "state");
    let answer = end.ask(Command::NOTIFICATION, news).await;
    assert_eq!(answer.result(), Ok(ResultCode::SUCCESS));
    assert_eq!(answer.avps.require::<String>(avp::PROXY_INFO).unwrap(), "state");
    assert_eq!(notices.recv().await, Some(Notice::Expired(vec![tmgi()])));
    let event = BearerEvent::Ended("the BM-SC has ended the bearer: its TMGI has expired".into());
    assert_eq!(notices.recv().await, Some(Notice::Bearer { tmgi: tmgi(), flow: FlowId(3), event }));
}

#[tokio::test]
async fn what_is_unknown_is_answered_and_does_not_close_the_connection() {
    let (_client, _notices, mut end) = pair().await;
    let unknown = |mandatory| one(Key { code: 1, vendor: 99, mandatory }, 1);
    for (command, avps, result) in [
        (Command::NOTIFICATION, unknown(true), ResultCode::AVP_UNSUPPORTED),
        (Command::NOTIFICATION, unknown(false), ResultCode::SUCCESS),
        (
            Command::NOTIFICATION,
            one(avp::BEARER_EVENT_NOTIFICATION, Avps::default()),
            ResultCode::MISSING_AVP,
        ),
        (
            Command { code: 1, application: avp::MB2C },
            Avps::default(),
            ResultCode::COMMAND_UNSUPPORTED,
        ),
        (
            Command { code: 272, application: 4 },
            Avps::default(),
            ResultCode::APPLICATION_UNSUPPORTED,
        ),
    ] {
        let answer = end.ask(command, avps).await;
        assert_eq!((answer.result(), answer.is_error), (Ok(result), result.0 / 1000 == 3));
    }
}

#[tokio::test]
async fn what_the_bmsc_does_not_offer_is_not_taken_to_work() {
    let (client, _notices, mut end) = pair().await;
    let bearer = BearerRequest { fec_sdp: Some("v=0".into()), ..bearer() };
    for (features, problem) in [(0b11, "the BM-SC does not offer it"), (0b1011, "")] {
        let features = one(avp::FEATURE_LIST_ID, 1).with(avp::FEATURE_LIST, features);
        let answer = one(avp::BEARER_RESPONSE, granted()).with(avp::SUPPORTED_FEATURES, features);
        let (activation, _) =
            join!(client.activate(tmgi(), &bearer), end.answer(Command::ACTION, answer));
        assert_eq!(activation.unwrap().fec_problem, problem);
    }
}
