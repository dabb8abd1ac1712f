//! The Track Info field (TS 24.380 8.2.3.13).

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

    pub(super) fn encode(&self, id: u8, out: &mut Builder) {
        let length = self.participant_type.len();
        let padding = [0; 3].get(..length.next_multiple_of(4) - length).unwrap_or_default();
        let lead = [self.queueing, length as u8];
        out.field(id, &[&lead, self.participant_type, padding, self.references.as_flattened()]);
    }
}
