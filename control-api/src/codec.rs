//! Protobuf, with a bound on how far a message swells as it is decoded.
//!
//! An empty entry of a batch takes two bytes on the wire and hundreds in memory, so the limit on a
//! request's length alone would let one request take gigabytes.

use prost::Message;
use prost::bytes::Buf;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic_prost::{ProstCodec, ProstDecoder, ProstEncoder};

/// Far more than any batch, page or part of a capture has.
const MAX_FIELDS: usize = 16_384;

pub(crate) struct BoundedCodec<E, D>(ProstCodec<E, D>);

impl<E, D> Default for BoundedCodec<E, D> {
    fn default() -> Self {
        Self(ProstCodec::default())
    }
}

impl<E: Message + 'static, D: Message + Default + 'static> Codec for BoundedCodec<E, D> {
    type Encode = E;
    type Decode = D;
    type Encoder = ProstEncoder<E>;
    type Decoder = BoundedDecoder<D>;

    fn encoder(&mut self) -> Self::Encoder {
        self.0.encoder()
    }

    fn decoder(&mut self) -> Self::Decoder {
        BoundedDecoder(self.0.decoder())
    }
}

pub(crate) struct BoundedDecoder<D>(ProstDecoder<D>);

impl<D: Message + Default> Decoder for BoundedDecoder<D> {
    type Item = D;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<D>, Status> {
        if fields(message.chunk()).nth(MAX_FIELDS).is_some() {
            return Err(Status::invalid_argument(format!(
                "the message has more than {MAX_FIELDS} fields and entries; send smaller batches"
            )));
        }
        self.0.decode(message)
    }
}

/// Steps over the outermost fields, as far as they are well formed.
fn fields(mut rest: &[u8]) -> impl Iterator<Item = ()> {
    std::iter::from_fn(move || {
        let (tag, kind) = decode_key(&mut rest).ok()?;
        skip_field(kind, tag, &mut rest, DecodeContext::default()).ok()
    })
}
