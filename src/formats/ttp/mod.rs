//! ONF Table Type Patterns: what a fixed-function pipeline lets each table match and do.
//!
//! Meta-members are multiplied out as the file is read, so the rest of the program sees only flat lists of
//! required and optional [`Slot`]s. A vendor extension can never be filled: it is dropped where it is
//! optional, and otherwise its flow-mod type is left out with a note.

mod built_in;
mod json;
mod members;
mod pattern;
mod reader;
mod scope;
mod slots;
mod value;

pub use pattern::{
    ActionSlot, FieldSlot, FlowType, Form, GroupType, InstructionSlot, Masks, Pattern, Slot, TableType,
    Values, with_argument,
};
pub use reader::read;
