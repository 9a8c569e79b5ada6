//! Rules and counts as a concern's message has them.

use crate::formats::ofctl::instructions_text;
use crate::model::Rule;
use crate::proxy::describe;

/// A rule's match or actions may run to many kilobytes.
const LONGEST: usize = 300;

pub fn clipped(text: String) -> String {
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

pub fn rule(rule: &Rule) -> String {
    format!("[{} actions={}]", clipped(describe::entry(rule)), clipped(instructions_text(&rule.instructions)))
}

pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}
