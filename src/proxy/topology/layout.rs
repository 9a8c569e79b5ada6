//! Which rules of ours a switch should hold.
//!
//! A flow cache must tell apart every value of each field that some rule looks at. Open vSwitch looks at the ingress
//! port first, and goes no further with a rule for another port. So on a switch with a cache:
//!
//! - each catch rule names the link that its probes come in by, and looks at only some bits of a source address;
//! - the sentinel looks only at the EtherType, which the cache tells apart anyway;
//! - the discovery rule, which has to serve every port, looks at only a few bits of the source address.
//!
//! If such a rule takes a frame that is not ours, it is narrowed.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use super::forms::Forms;
use super::timing::CATCH_LINGERS;
use crate::model::{Field, Header, Match, PortNo, Rule};
use crate::proxy::settings::Tags;
use crate::proxy::tags::{CATCH_PRIORITY, Carrier, Carriers, Hail, Source, Stamp, catch_rule};
use crate::proxy::time::Time;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Layout {
    has_cache: bool,
    /// The carriers that are in use, and whether drop rules are postponed.
    carriers: Carriers,
    dooms: bool,
    /// The colours that it catches, by port where that is named. One that is no longer needed has the time when it goes.
    catches: BTreeMap<(Option<PortNo>, u8), Option<Time>>,
    /// The switch's own colour, and whether catch rules look at no more than tells the others from it.
    own: u8,
    is_coarse: bool,
    /// The bits of the source address that the discovery rule looks at.
    source_bits: u128,
    sentinel: u32,
    forms: Forms,
}

/// What follows from a switch's refusing the form of one of our rules.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refused {
    /// It is offered another, which does as well.
    Replaced,
    /// It catches no probe that has its tag in this carrier.
    Carrier(Carrier),
    ForGood,
}

impl Layout {
    pub fn new(has_cache: bool, carriers: Carriers, dooms: bool, tags: &Tags) -> Self {
        let source_bits = if has_cache { tags.few_source_bits() } else { u128::MAX };
        Layout { has_cache, is_coarse: has_cache, carriers, dooms, source_bits, ..Layout::default() }
    }

    pub fn set_sentinel(&mut self, serial: u32) {
        self.sentinel = serial;
    }

    /// Follows the switch's own colour and those of its neighbours, by port. Returns when a rule is due to go.
    ///
    /// A neighbour's old colour stays for a while, since probes with it may be in flight. With no cache to spare it
    /// stays for good, as the neighbour may well come back.
    pub fn follow(
        &mut self,
        carriers: Carriers,
        own: u8,
        neighbours: impl Iterator<Item = (PortNo, u8)>,
        now: Time,
    ) -> Option<Time> {
        (self.carriers, self.own) = (carriers, own);
        let needed: BTreeSet<_> =
            neighbours.map(|(port, colour)| (self.has_cache.then_some(port), colour)).collect();
        self.catches.extend(needed.iter().map(|&catch| (catch, None)));
        self.catches.retain(|catch @ &(port, colour), until| {
            colour != own
                && (port.is_none()
                    || needed.contains(catch)
                    || now < *until.get_or_insert(now + CATCH_LINGERS))
        });
        self.catches.values().flatten().copied().min()
    }

    /// Narrows the rules that take a frame which is not ours. Returns whether there were any.
    pub fn exclude(&mut self, stranger: &Header, tags: &Tags) -> bool {
        let before = (self.source_bits, self.is_coarse);
        if matches!(self.hail(), Hail::Source(_)) && self.discovery(tags).matches(stranger) {
            let differences = stranger.get(Field::EthSrc) ^ tags.source(Source::Discovery);
            self.source_bits |= differences.checked_ilog2().map_or(0, |bit| 1 << bit);
        }
        self.is_coarse &= !self.caught(tags).iter().any(|caught| caught.matches(stranger));
        before != (self.source_bits, self.is_coarse)
    }

    /// Has the rules take only our own frames, on a switch where one that they took by chance could not be told.
    pub fn make_exact(&mut self) {
        (self.source_bits, self.is_coarse) = (u128::MAX, false);
    }

    /// What the catch rules for a colour match, at whichever port.
    pub fn tag(&self, carrier: Carrier, colour: u8, tags: &Tags) -> Option<Match> {
        if self.is_coarse { tags.coarse_tag(carrier, colour, self.own) } else { tags.tag(carrier, colour) }
    }

    /// Takes the switch's refusal of a rule for what it matches or does.
    pub fn refuse(&mut self, rule: &Rule, tags: &Tags) -> Refused {
        let has_mask = rule.matches.fields().any(|(field, _, mask)| mask != field.full_mask());
        let is_sentinel =
            self.stamp().is_some_and(|it| tags.sentinel_rule(it, self.sentinel).same_entry(rule));
        let anywhere = rule.matches.clone().with_masked(Field::InPort, 0, 0);
        let is_tag = |&carrier: &Carrier| {
            self.catches
                .keys()
                .any(|&(_, colour)| self.tag(carrier, colour, tags).as_ref() == Some(&anywhere))
        };
        let carrier = Carrier::among(self.carriers).find(is_tag);
        if rule.priority != CATCH_PRIORITY {
            Refused::ForGood
        } else if is_sentinel {
            self.forms.refuse_stamp();
            if self.stamp().is_some() { Refused::Replaced } else { Refused::ForGood }
        } else if has_mask && (self.is_coarse || self.source_bits != u128::MAX) {
            self.make_exact();
            Refused::Replaced
        } else if rule.matches == self.discovery(tags) {
            self.forms.refuse_hail();
            let next = self.forms.hail(self.source_bits, self.carriers);
            if next.is_some() { Refused::Replaced } else { Refused::ForGood }
        } else {
            // Any other is of a form that has been given up since it was sent.
            carrier.into_iter().for_each(|carrier| self.forms.refuse_carrier(carrier));
            carrier.map_or(Refused::Replaced, Refused::Carrier)
        }
    }

    /// Has every form tried afresh, since the table may have changed.
    pub fn forget_refusals(&mut self) {
        self.forms = Forms::default();
    }

    /// Where the switch takes no form, this is the first, which it is offered now and then.
    pub fn hail(&self) -> Hail {
        self.forms.hail(self.source_bits, self.carriers).unwrap_or(Hail::Source(self.source_bits))
    }

    pub fn discovery(&self, tags: &Tags) -> Match {
        tags.discovery_match(self.hail())
    }

    pub fn stamp(&self) -> Option<Stamp> {
        self.forms.stamp(self.has_cache, self.carriers)
    }

    pub fn sentinel(&self, tags: &Tags) -> Option<Rule> {
        Some(tags.sentinel_rule(self.stamp()?, self.sentinel))
    }

    /// The match of the rule that takes such frames from a neighbour on this port.
    pub fn at_port(&self, port: PortNo, matches: Match) -> Match {
        if self.has_cache { matches.with(Field::InPort, port.0) } else { matches }
    }

    pub fn rules(&self, tags: &Tags) -> Vec<Rule> {
        let at = |port: Option<PortNo>, rule: Rule| match port {
            Some(port) => Rule { matches: self.at_port(port, rule.matches.clone()), ..rule },
            None => rule,
        };
        // A sentinel that goes by type also returns the discovery frames that do.
        let guard = (self.stamp() == Some(Stamp::Destination)).then(|| tags.sentinel_guard());
        let own = guard.into_iter().chain(self.sentinel(tags)).chain([catch_rule(self.discovery(tags))]);
        let catches = self.catches.keys().flat_map(|&(port, colour)| {
            Carrier::among(self.carriers & !self.forms.refused_carriers())
                .filter_map(move |carrier| Some(at(port, catch_rule(self.tag(carrier, colour, tags)?))))
        });
        let ports: BTreeSet<_> =
            self.catches.keys().map(|&(port, _)| port).chain((!self.has_cache).then_some(None)).collect();
        let dooms = ports.into_iter().filter(|_| self.dooms).map(|port| at(port, tags.doom_rule()));
        // One coarse rule may serve a neighbour's old colour and its new one.
        let mut seen = FxHashSet::default();
        own.chain(catches)
            .chain(dooms)
            .filter(|rule| seen.insert((rule.priority, rule.matches.clone())))
            .collect()
    }

    /// What those rules take, at one port or another.
    pub fn caught(&self, tags: &Tags) -> Vec<Match> {
        let catches = self.catches.keys().map(|&(_, colour)| ((None, colour), None)).collect();
        let anywhere = Layout { catches, dooms: false, ..self.clone() }.rules(tags).into_iter();
        let (all, serials) =
            (anywhere.chain(self.dooms.then(|| tags.doom_rule())), Tags::serial_destinations());
        all.map(|rule| if serials.covers(&rule.matches) { serials.clone() } else { rule.matches }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ethertype;
    use crate::proxy::time::secs;

    #[test]
    fn with_a_cache_a_catch_rule_names_its_port_and_goes_some_time_after_its_link() {
        let (tags, mac) = (Tags::default(), Carrier::Mac.bit());
        for (has_cache, port, left) in [(true, Some(7), 2), (false, None, 3)] {
            let mut layout = Layout::new(has_cache, mac, false, &tags);
            layout.follow(mac, 0, [(PortNo(7), 1)].into_iter(), secs(1));
            let due = layout.follow(mac, 0, std::iter::empty(), secs(2));
            assert_eq!(layout.rules(&tags)[2].matches.exact(Field::InPort), port);
            layout.follow(mac, 0, std::iter::empty(), due.unwrap_or(secs(100)));
            assert_eq!(layout.rules(&tags).len(), left);
        }
    }

    #[test]
    fn a_coarse_rule_takes_the_neighbours_probes_and_no_other_frame_of_ours_and_lets_go_of_a_stranger() {
        let (tags, mac) = (Tags::default(), Carrier::Mac.bit());
        let from = |source: u64| Header::default().with(Field::EthSrc, source);
        for (own, neighbour) in [(0, 1), (1, 0), (3, 7), (30, 14)] {
            let mut layout = Layout::new(true, mac, false, &tags);
            layout.follow(mac, own, [(PortNo(7), neighbour)].into_iter(), secs(1));
            let takes =
                |layout: &Layout, source| layout.caught(&tags).iter().any(|rule| rule.matches(&from(source)));
            let sources = [neighbour, own, Source::Neutral as u8, Source::Doomed as u8]
                .map(|low| tags.mac | u64::from(low));
            assert_eq!(sources.map(|source| takes(&layout, source)), [true, false, false, false]);
            let stranger = sources[0] ^ 0x1100;
            assert!(takes(&layout, stranger) && layout.exclude(&from(stranger), &tags));
            assert!(!takes(&layout, stranger) && takes(&layout, sources[0]));
        }
    }

    #[test]
    fn the_discovery_rule_lets_go_of_a_stranger_and_keeps_our_own_frames() {
        let tags = Tags::default();
        let mut layout = Layout::new(true, 0, false, &tags);
        let from =
            |source| Header::default().with(Field::EthSrc, source).with(Field::EthType, ethertype::LLDP);
        let stranger = 0x0a46_1122_33cc;
        assert!(layout.discovery(&tags).matches(&from(stranger)));
        assert!(layout.exclude(&from(stranger), &tags));
        assert!(!layout.discovery(&tags).matches(&from(stranger)));
        assert!(layout.discovery(&tags).matches(&from(tags.source(Source::Discovery))));
    }
}
