//! One flow: its properties and its match.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use smallvec::SmallVec;

use super::lex::{Item, Items, quote};
use super::value::{self, number, up_to};
use super::{actions, names};
use crate::formats::ports::PortNames;
use crate::model::{
    Command, Field, FlowMod, GroupId, Instructions, Match, Notation, Opaque, Rule, TableId, VLAN_PRESENT,
};

/// Reads flows, and shares equal instructions among them.
#[derive(Default)]
pub struct Reader<'a> {
    /// Whether the flows were dumped under OpenFlow 1.0, where `mod_vlan_vid` never adds a second tag.
    pub openflow10: bool,
    /// How many actions have been stored.
    pub actions: usize,
    /// Spellings that mean the same whatever the match.
    by_text: HashMap<&'a str, Arc<Instructions>>,
    by_value: HashSet<Arc<Instructions>>,
    none: Arc<Instructions>,
}

impl<'a> Reader<'a> {
    pub fn rule(&mut self, text: &'a str, ports: &mut PortNames) -> Result<Rule, String> {
        Ok(self.request(Command::Add, text, ports)?.rule)
    }

    pub fn request(
        &mut self,
        command: Command,
        text: &'a str,
        ports: &mut PortNames,
    ) -> Result<FlowMod, String> {
        let deletes = matches!(command, Command::Delete | Command::DeleteStrict);
        let table = if deletes { TableId::ALL } else { TableId(0) };
        let rule = Rule::new(table, Rule::DEFAULT_PRIORITY, Match::any(), Arc::clone(&self.none));
        let mut request = FlowMod::new(command, rule);
        let (mut items, mut draft) = (Items::new(text), Draft::default());
        let actions = loop {
            if items.rest().starts_with("act") && (items.enter("actions") || items.enter("action")) {
                break Some(items.rest());
            }
            let Some(item) = items.next()? else { break None };
            if !property(&mut request, item, ports)? {
                draft.add(item, ports)?;
            }
        };
        request.rule.matches = draft.finish()?;
        match actions {
            Some(text) => request.rule.instructions = self.instructions(text, &request.rule, ports)?,
            None if deletes => {}
            None => return Err("the flow has no actions=; was the line cut short or wrapped?".into()),
        }
        Ok(request)
    }

    fn instructions(
        &mut self,
        text: &'a str,
        rule: &Rule,
        ports: &mut PortNames,
    ) -> Result<Arc<Instructions>, String> {
        if let Some(known) = self.by_text.get(text) {
            return Ok(Arc::clone(known));
        }
        let mut parser = actions::Parser::new(&rule.matches, self.openflow10, ports);
        let instructions = parser.instructions(text, rule.table)?;
        let shared = self.by_value.get(&instructions).cloned().unwrap_or_else(|| Arc::new(instructions));
        if self.by_value.insert(Arc::clone(&shared)) {
            self.actions += shared.apply.len() + shared.write.len();
        }
        if !parser.used_context {
            self.by_text.insert(text, Arc::clone(&shared));
        }
        Ok(shared)
    }
}

/// Takes an item that is no part of the match, if this is one.
fn property(request: &mut FlowMod, item: Item, ports: &mut PortNames) -> Result<bool, String> {
    let rule = &mut request.rule;
    match item.key {
        "priority" => rule.priority = number(item)?,
        "table" => rule.table = actions::table(item)?,
        "cookie" => {
            let (cookie, mask) = item.value.split_once('/').unwrap_or((item.value, "0"));
            rule.cookie = number(Item { value: cookie, ..item })?;
            request.cookie_mask = if mask == "-1" { u64::MAX } else { number(Item { value: mask, ..item })? };
        }
        "duration" | "n_packets" | "n_bytes" | "idle_age" | "hard_age" | "importance"
        | "n_offload_packets" | "n_offload_bytes" => {}
        "idle_timeout" => rule.idle_timeout = number(item)?,
        "hard_timeout" => rule.hard_timeout = number(item)?,
        "out_port" => request.out_port = value::port(item.value, ports)?,
        "out_group" => request.out_group = GroupId(number(item)?),
        key => match names::FLAGS.iter().position(|&flag| flag == key) {
            Some(bit) => rule.flags |= 1 << bit,
            None => return Ok(false),
        },
    }
    Ok(true)
}

/// Reads a match on its own.
pub fn matches(text: &str, ports: &mut PortNames) -> Result<Match, String> {
    let (mut items, mut draft) = (Items::new(text), Draft::default());
    while let Some(item) = items.next()? {
        draft.add(item, ports)?;
    }
    draft.finish()
}

/// A match being read. What `tp_dst` or `nw_src` means depends on the protocol, which may come later.
#[derive(Default)]
struct Draft<'a> {
    matches: Match,
    dependent: SmallVec<[(Item<'a>, Field, u128, u128); 6]>,
}

impl<'a> Draft<'a> {
    fn add(&mut self, item: Item<'a>, ports: &mut PortNames) -> Result<(), String> {
        let in_item = |cause| format!("{}: {cause}", quote(item.text));
        if item.value.is_empty()
            && let Some(&(_, kind, proto)) = names::PROTOCOLS.iter().find(|(name, ..)| *name == item.key)
        {
            self.matches.set(Field::EthType, kind.into(), u128::MAX);
            self.dependent.extend(proto.map(|proto| (item, Field::IpProto, proto.into(), 0xff)));
            return Ok(());
        }
        match item.key {
            "eth" if item.value.is_empty() => {}
            "dl_vlan" | "dl_vlan_pcp" | "vlan_pcp" | "vlan_tci" | "nw_tos" if item.value == "*" => {}
            "dl_vlan" => {
                let vid = if number::<u16>(item)? == 0xffff { 0 } else { up_to(item, 0xfff)? | VLAN_PRESENT };
                self.matches.set(Field::VlanVid, vid, u128::MAX);
            }
            "dl_vlan_pcp" | "vlan_pcp" => {
                self.matches.set(Field::VlanPcp, up_to(item, 7)?, u128::MAX);
                self.require_tag();
            }
            "vlan_tci" => {
                let (tci, mask) = value::masked(Notation::Hex, 16, item.value).map_err(in_item)?;
                self.matches.set(Field::VlanVid, tci, mask);
                // An untagged packet's priority reads as zero, so asking for that adds nothing.
                let untagged = mask & !tci & VLAN_PRESENT != 0 && tci >> 13 == 0;
                self.matches.set(Field::VlanPcp, tci >> 13, if untagged { 0 } else { mask >> 13 });
                if tci >> 13 != 0 && mask & VLAN_PRESENT == 0 {
                    self.require_tag();
                }
            }
            "nw_tos" => self.dependent.push((item, Field::IpDscp, up_to(item, 0xff)? >> 2, 0x3f)),
            key => match names::field(key) {
                Some(_) if item.value == "*" => {}
                Some(field) => {
                    let (value, mask) = value::field(field, item.value, ports).map_err(in_item)?;
                    if field.prerequisite().is_some() {
                        self.dependent.push((item, field, value, mask));
                    } else {
                        self.matches.set(field, value, mask);
                    }
                }
                None if names::is_extension_field(key) => self.opaque(item)?,
                None => match names::ordinary(key) {
                    name if name == key => return Err(names::unknown_field(key)),
                    name => match names::field(&name)
                        .map(Field::name)
                        .or((name == "vlan_tci").then_some("vlan_tci"))
                    {
                        Some(key) => self.add(Item { key, ..item }, ports)?,
                        None if names::is_extension_field(&name) => self.opaque(item)?,
                        None => return Err(names::unknown_field(key)),
                    },
                },
            },
        }
        Ok(())
    }

    fn require_tag(&mut self) {
        let (vid, mask) = self.matches.get(Field::VlanVid).unwrap_or_default();
        self.matches.set(Field::VlanVid, vid | VLAN_PRESENT, mask | VLAN_PRESENT);
    }

    fn opaque(&mut self, item: Item) -> Result<(), String> {
        if self.matches.opaque().len() == 256 {
            return Err("the match has too many fields".into());
        }
        self.matches.push_opaque(Opaque::Text(item.text.into()));
        Ok(())
    }

    fn finish(mut self) -> Result<Match, String> {
        let kind = self.matches.exact(Field::EthType).map(|kind| kind as u16);
        let proto = self.dependent.iter().rfind(|(_, field, ..)| *field == Field::IpProto);
        let proto = proto.map(|&(_, _, proto, _)| proto as u8);
        let mut dependent = std::mem::take(&mut self.dependent);
        for (item, field, value, mask) in &mut dependent {
            let meant = names::resolve(*field, kind, proto);
            if *value > meant.full_mask() {
                return Err(format!("{}: the value is out of range", quote(item.text)));
            }
            if *mask == field.full_mask() {
                *mask = meant.full_mask();
            }
            *field = meant;
            // Open vSwitch looks into RARP as it does into ARP. OpenFlow does not.
            if kind == Some(names::RARP) && (Field::ArpOp..=Field::ArpTha).contains(field) {
                self.opaque(*item)?;
                *mask = 0;
            }
            self.matches.set(*field, *value, *mask);
        }
        for (item, field, ..) in dependent.iter().filter(|(.., mask)| *mask != 0) {
            if !field.prerequisites().all(|need| self.matches.guarantees(need)) {
                let (item, needs) = (quote(item.text), requirement(*field));
                return Err(format!(
                    "{item} needs {needs} in the match; without it a switch ignores or refuses the field"
                ));
            }
        }
        Ok(self.matches)
    }
}

/// What a person would write to meet a field's prerequisites.
fn requirement(field: Field) -> &'static str {
    use Field::*;
    match field {
        Ipv4Src | Ipv4Dst => "ip",
        TcpSrc | TcpDst | UdpSrc | UdpDst | SctpSrc | SctpDst => "tcp, udp or sctp",
        Icmpv4Type | Icmpv4Code | Icmpv6Type | Icmpv6Code => "icmp or icmp6",
        ArpOp | ArpSpa | ArpTpa | ArpSha | ArpTha => "arp",
        Ipv6Src | Ipv6Dst | Ipv6Flabel | Ipv6Exthdr => "ipv6",
        Ipv6NdTarget | Ipv6NdSll => "icmp6,icmp_type=135",
        Ipv6NdTll => "icmp6,icmp_type=136",
        MplsLabel | MplsTc | MplsBos => "mpls",
        PbbIsid => "dl_type=0x88e7",
        _ => "ip or ipv6",
    }
}
