//! The JSON that the offline commands print.

use crate::command::stdout;
use crate::pinned::{self, Lines};
use crate::{shape, source};

/// Between them, these show every field and every fixed word.
const COMMANDS: [&str; 9] = [
    "probes --json new.flows --cover",
    "probes --json named-output.flows --cover",
    "probes --json new.flows --priorities --since old.flows",
    "diff --json plain.flows plain.flows",
    "diff --json plain.flows changed.flows",
    "diff --json named.flows named-other.flows",
    "diff --json named-other.flows named.flows",
    "diff --json plain.flows unmodelled.flows",
    "fit --json --check unfit.flows pattern.json",
];

#[test]
fn every_field_of_every_report_is_pinned() {
    let mut found = Lines::new();
    for line in COMMANDS {
        let command = line.split(' ').next().unwrap();
        shape::describe(&format!("{command} "), &serde_json::from_str(&stdout(line)).unwrap(), &mut found);
    }
    shape::assert_shaped("reports.txt", &found);
}

#[test]
fn every_command_that_prints_json_is_tried() {
    for flag in pinned::list("flags.txt").iter().filter(|line| line.ends_with(" --json")) {
        let command = flag.split(' ').nth(1).unwrap();
        // `status --json` prints /api/status, and is tested with it.
        let is_tried =
            command == "status" || COMMANDS.iter().any(|line| line.split(' ').next() == Some(command));
        assert!(is_tried, "add `{command} --json` to COMMANDS");
    }
}

/// A field that is left out when it is empty would not show unless some test happened to fill it.
#[test]
fn every_optional_field_is_pinned() {
    let pinned = &pinned::words("reports.txt") | &pinned::words("api.txt");
    let optional = source::fields_with_attribute("skip_serializing_if");
    assert!(optional.contains("shadowed_by"), "the search for optional fields is broken: {optional:?}");
    let new: Vec<_> = optional.difference(&pinned).collect();
    assert!(new.is_empty(), "make a test here show these new JSON fields, and pin them: {new:?}");
}
