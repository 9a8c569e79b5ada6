//! Groups and meters.

use super::actions::Parser;
use super::lex::{Item, Items, quote};
use super::names::METER_FLAGS;
use super::value::{self, number};
use crate::formats::ports::PortNames;
use crate::model::{Action, Band, Bucket, Group, GroupId, GroupKind, Match, Meter, MeterId, Opaque};

pub fn group(text: &str, ports: &mut PortNames) -> Result<Group, String> {
    let mut items = Items::new(text);
    let (mut id, mut kind, mut selection) = (None, None, Vec::new());
    let mut more = items.enter("bucket");
    while !more && let Some(item) = items.next()? {
        match (item.key, item.value) {
            ("group_id", _) => id = Some(GroupId(number(item)?)),
            ("type", "all") => kind = Some(GroupKind::All),
            ("type", "select") => kind = Some(GroupKind::Select),
            ("type", "indirect") => kind = Some(GroupKind::Indirect),
            ("type", "ff" | "fast_failover") => kind = Some(GroupKind::FastFailover),
            ("type", other) => return Err(format!("unknown group type {}", quote(other))),
            ("selection_method" | "selection_method_param" | "fields", _) => selection.push(item.text),
            (other, _) => return Err(format!("unknown group property {}", quote(other))),
        }
        more = items.enter("bucket");
    }
    let (id, kind) = (id.ok_or("the group has no group_id")?, kind.ok_or("the group has no type")?);
    let mut buckets = Vec::new();
    while more {
        let mut bucket = Bucket { weight: (kind == GroupKind::Select).into(), ..Bucket::new([]) };
        let mut actions = Vec::new();
        loop {
            items.enter("actions");
            more = items.enter("bucket");
            if more {
                break;
            }
            let Some(item) = items.next()? else { break };
            match item.key {
                "bucket_id" => {}
                "weight" => bucket.weight = number(item)?,
                "watch_port" => bucket.watch_port = value::port(item.value, ports)?,
                "watch_group" => bucket.watch_group = GroupId(number(item)?),
                _ => actions.push(item.text),
            }
        }
        bucket.actions = Parser::new(&Match::any(), false, ports).action_set(&actions.join(","))?;
        buckets.push(bucket);
    }
    if kind == GroupKind::Indirect && buckets.len() != 1 {
        return Err("an indirect group has exactly one bucket".into());
    }
    // The model has no place for how a bucket is picked, so what such a group does is unknown.
    if let (Some(bucket), false) = (buckets.first_mut(), selection.is_empty()) {
        bucket.actions.push(Action::Opaque(Opaque::Text(selection.join(",").into())));
    }
    Ok(Group { id, kind, buckets })
}

/// Reads `meter=1 kbps bands=` and any bands on the same line.
pub fn meter(text: &str) -> Result<Meter, String> {
    let mut items = Items::new(text);
    let mut meter = Meter { id: MeterId(0), flags: 0, bands: Vec::new() };
    while !(items.enter("bands") || items.enter("band"))
        && let Some(item) = items.next()?
    {
        match (item.key, METER_FLAGS.iter().position(|&flag| flag == item.text)) {
            ("meter", _) if item.value == "controller" => meter.id = MeterId::CONTROLLER,
            ("meter", _) if item.value == "slowpath" => meter.id = MeterId(0xffff_fffd),
            ("meter", _) => meter.id = MeterId(number(item)?),
            (_, Some(bit)) => meter.flags |= 1 << bit,
            (other, None) => return Err(format!("unknown meter property {}", quote(other))),
        }
    }
    bands(items.rest(), &mut meter.bands)?;
    Ok(meter)
}

/// Reads bands, which `dump-meters` prints on lines of their own.
pub fn bands(text: &str, bands: &mut Vec<Band>) -> Result<(), String> {
    let mut items = Items::new(text);
    while let Some(item @ Item { key, value, .. }) = items.next()? {
        match (key, bands.last_mut()) {
            ("type", _) if value == "drop" => bands.push(Band::Drop { rate: 0, burst: 0 }),
            ("type", _) if value == "dscp_remark" => {
                bands.push(Band::DscpRemark { rate: 0, burst: 0, precedence: 0 })
            }
            ("rate", Some(Band::Drop { rate, .. } | Band::DscpRemark { rate, .. })) => *rate = number(item)?,
            ("burst_size", Some(Band::Drop { burst, .. } | Band::DscpRemark { burst, .. })) => {
                *burst = number(item)?
            }
            ("prec_level", Some(Band::DscpRemark { precedence, .. })) => *precedence = number(item)?,
            _ => return Err(format!("unexpected {} in a meter band", quote(item.text))),
        }
        let _ = items.enter("bands") || items.enter("band");
    }
    Ok(())
}
