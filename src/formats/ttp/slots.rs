//! The items of match sets, instruction sets and action lists.

use super::json::{Node, Parsed, fold, quote};
use super::members::{choices, single, unfillable};
use super::pattern::{ActionSlot, FieldSlot, Form, InstructionSlot, Masks, Values};
use super::scope::Scope;
use super::value::constant;
use crate::model::{Action, Field, PortNo, TableId, VLAN_PRESENT, ethertype};

/// What later versions of OpenFlow add. They count as extensions.
const LATER: [&str; 8] =
    ["actsetoutput", "packettype", "pbbuca", "tcpflags", "copyfield", "experimenter", "meter", "stattrigger"];

/// A folded name without the prefix that it has in the OpenFlow headers.
pub fn stem(name: &str) -> String {
    let name = fold(name);
    let prefixes = ["ofpxmtofb", "oxmof", "ofpit", "ofpat", "ofpgt", "ofpmbt"];
    prefixes.iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(&name).into()
}

/// The largest number that a pattern may give for a field. VLAN ids are often written as 16 bits.
fn widest(field: Field) -> u128 {
    if field == Field::VlanVid { 0xffff } else { field.full_mask() }
}

impl Scope<'_> {
    /// Passes if a name that the model lacks is an extension, and not a slip.
    fn extension(&self, node: &Node, what: &str) -> Parsed<()> {
        let name = node.text()?;
        if name.starts_with('$') || self.extensions.contains(&fold(name)) || LATER.contains(&&*stem(name)) {
            self.skipped.replace(Some(format!("the extension {}", quote(name))));
            return Ok(());
        }
        Err(node.flaw(format_args!("unknown {what} {}; an extension's name starts with $", quote(name))))
    }

    fn field(&self, node: &Node) -> Parsed<Option<Field>> {
        let name = stem(node.text()?);
        match Field::MATCHABLE.iter().find(|field| fold(field.name()) == name) {
            Some(&field) => Ok(Some(field)),
            None => self.extension(node, "field").map(|()| None),
        }
    }

    fn field_values(&self, node: &Node, field: Field, tagged: bool) -> Parsed<Values> {
        let mut values = self.variables.values(node.get(&["value"])?, field.full_mask())?;
        if field == Field::VlanVid {
            // An id implies a tag. Zero alone, in a match, is the lack of one.
            let untagged = !tagged && values.allow(0) && !values.0.is_empty();
            values.0.retain(|range| tagged || *range != (0..=0));
            for range in values.0.iter_mut().filter(|range| *range.end() < VLAN_PRESENT) {
                *range = range.start() | VLAN_PRESENT..=range.end() | VLAN_PRESENT;
            }
            values.0.extend(untagged.then_some(0..=0));
        }
        Ok(values)
    }

    pub fn field_slot(&self, node: &Node) -> Parsed<Vec<Form<FieldSlot>>> {
        let kind = node.get(&["match_type"])?;
        let name = kind.map_or(Ok("exact"), Node::text)?;
        let (masks, all_or_exact) = match &*fold(name) {
            "exact" => (None, false),
            "allorexact" => (None, true),
            "prefix" | "lpm" => (Some(Masks::Prefix), false),
            "mask" | "masked" => (Some(Masks::Any), false),
            _ => {
                let known = "expected exact, all_or_exact, prefix or mask";
                return Err(kind
                    .unwrap_or(node)
                    .flaw(format_args!("unknown match type {}; {known}", quote(name))));
            }
        };
        let Some(field) = self.field(node.need(&["field"])?)? else {
            return Ok(unfillable(masks.is_none() && !all_or_exact));
        };
        let bits = |names| -> Parsed<Option<u128>> {
            let given = self.variables.values(node.get(names)?, u128::MAX)?.only();
            Ok(given.map(|bits| if bits <= widest(field) { bits & field.full_mask() } else { bits }))
        };
        let (mask, fixed) = (bits(&["mask"])?, bits(&["const_mask", "fix_mask"])?);
        if mask.max(fixed).is_some_and(|mask| mask > field.full_mask()) {
            self.skipped.replace(Some(format!("a mask that is wider than {field}")));
            return Ok(unfillable(!all_or_exact));
        }
        let constant = match (node.get(&["const_value", "fix_value"])?, fixed) {
            (Some(value), Some(fixed)) => (constant(value, widest(field))? & fixed, fixed),
            (None, None | Some(0)) => (0, 0),
            _ => return Err(node.flaw("const_mask and const_value must be given together")),
        };
        let values = self.field_values(node, field, constant.0 & VLAN_PRESENT != 0)?;
        let masks = match (mask, masks) {
            (Some(mask), _) => Masks::Only(mask),
            (None, _) if node.get(&["mask"])?.is_some() => masks.unwrap_or(Masks::Any),
            (None, Some(masks)) if values.only().is_none() => masks,
            _ => Masks::Only(field.full_mask()),
        };
        let required = !all_or_exact && (constant.1 != 0 || matches!(masks, Masks::Only(1..)));
        Ok(single(FieldSlot { field, masks, values, constant }, required))
    }

    pub fn instruction_slot(&self, table: TableId, node: &Node) -> Parsed<Vec<Form<InstructionSlot>>> {
        let name = node.need(&["instruction"])?;
        let listing = |slot: fn(_) -> InstructionSlot| {
            let forms = self.actions(Some(node.need(&["actions", "action_list", "action_set"])?))?;
            let required = forms.iter().all(|form| form.iter().any(|slot| slot.required));
            Ok(if forms.is_empty() { unfillable(true) } else { single(slot(forms), required) })
        };
        let slot = match &*stem(name.text()?) {
            "applyactions" => return listing(InstructionSlot::Apply),
            "writeactions" => return listing(InstructionSlot::Write),
            "clearactions" => InstructionSlot::Clear,
            "meter" => {
                let name = node.get(&["meter_name", "meter_id"])?.map(Node::text).transpose()?;
                InstructionSlot::Meter(
                    name.and_then(|name| self.meters.get(&fold(name))).map(|meter| meter.id),
                )
            }
            "writemetadata" => {
                let values = |names| self.variables.values(node.get(names)?, u64::MAX.into());
                let mask = values(&["metadata_mask", "mask"])?.only().map_or(u64::MAX, |mask| mask as u64);
                InstructionSlot::Metadata(values(&["metadata", "value"])?, mask)
            }
            "gototable" | "goto" => {
                let mut targets = Vec::new();
                for target in choices(node.need(&["table", "table_id"])?) {
                    let next = self.table(target)?;
                    if next <= table {
                        return Err(target.flaw(format_args!(
                            "table {table} cannot go to table {next}, which is not later"
                        )));
                    }
                    targets.push(next);
                }
                targets.sort();
                targets.dedup();
                if targets.is_empty() {
                    return Err(node.flaw("GOTO_TABLE names no table"));
                }
                InstructionSlot::Goto(targets)
            }
            _ => return self.extension(name, "instruction").map(|()| unfillable(true)),
        };
        Ok(single(slot, true))
    }

    pub fn actions(&self, list: Option<&Node>) -> Parsed<Vec<Form<ActionSlot>>> {
        self.expander
            .forms(list, &|node| Ok(self.action(node)?.map_or(unfillable(true), |slot| single(slot, true))))
    }

    fn action(&self, node: &Node) -> Parsed<Option<ActionSlot>> {
        let name = node.need(&["action"])?;
        let taking = |example, key, max: u32| -> Parsed<_> {
            Ok(ActionSlot::Like(example, self.variables.values(node.get(&[key, "value"])?, max.into())?))
        };
        let plain = |action| ActionSlot::Like(action, Values::default());
        Ok(Some(match &*stem(name.text()?) {
            "output" => taking(Action::output(PortNo(1)), "port", u32::MAX)?,
            "setqueue" => taking(Action::SetQueue(0), "queue_id", u32::MAX)?,
            "setmplsttl" => taking(Action::SetMplsTtl(64), "ttl", 0xff)?,
            "setnwttl" => taking(Action::SetNwTtl(64), "ttl", 0xff)?,
            "pushvlan" => taking(Action::PushVlan(ethertype::VLAN), "ethertype", 0xffff)?,
            "pushmpls" => taking(Action::PushMpls(ethertype::MPLS), "ethertype", 0xffff)?,
            "popmpls" => taking(Action::PopMpls(ethertype::IPV4), "ethertype", 0xffff)?,
            "pushpbb" => taking(Action::PushPbb(ethertype::PBB), "ethertype", 0xffff)?,
            "popvlan" => plain(Action::PopVlan),
            "poppbb" => plain(Action::PopPbb),
            "copyttlout" => plain(Action::CopyTtlOut),
            "copyttlin" => plain(Action::CopyTtlIn),
            "decmplsttl" => plain(Action::DecMplsTtl),
            "decnwttl" | "decttl" => plain(Action::DecNwTtl),
            "setfield" => {
                let Some(field) = self.field(node.need(&["field", "type"])?)? else { return Ok(None) };
                ActionSlot::Like(Action::SetField(field, 0), self.field_values(node, field, true)?)
            }
            "group" => ActionSlot::Group(self.group_types(node)?),
            _ => return self.extension(name, "action").map(|()| None),
        }))
    }
}
