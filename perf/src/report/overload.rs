//! The page of the scenario `overload`.

use super::markup::{element, facts, section, table};
use super::{header, limits, page, tables};
use crate::load::overload::{BURST_HEADINGS, CLASS_HEADINGS, OverloadReport, STEP_HEADINGS};

pub(crate) fn html(report: &OverloadReport) -> String {
    let ((class, verdict), setup) = (tables::verdict(report.passed()), &report.setup);
    let summary = String::from_iter(report.summary().iter().map(|line| element("p", "", line)));
    let tiles = [(class, verdict.into(), "Result")];
    let hardware = facts([
        ("Gateway's version", setup.gateway_version.clone()),
        ("Gateway's backend", setup.gateway_backend.clone()),
        ("Tester's processor", setup.cpu.clone()),
        ("Tester's kernel", setup.kernel.clone()),
    ]);
    let steps = table(STEP_HEADINGS, report.step_rows().map(|row| ("", row)));
    let body = [
        header("A major incident at three times capacity", setup, &summary, &tiles),
        limits(&report.limits),
        section("Checks", &tables::checks(&report.checks)),
        section("Delay and loss", &table(CLASS_HEADINGS, report.class_rows().map(|row| ("", row)))),
        section("Bursts", &table(BURST_HEADINGS, report.burst_rows().map(|row| ("", row)))),
        section("Search for the capacity", &steps),
        section("Hardware", &hardware),
    ];
    page(report.scenario, &body.concat())
}
