//! What has become of a packet, in terms of the packet that came in.

use std::sync::Arc;

use crate::model::{Field, Header, Match};

/// Where a field's present value comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Const(u128),
    /// A field of the packet that came in, less some TTL decrements. Pushes and pops move fields about.
    Input {
        field: Field,
        less: u8,
    },
}

impl Value {
    pub fn of(self, input: &Header) -> u128 {
        match self {
            Value::Const(value) => value,
            Value::Input { field, less } => input.get(field).saturating_sub(less.into()),
        }
    }
}

/// The fields that are no longer as they came in. The default changes nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rewrite {
    /// Never empty. A flood makes a copy for each port, and the copies share these.
    edits: Option<Arc<Vec<(Field, Value)>>>,
}

impl Rewrite {
    /// The changed fields, in order.
    pub fn edits(&self) -> &[(Field, Value)] {
        self.edits.as_deref().map_or(&[], Vec::as_slice)
    }

    pub fn get(&self, field: Field) -> Value {
        let edit = self.edits().iter().find(|(edited, _)| *edited == field);
        edit.map_or(Value::Input { field, less: 0 }, |&(_, value)| value)
    }

    pub fn set(&mut self, field: Field, value: Value) {
        if self.get(field) == value {
            return;
        }
        let edits = Arc::make_mut(self.edits.get_or_insert_default());
        match edits.binary_search_by_key(&field, |&(edited, _)| edited) {
            Ok(at) if value == (Value::Input { field, less: 0 }) => drop(edits.remove(at)),
            Ok(at) => edits[at].1 = value,
            Err(at) => edits.insert(at, (field, value)),
        }
        self.edits.take_if(|edits| edits.is_empty());
    }

    /// The packet that `input` has become.
    pub fn apply(&self, input: &Header) -> Header {
        let mut header = input.clone();
        for &(field, value) in self.edits() {
            header.set(field, value.of(input));
        }
        header
    }

    /// The incoming packets that match `matches` after this rewrite, unless there are none.
    pub fn pull_back(&self, matches: &Match) -> Option<Match> {
        let mut before = matches.clone();
        let mut moved = Vec::new();
        for &(field, now) in self.edits() {
            let Some((value, mask)) = matches.get(field) else { continue };
            before.set(field, 0, 0);
            match now {
                Value::Const(constant) if constant & mask != value => return None,
                Value::Const(_) => {}
                // Only TTLs are decremented, and they are only ever compared whole.
                Value::Input { field, less } if value + u128::from(less) > field.full_mask() => return None,
                Value::Input { field, less } => {
                    moved.push(Match::any().with_masked(field, value + u128::from(less), mask));
                }
            }
        }
        moved.iter().try_fold(before, |before, part| before.intersect(part))
    }
}
