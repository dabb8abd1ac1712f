//! Why a resource is refused.

use std::fmt::Display;

/// A fault in one field of a resource.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub(crate) struct Violation {
    /// The field's path, such as `egress.to`.
    pub(crate) field: String,
    /// What is wrong, and how to mend it.
    pub(crate) problem: String,
}

impl Violation {
    pub(crate) fn invalid(field: &str, problem: impl Display) -> Self {
        Self { field: field.into(), problem: problem.to_string() }
    }

    /// The field names a resource that is not there.
    pub(crate) fn missing(field: &str, problem: impl Display) -> Self {
        Self::invalid(field, problem)
    }

    /// The field is at odds with another resource.
    pub(crate) fn conflict(field: &str, problem: impl Display) -> Self {
        Self::invalid(field, problem)
    }

    /// There is no room for the resource.
    pub(crate) fn exhausted(field: &str, problem: impl Display) -> Self {
        Self::invalid(field, problem)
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
