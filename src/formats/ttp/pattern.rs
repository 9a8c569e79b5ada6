//! A pattern once it is read.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::formats::error::Error;
use crate::model::{Action, Field, GroupKind, MeterId, PortNo, Ruleset, TableId, VLAN_PRESENT};

#[derive(Clone, Debug, Default)]
pub struct Pattern {
    pub tables: BTreeMap<TableId, TableType>,
    pub groups: Vec<GroupType>,
    /// The rules that the pipeline always holds, and the meters that they use.
    pub built_in: Ruleset,
    /// The parts of the file that were left out, and why.
    pub notes: Vec<Error>,
}

#[derive(Clone, Debug, Default)]
pub struct TableType {
    pub name: String,
    pub flow_types: Vec<FlowType>,
}

/// One kind of rule that a table takes: any of the forms of match, with any of the forms of instructions.
#[derive(Clone, Debug)]
pub struct FlowType {
    pub name: String,
    pub priorities: RangeInclusive<u16>,
    pub matches: Vec<Form<FieldSlot>>,
    pub instructions: Vec<Form<InstructionSlot>>,
}

#[derive(Clone, Debug)]
pub struct GroupType {
    pub name: String,
    pub kind: GroupKind,
    /// Each bucket has one of these forms.
    pub buckets: Vec<Form<ActionSlot>>,
}

/// One way to settle the choices among a list's members. Order does not count.
pub type Form<T> = Vec<Slot<T>>;

/// A place for one field, instruction or action.
#[derive(Debug)]
pub struct Slot<T> {
    pub takes: Arc<T>,
    pub required: bool,
    pub repeats: bool,
}

impl<T> Clone for Slot<T> {
    fn clone(&self) -> Self {
        Slot { takes: Arc::clone(&self.takes), ..*self }
    }
}

/// The numbers that a slot allows. With no ranges, it allows all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Values(pub Vec<RangeInclusive<u128>>);

impl Values {
    pub fn allow(&self, value: u128) -> bool {
        self.0.is_empty() || self.0.iter().any(|range| range.contains(&value))
    }

    /// The value, if there is just one.
    pub fn only(&self) -> Option<u128> {
        match &self.0[..] {
            [range] if range.start() == range.end() => Some(*range.start()),
            _ => None,
        }
    }

    /// The first value named, if any is.
    pub fn first(&self) -> Option<u128> {
        self.0.first().map(|range| *range.start())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Masks {
    /// Just this mask. An exact match has the full one.
    Only(u128),
    Prefix,
    Any,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldSlot {
    pub field: Field,
    pub masks: Masks,
    pub values: Values,
    /// Bits that every match must fix, as a value and a mask.
    pub constant: (u128, u128),
}

impl FieldSlot {
    pub fn allows(&self, value: u128, mask: u128) -> bool {
        let (constant, fixed) = self.constant;
        let free = self.field.full_mask() ^ mask;
        // Patterns write the mask of a VLAN id with or without the bit that says that there is a tag.
        let implied = if self.field == Field::VlanVid { VLAN_PRESENT } else { 0 };
        let shape = match self.masks {
            Masks::Only(only) => mask == only | fixed || mask == only | fixed | implied,
            Masks::Prefix => free & free.wrapping_add(1) == 0,
            Masks::Any => true,
        };
        let chosen = match self.values.only() {
            Some(only) => (only ^ value) & mask & !fixed == 0,
            None => self.values.allow(value),
        };
        shape && chosen && mask & fixed == fixed && value & fixed == constant
    }
}

#[derive(Clone, Debug)]
pub enum InstructionSlot {
    /// A built-in meter, or any.
    Meter(Option<MeterId>),
    Apply(Vec<Form<ActionSlot>>),
    Clear,
    Write(Vec<Form<ActionSlot>>),
    /// The values that may be written, and the bits that they may cover.
    Metadata(Values, u64),
    Goto(Vec<TableId>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ActionSlot {
    /// An action like this one, with one of these arguments.
    Like(Action, Values),
    /// A group of one of these types, by position in [`Pattern::groups`].
    Group(Vec<usize>),
}

impl ActionSlot {
    /// Whether the slot takes an action that is not a group.
    pub fn allows(&self, action: &Action) -> bool {
        let ActionSlot::Like(example, values) = self else { return false };
        let alike = match (example, action) {
            (Action::SetField(ours, _), Action::SetField(theirs, _)) => ours == theirs,
            _ => discriminant(example) == discriminant(action),
        };
        alike && argument(action).is_none_or(|argument| values.allow(argument))
    }
}

fn argument(action: &Action) -> Option<u128> {
    Some(match *action {
        Action::Output { port, .. } => port.0.into(),
        Action::SetMplsTtl(ttl) | Action::SetNwTtl(ttl) => ttl.into(),
        Action::PushVlan(kind) | Action::PushMpls(kind) | Action::PopMpls(kind) | Action::PushPbb(kind) => {
            kind.into()
        }
        Action::SetQueue(queue) => queue.into(),
        Action::SetField(Field::VlanVid, value) => value | VLAN_PRESENT,
        Action::SetField(_, value) => value,
        _ => return None,
    })
}

/// The same action with another port, value, TTL, EtherType or queue.
pub fn with_argument(action: &Action, value: u128) -> Action {
    match *action {
        Action::Output { .. } => Action::output(PortNo(value as u32)),
        Action::SetMplsTtl(_) => Action::SetMplsTtl(value as u8),
        Action::SetNwTtl(_) => Action::SetNwTtl(value as u8),
        Action::PushVlan(_) => Action::PushVlan(value as u16),
        Action::PushMpls(_) => Action::PushMpls(value as u16),
        Action::PopMpls(_) => Action::PopMpls(value as u16),
        Action::PushPbb(_) => Action::PushPbb(value as u16),
        Action::SetQueue(_) => Action::SetQueue(value as u32),
        Action::SetField(field, _) => Action::SetField(field, value),
        _ => action.clone(),
    }
}
