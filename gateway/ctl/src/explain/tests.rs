use mbms_control_api::v1::{self as api, BearerState, CallClass};

fn burst(group: &str, class: CallClass, priority: u32, audience: u32) -> api::Burst {
    let call_class = class.into();
    api::Burst { group: group.into(), call_class, priority, audience, ..Default::default() }
}

fn arrival(seconds: i64) -> Option<api::Arrival> {
    let age = Some(prost_types::Duration { seconds, nanos: 0 });
    Some(api::Arrival { age, sender: "127.0.0.9:5000".into() })
}

/// `fire`, with priority 5 and an audience of 10, talks on a bearer of one slot.
fn facts(state: BearerState, holder: Option<api::Burst>) -> api::Explanation {
    let bursts = vec![burst("fire", CallClass::Normal, 5, 10)];
    let on_air = holder.into_iter().collect();
    let status = api::BearerStatus { state: state.into(), on_air, ..Default::default() };
    let status = Some(status.into());
    let bearer =
        api::Bearer { id: "north".into(), max_bursts: Some(1), status, ..Default::default() };
    let standing =
        api::Standing { bearer: Some(bearer), in_use: true, audience: 10, ..Default::default() };
    let status = Some(api::GroupStatus { bursts, ..Default::default() }.into());
    api::Explanation {
        group: Some(api::Group { id: "fire".into(), priority: 5, status, ..Default::default() }),
        standings: vec![standing],
        from_server: arrival(0),
        last_voice_age: Some(Default::default()),
        ..Default::default()
    }
}

fn on_air() -> api::Explanation {
    facts(BearerState::Active, Some(burst("fire", CallClass::Normal, 5, 10)))
}

fn told(facts: &api::Explanation) -> String {
    super::describe(facts).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_rule_that_keeps_a_group_waiting_is_named() {
    for (class, priority, audience, why) in [
        (CallClass::Emergency, 0, 0, "its call is emergency, and this one normal"),
        (CallClass::Normal, 6, 0, "its priority is 6, and this group's 5"),
        (CallClass::Normal, 5, 11, "its audience is 11, and this group's 10"),
        (CallClass::Normal, 5, 10, "the rank is equal"),
        (CallClass::Normal, 5, 5, "it came first, and an audience of 10 is not more than twice"),
        (CallClass::Normal, 5, 4, "a larger audience takes over only after"),
    ] {
        let text =
            told(&facts(BearerState::Active, Some(burst("police", class, priority, audience))));
        assert!(text.starts_with("NOT ON AIR"), "{text}");
        assert!(text.contains(&format!("police keeps its slot: {why}")), "{text}");
    }
}

#[test]
fn a_suspended_bearer_beside_a_good_one_is_partly_on_air() {
    let mut both = on_air();
    both.standings.extend(facts(BearerState::Suspended, None).standings);
    let verdict = "PARTLY ON AIR: fire has a slot on 1 of 2 bearers. On north: suspended";
    assert!(told(&both).starts_with(verdict), "{}", told(&both));
}

#[test]
fn a_slot_without_voice_is_pointed_out() {
    assert!(!told(&on_air()).contains("No voice"));
    let text = told(&api::Explanation { last_voice_age: None, ..on_air() });
    assert!(text.contains("No voice is coming"), "{text}");
}

#[test]
fn voice_that_one_bearer_holds_back_is_pointed_out() {
    let mut facts = on_air();
    facts.standings[0].held_back_reason = "over_share".into();
    facts.standings[0].held_back_age = Some(Default::default());
    assert!(told(&facts).contains("Voice is being kept off it: The talker sends more"));
}

#[test]
fn only_a_recent_and_unusual_drop_reaches_the_verdict() {
    let is_told = |reason: &str, seconds| {
        let (last_drop, last_drop_reason) = (arrival(seconds), reason.into());
        told(&api::Explanation { last_drop, last_drop_reason, ..on_air() }).contains("was dropped")
    };
    assert!(is_told("over_share", 1));
    assert!(!is_told("over_share", 600));
    assert!(!is_told("duplicate", 1));
}

#[test]
fn a_talkers_id_cannot_steer_the_terminal() {
    let (floor, granted_party) = (api::FloorState::Taken.into(), "sip:\x1b[2J\n\u{202e}".into());
    let text = told(&api::Explanation { floor, granted_party, ..on_air() });
    assert!(text.contains(r"taken by sip:\u{1b}[2J\n\u{202e}"), "{text}");
}

#[test]
fn a_slot_on_a_bearer_whose_packets_cannot_leave_is_not_on_air() {
    let mut facts = facts(BearerState::Down, Some(burst("fire", CallClass::Normal, 5, 10)));
    let bearer = facts.standings[0].bearer.as_mut().unwrap();
    bearer.status.as_mut().unwrap().problem = "there is no route to 127.0.0.9".into();
    facts.receive_error = "eth1 has no carrier".into();
    let text = told(&facts);
    assert!(text.starts_with("NOT ON AIR: fire is talking, and no bearer can carry it"), "{text}");
    assert!(text.contains("On north: down: there is no route to 127.0.0.9"), "{text}");
    assert!(text.contains("The gateway is not ready: eth1 has no carrier"), "{text}");
}

#[test]
fn a_group_that_has_its_slot_and_is_shed_is_not_called_on_air() {
    let (last_drop, last_drop_reason) = (arrival(0), "overload".into());
    let text = told(&api::Explanation { shed: true, last_drop, last_drop_reason, ..on_air() });
    assert!(text.starts_with("SHED: fire is talking and is not heard: its worker has"), "{text}");
    assert_eq!(text.matches("Spread the pools over more workers").count(), 1, "{text}");
}
