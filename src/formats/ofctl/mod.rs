//! The text of `ovs-ofctl`: what `dump-flows`, `dump-groups` and `dump-meters` print, and what people type.
//!
//! A line means what Open vSwitch would make of it under OpenFlow 1.3, with one exception: where Open vSwitch
//! drops a field that lacks its prerequisite, this reader refuses the line. A field or action that Open
//! vSwitch knows and the model does not becomes [`Opaque::Text`](crate::model::Opaque). Any other word is an
//! error.

mod actions;
mod file;
mod flow;
mod group;
mod lex;
mod names;
mod value;
mod write;

pub(super) use file::{read, read_lines};
pub(super) use lex::quote;
pub(super) use names::{FLAGS, METER_FLAGS};
pub use write::{
    actions_text, group_text, instructions_text, match_text, meter_text, rule_text, ruleset_text, value_text,
};

use super::ports::PortNames;
use crate::model::{Group, Match, Meter, Rule};

/// Reads one flow, such as `table=1,priority=5,tcp,tp_dst=80 actions=output:2`.
pub fn parse_rule(text: &str) -> Result<Rule, String> {
    flow::Reader::default().rule(text, &mut PortNames::default())
}

/// Reads a match with no table, priority or actions.
pub fn parse_match(text: &str) -> Result<Match, String> {
    flow::matches(text, &mut PortNames::default())
}

/// Reads one group, such as `group_id=1,type=all,bucket=output:1`.
pub fn parse_group(text: &str) -> Result<Group, String> {
    group::group(text, &mut PortNames::default())
}

/// Reads one meter, such as `meter=1 pktps bands=type=drop rate=10`.
pub(crate) fn parse_meter(text: &str) -> Result<Meter, String> {
    group::meter(text)
}
