//! Line charts as inline SVG.

use super::markup::{element, rounded};

pub(super) const LEFT: f64 = 76.0;
pub(super) const RIGHT: f64 = 930.0;
pub(super) const TOP: f64 = 12.0;

/// A range, and the marks along it.
pub(super) struct ChartAxis {
    pub(super) low: f64,
    pub(super) high: f64,
    pub(super) ticks: Vec<(f64, String)>,
}

impl ChartAxis {
    /// From zero to the first round number that holds `most`.
    pub(super) fn holding(most: f64, label: impl Fn(f64) -> String) -> Self {
        let step = step(most / 4.0);
        Self::stepped((most / step).ceil().max(1.0) * step, step, label)
    }

    /// From zero to exactly `end` seconds.
    pub(super) fn seconds(end: f64) -> Self {
        let end = end.max(1.0);
        Self::stepped(end, step(end / 10.0), |second| format!("{} s", rounded(second)))
    }

    /// How far along the axis a value is, from 0 to 1.
    fn share(&self, value: f64) -> f64 {
        ((value - self.low) / (self.high - self.low)).clamp(0.0, 1.0)
    }

    pub(super) fn x(&self, value: f64) -> f64 {
        LEFT + self.share(value) * (RIGHT - LEFT)
    }

    /// Upright grid lines down to `bottom`, with their labels below.
    pub(super) fn columns(&self, bottom: f64) -> String {
        let column = |(value, label): &(f64, String)| {
            let (x, y) = (self.x(*value), bottom + 18.0);
            format!(
                "<path class=\"grid\" d=\"M{x:.1} {TOP}V{bottom}\"/>\
                 <text x=\"{x:.1}\" y=\"{y}\" text-anchor=\"middle\">{label}</text>\n"
            )
        };
        self.ticks.iter().map(column).collect()
    }

    fn stepped(high: f64, step: f64, label: impl Fn(f64) -> String) -> Self {
        let values = (0..=(high / step + 1e-9) as u32).map(|index| f64::from(index) * step);
        Self { low: 0.0, high, ticks: values.map(|value| (value, label(value))).collect() }
    }
}

/// The least of 1, 2, 5, 10, 20 and so on that is at least `least`.
fn step(least: f64) -> f64 {
    let decade = 10_f64.powf(least.max(1.0).log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * decade);
    steps.find(|&step| step >= least).unwrap_or(10.0 * decade)
}

pub(super) struct ChartSeries {
    pub(super) name: &'static str,
    /// The CSS class that colours it.
    pub(super) class: &'static str,
    pub(super) points: Vec<(f64, f64)>,
}

pub(super) fn lines(
    title: &str,
    height: f64,
    x: &ChartAxis,
    y: &ChartAxis,
    series: &[ChartSeries],
) -> String {
    let bottom = TOP + height;
    let place = |value: f64| bottom - y.share(value) * height;
    let mut shapes = x.columns(bottom);
    for (value, label) in &y.ticks {
        shapes += &format!("<path class=\"grid\" d=\"M{LEFT} {:.1}H{RIGHT}\"/>", place(*value));
        shapes += &row_label(place(*value), label);
    }
    for ChartSeries { class, points, .. } in series {
        let point = |&(at, value): &(f64, f64)| format!("{:.1},{:.1}", x.x(at), place(value));
        let points = Vec::from_iter(points.iter().map(point)).join(" ");
        shapes += &format!("<polyline class=\"{class}\" points=\"{points}\"/>\n");
    }
    let legend: Vec<_> = series.iter().map(|series| (series.class, series.name)).collect();
    figure(title, &legend, bottom, &shapes)
}

pub(super) fn row_label(y: f64, label: &str) -> String {
    format!("<text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{label}</text>\n", LEFT - 8.0, y + 4.0)
}

/// Frames `shapes`, whose grid ends at `bottom`. The legend has pairs of a class and a name.
pub(super) fn figure(title: &str, legend: &[(&str, &str)], bottom: f64, shapes: &str) -> String {
    let keys = legend.iter().map(|(class, name)| element("span", &format!("key {class}"), name));
    format!(
        "<figure><figcaption>{}{}</figcaption>\n\
         <div class=\"scroll\"><svg viewBox=\"0 0 960 {}\">\n{shapes}</svg></div></figure>\n",
        element("b", "title", title),
        keys.collect::<String>(),
        bottom + 26.0
    )
}
