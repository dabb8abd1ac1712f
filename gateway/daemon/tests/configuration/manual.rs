//! The manual says what the program does.

use mbms_wire::DropReason;

use crate::check;

#[test]
fn the_example_configuration_is_valid_and_raises_no_warning() {
    assert_eq!(check(include_str!("../../../../examples/gateway.toml")), Ok(vec![]));
}

#[test]
fn the_manual_lists_every_drop_reason() {
    let rows = DropReason::ALL.iter().map(|reason| format!("| `{reason}` | {} |\n", reason.help()));
    let table: String = rows.collect();
    let page = include_str!("../../../../docs/drops.md");
    assert!(page.contains(&table), "docs/drops.md needs:\n{table}");
}
