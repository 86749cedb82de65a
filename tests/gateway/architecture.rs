//! The source keeps to ARCHITECTURE.md.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::read_to_string;
use std::path::{Path, PathBuf};

use regex::Regex;

use crate::rig::project;

/// Each file below `folder`, without its tests.
fn sources(folder: &Path) -> BTreeMap<PathBuf, String> {
    let mut found = BTreeMap::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let is_for_tests = path.ends_with("tests.rs") || path.ends_with("fixtures.rs");
        if path.is_dir() {
            found.extend(sources(&path));
        } else if path.extension().is_some_and(|it| it == "rs") && !is_for_tests {
            let text = read_to_string(&path).unwrap();
            found.insert(path, text.split("#[cfg(test)]\nmod tests {").next().unwrap().into());
        }
    }
    found
}

fn words(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()).collect()
}

#[test]
fn a_module_imports_only_from_its_own_row_and_those_below() {
    let manual = read_to_string(project("ARCHITECTURE.md")).unwrap();
    let table = manual.split("## Modules").nth(1).unwrap().split("\n## ").next().unwrap();
    let rows = table.lines().filter(|line| line.starts_with("| `")).enumerate();
    let rows = BTreeMap::from_iter(rows.flat_map(|(row, line)| {
        words(line.split('|').nth(1).unwrap()).into_iter().map(move |module| (module, row))
    }));
    let (source, import) = (project("src"), Regex::new(r"\bcrate::(\w+)").unwrap());
    for (file, text) in sources(&source) {
        let top = Path::new(file.strip_prefix(&source).unwrap().iter().next().unwrap());
        let module = top.file_stem().unwrap().to_str().unwrap();
        for (_, [other]) in import.captures_iter(&text).map(|found| found.extract()) {
            let (own, theirs) = (rows.get(module), rows.get(other));
            assert!(own.is_some() && own <= theirs, "{} imports {other}", file.display());
        }
    }
}

/// A `mod.rs` is left out: it holds what its files share, and names them all.
#[test]
fn no_two_files_import_each_other() {
    let import = Regex::new(r"use (super|crate)::((?:[a-z_0-9]+::)*)([^;]*);").unwrap();
    let export = Regex::new(r"use ([a-z_0-9]+)::([^;]*);").unwrap();
    let mut imports = BTreeSet::new();
    for root in [project("src"), project("benches/measure")] {
        let files = sources(&root);
        for (file, text) in files.iter().filter(|(file, _)| !file.ends_with("mod.rs")) {
            for (_, [start, path, names]) in import.captures_iter(text).map(|it| it.extract()) {
                let base = if start == "crate" { &root } else { file.parent().unwrap() };
                let place = base.join(path.trim_end_matches(':').replace("::", "/"));
                let index = files.get(&place.join("mod.rs")).map_or("", String::as_str);
                let exports = export.captures_iter(index).map(|it| it.extract().1);
                let behind =
                    exports.filter(|[_, exported]| !words(exported).is_disjoint(&words(names)));
                let modules = behind.map(|[module, _]| module).chain(words(names));
                let targets = modules.map(|module| place.join(module)).chain([place.clone()]);
                imports.extend(targets.map(|to| (file.clone(), to.with_extension("rs"))));
            }
        }
    }
    assert!(
        imports.contains(&(project("src/gate/evaluate.rs"), project("src/policy/decision.rs")))
    );
    let is_mutual = |(from, to): &&(PathBuf, PathBuf)| {
        from < to && imports.contains(&(to.clone(), from.clone()))
    };
    let mutual = Vec::from_iter(imports.iter().filter(is_mutual));
    assert!(mutual.is_empty(), "{mutual:#?}");
}

#[test]
fn the_stores_queries_name_their_columns() {
    let star = Regex::new(r"(SELECT|RETURNING|,) (\w+\.)?\*( FROM|,|\x22)").unwrap();
    for (file, text) in sources(&project("src/store")) {
        assert!(!star.is_match(&text.replace("* FROM unnest", "")), "{}", file.display());
    }
}
