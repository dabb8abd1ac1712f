//! The Track Info field (TS 24.380 8.2.3.13).

use super::{Field, FieldId, Indicator, Message, NAME};
use crate::app::Builder;

/// The trail that the functions on a message's path leave, so that the answer finds its way back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackInfo<'a> {
    /// 1 if the client can be queued.
    pub queueing: u8,
    /// The participant type, as text.
    pub participant_type: &'a [u8],
    /// One reference for each function passed, the latest last.
    pub references: &'a [[u8; 4]],
}

impl<'a> TrackInfo<'a> {
    pub(super) fn decode(value: &'a [u8]) -> Option<Self> {
        let (&[queueing, length], rest) = value.split_first_chunk()?;
        let (padded, rest) = rest.split_at_checked(usize::from(length).next_multiple_of(4))?;
        let participant_type = padded.get(..length.into())?;
        let (references, rest) = rest.as_chunks();
        rest.is_empty().then_some(Self { queueing, participant_type, references })
    }

    /// Writes the field, with `extra` after its references.
    pub(super) fn encode(&self, id: u8, extra: &[u8], out: &mut Builder) {
        let length = self.participant_type.len();
        let padding = [0; 3].get(..length.next_multiple_of(4) - length).unwrap_or_default();
        let lead = [self.queueing, length as u8];
        out.field(
            id,
            &[&lead, self.participant_type, padding, self.references.as_flattened(), extra],
        );
    }
}

impl<'a> Message<'a> {
    /// The reference that the last function on the way added.
    pub fn reference(&self) -> Option<u32> {
        self.track_info()?.references.last().copied().map(u32::from_be_bytes)
    }

    /// This message with one more reference.
    pub fn with_reference(&self, reference: u32) -> super::Builder {
        let indicator = self.indicator();
        let queues = indicator == Indicator::default() || indicator.has(Indicator::QUEUEING);
        let new =
            TrackInfo { queueing: queues.into(), participant_type: b"unknown", references: &[] };
        self.with_track_info(Some(self.track_info().unwrap_or(new)), &reference.to_be_bytes())
    }

    /// This message without its last reference, and without the field if that was its only one.
    pub fn without_reference(&self) -> super::Builder {
        let shortened = self.track_info().and_then(|info| {
            let (_, references) = info.references.split_last()?;
            (!references.is_empty()).then_some(TrackInfo { references, ..info })
        });
        self.with_track_info(shortened, &[])
    }

    fn track_info(&self) -> Option<TrackInfo<'a>> {
        self.fields().find_map(|field| match field {
            Field::TrackInfo(info) => Some(info),
            _ => None,
        })
    }

    fn with_track_info(&self, info: Option<TrackInfo<'_>>, extra: &[u8]) -> super::Builder {
        let mut copy = Builder::new(NAME, self.0.subtype, self.sender());
        for field in self.raw_fields().filter(|f| FieldId::from_wire(f.id) != FieldId::TRACK_INFO) {
            copy.copy(field);
        }
        if let Some(info) = info {
            info.encode(self.wire_id(FieldId::TRACK_INFO), extra, &mut copy);
        }
        super::Builder(copy)
    }
}
