//! Each top-level module of the daemon and of the engine imports only from the floors below its
//! own. The floors are those that `docs/architecture.md` draws.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

const ARCHITECTURE: &str = include_str!("../../../docs/architecture.md");

/// The table under a heading has a floor's number and its modules in each row.
fn floors(heading: &str) -> BTreeMap<&'static str, u32> {
    let section = ARCHITECTURE.split(heading).nth(1).unwrap().split("\n#").next().unwrap();
    let rows = section.lines().filter_map(|line| {
        let mut cells = line.split('|').skip(1);
        Some((cells.next()?.trim().parse::<u32>().ok()?, cells.next()?))
    });
    rows.flat_map(|(floor, cell)| cell.split('`').skip(1).step_by(2).map(move |it| (it, floor)))
        .collect()
}

fn files(path: PathBuf) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(&path) else { return vec![path] };
    entries.flat_map(|entry| files(entry.unwrap().path())).collect()
}

/// The first name of each path that starts at the crate's root, in a module so deep below it.
fn imports(source: &str, depth: usize) -> Vec<String> {
    let code: String = source.lines().map(|line| line.split("//").next().unwrap()).collect();
    // An inline module of tests is one level deeper.
    let (outer, tests) = code.split_once("mod tests {").unwrap_or((&code, ""));
    let rooted = |code: &str, depth| code.replace(&"super::".repeat(depth), "crate::");
    let code = rooted(outer, depth) + &rooted(tests, depth + 1);
    let name = |text: &str| {
        text.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().map(String::from)
    };
    let mut names = Vec::new();
    for path in code.split("crate::").skip(1) {
        names.extend(name(path));
        let mut nesting = 0;
        for (at, letter) in path.char_indices() {
            nesting += i32::from(letter == '{') - i32::from(letter == '}');
            match (nesting, letter) {
                (..=0, _) => break,
                (1, '{' | ',') => names.extend(name(&path[at + 1..])),
                _ => {}
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

fn upward_imports(source: &str, floors: &BTreeMap<&str, u32>) -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(source);
    let mut faults = Vec::new();
    for file in files(root.clone()) {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let parts: Vec<_> =
            path.iter().flat_map(|it| it.to_str()).filter(|&it| it != "mod").collect();
        if matches!(parts[..], ["lib" | "main"]) {
            continue;
        }
        let own = floors.get(parts[0]).unwrap_or_else(|| panic!("{} has no floor", parts[0]));
        for name in imports(&fs::read_to_string(&file).unwrap(), parts.len()) {
            if name != parts[0] && floors.get(name.as_str()).is_none_or(|floor| floor >= own) {
                faults.push(format!("{} imports {name}", path.display()));
            }
        }
    }
    faults
}

#[test]
fn the_daemon_imports_only_downward() {
    assert_eq!(upward_imports("src", &floors("## The daemon's floors")), [""; 0]);
}

#[test]
fn the_engine_imports_only_downward() {
    assert_eq!(upward_imports("../engine/src", &floors("## The engine's floors")), [""; 0]);
}

#[test]
fn an_upward_import_is_found_in_any_form() {
    let source = "use crate::{api::{Api, Other}, Config};\nuse super::super::store;\n// crate::no";
    assert_eq!(imports(source, 2), ["api", "Config", "store"]);
    let mut floors = floors("## The daemon's floors");
    floors.insert("catalog", 99);
    assert!(upward_imports("src", &floors).contains(&"config/mod imports catalog".into()));
}
