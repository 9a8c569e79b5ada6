//! The shape of a JSON value, as lines such as `.switches[].rules integer`.

use serde_json::Value;

use crate::pinned::{Lines, assert_same, list};

/// Fields whose values are fixed words that scripts compare with. Each word is pinned too.
const WORDS: [&str; 5] = ["status", "change", "listings", "packet_in_format", "medium"];

/// Adds a line for each value inside `value`. Each starts with `path`.
pub fn describe(path: &str, value: &Value, found: &mut Lines) {
    let kind = match value {
        Value::Object(fields) => {
            return fields.iter().for_each(|(key, inner)| describe(&format!("{path}.{key}"), inner, found));
        }
        Value::Array(items) => {
            items.iter().for_each(|item| describe(&format!("{path}[]"), item, found));
            "list"
        }
        Value::String(word) if WORDS.iter().any(|key| path.ends_with(&format!(".{key}"))) => {
            &format!("{word:?}")
        }
        Value::String(_) => "string",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::Bool(_) => "boolean",
        Value::Null => "null",
    };
    found.insert(format!("{path} {kind}"));
}

/// Compares `found` with a list. A null shows that a field exists, and passes for whatever type is pinned.
#[track_caller]
pub fn assert_shaped(name: &str, found: &Lines) {
    let pinned = list(name);
    let mut typed = Lines::new();
    for line in found {
        let Some(path) = line.strip_suffix(" null") else {
            typed.insert(line.clone());
            continue;
        };
        let is_field = |other: &&String| other.starts_with(&format!("{path} "));
        let is_inside = |other: &String| other.starts_with(&format!("{path}."));
        // If the field was filled in elsewhere, that line speaks for it.
        if found.iter().filter(is_field).count() == 1 && !found.iter().any(is_inside) {
            typed.insert(pinned.iter().find(is_field).unwrap_or(line).clone());
        }
    }
    assert_same(name, &pinned, &typed);
}
