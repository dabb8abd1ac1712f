//! The scenarios of delivery and replay once more, with all floor control protected.

macro_rules! protected {
    ($module:path: $($name:ident)*) => {
        $(#[test]
        fn $name() {
            use $module as plain;
            super::Protection::switch_on();
            plain::$name();
        })*
    };
}

protected! {
    crate::listeners::table:
    in_a_mixed_group_unicast_goes_to_those_whom_no_bearer_serves
    a_unicast_group_uses_no_bearer
    a_broadcast_group_has_no_fallback
    the_server_overrides_the_delivery_for_one_call
    wherever_a_listener_is_its_own_messages_come_and_go_by_unicast
    an_overridden_talker_hears_the_overriding_one_and_not_the_other_way_round
    a_talker_who_is_replaced_hears_its_successor
    a_talker_gets_no_echo_however_little_the_server_says_of_it
    a_state_is_sent_twice_more_unless_it_has_become_untrue
    a_grant_that_came_to_nothing_does_not_make_its_listener_deaf_to_the_next_talker
    a_listener_is_not_told_of_the_last_talker_after_its_own_grant
    one_who_joins_a_broadcast_group_in_mid_burst_also_learns_of_its_end
}

protected! {
    crate::replay:
    the_latest_state_repeats_unchanged_at_its_own_period
    repeats_of_groups_that_start_together_are_spread
    idle_is_not_replayed_once_voice_flows_or_the_floor_is_granted
    trailing_voice_leaves_the_idle_replay_running
    taken_is_not_replayed_for_a_talker_who_has_timed_out
    taken_is_replayed_under_whichever_ssrc_the_voice_comes
    a_release_stops_only_a_replay_that_names_the_leaver
}

protected! {
    crate::peers::bearers:
    every_control_message_on_a_bearer_bears_the_gateways_ssrc
    a_mixed_group_is_paged_once_where_its_burst_is_refused_or_preempted
}

protected! {
    crate::peers::handsets:
    floor_ssrc_and_server_ssrc_go_in_the_headers_and_else_the_servers_own_stays
    call_control_passes_both_ways_and_never_goes_on_a_bearer
}
