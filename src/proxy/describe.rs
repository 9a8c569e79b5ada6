//! Phrases for people about rules and probes.

use super::subject::{Subject, Version};
use crate::formats::ofctl::{match_text, value_text};
use crate::model::{Field, Header, PortNo, Rule};
use crate::probe::Sighting;

/// Why a rule is not repaired.
pub const ONLY_FOUND: &str = "no controller was seen to send the rule, so it is not repaired";
pub const DOUBTED: &str = "the controller may have changed the rule unseen, as before a crash, so only `flowproof repair` sends it again";

/// A rule by its place and match.
pub fn entry(rule: &Rule) -> String {
    let matches = match_text(&rule.matches);
    format!(
        "table={},priority={}{}{matches}",
        rule.table,
        rule.priority,
        if matches.is_empty() { "" } else { "," }
    )
}

/// Says that the change which leaves `subject` as `version` is unconfirmed, and that some `others` are too.
pub fn unconfirmed(subject: &Subject, version: &Version, others: usize) -> String {
    let deletion = if *version == Version::Absent { "the deletion of " } else { "" };
    let name = match subject {
        Subject::Rule(rule) => format!("the rule {}", entry(rule)),
        Subject::Group(id) => format!("group {id}"),
        Subject::Meter(id) => format!("meter {id}"),
    };
    let more = match others {
        0 => String::new(),
        1 => ", nor was 1 more change".into(),
        _ => format!(", nor were {others} more changes"),
    };
    format!("{deletion}{name} was not seen to take effect{more}")
}

/// Where a probe was or should be seen, and how it differs there from what was sent.
pub fn sightings(sent: &Header, sightings: &[Sighting]) -> String {
    const SHOWN: usize = 6;
    let sent = sent.clone().frame_only();
    let one = |sighting: &Sighting| {
        let changed = Field::ALL.iter().filter(|&&field| sent.get(field) != sighting.header.get(field));
        let changed = changed.filter(|&&field| field == Field::VlanVid || sighting.header.has(field));
        let changes: Vec<String> = changed
            .map(|&field| match (field, sighting.header.get(field)) {
                (Field::VlanVid, 0) => "no VLAN tag".into(),
                (Field::VlanVid, vid) => format!("VLAN {}", vid & 0xfff),
                (field, value) => format!("{field}={}", value_text(field, value)),
            })
            .collect();
        let place = if sighting.port == PortNo::CONTROLLER {
            "the controller".into()
        } else {
            format!("port {}", sighting.port)
        };
        if changes.is_empty() { place } else { format!("{place} with {}", changes.join(", ")) }
    };
    let mut places: Vec<String> = sightings.iter().take(SHOWN).map(one).collect();
    places.extend((sightings.len() > SHOWN).then(|| format!("{} more", sightings.len() - SHOWN)));
    if places.is_empty() { "nothing".into() } else { places.join(" and ") }
}
