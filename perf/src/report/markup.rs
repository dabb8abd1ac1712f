//! Text, numbers and tables as HTML. A template crate would only move this markup to other files.

/// Makes text safe in an element and in a quoted attribute.
pub(super) fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (sign, entity)| text.replace(*sign, entity))
}

pub(super) fn element(tag: &str, class: &str, text: &str) -> String {
    format!("<{tag} class=\"{class}\">{}</{tag}>", escape(text))
}

/// A heading over `body`, which is HTML. Nothing, if there is no body.
pub(super) fn section(title: &str, body: &str) -> String {
    if body.is_empty() {
        return String::new();
    }
    format!("<section><h2>{}</h2>\n{body}</section>\n", escape(title))
}

/// A table of text, in which each row has a CSS class.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = (&'static str, [String; N])>,
) -> String {
    let head = headings.map(|text| format!("<th>{}</th>", escape(text))).concat();
    let row = |(class, cells): (&str, [String; N])| {
        let cells = cells.map(|text| format!("<td>{}</td>", escape(&text))).concat();
        format!("<tr class=\"{class}\">{cells}</tr>\n")
    };
    let body: String = rows.into_iter().map(row).collect();
    format!("<div class=\"scroll\"><table><tr>{head}</tr>\n{body}</table></div>\n")
}

/// Names and their values, as text.
pub(super) fn facts<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let pair = |(name, value): (&str, String)| {
        format!("<dt>{}</dt><dd>{}</dd>\n", escape(name), escape(&value))
    };
    format!("<dl>{}</dl>\n", pairs.into_iter().map(pair).collect::<String>())
}

pub(super) fn count(number: u64) -> String {
    let mut digits = number.to_string();
    for comma in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(comma, ',');
    }
    digits
}

/// Three significant digits, without trailing zeros, so that a small loss never reads as none.
pub(super) fn rounded(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 12.0) as usize;
    if decimals == 0 {
        return count(value.round() as u64);
    }
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

pub(super) fn percent(share: f64) -> String {
    format!("{}%", rounded(share * 100.0))
}

pub(super) fn time(microseconds: f64) -> String {
    match microseconds {
        0.0 => "0".into(),
        ..1e3 => format!("{} µs", rounded(microseconds)),
        ..1e6 => format!("{} ms", rounded(microseconds / 1e3)),
        _ => format!("{} s", rounded(microseconds / 1e6)),
    }
}
