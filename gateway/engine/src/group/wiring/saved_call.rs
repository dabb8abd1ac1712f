//! Saves and restores what a group has been told through the API, and has learned from packets.

use std::net::SocketAddr;

use mbms_wire::DropReason;
use prost::Message;

use crate::group::talkers::UserHash;
use crate::group::{AwakeGroup, GroupCall, GroupContext};
use crate::keyring::Keyring;
use crate::output::{NUMBERS_PER_NOTICE, Sink};
use crate::saved_call::{ChangedRecords, SavedCall, SavedGroup, SavedListener, saved_address};
use crate::spec::{Class, Delivery};

/// Each by its number in a [`SavedGroup`].
const CLASSES: [Class; 3] = [Class::Normal, Class::ImminentPeril, Class::Emergency];
const DELIVERIES: [Option<Delivery>; 4] =
    [None, Some(Delivery::Mixed), Some(Delivery::Unicast), Some(Delivery::Broadcast)];

impl AwakeGroup {
    /// This allocates.
    pub(crate) fn save_call(
        &mut self,
        changed: ChangedRecords,
        keyring: &Keyring,
        saved: &mut Vec<SavedCall>,
    ) {
        let GroupCall { spec, servers, subchannels, floor, class, delivery, .. } = &self.call;
        if changed.own {
            let audiences =
                spec.subchannels.iter().zip(subchannels.iter()).filter_map(|(place, it)| {
                    Some(
                        u64::from(UserHash::of_bearer(&place.bearer)) << 32
                            | u64::from(it.told_audience()?),
                    )
                });
            let state = SavedGroup {
                class: CLASSES.iter().position(|it| it == class).unwrap_or(0) as u32,
                delivery: DELIVERIES.iter().position(|it| it == delivery).unwrap_or(0) as u32,
                audiences: audiences.collect(),
                own_number: floor.numbers.own().map(u32::from),
                server_floor: saved_address(floor.server),
                server_media: saved_address(self.unicast.as_ref().and_then(|it| it.server_media())),
                windows: servers.save_windows(keyring),
            };
            saved.push(SavedCall::new(spec.name.clone(), None, state.encode_to_vec()));
        }
        if let Some(unicast) = self.unicast.as_mut().filter(|_| changed.listeners) {
            unicast.save_listeners(keyring, saved);
        }
    }

    /// What packets have taught it since stays.
    pub(crate) fn restore_call(
        &mut self,
        SavedCall { listener, state, .. }: &SavedCall,
        is_takeover: bool,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        if let Some(user) = listener {
            let mut saved =
                SavedListener::decode(&state[..]).map_err(|_| DropReason::NoListener)?;
            saved.sessions.retain(|_| is_takeover);
            let unicast = self.unicast.as_mut().ok_or(DropReason::NoListener)?;
            return unicast.restore_listener(user, &saved, &self.call, cx);
        }
        let saved = SavedGroup::decode(&state[..]).map_err(|_| DropReason::StaleFloor)?;
        let GroupCall { spec, servers, subchannels, floor, class, delivery, .. } = &mut self.call;
        *class = CLASSES.get(saved.class as usize).copied().unwrap_or_default();
        *delivery = DELIVERIES.get(saved.delivery as usize).copied().flatten();
        for (position, place) in spec.subchannels.iter().enumerate().filter(|(_, it)| it.voice) {
            let hash = UserHash::of_bearer(&place.bearer);
            let told = saved.audiences.iter().find(|&&told| (told >> 32) as u32 == hash);
            told.inspect(|&&told| subchannels.tell_audience(position, told as u32));
        }
        if let Some(number) = saved.own_number.filter(|_| is_takeover) {
            // The count was saved at its last notice, and the next may have been lost.
            floor.numbers.raise((number as u16).wrapping_add(2 * NUMBERS_PER_NOTICE));
        }
        servers.restore_windows(&saved.windows, cx.out.keyring);
        let server = |text: &str| text.parse().ok().filter(|&it: &SocketAddr| servers.includes(it));
        floor.server = floor.server.or(server(&saved.server_floor));
        if let Some(unicast) = self.unicast.as_mut().filter(|it| it.server_media().is_none()) {
            server(&saved.server_media).map(|from| unicast.note_server_media(from));
        }
        cx.out.call_changed();
        self.choose_bearers(cx);
        self.review_listeners(cx);
        Ok(())
    }
}
