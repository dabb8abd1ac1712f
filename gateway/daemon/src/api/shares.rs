//! Divides something of which there is little, such as connections, so that no client can take all.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustc_hash::FxHashMap;

use crate::settings::Client;

/// How many places each holder has. The operators and nodes together are `None`.
type Held = FxHashMap<Option<String>, usize>;

/// An eighth of the places, and at least one, are kept for operators and nodes. Of the rest a client
/// may take another while it holds fewer than are free: half of them if it is alone.
pub(crate) struct Shares {
    places: usize,
    held: Arc<Mutex<Held>>,
}

/// One place, until it is dropped.
pub(super) struct Place {
    holder: Option<String>,
    held: Arc<Mutex<Held>>,
}

pub(super) enum Shortage {
    AllTaken,
    /// The client has so many, which is its share.
    ShareTaken(usize),
}

impl Shares {
    pub(super) fn new(places: usize) -> Self {
        Self { places, held: Arc::default() }
    }

    pub(super) fn take(&self, client: &Client) -> Result<Place, Shortage> {
        let holder = (!client.is_operator()).then(|| client.name.clone());
        let mut held = lock(&self.held);
        let free = self.places - held.values().sum::<usize>();
        let own = held.get(&holder).copied().unwrap_or(0);
        if free == 0 {
            return Err(Shortage::AllTaken);
        }
        if holder.is_some() && own >= free.saturating_sub(self.places.div_ceil(8)) {
            return Err(Shortage::ShareTaken(own));
        }
        held.insert(holder.clone(), own + 1);
        Ok(Place { holder, held: Arc::clone(&self.held) })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut held = lock(&self.held);
        if let Some(count @ 2..) = held.remove(&self.holder) {
            held.insert(self.holder.take(), count - 1);
        }
    }
}

fn lock(held: &Mutex<Held>) -> MutexGuard<'_, Held> {
    held.lock().unwrap_or_else(PoisonError::into_inner)
}
