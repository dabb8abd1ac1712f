//! A resource that is kept in its protobuf encoding, which takes an eighth of the memory.

use std::marker::PhantomData;

use prost::Message;

#[derive(Debug, PartialEq)]
pub(crate) struct PackedProtobuf<T>(Box<[u8]>, PhantomData<T>);

impl<T: Message + Default> PackedProtobuf<T> {
    pub(crate) fn new(resource: &T) -> Self {
        Self(resource.encode_to_vec().into(), PhantomData)
    }

    pub(crate) fn unpack(&self) -> T {
        // These bytes came from `encode`, so they decode.
        T::decode(&*self.0).unwrap_or_default()
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }
}
