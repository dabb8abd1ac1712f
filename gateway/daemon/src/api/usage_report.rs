//! A handset's own report of what it hears (TS 24.379 14.3.3 and F.2).

use mbms_wire::Tmgi;
use roxmltree::{Document, Node, ParsingOptions};

use crate::catalog::violation::quoted;
use crate::catalog::{Violation, fields};

pub(super) const NAMESPACE: &str = "urn:3gpp:ns:mcpttMbmsUsage:1.0";
pub(super) const FIELD: &str = "usage_xml";

const MAX_BYTES: usize = 16 << 10;
/// This also bounds the depth.
const MAX_TAGS: usize = 400;
/// Reception quality runs from 0 to 5.
const LEAST_GOOD_QUALITY: u8 = 2;

#[derive(Debug, Default, PartialEq)]
pub(super) struct UsageReport {
    pub(super) listening: Option<Statement>,
    pub(super) suspending: Option<Statement>,
    pub(super) is_poor: Option<bool>,
}

/// That something holds, or no longer holds, for these bearers.
#[derive(Debug, PartialEq)]
pub(super) struct Statement {
    pub(super) holds: bool,
    pub(super) tmgis: Vec<Tmgi>,
}

impl UsageReport {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Violation> {
        let document = document(bytes)?;
        let root = document.root_element();
        if !root.has_tag_name((NAMESPACE, "mcptt-mbms-usage-info"))
            || child(root, "announcement").is_some()
        {
            return Err(refuse(format!(
                "give a handset's <mcptt-mbms-usage-info> of {NAMESPACE}, with no announcement"
            )));
        }

        let listening = child(root, "mbms-listening-status");
        let quality =
            listening.and_then(|status| child(child(status, "anyExt")?, "mbms-reception-quality"));
        let quality = quality.map(|node| {
            content(node).parse::<u8>().map_err(|_| refuse("its reception quality is not a number"))
        });
        let report = Self {
            listening: listening.map(|node| statement(node, "listening", "TMGI")).transpose()?,
            suspending: child(root, "mbms-suspension-status")
                .map(|node| statement(node, "suspending", "suspended-TMGI"))
                .transpose()?,
            is_poor: quality.transpose()?.map(|quality| quality < LEAST_GOOD_QUALITY),
        };
        if report == Self::default() {
            return Err(refuse("it has no listening or suspension status"));
        }
        Ok(report)
    }
}

pub(super) fn document(bytes: &[u8]) -> Result<Document<'_>, Violation> {
    if bytes.len() > MAX_BYTES || bytes.iter().filter(|&&byte| byte == b'<').count() > MAX_TAGS {
        return Err(refuse(format!("a report has at most {MAX_BYTES} bytes and {MAX_TAGS} tags")));
    }
    let text = str::from_utf8(bytes).map_err(|_| refuse("it is not UTF-8"))?;
    let options = ParsingOptions { allow_dtd: false, ..ParsingOptions::default() };
    let document =
        Document::parse_with_options(text.trim_start_matches('\u{feff}').trim_start(), options);
    document.map_err(|error| {
        refuse(format!("it is not plain XML, with no DTD: {}", quoted(&error.to_string())))
    })
}

/// Reads an element whose child of the same name says `word` or `not-word`.
fn statement(node: Node<'_, '_>, word: &str, tmgi_tag: &str) -> Result<Statement, Violation> {
    let tag = node.tag_name().name();
    let holds = match child(node, tag).map(content) {
        Some(said) if said == word => true,
        Some(said) if said.strip_prefix("not-") == Some(word) => false,
        _ => return Err(refuse(format!("its <{tag}> is neither {word} nor not-{word}"))),
    };
    let tmgis = node.children().filter(|child| child.has_tag_name((NAMESPACE, tmgi_tag)));
    let tmgis: Vec<Tmgi> =
        tmgis.map(|node| fields::tmgi(FIELD, content(node))).collect::<Result<_, _>>()?;
    if tmgis.is_empty() {
        return Err(refuse(format!("its <{tag}> has no <{tmgi_tag}>")));
    }
    Ok(Statement { holds, tmgis })
}

pub(super) fn child<'a, 'text>(parent: Node<'a, 'text>, tag: &str) -> Option<Node<'a, 'text>> {
    parent.children().find(|child| child.has_tag_name((NAMESPACE, tag)))
}

/// An element's text, whichever side of a comment it is on.
pub(super) fn content<'a>(node: Node<'a, '_>) -> &'a str {
    let texts = node.children().filter(Node::is_text).filter_map(|child| child.text());
    texts.map(str::trim).find(|text| !text.is_empty()).unwrap_or_default()
}

fn refuse(problem: impl std::fmt::Display) -> Violation {
    Violation::invalid(FIELD, problem)
}
