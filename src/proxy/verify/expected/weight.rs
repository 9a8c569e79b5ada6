//! What rules, groups and meters count for against the rule limit, so that the limit bounds memory.

use std::sync::Arc;

use crate::model::{Action, Change, Group, Meter, Opaque, Rule};

/// Each counts once, and once more for each this many bytes.
const BYTES_A_RULE: usize = 4096;
/// About the size of a bucket without its actions, or of a meter's band.
const BYTES_A_PART: usize = 64;

fn bytes<'a>(actions: impl Iterator<Item = &'a Action>, opaque: impl Iterator<Item = &'a Opaque>) -> usize {
    let length = |part: &Opaque| if let Opaque::Wire(bytes) = part { bytes.len() } else { 0 };
    let action = |action: &Action| {
        size_of::<Action>() + if let Action::Opaque(part) = action { length(part) } else { 0 }
    };
    actions.map(action).chain(opaque.map(length)).sum()
}

pub fn of_rule(rule: &Rule) -> usize {
    1 + bytes(rule.instructions.actions(), rule.matches.opaque().iter().chain(&rule.instructions.opaque))
        / BYTES_A_RULE
}

pub fn of_group(group: &Group) -> usize {
    let actions = group.buckets.iter().flat_map(|bucket| &bucket.actions);
    1 + (BYTES_A_PART * group.buckets.len() + bytes(actions, [].iter())) / BYTES_A_RULE
}

pub fn of_meter(meter: &Meter) -> usize {
    1 + BYTES_A_PART * meter.bands.len() / BYTES_A_RULE
}

/// Before and after.
pub(super) fn of_change(change: &Change) -> (usize, usize) {
    fn both<T>(before: &Option<Arc<T>>, after: &Option<Arc<T>>, weigh: fn(&T) -> usize) -> (usize, usize) {
        (before.as_deref().map_or(0, weigh), after.as_deref().map_or(0, weigh))
    }
    match change {
        Change::Rule { before, after } => both(before, after, of_rule),
        Change::Group { before, after } => both(before, after, of_group),
        Change::Meter { before, after } => both(before, after, of_meter),
    }
}
