//! Actions and instructions.
//!
//! Several of Open vSwitch's own actions equal a standard one in context: a `load` of a whole field, a `move`
//! from a field that the match fixes, a last `resubmit` to a later table. So the parser follows what is known
//! of the packet from the match onwards. Whatever it cannot prove standard stays opaque.

use super::lex::{Item, Items, quote};
use super::names;
use super::value::{self, number, up_to};
use crate::formats::ports::PortNames;
use crate::model::{
    Action, Field, GroupId, Instructions, Match, MeterId, Notation, Opaque, PortNo, TableId, VLAN_PRESENT,
    ethertype,
};

/// No OpenFlow message holds more.
const MAX_ACTIONS: usize = 8192;

pub fn table(item: Item) -> Result<TableId, String> {
    match item.value.parse() {
        Ok(table @ 0..=254) => Ok(TableId(table)),
        _ => Err(format!("{}: expected a table number from 0 to 254", quote(item.text))),
    }
}

/// A field that an action reads or writes. Two of Open vSwitch's are laid out differently from OpenFlow's.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    Field(Field),
    Tci,
    Tos,
    Extension,
}

impl Target {
    fn bits(self) -> u32 {
        match self {
            Target::Field(Field::VlanVid) => 12,
            Target::Field(field) => field.bits(),
            Target::Tci => 16,
            Target::Tos => 8,
            Target::Extension => 128,
        }
    }
}

pub struct Parser<'a> {
    ports: &'a mut PortNames,
    openflow10: bool,
    /// Bits of the packet that are certain at this point.
    known: Match,
    /// How many VLAN tags it surely has.
    tags: usize,
    /// Whether the result depends on more than the text.
    pub used_context: bool,
    /// Bits of the metadata that applied actions have written.
    metadata: Option<(u64, u64)>,
    in_set: bool,
    out: Vec<Action>,
}

impl<'a> Parser<'a> {
    pub fn new(matches: &Match, openflow10: bool, ports: &'a mut PortNames) -> Self {
        let tags = matches.get(Field::VlanVid).is_some_and(|(vid, _)| vid & VLAN_PRESENT != 0).into();
        let known = matches.modelled_part();
        Parser {
            ports,
            openflow10,
            known,
            tags,
            used_context: false,
            metadata: None,
            in_set: false,
            out: Vec::new(),
        }
    }

    pub fn instructions(&mut self, text: &str, own_table: TableId) -> Result<Instructions, String> {
        const ORDER: [&str; 5] =
            ["actions", "clear_actions", "write_actions", "write_metadata", "goto_table"];
        let mut result = Instructions::default();
        let (mut items, mut stage, mut dropped) = (Items::new(text), 0, false);
        while let Some(item) = items.next()? {
            let key = item.key.to_ascii_lowercase();
            let place = ORDER[1..].iter().position(|&name| name == key).map_or(0, |at| at + 1);
            if place < stage || place == stage && place != 0 {
                return Err(format!("{} cannot come after {}", quote(item.text), ORDER[stage]));
            }
            stage = place;
            match &*key {
                "meter" if result.meter.is_none() && self.out.is_empty() => {
                    result.meter = Some(MeterId(number(item)?))
                }
                "clear_actions" => result.clear = true,
                "write_actions" => result.write = self.action_set(item.value)?,
                "write_metadata" => {
                    let (value, mask) = value::masked(Notation::Hex, 64, item.value)
                        .map_err(|cause| format!("{}: {cause}", quote(item.text)))?;
                    result.metadata = Some((value as u64, mask as u64));
                }
                "goto_table" => {
                    result.goto = Some(table(item)?);
                    self.used_context = true;
                    if result.goto <= Some(own_table) {
                        return Err(format!("{} must lead to a table after {own_table}", quote(item.text)));
                    }
                }
                "drop" => dropped = true,
                "apply_actions" => self.list(item.value)?,
                _ => self.action(&key, item)?,
            }
        }
        if dropped && (stage != 0 || !self.out.is_empty()) {
            return Err("\"drop\" cannot go with other actions".into());
        }
        if stage == 0 {
            result.goto = self.last_resubmit(own_table);
            // In table 0 the action set is empty, so nothing is left to use the queue.
            if result.goto.is_none() && self.last_opaque() == Some("pop_queue") {
                self.used_context = true;
                self.out.truncate(self.out.len() - usize::from(own_table == TableId(0)));
            }
        }
        if let Some((early, early_mask)) = self.metadata {
            let (value, mask) = result.metadata.unwrap_or_default();
            result.metadata = Some((early & !mask | value, early_mask | mask));
        }
        result.apply = std::mem::take(&mut self.out);
        Ok(result)
    }

    /// Reads the actions of `write_actions` or of a bucket. They run later, when the packet may have changed.
    pub fn action_set(&mut self, text: &str) -> Result<Vec<Action>, String> {
        let applied = std::mem::take(&mut self.out);
        self.in_set = true;
        self.list(text)?;
        Ok(std::mem::replace(&mut self.out, applied))
    }

    fn list(&mut self, text: &str) -> Result<(), String> {
        let mut items = Items::new(text);
        while let Some(item) = items.next()? {
            self.action(&item.key.to_ascii_lowercase(), item)?;
        }
        Ok(())
    }

    fn last_opaque(&self) -> Option<&str> {
        match self.out.last()? {
            Action::Opaque(Opaque::Text(text)) => Some(text),
            _ => None,
        }
    }

    /// Takes a last `resubmit(,N)` to a later table, which is how OpenFlow 1.0 spells `goto_table`.
    fn last_resubmit(&mut self, own_table: TableId) -> Option<TableId> {
        let (port, next) =
            self.last_opaque()?.strip_prefix("resubmit(")?.strip_suffix(')')?.split_once(',')?;
        let same_port = port.is_empty() || port.eq_ignore_ascii_case("in_port");
        let next = next
            .trim()
            .parse()
            .ok()
            .map(TableId)
            .filter(|&next| same_port && own_table < next && next != TableId::ALL);
        self.used_context = true;
        next.inspect(|_| drop(self.out.pop()))
    }

    fn action(&mut self, key: &str, item: Item) -> Result<(), String> {
        if self.out.len() >= MAX_ACTIONS {
            return Err(format!("more than {MAX_ACTIONS} actions"));
        }
        let in_item = |cause| format!("{}: {cause}", quote(item.text));
        let bare = item.value.is_empty();
        let action = match key {
            "output" if item.value.contains('[') || names::is_extension_field(item.value) => opaque(item),
            "output" if item.value.contains("max_len=") => opaque(item),
            "output" => Action::output(value::port(item.value.trim_start_matches("port="), self.ports)?),
            "controller" if !bare => controller(item)?,
            "group" => Action::Group(GroupId(number(item)?)),
            "set_queue" => Action::SetQueue(number(item)?),
            "enqueue" => {
                let (port, queue) = item
                    .value
                    .rsplit_once([':', ',', 'q'])
                    .ok_or_else(|| in_item("expected a port and a queue".into()))?;
                let port = value::port(port, self.ports)?;
                self.push(Action::SetQueue(number(Item { value: queue, ..item })?));
                self.push(Action::output(port));
                Action::Opaque(Opaque::Text("pop_queue".into()))
            }
            "push_vlan" => Action::PushVlan(one_of(item, &[ethertype::VLAN, ethertype::SERVICE_VLAN])?),
            "push_mpls" => Action::PushMpls(one_of(item, &[ethertype::MPLS, ethertype::MPLS_MULTICAST])?),
            "push_pbb" => Action::PushPbb(one_of(item, &[ethertype::PBB])?),
            "pop_mpls" => Action::PopMpls(number(item)?),
            "pop_vlan" | "strip_vlan" if bare => Action::PopVlan,
            "pop_pbb" if bare => Action::PopPbb,
            "copy_ttl_in" if bare => Action::CopyTtlIn,
            "copy_ttl_out" if bare => Action::CopyTtlOut,
            "dec_mpls_ttl" if bare => Action::DecMplsTtl,
            "dec_ttl" | "dec_nw_ttl" => Action::DecNwTtl,
            "set_mpls_ttl" => Action::SetMplsTtl(number(item)?),
            "mod_nw_ttl" | "set_nw_ttl" => Action::SetNwTtl(number(item)?),
            "mod_vlan_vid" | "set_vlan_vid" => {
                self.ensure_tag(key);
                Action::SetField(Field::VlanVid, up_to(item, 0xfff)? | VLAN_PRESENT)
            }
            "mod_vlan_pcp" | "set_vlan_pcp" => match (up_to(item, 7)?, self.ensure_tag(key)) {
                (pcp, true) => Action::SetField(Field::VlanPcp, pcp),
                (_, false) => opaque(item),
            },
            "mod_dl_src" | "mod_dl_dst" | "mod_nw_src" | "mod_nw_dst" | "mod_nw_tos" | "mod_nw_ecn"
            | "mod_tp_src" | "mod_tp_dst" | "set_mpls_label" | "set_mpls_tc" => {
                return self.set_field(item, item.value, &key[4..]).map_err(in_item);
            }
            "set_tunnel" | "set_tunnel64" => Action::SetField(Field::TunnelId, number::<u64>(item)?.into()),
            "set_field" | "load" | "move" => {
                let (from, to) = item.value.split_once("->").ok_or_else(|| in_item("expected ->".into()))?;
                let done = if key == "set_field" {
                    self.set_field(item, from, to)
                } else {
                    self.load(item, key == "move", from, to)
                };
                return done.map_err(in_item);
            }
            "note" | "drop" => return Ok(()),
            "meter" => opaque(item),
            _ if names::is_extension_action(key) => opaque(item),
            _ if item.text.starts_with('"') => Action::output(value::port(item.text, self.ports)?),
            _ => Action::output(value::fixed_port(item.text).ok_or_else(|| names::unknown_action(item.key))?),
        };
        self.push(action);
        Ok(())
    }

    /// Adds an action, and updates what is known of the packet.
    fn push(&mut self, action: Action) {
        match action {
            Action::SetQueue(_) if self.last_opaque() == Some("pop_queue") => drop(self.out.pop()),
            Action::SetField(field, value) => {
                self.known.set(field, value, u128::MAX);
                self.tags = self.tags.max((field == Field::VlanVid).into());
                self.metadata = self.metadata.filter(|_| field != Field::Metadata || self.in_set);
            }
            Action::PushVlan(_) | Action::PopVlan => {
                self.tags =
                    if action == Action::PopVlan { self.tags.saturating_sub(1) } else { self.tags + 1 };
                self.known.set(Field::VlanVid, 0, 0);
                self.known.set(Field::VlanPcp, 0, 0);
            }
            Action::PushMpls(_) | Action::PopMpls(_) | Action::PushPbb(_) | Action::PopPbb => {
                self.known = Match::any()
            }
            // It may change any value, but not the protocol, which is all that later names depend on.
            Action::Opaque(_) => {
                let protocol = [Field::EthType, Field::IpProto]
                    .map(|field| (field, self.known.get(field).unwrap_or_default()));
                self.known = Match::any();
                protocol.into_iter().for_each(|(field, (value, mask))| self.known.set(field, value, mask));
            }
            _ => {}
        }
        self.out.push(action);
    }

    /// Under OpenFlow 1.3, ovs-ofctl puts a push before a `mod_vlan_*` unless the match shows a tag. Returns
    /// whether a plain set-field now does the job.
    fn ensure_tag(&mut self, key: &str) -> bool {
        self.used_context = true;
        if key.starts_with("mod") && self.tags == 0 && !self.openflow10 {
            self.push(Action::PushVlan(ethertype::VLAN));
        }
        self.tags > 0 || key.starts_with("set")
    }

    fn target(&mut self, name: &str) -> Result<Target, String> {
        let plain = names::ordinary(name);
        Ok(match &*plain {
            "vlan_tci" => Target::Tci,
            "nw_tos" => Target::Tos,
            "nw_ttl" => Target::Field(Field::IpTtl),
            "mpls_ttl" => Target::Field(Field::MplsTtl),
            "dl_vlan" => Target::Field(Field::VlanVid),
            "dl_vlan_pcp" => Target::Field(Field::VlanPcp),
            "tp_src" | "tp_dst" => {
                self.used_context = true;
                let proto = self
                    .known
                    .exact(Field::IpProto)
                    .map(|proto| proto as u8)
                    .filter(|proto| [6, 17, 132].contains(proto));
                let field = names::field(&plain).filter(|_| proto.is_some());
                field.map_or(Target::Extension, |field| Target::Field(names::resolve(field, None, proto)))
            }
            _ => match names::field(&plain) {
                Some(field) => Target::Field(field),
                None if names::is_extension_field(&plain) => Target::Extension,
                None => return Err(names::unknown_field(name)),
            },
        })
    }

    fn set_field(&mut self, item: Item, text: &str, name: &str) -> Result<(), String> {
        let target = self.target(name)?;
        let (value, mask) = match target {
            Target::Field(field) => value::field(field, text, self.ports)?,
            Target::Extension => (0, 0),
            _ => value::masked(Notation::Hex, target.bits(), text)?,
        };
        self.write(item, target, value, mask);
        Ok(())
    }

    /// `FIELD`, `FIELD[]`, `FIELD[BIT]` or `FIELD[FIRST..LAST]`, as the field, a shift and an unshifted mask.
    fn slice(&mut self, text: &str) -> Result<(Target, u32, u128), String> {
        let (name, range) =
            text.strip_suffix(']').and_then(|text| text.split_once('[')).unwrap_or((text, ""));
        let target = self.target(name)?;
        let (first, last) = range.split_once("..").unwrap_or((range, range));
        let bounds = if range.is_empty() {
            Some((0, target.bits() - 1))
        } else {
            first.parse().ok().zip(last.parse().ok())
        };
        match bounds {
            Some((first, last)) if first <= last && last < target.bits() => {
                Ok((target, first, u128::MAX >> (127 - (last - first))))
            }
            Some(_) if target == Target::Extension => Ok((target, 0, u128::MAX)),
            _ => Err(format!("{} has no such bits", quote(name))),
        }
    }

    fn load(&mut self, item: Item, moves: bool, from: &str, to: &str) -> Result<(), String> {
        let (target, shift, mask) = self.slice(to)?;
        let value = if moves {
            let (source, source_shift, source_mask) = self.slice(from)?;
            let (value, fixed) = self.certain(source);
            (source_mask == mask && fixed >> source_shift & mask == mask)
                .then_some(value >> source_shift & mask)
        } else if target == Target::Extension {
            None
        } else {
            let value = value::integer(from).filter(|&value| value <= mask);
            Some(value.ok_or("expected a number that fits the destination")?)
        };
        match value {
            Some(value) => self.write(item, target, value << shift, mask << shift),
            None => self.push(opaque(item)),
        }
        Ok(())
    }

    /// The bits of a field that are certain, as a value and a mask.
    fn certain(&mut self, target: Target) -> (u128, u128) {
        self.used_context = true;
        match target {
            Target::Field(field) if !self.in_set => self.known.get(field).unwrap_or_default(),
            _ => (0, 0),
        }
    }

    /// Writes some bits of a field, with standard actions if they can do it.
    fn write(&mut self, item: Item, target: Target, value: u128, mask: u128) {
        let whole = |field: Field| mask == field.full_mask() || field == Field::VlanVid && mask == 0xfff;
        match target {
            Target::Field(Field::IpTtl) if mask == 0xff => self.push(Action::SetNwTtl(value as u8)),
            Target::Field(Field::MplsTtl) if mask == 0xff => self.push(Action::SetMplsTtl(value as u8)),
            Target::Field(Field::VlanVid) if whole(Field::VlanVid) => {
                self.push(Action::SetField(Field::VlanVid, value | VLAN_PRESENT))
            }
            Target::Field(field) if whole(field) => self.push(Action::SetField(field, value)),
            // Only later tables read the metadata, so the write can wait, unless an extension might see it.
            Target::Field(Field::Metadata)
                if !self.in_set && self.out.iter().all(|action| !matches!(action, Action::Opaque(_))) =>
            {
                let (before, before_mask) = self.metadata.unwrap_or_default();
                self.metadata = Some((before & !(mask as u64) | value as u64, before_mask | mask as u64));
                self.known.set(Field::Metadata, 0, 0);
            }
            Target::Field(field) => match self.certain(target) {
                (rest, fixed) if fixed | mask == field.full_mask() => {
                    self.push(Action::SetField(field, rest & !mask | value))
                }
                _ => self.push(opaque(item)),
            },
            Target::Tos if mask & 0xfc == 0xfc => self.push(Action::SetField(Field::IpDscp, value >> 2)),
            Target::Tci => {
                self.used_context = true;
                let (vid, pcp) = (mask & 0xfff, mask >> 13);
                let tagged = if mask & VLAN_PRESENT == 0 { self.tags > 0 } else { value & VLAN_PRESENT != 0 };
                if !(tagged && (vid == 0xfff || vid == 0 && self.tags > 0) && (pcp == 0 || pcp == 7)) {
                    return self.push(opaque(item));
                }
                if vid != 0 {
                    self.push(Action::SetField(Field::VlanVid, value & 0xfff | VLAN_PRESENT));
                }
                if pcp != 0 {
                    self.push(Action::SetField(Field::VlanPcp, value >> 13));
                }
            }
            Target::Tos | Target::Extension => self.push(opaque(item)),
        }
    }
}

fn opaque(item: Item) -> Action {
    Action::Opaque(Opaque::Text(item.text.into()))
}

fn one_of(item: Item, allowed: &[u16]) -> Result<u16, String> {
    let kind = number(item)?;
    allowed
        .contains(&kind)
        .then_some(kind)
        .ok_or_else(|| format!("{}: wrong EtherType for this header", quote(item.text)))
}

/// `controller:LENGTH` or `controller(max_len=LENGTH)`. Its other options are extensions.
fn controller(item: Item) -> Result<Action, String> {
    let value = item.value.strip_prefix("max_len=").unwrap_or(item.value);
    if item.text.ends_with(')') && value::integer(value).is_none() {
        return Ok(opaque(item));
    }
    Ok(Action::Output { port: PortNo::CONTROLLER, max_len: number(Item { value, ..item })? })
}
