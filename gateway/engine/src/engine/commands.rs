//! Carries out commands.

use std::collections::BTreeSet;
use std::sync::Arc;

use mbms_wire::DropReason;

use super::Engine;
use crate::bearer::BearerRuntime;
use crate::command::{Command, CommandError, Reply};
use crate::event::Notice;
use crate::group::{AwakeGroup, GroupContext, GroupTable, SharedEngineState, SubchannelState};
use crate::ids::{BearerKey, GroupKey};
use crate::options::{BearerOptions, GroupOptions, ListenerOptions};
use crate::output::Sink;
use crate::spec::{BearerSpec, GroupSpec, ListenerSpec, Name};
use crate::tap::{Subject, TapTarget};
use crate::time::Time;

impl Engine {
    /// Carries out one command.
    pub fn command(
        &mut self,
        now: Time,
        command: Command,
        sink: &mut impl Sink,
    ) -> Result<Reply, CommandError> {
        self.check_running()?;
        match command {
            Command::PutBearer(spec) => {
                self.put_bearer(now, spec, BearerOptions::default(), sink)?
            }
            Command::RemoveBearer(name) => self.remove_bearer(name)?,
            Command::PutGroup(spec) => self.put_group(now, spec, GroupOptions::default(), sink)?,
            Command::RemoveGroup(name) => self.remove_group(name, now, sink)?,
            Command::PutKey(spec) => self.shared.keyring.put(spec),
            Command::RemoveKey(name) => self.shared.keyring.remove(&name),
            Command::GrantIndexes(name, indexes) => self.shared.keyring.grant(&name, indexes)?,
            Command::ResumeNumbers { group, last } => {
                self.group(&group, now, sink)?.0.resume_numbers(last)
            }
            Command::RestoreFloor(name, _) if self.is_standing_by(name.pool()) => {
                return Err(DropReason::StandingBy.into());
            }
            Command::RestoreFloor(name, saved) => {
                let (group, cx) = &mut self.group(&name, now, sink)?;
                group.restore_floor(&saved, cx)?;
            }
            Command::EndConversations => {
                self.for_each_group(now, sink, AwakeGroup::abandon_conversation)
            }
            Command::ReserveBurst(name) => {
                let (group, cx) = &mut self.group(&name, now, sink)?;
                return Ok(Reply::Reserved(group.reserve(cx)?));
            }
            Command::PutListener(spec) => {
                self.put_listener(now, spec, ListenerOptions::default(), sink)?
            }
            Command::RemoveListener(group, user) => {
                let (group, cx) = &mut self.group(&group, now, sink)?;
                group.remove_listener(&user, cx);
            }
            Command::SetCallState(group, state) => {
                let (group, cx) = &mut self.group(&group, now, sink)?;
                group.set_call_state(&state, cx)?;
            }
            Command::PublishFloor { group, message } => {
                let (group, cx) = &mut self.group(&group, now, sink)?;
                return Ok(Reply::Published(group.publish(&message, cx)?));
            }
            Command::EndCall(name) => {
                let (group, cx) = &mut self.group(&name, now, sink)?;
                group.end_call(cx);
            }
            Command::Tap(tap, subject) => {
                let target = subject.map(|subject| match subject {
                    Subject::Group(name) => self.group_key(&name).map(TapTarget::Group),
                    Subject::Bearer(name) => self.bearer_key(&name).map(TapTarget::Bearer),
                });
                self.shared.taps.set(tap, target.transpose()?);
            }
            Command::Stop => {
                self.stopping = true;
                self.for_each_group(now, sink, AwakeGroup::end_call);
            }
        }
        Ok(Reply::Done)
    }

    /// Says whether a bearer's packets fail to leave the host. While they do it counts as down, and
    /// its listeners are on unicast. It keeps its slots and goes on sending, in case they do leave.
    pub fn block_bearer(
        &mut self,
        now: Time,
        name: &Name,
        is_blocked: bool,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        let (key, cx) = (self.bearer_key(name)?, &mut self.shared.context(now, sink));
        let Some(bearer) = cx.bearers.get(key) else { return Ok(()) };
        let was_on_air = bearer.is_on_air();
        bearer.is_blocked = is_blocked;
        if bearer.is_on_air() != was_on_air {
            cx.out.sink.notice(Notice::BearerUp(name.clone(), !was_on_air));
            for_each_of(members(key, cx), &mut self.groups, cx, |it, cx| it.map_again(key, cx));
        }
        Ok(())
    }

    /// [`Command::PutListener`], with options.
    pub fn put_listener(
        &mut self,
        now: Time,
        spec: Arc<ListenerSpec>,
        options: ListenerOptions,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_running()?;
        let (group, cx) = &mut self.group(&spec.group, now, sink)?;
        group.put_listener(spec, &options, cx);
        Ok(())
    }

    /// Takes a handset's report that it has joined its group's subchannel on these bearers, or has left
    /// it. That holds until the subchannel's next Unmap, or until the bearer leaves its coverage.
    pub fn report_session(
        &mut self,
        now: Time,
        (group, user): (&Name, &str),
        bearers: &[Name],
        has_joined: bool,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_running()?;
        let (group, cx) = &mut self.group(group, now, sink)?;
        Ok(group.report_session(user, bearers, has_joined, cx)?)
    }

    pub(super) fn check_running(&self) -> Result<(), DropReason> {
        if self.stopping { Err(DropReason::Stopping) } else { Ok(()) }
    }

    pub(super) fn group<'a, S>(
        &'a mut self,
        name: &Name,
        now: Time,
        sink: &'a mut S,
    ) -> Result<(&'a mut AwakeGroup, GroupContext<'a, S>), CommandError> {
        let key = self.group_key(name)?;
        let group = self.groups.get_mut(key);
        self.shared.scheduler.renew_credit();
        let mut cx = self.shared.context(now, sink);
        cx.out.group = Some(key);
        Ok((group.ok_or_else(|| CommandError::UnknownGroup(name.clone()))?, cx))
    }

    /// [`Command::PutBearer`], with options.
    pub fn put_bearer(
        &mut self,
        now: Time,
        spec: Arc<BearerSpec>,
        options: BearerOptions,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_running()?;
        let Some(&key) = self.bearer_keys.get(&spec.name) else {
            let (name, SharedEngineState { bearers, wheel, keyring, .. }) =
                (spec.name.clone(), &mut self.shared);
            let key = bearers
                .insert(|key| BearerRuntime::new(BearerKey(key), spec, options, wheel, keyring));
            let is_standing_by = self.is_standing_by(name.pool());
            self.bearer_keys.insert(name, BearerKey(key));
            let cx = &mut self.shared.context(now, sink);
            if let Some(new) = cx.bearers.get(BearerKey(key)) {
                new.is_standing_by = is_standing_by;
                new.close_sequence(now, cx.wheel, &mut cx.out);
            }
            return Ok(());
        };
        let cx = &mut self.shared.context(now, sink);
        let Some(bearer) = cx.bearers.get(key) else { return Ok(()) };
        let old = Arc::clone(bearer.spec());
        let moved = (old.tmgi, old.multicast, old.general_port, old.dialect, old.egress, old.up)
            != (spec.tmgi, spec.multicast, spec.general_port, spec.dialect, spec.egress, spec.up)
            || bearer.options().mux != options.mux;
        let goes_off_air = old.up && !spec.up;
        if let Some(tmgi) = spec.tmgi.filter(|_| old.tmgi != spec.tmgi) {
            cx.out.sink.notice(Notice::TmgiChanged(spec.name.clone(), tmgi));
        }
        if old.up != spec.up && !bearer.is_blocked {
            cx.out.sink.notice(Notice::BearerUp(spec.name.clone(), spec.up));
        }
        bearer.update(spec, options, now, cx.wheel, &mut cx.out);
        if goes_off_air {
            for_each_of(members(key, cx), &mut self.groups, cx, |it, cx| it.page(key, cx));
        }
        if moved {
            for_each_of(members(key, cx), &mut self.groups, cx, |it, cx| it.map_again(key, cx));
        }
        Ok(())
    }

    fn remove_bearer(&mut self, name: Name) -> Result<(), CommandError> {
        let key = self.bearer_key(&name)?.0;
        if self.shared.bearers.get(key).is_some_and(|bearer| !bearer.members().is_empty()) {
            return Err(CommandError::BearerInUse(name));
        }
        self.bearer_keys.remove(&name);
        self.shared.taps.forget(TapTarget::Bearer(BearerKey(key)));
        if let Some(bearer) = self.shared.bearers.free(key) {
            bearer.destroy(&mut self.shared.wheel);
        }
        Ok(())
    }

    /// [`Command::PutGroup`], with options.
    pub fn put_group(
        &mut self,
        now: Time,
        spec: Arc<GroupSpec>,
        options: GroupOptions,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        self.check_running()?;
        let existing = self.group_keys.get(&spec.name).copied();
        let taken = |local: &_| self.ports.get(local).is_some_and(|key| Some(key) != existing);
        if let Some(local) = spec.addresses().find(taken) {
            return Err(CommandError::PortInUse(local));
        }
        let mut subchannels = Vec::with_capacity(spec.subchannels.len());
        for place in &spec.subchannels {
            let bearers = (self.bearer_key(&place.bearer)?, self.bearer_key(&place.mapped_on)?);
            subchannels.push(SubchannelState::new(bearers.0, bearers.1, place));
        }

        let key = existing.unwrap_or_else(|| {
            let key = self.groups.insert(&spec, &mut self.shared.wheel);
            self.group_keys.insert(spec.name.clone(), key);
            self.shared.changed_calls.add_group(key);
            self.shared.scheduler.add_group(key, spec.name.pool());
            if let Some(changed) = &mut self.shared.changed_floors {
                changed.reserve(self.group_keys.len());
            }
            key
        });
        if let Some(group) = self.groups.get_mut(key) {
            if existing.is_some() {
                group.spec().addresses().for_each(|local| self.ports.remove(local));
            }
            spec.addresses().for_each(|local| self.ports.insert(local, key));
            let cx = &mut self.shared.context(now, sink);
            cx.out.group = Some(key);
            group.update(spec, options, subchannels, cx);
        }
        Ok(())
    }

    fn remove_group(
        &mut self,
        name: Name,
        now: Time,
        sink: &mut impl Sink,
    ) -> Result<(), CommandError> {
        let (group, cx) = &mut self.group(&name, now, sink)?;
        group.destroy(cx);
        group.spec().addresses().for_each(|local| self.ports.remove(local));
        if let Some(key) = self.group_keys.remove(&name) {
            self.groups.remove(key);
            self.shared.taps.forget(TapTarget::Group(key));
            if let Some(changed) = &mut self.shared.changed_floors {
                changed.retain(|&other| other != key);
                self.removed.push(name);
            }
        }
        Ok(())
    }

    fn for_each_group<S: Sink>(
        &mut self,
        now: Time,
        sink: &mut S,
        work: impl Fn(&mut AwakeGroup, &mut GroupContext<'_, S>),
    ) {
        let cx = &mut self.shared.context(now, sink);
        let keys = self.group_keys.values().map(|key| key.0).collect();
        for_each_of(keys, &mut self.groups, cx, work);
    }

    pub(super) fn group_key(&self, name: &Name) -> Result<GroupKey, CommandError> {
        let key = self.group_keys.get(name).copied();
        key.ok_or_else(|| CommandError::UnknownGroup(name.clone()))
    }

    fn bearer_key(&self, name: &Name) -> Result<BearerKey, CommandError> {
        let key = self.bearer_keys.get(name).copied();
        key.ok_or_else(|| CommandError::UnknownBearer(name.clone()))
    }
}

/// The groups that have a subchannel or a Map on a bearer.
fn members(bearer: BearerKey, cx: &mut GroupContext<'_, impl Sink>) -> BTreeSet<u32> {
    cx.bearers.get(bearer).iter().flat_map(|bearer| bearer.members()).map(|key| key.0).collect()
}

pub(super) fn for_each_of<S: Sink>(
    keys: BTreeSet<u32>,
    groups: &mut GroupTable,
    cx: &mut GroupContext<'_, S>,
    work: impl Fn(&mut AwakeGroup, &mut GroupContext<'_, S>),
) {
    for key in keys.into_iter().map(GroupKey) {
        if let Some(group) = groups.get_mut(key) {
            cx.out.group = Some(key);
            work(group, cx);
        }
    }
}
