//! The indexes by which the engine's parts refer to groups and bearers.

/// A group's place in the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupKey(pub(crate) u32);

/// A bearer's place in the engine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BearerKey(pub(crate) u32);
