//! Divides something of which there is little, such as connections, so that no client can take all.

use std::sync::{Arc, Mutex};

use rustc_hash::FxHashMap;

use crate::host::lock;
use crate::settings::ClientRights;

/// How many places each holder has. The operators and nodes together are `None`.
type PermitsByClient = FxHashMap<Option<String>, usize>;

/// An eighth of the places, and at least one, are kept for operators and nodes. Of the rest a client
/// may take another while it holds fewer than are free: half of them if it is alone.
pub(crate) struct FairSemaphore {
    places: usize,
    held: Arc<Mutex<PermitsByClient>>,
}

/// One place, until it is dropped.
pub(super) struct FairPermit {
    holder: Option<String>,
    held: Arc<Mutex<PermitsByClient>>,
}

pub(super) enum PermitShortage {
    AllTaken,
    /// The client has so many, which is its share.
    ShareTaken(usize),
}

impl FairSemaphore {
    pub(super) fn new(places: usize) -> Self {
        Self { places, held: Arc::default() }
    }

    pub(super) fn take(&self, client: &ClientRights) -> Result<FairPermit, PermitShortage> {
        let holder = (!client.is_operator()).then(|| client.name.clone());
        let mut held = lock(&self.held);
        let free = self.places - held.values().sum::<usize>();
        let own = held.get(&holder).copied().unwrap_or(0);
        if free == 0 {
            return Err(PermitShortage::AllTaken);
        }
        if holder.is_some() && own >= free.saturating_sub(self.places.div_ceil(8)) {
            return Err(PermitShortage::ShareTaken(own));
        }
        held.insert(holder.clone(), own + 1);
        Ok(FairPermit { holder, held: Arc::clone(&self.held) })
    }
}

impl Drop for FairPermit {
    fn drop(&mut self) {
        let mut held = lock(&self.held);
        if let Some(count @ 2..) = held.remove(&self.holder) {
            held.insert(self.holder.take(), count - 1);
        }
    }
}
