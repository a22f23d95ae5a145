//! Imports go downward only. Each crate's `lib.rs` lists its modules in a table, lowest first.

use std::fs;
use std::path::{Path, PathBuf};

use atomsan_tests::repository;

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|it| sources(&it.unwrap().path()))
            .collect(),
        Err(_) => Vec::from_iter((path.extension().unwrap() == "rs").then(|| path.into())),
    }
}

/// The top-level modules that `code` names, if its own module is `depth` levels below the root.
fn imports(code: &str, depth: usize) -> Vec<String> {
    // A test module is one level deeper, so its `super` is the file itself.
    let code = code.split("\n#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = code
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    let code = lines
        .collect::<String>()
        .replace(&"super::".repeat(depth), "crate::");
    let first_word = |text: &str| {
        let mut words = text
            .trim_start()
            .split(|c: char| !c.is_alphanumeric() && c != '_');
        words.next().unwrap().to_owned()
    };
    let paths = code
        .split("crate::")
        .skip(1)
        .flat_map(|rest| match rest.strip_prefix('{') {
            Some(list) => list
                .split("};")
                .next()
                .unwrap()
                .split(',')
                .map(first_word)
                .collect(),
            None => vec![first_word(rest)],
        });
    paths.collect()
}

fn upward_imports(root: &Path) -> Vec<String> {
    let table = fs::read_to_string(root.join("lib.rs")).unwrap();
    let rows = table
        .lines()
        .filter_map(|line| line.strip_prefix("//! | `"));
    let layers: Vec<_> = rows.map(|row| row.split('`').next().unwrap()).collect();
    let rank = |module: &str| layers.iter().position(|layer| *layer == module);
    let mut found = Vec::new();
    for file in sources(root) {
        let name = file.strip_prefix(root).unwrap().with_extension("");
        let parts: Vec<_> = name
            .iter()
            .map(|it| it.to_str().unwrap())
            .filter(|it| *it != "mod")
            .collect();
        if ["lib", "main"].contains(&parts[0]) {
            continue;
        }
        let own = rank(parts[0]).unwrap_or_else(|| panic!("lib.rs does not list {}", parts[0]));
        for import in imports(&fs::read_to_string(&file).unwrap(), parts.len()) {
            if rank(&import).is_some_and(|other| other > own) {
                found.push(format!("{} imports {import}", name.display()));
            }
        }
    }
    found
}

#[test]
fn no_module_imports_one_above_it() {
    for root in ["atomsan-user/src", "atomsan-rt/src"] {
        assert_eq!(upward_imports(&repository(root)), [""; 0], "in {root}");
    }
}

#[test]
fn every_spelling_of_an_upward_import_is_found() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("low")).unwrap();
    for (file, code) in [
        ("lib.rs", "//! | `low` | |\n//! | `high` | |"),
        ("high.rs", "use crate::low;"),
        ("low/mod.rs", "use super::high;"),
        ("low/list.rs", "use crate::{\n low,\n high::X,\n};"),
        (
            "low/path.rs",
            "use super::list;\nconst X: u8 = $crate::high::X;",
        ),
    ] {
        fs::write(root.path().join(file), code).unwrap();
    }
    let mut found = upward_imports(root.path());
    found.sort();
    assert_eq!(
        found,
        ["low/list", "low/mod", "low/path"].map(|it| format!("{it} imports high"))
    );
}
