//! Getting round a stale flow that only our own probes meet.
//!
//! When two cached flows overlap, Open vSwitch 3.1 can revise the wrong one, and the other then keeps its old actions
//! for as long as it is used. On a link, the catch rules make it tell our source addresses from all others. So if a
//! probe with such an address meets a stale flow, no real traffic does, and the probe has to find another.

use super::env::Env;
use super::expected::Expected;
use super::predict::{Aim, Prediction, predict};
use crate::model::{Field, Header};
use crate::probe::Entry;
use crate::proxy::tags::{EXPERIMENTAL_ETHERTYPE, Source};

/// The most other ports that are tried.
const PORTS: usize = 8;

/// Whether a probe goes through a flow cache, in a flow that no real traffic shares.
pub fn has_own_flow(prediction: &Prediction, env: &Env<'_>) -> bool {
    env.abilities.has_flow_cache()
        && prediction.way_in() == Entry::Wire
        && env.settings.tags.is_our_source(&prediction.header)
}

/// A probe that meets the same rules from a link, but another cached flow: it has another carrier, or another port.
pub fn other_flow(
    prediction: &Prediction,
    aim: &Aim,
    expected: &Expected,
    env: &Env<'_>,
) -> Option<Prediction> {
    let (header, surroundings) = (&prediction.header, expected.surroundings());
    let kind = header.get(Field::EthType);
    let is_free = kind == EXPERIMENTAL_ETHERTYPE.into();
    let fits = surroundings.tags.iter().filter(|tag| match tag.exact(Field::EthType) {
        Some(needed) => {
            needed == kind || is_free && tag.get(Field::Ipv4Src).or(tag.get(Field::Ipv6Src)).is_none()
        }
        None => true,
    });
    let retagged = fits.map(|tag| {
        let mut other = header.clone().with(Field::EthSrc, env.settings.tags.source(Source::Neutral));
        tag.impose(&mut other);
        other
    });
    let retagged = retagged.filter(|other: &Header| other.get(Field::EthSrc) != header.get(Field::EthSrc));
    let ports =
        surroundings.ports.iter().filter(|&(&number, port)| port.inject && number != header.in_port());
    let moved = ports.take(PORTS).map(|(&number, _)| header.clone().arriving_on(number));
    let is_alike = |other: &Prediction| {
        other.entry == Entry::Wire && other.path == prediction.path && other.proof == prediction.proof
    };
    retagged.chain(moved).filter_map(|other| predict(&other, aim, expected, env).ok()).find(is_alike)
}
