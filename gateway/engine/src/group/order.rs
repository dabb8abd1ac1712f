//! Tells a new floor state from a copy or a stale one (TS 24.380 10.2.3).

use std::hash::{BuildHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::Duration;

use arrayvec::ArrayVec;
use mbms_wire::floor::{FieldId, Kind, Message};
use mbms_wire::{DropReason, Ssrc, rtp};
use rustc_hash::FxBuildHasher;

use super::talkers::{self, UserHash};
use crate::Time;

/// How long after a state its copies and its predecessors may still arrive.
const WINDOW: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Order {
    /// The latest is last, in both.
    counts: ArrayVec<Count, 4>,
    unnumbered: ArrayVec<Content, 4>,
}

/// The last state accepted from one sender.
#[derive(Debug)]
struct Count {
    sender: (IpAddr, Ssrc),
    number: u16,
    content: u64,
    at: Time,
}

/// A state that no later one has overruled.
#[derive(Debug)]
struct Content {
    hash: u64,
    /// The one talker whom it concerns, if it leaves the others as they are.
    only: Option<UserHash>,
    at: Time,
}

impl Order {
    /// Accepts a state if it is new.
    pub(super) fn accept(
        &mut self,
        server: IpAddr,
        message: &Message<'_>,
        now: Time,
    ) -> Result<(), DropReason> {
        let content = Content::of(message, now);
        let number = message.number();
        if let Some(number) = number {
            let sender = (server, message.sender());
            self.accept_count(Count { sender, number, content: content.hash, at: now })?;
        } else if self
            .unnumbered
            .iter()
            .any(|old| old.hash == content.hash && now <= old.at + WINDOW)
        {
            return Err(DropReason::Duplicate);
        }
        self.unnumbered
            .retain(|old| old.only.zip(content.only).is_some_and(|(old, new)| old != new));
        if number.is_none() {
            push_latest(&mut self.unnumbered, content);
        }
        Ok(())
    }

    fn accept_count(&mut self, count: Count) -> Result<(), DropReason> {
        if let Some(last) = self.counts.iter().find(|last| last.sender == count.sender) {
            let recent = count.at <= last.at + WINDOW;
            if count.number == last.number && (recent || count.content == last.content) {
                return Err(DropReason::Duplicate);
            }
            if recent && !rtp::is_after(count.number, last.number) {
                return Err(DropReason::StaleFloor);
            }
        }
        self.counts.retain(|last| last.sender != count.sender);
        push_latest(&mut self.counts, count);
        Ok(())
    }
}

impl Content {
    fn of(message: &Message<'_>, at: Time) -> Self {
        let mut hasher = FxBuildHasher.build_hasher();
        message.kind().hash(&mut hasher);
        // These differ between the copies that a server makes for its participants.
        let personal = [FieldId::TRACK_INFO, FieldId::PERMISSION];
        for field in message.raw_fields().filter(|f| !personal.contains(&FieldId::from_wire(f.id)))
        {
            (field.id, field.value).hash(&mut hasher);
        }
        let user = match message.kind() {
            Kind::TAKEN if talkers::is_concurrent(message) => Some(message.granted_party()),
            Kind::RELEASE_MULTI_TALKER => Some(message.user()),
            _ => None,
        };
        let only = user.map(|user| UserHash::of(user.unwrap_or_default()));
        Self { hash: hasher.finish(), only, at }
    }
}

/// Adds to a short history, forgetting its oldest entry if it is full.
pub(super) fn push_latest<T, const N: usize>(history: &mut ArrayVec<T, N>, latest: T) {
    if history.is_full() {
        history.pop_at(0);
    }
    history.extend([latest]);
}
