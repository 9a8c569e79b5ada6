//! The corners in which switches differ from the model, or from each other.
//!
//! A comparison of two rulesets needs one answer for every packet, so there the model takes a side. A live probe
//! must not: a switch that takes the other side is not at fault. Where [`Tables::is_cautious`] holds, the outcome of
//! each corner is [`Unmodelled::disputed`]. The corners of groups are beside the groups, in `state`.

use std::sync::Arc;

use super::edit::Editor;
use super::{Effect, Tables, Trace, Unmodelled, trace};
use crate::model::{
    Action, Field, Group, GroupId, Header, Match, Opaque, PortNo, Rule, TableId, VLAN_PRESENT, ethertype,
};

/// The ICMPv6 types of a neighbour solicitation and a neighbour advertisement.
const DISCOVERY: [u128; 2] = [135, 136];
/// Open vSwitch keeps eight bits of an ARP operation, and reads one that needs more as zero.
const ARP_OP_HIGH: u128 = 0xff00;

const DISPUTED: &str = "a corner in which switches differ";

impl Unmodelled {
    /// The reason for an outcome that depends on a corner in which switches differ.
    pub fn disputed() -> Unmodelled {
        Unmodelled::Opaque(Opaque::Text(DISPUTED.into()))
    }

    pub fn is_disputed(&self) -> bool {
        matches!(self, Unmodelled::Opaque(Opaque::Text(text)) if &**text == DISPUTED)
    }
}

/// If switches differ on how they read this frame: a match around it that holds only such frames.
pub(crate) fn misread(header: &Header) -> Option<Match> {
    // Unless it is told otherwise, Open vSwitch parses one VLAN tag and nothing behind a second.
    let bits = [(Field::Vlan2Vid, VLAN_PRESENT), (Field::ArpOp, ARP_OP_HIGH)];
    bits.into_iter().find_map(|(field, mask)| {
        let bit = 1 << (header.get(field) & mask).checked_ilog2()?;
        Some(Match::any().with_masked(field, bit, bit))
    })
}

/// Whether Open vSwitch may have to parse the packet again after this action.
///
/// It saves the action set meanwhile, and version 3.1 aborts if that is longer than the actions that are left to run.
/// So a probe with an action set in hand keeps off such an action, and off select groups, which do the same.
pub(super) fn uncovers_payload(action: &Action) -> bool {
    matches!(*action, Action::PopMpls(kind) if !matches!(kind, ethertype::MPLS | ethertype::MPLS_MULTICAST))
}

/// [`trace`], with an unknown outcome for a packet that meets any corner in which switches differ.
pub fn trace_cautiously(tables: &dyn Tables, input: &Header) -> Trace {
    let mut trace = trace(&Cautious(tables), input);
    // After a table miss, the specification drops the action set and Open vSwitch runs it.
    let is_stranded =
        trace.steps.last().is_some_and(|step| step.rule.is_none() && !step.state.action_set.is_empty());
    if is_stranded || misread(input).is_some() {
        trace.outcome.push(Effect::Unknown(Unmodelled::disputed()));
    }
    trace
}

struct Cautious<'a>(&'a dyn Tables);

impl Tables for Cautious<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        self.0.lookup(table, header)
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.0.group(id)
    }

    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        self.0.port_is_live(port)
    }

    fn is_cautious(&self) -> bool {
        true
    }
}

impl Editor<'_> {
    /// Whether switches differ on what an action does to the packet as it is now.
    pub fn is_disputed(&mut self, action: &Action) -> bool {
        match *action {
            Action::SetField(field, value) => self.is_disputed_write(field, value),
            Action::SetNwTtl(_) | Action::DecNwTtl => self.has(Field::IpTtl) && self.has_protocol_zero(),
            // A bucket or an action set can ask this of a packet with no label, and Open vSwitch then drops it.
            Action::DecMplsTtl => !self.has(Field::MplsLabel),
            // Open vSwitch holds two tags and three labels. It loses the innermost tag, or drops the packet.
            Action::PushVlan(_) => self.has_two_tags(),
            Action::PushMpls(kind) => {
                self.has(Field::Mpls3Label) || self.has(Field::MplsLabel) && self.retypes_stack(kind)
            }
            // Open vSwitch parses the packet again after this pop, and then stops at a second tag.
            Action::PopMpls(kind) => {
                self.has(Field::MplsLabel) && (self.misnames_payload(kind) || self.has_two_tags())
            }
            _ => false,
        }
    }

    pub fn has_two_tags(&mut self) -> bool {
        self.holds(Field::Vlan2Vid, VLAN_PRESENT, VLAN_PRESENT)
    }

    fn is_disputed_write(&mut self, field: Field, value: u128) -> bool {
        use Field::*;
        match field {
            IpDscp | IpEcn | IpTtl | Ipv4Src | Ipv4Dst => self.has(field) && self.has_protocol_zero(),
            // Open vSwitch keeps an ARP operation where it keeps an IP protocol, and treats zero alike.
            ArpOp => self.has(field) && (value == 0 || value & ARP_OP_HIGH != 0 || self.is(ArpOp, 0u8)),
            ArpSpa | ArpTpa | ArpSha | ArpTha => self.has(field) && self.is(ArpOp, 0u8),
            // These two decide whether the bytes after the ICMPv6 header are a target and options, or a payload.
            Icmpv6Type => {
                self.has(field)
                    && !self.is(field, value)
                    && (DISCOVERY.contains(&value) || self.has(Ipv6NdTarget))
            }
            Icmpv6Code => self.has(Ipv6NdTarget) && !self.is(field, value),
            // An address of zero stands for an option that is absent, and Open vSwitch does not add one.
            Ipv6NdSll | Ipv6NdTll => self.has(field) && self.is(field, 0u8),
            _ => false,
        }
    }

    /// Open vSwitch leaves the IP header of such a packet as it is, whatever the actions say.
    fn has_protocol_zero(&mut self) -> bool {
        self.is(Field::IpProto, 0u8)
    }

    /// Whether popping the outermost label with this type would have the bytes beneath read as some other header.
    fn misnames_payload(&mut self, kind: u16) -> bool {
        if self.is(Field::MplsBos, 1u8) {
            !self.is(Field::MplsPayload, kind)
        } else {
            self.retypes_stack(kind)
        }
    }

    /// Whether labels that stay on the packet would get another type. Between unicast and multicast MPLS, Open vSwitch
    /// loses that change if the stack leaves as deep as it came.
    fn retypes_stack(&mut self, kind: u16) -> bool {
        !self.is(Field::EthType, kind)
    }
}
