//! The lists in `pinned/`, and how they are compared with what flowproof does now.

use std::collections::BTreeSet;

pub type Lines = BTreeSet<String>;

/// The lines of a list, without comments and blank lines.
pub fn list(name: &str) -> Lines {
    let path = format!("{}/tests/released/pinned/{name}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).unwrap_or_else(|cause| panic!("{path}: {cause}"));
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(String::from).collect()
}

/// Every name that occurs anywhere in a list.
pub fn words(name: &str) -> Lines {
    let is_separator = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    list(name).iter().flat_map(|line| line.split(is_separator).map(String::from)).collect()
}

/// Requires `found` to be exactly the list.
#[track_caller]
pub fn assert_listed(name: &str, found: &Lines) {
    assert_same(name, &list(name), found);
}

/// Requires `found` to be exactly `pinned`, which is a part of the list with this name.
#[track_caller]
pub fn assert_same(name: &str, pinned: &Lines, found: &Lines) {
    let mut report = String::new();
    let mut section = |title: String, lines: Vec<&String>| {
        if !lines.is_empty() {
            report += &lines.iter().fold(format!("\n{title}\n"), |text, line| text + "    " + line + "\n");
        }
    };
    let path = format!("tests/released/pinned/{name}");
    section(
        format!("Released, and now gone. Users rely on these lines of {path}:"),
        pinned.difference(found).collect(),
    );
    section(
        format!("New. If these are meant to be released, add them to {path}:"),
        found.difference(pinned).collect(),
    );
    assert!(report.is_empty(), "{report}");
}
