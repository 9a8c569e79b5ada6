//! The rules and meters that a pipeline always holds.

use super::json::{Node, Parsed};
use super::pattern::{ActionSlot, FlowType, Form, InstructionSlot, Masks, with_argument};
use super::slots::stem;
use super::value::constant;
use crate::model::{Action, Band, Field, Instructions, Match, Meter, MeterId, Rule, TableId, VLAN_PRESENT};

/// The rules that a built-in flow mod stands for. It leaves nothing to choose but the IP version.
pub fn rules(table: TableId, flow: &FlowType) -> Result<Vec<Rule>, String> {
    let mut matches = Match::any();
    for slot in only(&flow.matches)? {
        let (field, (constant, fixed)) = (slot.takes.field, slot.takes.constant);
        let mask = if let Masks::Only(mask) = slot.takes.masks { mask } else { 0 };
        match slot.takes.values.only() {
            Some(value) => {
                let tag = if field == Field::VlanVid { value & VLAN_PRESENT } else { 0 };
                matches.set(field, value & !fixed | constant, mask | fixed | tag);
            }
            None if !slot.required || mask & !fixed == 0 => matches.set(field, constant, fixed),
            None => return Err(format!("it gives no single value for {field}")),
        }
    }
    let priority = match (*flow.priorities.start(), *flow.priorities.end()) {
        (low, high) if low == high || matches.is_any() => low,
        _ => return Err("it has no single priority".into()),
    };
    let instructions = instructions(only(&flow.instructions)?)?;
    let (mut open, mut rules) = (vec![matches], Vec::new());
    while let Some(matches) = open.pop() {
        match matches.unmet_prerequisite() {
            None => rules.push(Rule::new(table, priority, matches, instructions.clone())),
            Some((_, need)) => {
                let ways =
                    need.values.iter().map(|&value| Match::any().with_masked(need.field, value, need.mask));
                open.extend(ways.filter_map(|way| way.intersect(&matches)));
            }
        }
    }
    if rules.is_empty() { Err("its fields cannot be in one packet".into()) } else { Ok(rules) }
}

fn only<T>(forms: &[Form<T>]) -> Result<&Form<T>, String> {
    if let [form] = forms { Ok(form) } else { Err("it leaves a choice open".into()) }
}

fn instructions(form: &Form<InstructionSlot>) -> Result<Instructions, String> {
    let mut made = Instructions::default();
    for slot in form {
        match &*slot.takes {
            InstructionSlot::Apply(forms) => made.apply.extend(actions(only(forms)?)?),
            InstructionSlot::Write(forms) => made.write.extend(actions(only(forms)?)?),
            _ if !slot.required => return Err("it has an optional instruction".into()),
            InstructionSlot::Clear => made.clear = true,
            InstructionSlot::Meter(meter) => made.meter = Some(meter.ok_or("its meter is not built in")?),
            InstructionSlot::Metadata(values, mask) => {
                made.metadata = Some((
                    values.only().ok_or("it gives no single value for metadata")? as u64 & mask,
                    *mask,
                ));
            }
            InstructionSlot::Goto(tables) if tables.len() == 1 && made.goto.is_none() => {
                made.goto = Some(tables[0])
            }
            InstructionSlot::Goto(_) => return Err("it has no single next table".into()),
        }
    }
    Ok(made)
}

fn actions(form: &Form<ActionSlot>) -> Result<Vec<Action>, String> {
    let actions = form.iter().map(|slot| match &*slot.takes {
        _ if !slot.required => Err("it has an optional action".into()),
        ActionSlot::Group(_) => Err("it uses a group, whose buckets are not known".into()),
        ActionSlot::Like(example, values) => match values.only() {
            Some(value) => Ok(with_argument(example, value)),
            None if matches!(example, Action::PushVlan(_))
                || with_argument(example, 0) == with_argument(example, 1) =>
            {
                Ok(example.clone())
            }
            None => Err("one of its actions has no single port or value".into()),
        },
    });
    actions.collect()
}

/// A built-in meter. Patterns give no unit, so rates are in OpenFlow's default of kilobits.
pub fn meter(node: &Node) -> Parsed<Meter> {
    const KBPS_WITH_BURST: u16 = 1 | 4;
    let number =
        |node: Option<&Node>| node.map_or(Ok(0), |node| constant(node, u32::MAX.into()).map(|n| n as u32));
    let mut bands = Vec::new();
    for band in node.list(&["bands"])? {
        let (rate, burst) = (number(band.get(&["rate"])?)?, number(band.get(&["burst"])?)?);
        let remarks =
            band.get(&["type"])?.map(Node::text).transpose()?.is_some_and(|kind| stem(kind) == "dscpremark");
        bands.push(if remarks {
            Band::DscpRemark { rate, burst, precedence: 1 }
        } else {
            Band::Drop { rate, burst }
        });
    }
    Ok(Meter { id: MeterId(number(Some(node.need(&["meter_id"])?))?), flags: KBPS_WITH_BURST, bands })
}
