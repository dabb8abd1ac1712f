//! One suite of scenarios, run unchanged on every rig.

mod admission;
mod bad_input;
mod conversation;
mod floor;
mod listeners;

use mbms_perf::gateway::Counters;

macro_rules! scenarios {
    ($setup:expr; $($file:ident::$scenario:ident,)*) => {$(
        #[test]
        fn $scenario() {
            if let Some(run) = crate::run::Run::start($setup) {
                super::$file::$scenario(run);
            }
        }
    )*};
}

macro_rules! rigs {
    ($($rig:ident: $setup:expr,)*) => {$(
        mod $rig {
            use crate::setup::Setup;

            scenarios! { $setup;
                conversation::the_map_precedes_voice_that_passes_byte_for_byte,
                conversation::a_frame_that_comes_twice_goes_out_once,
                conversation::a_sender_report_follows_its_burst,
                conversation::a_signalling_bearer_carries_the_maps_and_nothing_else,
                conversation::silence_unmaps_and_new_input_maps_again,
                conversation::a_clean_stop_unmaps_every_conversation_in_every_pool,
                admission::a_fifth_talker_waits_and_takes_the_next_free_slot,
                admission::an_emergency_pre_empts_and_its_victim_returns,
                admission::a_higher_priority_pre_empts,
                admission::a_new_talker_keeps_the_slot_from_those_who_wait,
                admission::each_of_a_group_s_bearers_decides_for_itself,
                floor::every_copy_that_asks_is_acknowledged_from_its_own_port,
                floor::states_go_on_air_under_the_ssrc_of_the_map,
                floor::a_state_has_one_number_on_all_bearers,
                floor::the_gateway_s_own_numbers_advance_across_servers,
                floor::the_latest_state_is_replayed_until_a_newer_one,
                floor::stale_states_and_private_messages_stay_off_the_air,
                listeners::a_remote_listener_gets_voice_and_floor_by_unicast,
                listeners::a_listener_on_a_bearer_is_granted_the_floor_and_talks_by_unicast,
                listeners::a_pre_empted_burst_falls_back_to_unicast_and_returns,
                bad_input::a_stranger_is_counted_and_gets_nothing,
                bad_input::malformed_packets_are_counted_and_harm_no_call,
                bad_input::the_largest_packet_fills_the_mtu_and_longer_ones_are_counted,
            }
        }
    )*};
}

rigs! {
    memory: Setup::MEMORY,
    memory_ipv6: Setup::MEMORY.ipv6(),
    sockets: Setup::SOCKETS,
    sockets_ipv6: Setup::SOCKETS.ipv6(),
    sockets_multicast: Setup::SOCKETS.multicast(),
    io_uring: Setup::IO_URING,
    io_uring_ipv6: Setup::IO_URING.ipv6(),
    io_uring_multicast: Setup::IO_URING.multicast(),
    af_xdp: Setup::AF_XDP,
    af_xdp_ipv6: Setup::AF_XDP.ipv6(),
    af_xdp_multicast: Setup::AF_XDP.multicast(),
    af_xdp_two_links: Setup::AF_XDP.two_links(),
    af_xdp_two_workers: Setup::AF_XDP.two_workers(),
}

fn dropped(counters: &Counters, reason: &str) -> u64 {
    counters.dropped.get(reason).copied().unwrap_or(0)
}
