//! A handset that the gateway knows as a listener, and the path by which each frame reached it.

use std::time::Duration;

use mbms_wire::{Datagram, rtcp};

use super::air::{SILENT, short_name};
use crate::handset::{BUFFER, Handset};

#[derive(Debug)]
pub(super) struct ListenerHandset {
    pub(super) group: String,
    handset: Handset,
    /// In the order in which their first copies came.
    frames: Vec<HeardFrame>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FramePath {
    Unicast,
    Bearer,
}

#[derive(Debug)]
struct HeardFrame {
    packet: Vec<u8>,
    at: Duration,
    /// `None` once it has come both ways.
    only_by: Option<FramePath>,
}

impl ListenerHandset {
    pub(super) fn new(uri: &str) -> Self {
        let (group, handset) = (short_name(uri).to_owned(), Handset::new(uri, SILENT));
        Self { group, handset, frames: Vec::new() }
    }

    pub(super) fn receive_broadcast(&mut self, at: Duration, datagram: &Datagram) {
        let is_news = self.handset.receive_broadcast(at, datagram).is_some();
        self.note(at, FramePath::Bearer, datagram.payload, is_news);
    }

    pub(super) fn receive_unicast(&mut self, at: Duration, payload: &[u8]) {
        let is_news = self.handset.receive_unicast(at, payload).is_some();
        self.note(at, FramePath::Unicast, payload, is_news);
    }

    /// All that its user has heard, once the buffer has run out.
    pub(super) fn played(&self) -> Vec<Vec<u8>> {
        let end = self.frames.iter().map(|frame| frame.at).max().unwrap_or_default() + BUFFER;
        self.handset.clone().play(end).collect()
    }

    /// The frames that came by one path alone: when, and by which.
    pub(super) fn sole_copies(&self) -> impl Iterator<Item = (Duration, FramePath)> {
        self.frames.iter().filter_map(|frame| Some((frame.at, frame.only_by?)))
    }

    /// Each time that it came to depend on another path. It starts out on the bearer.
    pub(super) fn moves(&self) -> impl Iterator<Item = (Duration, FramePath)> {
        let mut current = FramePath::Bearer;
        self.sole_copies().filter(move |&(_, path)| std::mem::replace(&mut current, path) != path)
    }

    fn note(&mut self, at: Duration, path: FramePath, packet: &[u8], is_news: bool) {
        if is_news && !rtcp::is_rtcp(packet) {
            self.frames.push(HeardFrame { packet: packet.to_vec(), at, only_by: Some(path) });
        } else if let Some(frame) = self.frames.iter_mut().rfind(|frame| frame.packet == packet) {
            frame.only_by.take_if(|first| *first != path);
        }
    }
}
