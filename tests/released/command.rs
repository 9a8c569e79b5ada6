//! Runs the binary in `fixtures/`, so that a command line can name the files there.

use std::process::{Output, Stdio};

use crate::process::flowproof;

/// The arguments are the words of `line`.
pub fn run(line: &str) -> Output {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/fixtures");
    flowproof().args(line.split_whitespace()).current_dir(fixtures).stdin(Stdio::null()).output().unwrap()
}

pub fn stdout(line: &str) -> String {
    let output = run(line);
    assert!(!output.stdout.is_empty(), "flowproof {line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}
