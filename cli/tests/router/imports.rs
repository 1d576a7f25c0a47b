//! Imports point one way: within a crate, no top-level modules depend on each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::Result;

type Imports = BTreeMap<String, BTreeSet<String>>;

/// The code of a file or a folder, without comments and tests.
fn code(path: &Path) -> Result<String> {
    if path.file_stem().is_some_and(|name| name == "tests" || name == "fixtures") {
        return Ok(String::new());
    } else if path.is_dir() {
        return fs::read_dir(path)?.map(|entry| code(&entry?.path())).collect();
    }
    let text = fs::read_to_string(path)?;
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    Ok(lines.filter_map(|line| line.split("//").next()).collect())
}

/// The first name of each path that begins with `crate::`.
fn named(code: &str) -> BTreeSet<String> {
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(['}', ';']).take(1).flat_map(|it| it.split(',')).collect(),
        None => vec![rest],
    });
    let is_in_name = |letter: &char| letter.is_alphanumeric() || *letter == '_';
    paths.map(|path| path.trim().chars().take_while(is_in_name).collect()).collect()
}

/// What is left once every module that imports nothing has been taken away, again and again.
fn tangled(mut imports: Imports) -> Vec<String> {
    let is_leaf = |all: &Imports, name: &String| {
        all[name].iter().all(|other| other == name || !all.contains_key(other))
    };
    while let Some(leaf) = imports.keys().find(|name| is_leaf(&imports, name)).cloned() {
        imports.remove(&leaf);
    }
    imports.into_keys().collect()
}

#[test]
fn no_crate_has_a_circle_of_modules() -> Result<()> {
    for name in ["bench", "cli", "controlplane", "dataplane", "ebpf", "ipc"] {
        let mut imports = Imports::new();
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
        for entry in fs::read_dir(source)? {
            let path = entry?.path();
            let module = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            imports.entry(module).or_default().extend(named(&code(&path)?));
        }
        assert_eq!(tangled(imports), [""; 0], "in {name}");
    }
    Ok(())
}

#[test]
fn a_circle_is_found() {
    let modules = [("a", "use crate::b::X;"), ("b", "use crate::{Y, a, c};"), ("c", "")];
    let imports = modules.map(|(name, code)| (name.to_owned(), named(code)));
    assert_eq!(tangled(imports.into()), ["a", "b"]);
}
