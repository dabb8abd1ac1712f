//! Saves and restores what has been learned of each listener.

use std::net::SocketAddr;
use std::sync::Arc;

use mbms_wire::{DropReason, Ssrc};
use prost::Message;

use super::UnicastDelivery;
use super::listener::{SsrcUse, UnicastListener};
use super::roster::RosterIndex;
use crate::group::talkers::UserHash;
use crate::group::{GroupCall, GroupContext};
use crate::keyring::Keyring;
use crate::output::{CountingSink, Sink};
use crate::saved_call::{SavedCall, SavedListener};
use crate::spec::Name;
use crate::time::Time;

impl UnicastListener {
    pub(super) fn note_change(&mut self, out: &mut CountingSink<'_, impl Sink>) {
        self.has_changed = true;
        out.listener_changed();
    }

    /// For a change that can only make it forget.
    pub(super) fn save_again(&mut self, out: &mut CountingSink<'_, impl Sink>) {
        if self.is_saved {
            self.note_change(out);
        }
    }

    pub(super) fn note_removal(&self, out: &mut CountingSink<'_, impl Sink>) {
        if self.is_saved {
            out.changed_calls.note_removal(&self.spec.group, Some(&self.spec.user));
        }
    }

    fn saved(&self, keyring: &Keyring) -> SavedListener {
        let ports = |signalled: SocketAddr, learned: SocketAddr| match signalled == learned {
            true => 0,
            false => u32::from(signalled.port()) << 16 | u32::from(learned.port()),
        };
        SavedListener {
            media_ports: ports(self.spec.media, self.media),
            floor_ports: ports(self.spec.floor, self.floor),
            voice_ssrc: self.voice_ssrc.map(|used| used.ssrc.0),
            floor_ssrc: self.floor_ssrc.map(|used| used.ssrc.0),
            windows: self.keys.as_ref().map(|keys| keys.save_windows(keyring)).unwrap_or_default(),
            sessions: self.sessions().map(UserHash::of_bearer).collect(),
            misses_probes: self.misses_probes(),
        }
    }
}

impl UnicastDelivery {
    pub(in crate::group) fn has_changed(&self, index: RosterIndex) -> bool {
        self.roster.get(index).is_some_and(|listener| listener.has_changed)
    }

    pub(in crate::group) fn save_listeners(
        &mut self,
        keyring: &Keyring,
        saved: &mut Vec<SavedCall>,
    ) {
        for listener in self.roster.iter_mut().filter(|listener| listener.has_changed) {
            let state = listener.saved(keyring).encode_to_vec();
            (listener.has_changed, listener.is_saved) = (false, !state.is_empty());
            let user = Some(Arc::clone(&listener.spec.user));
            saved.push(SavedCall::new(listener.spec.group.clone(), user, state));
        }
    }

    pub(in crate::group) fn restore_listener(
        &mut self,
        user: &str,
        saved: &SavedListener,
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let listener = self.roster.named(user).and_then(|index| self.roster.get_mut(index));
        let listener = listener.ok_or(DropReason::NoListener)?;
        let spec = Arc::clone(&listener.spec);
        for (address, signalled, ports) in [
            (&mut listener.media, spec.media, saved.media_ports),
            (&mut listener.floor, spec.floor, saved.floor_ports),
        ] {
            if call.spec.follow_nat
                && *address == signalled
                && ports >> 16 == signalled.port().into()
            {
                address.set_port(ports as u16);
            }
        }
        // As used long ago, so that it keeps no other listener from the SSRC.
        let used = |ssrc: u32| SsrcUse { ssrc: Ssrc(ssrc), at: Time::ZERO };
        listener.voice_ssrc = listener.voice_ssrc.or(saved.voice_ssrc.map(used));
        listener.floor_ssrc = listener.floor_ssrc.or(saved.floor_ssrc.map(used));
        listener.keys.iter_mut().for_each(|it| it.restore_windows(&saved.windows, cx.out.keyring));
        let is_joined = |bearer: &&Name| saved.sessions.contains(&UserHash::of_bearer(bearer));
        let joined: Vec<Name> = spec.bearers.iter().filter(is_joined).cloned().collect();
        listener.report_session(&joined, true, cx.now);
        self.has_sessions |= !joined.is_empty();
        if saved.misses_probes && call.spec.probe.is_some() {
            listener.give_up_on_bearers();
        }
        listener.note_change(&mut cx.out);
        Ok(())
    }
}
