//! The requests that wait for the registry, in a line for each pool.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};

use super::RegistryError;
use crate::host::lock;

const REQUESTS_PER_LINE: usize = 1024;
/// How much of each line one round takes. The unit is about the work of one small resource.
pub(crate) const COST_PER_ROUND: usize = 1024;

/// Each request with its cost. `None` once the registry has ended.
type RequestsByPool<T> = Option<BTreeMap<Arc<str>, VecDeque<(usize, T)>>>;

pub(super) struct RequestSender<T> {
    lines: Arc<Mutex<RequestsByPool<T>>>,
    bell: Sender<()>,
}

pub(super) struct RequestQueue<T> {
    lines: Arc<Mutex<RequestsByPool<T>>>,
    bell: Receiver<()>,
}

pub(super) fn request_queue<T>() -> (RequestSender<T>, RequestQueue<T>) {
    let (lines, (ring, bell)) = (Arc::new(Mutex::new(Some(BTreeMap::new()))), channel::bounded(1));
    (RequestSender { lines: Arc::clone(&lines), bell: ring }, RequestQueue { lines, bell })
}

impl<T> RequestSender<T> {
    /// A request that `must_fit` is taken even by a full line.
    pub(super) fn send(
        &self,
        pool: &Arc<str>,
        cost: usize,
        request: T,
        must_fit: bool,
    ) -> Result<(), RegistryError> {
        let mut lines = lock(&self.lines);
        let line =
            lines.as_mut().ok_or(RegistryError::Stopping)?.entry(Arc::clone(pool)).or_default();
        if line.len() >= REQUESTS_PER_LINE && !must_fit {
            return Err(RegistryError::Busy);
        }
        line.push_back((cost, request));
        // A bell that has rung already will do.
        let _ = self.bell.try_send(());
        Ok(())
    }
}

impl<T> RequestQueue<T> {
    /// Waits up to `patience` for requests, and takes some from every line. `None` once nobody can send.
    pub(super) fn next_round(&self, patience: Duration) -> Option<Vec<Vec<T>>> {
        let is_empty = lock(&self.lines).as_ref()?.is_empty();
        if is_empty && self.bell.recv_timeout(patience) == Err(RecvTimeoutError::Disconnected) {
            return None;
        }
        let mut round = Vec::new();
        lock(&self.lines).as_mut()?.retain(|_, line| {
            let (mut taken, mut spent) = (Vec::new(), 0);
            while spent < COST_PER_ROUND
                && let Some((cost, request)) = line.pop_front()
            {
                spent += cost;
                taken.push(request);
            }
            round.push(taken);
            !line.is_empty()
        });
        Some(round)
    }
}

/// Whoever still waits is told that the gateway is stopping.
impl<T> Drop for RequestQueue<T> {
    fn drop(&mut self) {
        let abandoned = lock(&self.lines).take();
        drop(abandoned);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_fills_its_line_neither_shuts_out_nor_delays_another() {
        let ((sender, queue), [fire, police]) =
            (request_queue(), ["fire", "police"].map(Arc::from));
        let taken = (0..2000).filter(|_| sender.send(&fire, 600, "fire", false).is_ok()).count();
        assert_eq!(taken, REQUESTS_PER_LINE);
        (0..3).for_each(|_| sender.send(&police, 1, "police", false).unwrap());
        let round = || queue.next_round(Duration::ZERO).unwrap().concat();
        assert_eq!(round(), ["fire", "fire", "police", "police", "police"]);
        assert_eq!(round(), ["fire", "fire"]);
        drop(queue);
        assert!(matches!(sender.send(&police, 1, "late", true), Err(RegistryError::Stopping)));
    }
}
