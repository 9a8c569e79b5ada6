//! The real rulesets and captures, which are kept outside the repository.

// Each test binary uses its own part of this file.
#![allow(dead_code)]

use std::path::{Path, PathBuf};

use flowproof::formats::{self, Document};

fn named() -> Option<PathBuf> {
    let root = PathBuf::from(std::env::var_os("FLOWPROOF_CORPUS").filter(|root| !root.is_empty())?);
    assert!(root.is_dir(), "FLOWPROOF_CORPUS is not a directory: {}", root.display());
    Some(root)
}

/// The directory that `FLOWPROOF_CORPUS` names. A test that calls this is marked
/// `#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]`.
pub fn required() -> PathBuf {
    named().expect("this test needs FLOWPROOF_CORPUS")
}

/// The same directory for a benchmark, which leaves out some cases without it. Tests use [`required`].
pub fn root() -> Option<PathBuf> {
    let root = named();
    if root.is_none() {
        eprintln!("FLOWPROOF_CORPUS is not set, so the cases that need it are left out");
    }
    root
}

/// The files of a directory that have this extension, sorted. There must be some.
pub fn files(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = entries.filter(|path| path.extension().is_some_and(|e| e == extension)).collect();
    assert!(!paths.is_empty(), "no .{extension} files in {}", directory.display());
    paths.sort();
    paths
}

/// Reads a ruleset file.
pub fn document(path: &Path) -> Document {
    let bytes = std::fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    formats::read(&path.display().to_string(), &bytes).unwrap_or_else(|error| panic!("{error}"))
}
