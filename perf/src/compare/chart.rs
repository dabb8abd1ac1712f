//! A bar chart of CPU time, as an SVG file that needs nothing else.

use super::results::{ComparisonResults, Quartiles};

const WIDTH: usize = 760;
const TOP: usize = 64;
const ROW: usize = 30;
const LEFT: f64 = 190.0;
const LONGEST: f64 = 490.0;

pub(super) fn svg(results: &ComparisonResults) -> String {
    let mut bars: Vec<_> =
        results.outcomes.keys().filter_map(|&it| Some((it, results.cost(it)?))).collect();
    bars.sort_by(|(_, a), (_, b)| a.median.total_cmp(&b.median));
    let most = bars.iter().map(|(_, cost)| cost.high).fold(f64::EPSILON, f64::max);
    let height = TOP + ROW * bars.len() + 12;
    // A background of its own keeps it legible on a dark page.
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#1f2328" role="img">
<title>CPU time for each delivered packet</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="bold">CPU time for each delivered packet</text>
<text x="16" y="46" fill="#59636e">Median and quartiles, on veth and one core, less the rig's own cost. Shorter is better.</text>
"##
    );
    for (row, (contender, Quartiles { low, median, high })) in bars.into_iter().enumerate() {
        let [from, length, to] = [low, median, high].map(|it| it.max(0.0) / most * LONGEST);
        let colour = if contender.is_gateway() { "#2f81f7" } else { "#afb8c1" };
        let (title, top, label) = (contender.title(), TOP + ROW * row, to + 8.0);
        svg += &format!(
            r##"<g transform="translate({LEFT} {top})">
<text x="-10" y="15" text-anchor="end">{title}</text>
<rect width="{length:.1}" height="20" fill="{colour}"/>
<path d="M{from:.1} 6v8m0 -4H{to:.1}m0 -4v8" fill="none" stroke="#1f2328"/>
<text x="{label:.1}" y="15">{median:.2} µs</text>
</g>
"##
        );
    }
    svg + "</svg>\n"
}
