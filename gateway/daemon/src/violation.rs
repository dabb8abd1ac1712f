//! Why a resource is refused.

use std::fmt::Display;
use std::net::IpAddr;

/// A fault in one field of a resource.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub(crate) struct Violation {
    pub(crate) fault: ViolationKind,
    /// The field's path, such as `egress.to`.
    pub(crate) field: String,
    /// What is wrong, and how to mend it.
    pub(crate) problem: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ViolationKind {
    /// The value is wrong in itself.
    Invalid,
    /// It names a resource that is not there.
    Missing,
    /// It names a resource that is there, with other fields.
    Exists,
    /// It is at odds with another resource, or with the host.
    Conflict,
    /// The caller may not give this value.
    Forbidden,
    /// There is no room.
    Exhausted,
    /// Another node serves its pool.
    Elsewhere,
}

impl Violation {
    pub(crate) fn new(fault: ViolationKind, field: &str, problem: impl Display) -> Self {
        Self { fault, field: field.into(), problem: problem.to_string() }
    }

    pub(crate) fn invalid(field: &str, problem: impl Display) -> Self {
        Self::new(ViolationKind::Invalid, field, problem)
    }

    pub(crate) fn missing(field: &str, problem: impl Display) -> Self {
        Self::new(ViolationKind::Missing, field, problem)
    }

    pub(crate) fn conflict(field: &str, problem: impl Display) -> Self {
        Self::new(ViolationKind::Conflict, field, problem)
    }

    pub(crate) fn exhausted(field: &str, problem: impl Display) -> Self {
        Self::new(ViolationKind::Exhausted, field, problem)
    }

    pub(crate) fn forbidden(field: &str, problem: impl Display) -> Self {
        Self::new(ViolationKind::Forbidden, field, problem)
    }

    /// It does not say who has the address, since the caller may not be allowed to know.
    pub(crate) fn address_in_use(address: IpAddr) -> Self {
        Self::conflict(
            "address",
            format!("something else is known by {address}; give a free address"),
        )
    }

    /// The same fault, seen from the message whose field `parent` holds this one.
    pub(crate) fn within(self, parent: &str) -> Self {
        Self { field: format!("{parent}.{}", self.field), ..self }
    }
}

/// A user's text, made safe and short enough for a message.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN: usize = 80;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The candidate that `word` is most likely a slip for.
pub(crate) fn nearest<'a>(
    word: &str,
    candidates: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = candidates.map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    scored.filter(|(score, _)| *score > 0.75).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}
