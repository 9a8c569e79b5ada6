//! An open fault in the form that outlasts a connection, and back. Nothing here changes anything.

use std::sync::Arc;

use super::open::Basis;
use crate::model::Change;
use crate::probe;
use crate::proxy::event::{Fault, FaultKind};
use crate::proxy::recollection::{Item, ShownBy};
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::finding::{unknown_action, unknown_group};

pub fn shown_by(basis: &Basis) -> ShownBy {
    match basis {
        Basis::Listing => ShownBy::Listing,
        Basis::Probe(probe, seen) => ShownBy::Probe(Box::new(probe.header()), seen.clone()),
        Basis::SpentProbe => ShownBy::SpentProbe,
        Basis::Counter | Basis::Audit => ShownBy::Counters,
    }
}

pub fn subject(fault: &Fault) -> Subject {
    let cause = fault.group.map(Subject::Group).or(fault.meter.map(Subject::Meter));
    cause.unwrap_or_else(|| Subject::of(&fault.rule))
}

/// What a fault rests on now that its switch is back, and what it changes beyond what the first listing has shown.
/// There is nothing if it is over, or has given way to a difference in that listing.
pub fn reopened(fault: &Fault, shown_by: &ShownBy, expected: &Expected) -> Option<(Basis, Vec<Change>)> {
    let (subject, faults) = (subject(fault), expected.faults());
    if faults.lacking().contains(&subject) {
        return None;
    } else if *shown_by == ShownBy::Listing || faults.unjudged().contains(&subject) {
        return Some((Basis::Listing, Vec::new()));
    }
    let sound = |rule| expected.shadow().get(rule).filter(|rule| faults.held(&Subject::of(rule)).is_none());
    let changes = match (Item::named(&subject, expected.shadow()), fault.kind) {
        (None, FaultKind::Unexpected) => vec![Change::added(Arc::clone(&fault.rule))],
        (None | Some(Item::Meter(_)), _) | (_, FaultKind::Unexpected) => return None,
        (Some(Item::Group(group)), _) => vec![unknown_group(&group)],
        (Some(Item::Rule(rule)), FaultKind::Missing) if fault.part.is_none() => vec![Change::removed(rule)],
        (Some(Item::Rule(rule)), _) => match fault.other.as_deref().and_then(sound) {
            Some(other) => probe::swap(&rule, other),
            None => vec![unknown_action(&rule)],
        },
    };
    Some(match shown_by {
        ShownBy::Probe(probe, seen) => (Basis::Probe(Packed::new(probe), seen.clone()), changes),
        ShownBy::Counters => (Basis::Audit, Vec::new()),
        ShownBy::Listing | ShownBy::SpentProbe => (Basis::SpentProbe, Vec::new()),
    })
}
