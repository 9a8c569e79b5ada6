//! Subcommands, arguments and flags, as the binary's help gives them.

use crate::command::stdout;
use crate::pinned::{Lines, assert_listed};

/// Help for an entry may be on the lines beneath it. Those are indented by at least this much.
const CONTINUATION: &str = "        ";

/// The entries under a heading of the help, each joined into one line.
fn entries(help: &str, heading: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    for line in lines.filter(|line| !line.is_empty()).take_while(|line| line.starts_with(' ')) {
        match entries.last_mut() {
            Some(entry) if line.starts_with(CONTINUATION) => *entry += line,
            _ => entries.push(line.trim_start().into()),
        }
    }
    entries
}

/// What stands in a note such as `[default: 10]`.
fn note<'a>(entry: &'a str, label: &str) -> Option<&'a str> {
    Some(entry.split_once(&format!("[{label}: "))?.1.split_once(']')?.0)
}

fn aliases(entry: &str) -> impl Iterator<Item = &str> {
    note(entry, "aliases").or(note(entry, "alias")).into_iter().flat_map(|all| all.split(", "))
}

/// Adds the lines for a subcommand, or for the command itself if `path` is empty, and for all beneath it.
fn describe(path: &str, found: &mut Lines) {
    let help = stdout(&format!("{path} -h"));
    let command = format!("flowproof{path}");
    let head = |entry: &str| entry.split("  ").next().unwrap().to_owned();
    let mut add = |name: &str, entry: &str| {
        found.insert(format!("{command} {name}"));
        found.extend(note(entry, "default").map(|value| format!("{command} {name} is by default {value}")));
        let values = note(entry, "possible values").into_iter().flat_map(|all| all.split(", "));
        found.extend(values.map(|value| format!("{command} {name} may be {value}")));
        found.extend(aliases(entry).map(|alias| format!("{command} {name} is also {alias}")));
    };
    for (at, entry) in entries(&help, "Arguments:").iter().enumerate() {
        add(&format!("argument {} {}", at + 1, head(entry)), entry);
    }
    for heading in help.lines().filter(|line| line.ends_with(':') && !line.starts_with(' ')) {
        for entry in entries(&help, heading).iter().filter(|entry| entry.starts_with('-')) {
            add(&head(entry), entry);
        }
    }
    let subcommands = entries(&help, "Commands:");
    subcommands.iter().for_each(|entry| add(&head(entry), entry));
    for name in subcommands.iter().map(|entry| head(entry)).filter(|name| name != "help") {
        describe(&format!("{path} {name}"), found);
    }
}

#[test]
fn every_subcommand_and_flag_is_pinned() {
    let mut found = Lines::new();
    describe("", &mut found);
    assert_listed("flags.txt", &found);
}

/// Scripts come to rely on these too, and neither the help nor the errors that list config keys would show them.
#[test]
fn no_flag_or_key_is_hidden_or_has_a_hidden_alias() {
    for word in ["hide=", "hide)", "hide,", "(alias", ",alias"] {
        let fields = crate::source::fields_with_attribute(word);
        assert!(
            fields.is_empty(),
            "show these in the help, or pin them with a test of their own: {fields:?}"
        );
    }
}

/// The help does not show which flags may be repeated. These lines get as far as opening a file.
#[test]
fn repeatable_flags_may_still_be_repeated() {
    for line in [
        "proxy --reference 1=absent --reference 2=absent",
        "diff absent absent --groups g --groups g --groups-a g --groups-a g --groups-b g --groups-b g",
        "flatten absent --groups g --groups g",
        "fit absent absent --groups g --groups g",
        "probes absent --groups g --groups g --down 1 --down 2",
    ] {
        let errors = String::from_utf8(crate::command::run(line).stderr).unwrap();
        assert!(errors.contains("No such file"), "flowproof {line}: {errors}");
    }
}
