//! Rules, groups and meters as `ovs-ofctl` spells them, and packets in hex.
//!
//! Some cannot be read back from that text, such as a rule with an extension that is not modelled. The message that adds
//! one then follows in hex, and the text is only for people.

use std::sync::Arc;

use crate::formats::ofctl::{group_text, meter_text, parse_group, parse_meter, parse_rule, rule_text};
use crate::model::{
    Action, Command, FlowMod, GroupId, GroupMod, Header, Instructions, MeterId, MeterMod, PortNo, Rule, Xid,
};
use crate::packet;
use crate::proxy::Subject;
use crate::proxy::recollection::Item;
use crate::wire::{Frame, Message};

const WIRE: &str = " #wire=";

/// Without the `max_len` of an output to a port, which means nothing and is not spelled.
fn plain(rule: &Rule) -> Rule {
    let mut instructions = Instructions::clone(&rule.instructions);
    for action in instructions.apply.iter_mut().chain(&mut instructions.write) {
        if let Action::Output { port, max_len } = action
            && *port != PortNo::CONTROLLER
        {
            *max_len = 0;
        }
    }
    Rule { instructions: Arc::new(instructions), ..rule.clone() }
}

fn with_wire(text: String, message: Message) -> String {
    format!("{text}{WIRE}{}", hex::encode(message.to_bytes(Xid(0))))
}

fn wire(text: &str) -> Option<Result<Message, String>> {
    let bytes = hex::decode(text.rsplit_once(WIRE)?.1).unwrap_or_default();
    let message = Frame::all(&bytes).next().and_then(|frame| Message::decode(frame).ok());
    Some(message.ok_or_else(|| "what follows #wire= is not an OpenFlow message".into()))
}

pub fn write_rule(rule: &Rule) -> String {
    let text = rule_text(rule);
    match parse_rule(&text) {
        Ok(read) if read == *rule || read == plain(rule) => text,
        _ => with_wire(text, Message::FlowMod(FlowMod::new(Command::Add, rule.clone()))),
    }
}

pub fn read_rule(text: &str) -> Result<Rule, String> {
    match wire(text).transpose()? {
        None => parse_rule(text),
        Some(Message::FlowMod(request)) => Ok(request.rule),
        Some(_) => Err("what follows #wire= is not a FlowMod".into()),
    }
}

pub fn write_item(item: &Item) -> String {
    match item {
        Item::Rule(rule) => format!("rule {}", write_rule(rule)),
        Item::Group(group) => match group_text(group) {
            text if parse_group(&text).is_ok_and(|read| read == **group) => format!("group {text}"),
            text => with_wire(format!("group {text}"), Message::GroupMod(GroupMod::Add((**group).clone()))),
        },
        Item::Meter(meter) => match meter_text(meter) {
            text if parse_meter(&text).is_ok_and(|read| read == **meter) => format!("meter {text}"),
            text => with_wire(format!("meter {text}"), Message::MeterMod(MeterMod::Add((**meter).clone()))),
        },
    }
}

pub fn read_item(text: &str) -> Result<Item, String> {
    let (kind, text) = text.split_once(' ').unwrap_or((text, ""));
    if kind == "rule" {
        return Ok(Item::Rule(Arc::new(read_rule(text)?)));
    }
    Ok(match (kind, wire(text).transpose()?) {
        ("group", None) => Item::Group(Arc::new(parse_group(text)?)),
        ("group", Some(Message::GroupMod(GroupMod::Add(group)))) => Item::Group(Arc::new(group)),
        ("meter", None) => Item::Meter(Arc::new(parse_meter(text)?)),
        ("meter", Some(Message::MeterMod(MeterMod::Add(meter)))) => Item::Meter(Arc::new(meter)),
        _ => return Err("expected a rule, a group or a meter".into()),
    })
}

pub fn write_subject(subject: &Subject) -> String {
    match subject {
        Subject::Rule(key) => format!("rule {}", write_rule(key)),
        Subject::Group(id) => format!("group {}", id.0),
        Subject::Meter(id) => format!("meter {}", id.0),
    }
}

pub fn read_subject(text: &str) -> Result<Subject, String> {
    let (kind, text) = text.split_once(' ').unwrap_or((text, ""));
    match (kind, text.parse()) {
        ("rule", _) => Ok(Subject::of(&Arc::new(read_rule(text)?))),
        ("group", Ok(id)) => Ok(Subject::Group(GroupId(id))),
        ("meter", Ok(id)) => Ok(Subject::Meter(MeterId(id))),
        _ => Err("expected a rule, or the number of a group or a meter".into()),
    }
}

/// There is none for a header that no frame has.
pub fn write_packet(header: &Header) -> Option<String> {
    packet::build(header, &[]).ok().map(hex::encode)
}

pub fn read_packet(text: &str) -> Result<Header, String> {
    let frame = hex::decode(text).unwrap_or_default();
    packet::parse(&frame).map(|(header, _)| header).ok_or_else(|| "a packet is not a frame in hex".into())
}
