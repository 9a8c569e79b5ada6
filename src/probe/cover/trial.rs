//! Whether one packet tells the present ruleset from an alternative, and searching for one that does.

use std::sync::Arc;

use super::variety::{has_strange_address, is_odder, may_be_received, safe_values};
use crate::model::{Field, Header, Match, Rule};
use crate::pipeline::{Step, misread, steps};
use crate::probe::context::SearchContext;
use crate::probe::dependencies::SearchDependencies;
use crate::probe::judge::Purpose;
use crate::probe::preference;
use crate::probe::region::Scope;
use crate::probe::search::Goal;
use crate::probe::side::{ALTERNATIVE, LastLookup, PRESENT};

/// What checking one packet counts for, in search steps.
const CHECK: u64 = 16;

/// What the packets of one rule's cover are held to.
pub(super) struct Trial<'a> {
    pub purpose: Purpose<'a>,
    pub rule: &'a Arc<Rule>,
    /// A packet that is known to be harmless. The others may be no odder than it is.
    pub base: &'a Header,
    /// The ingress ports, as matches.
    pub ports: &'a [Match],
    /// The rules with idle timeouts that `base` passes, which are the only ones that the others may.
    pub idle: Vec<Arc<Rule>>,
    pub spent: u64,
}

impl<'a> Trial<'a> {
    /// Whether the rule or a tag says what an address is to be.
    pub fn names(&self, field: Field, packet: &Header) -> bool {
        let mut tags = self.purpose.surroundings().into_iter().flat_map(|it| &it.tags);
        self.rule.matches.get(field).is_some()
            || tags.any(|tag| tag.get(field).is_some() && tag.matches(packet))
    }

    /// Whether a packet's type is the rule's own or near it, a tag's, or one that nothing acts on.
    fn has_safe_type(&self, packet: &Header) -> bool {
        let kind = packet.get(Field::EthType);
        kind == self.base.get(Field::EthType)
            || safe_values(Field::EthType).is_some_and(|safe| safe.contains(&kind))
            || self.names(Field::EthType, packet)
    }

    pub fn shows(&mut self, packet: &Header, context: SearchContext<'_>) -> bool {
        self.spent += CHECK;
        let live = self.purpose.surroundings();
        let has_port =
            packet.in_port() == self.base.in_port() || self.ports.iter().any(|it| it.matches(packet));
        if !has_port
            || !self.has_safe_type(packet)
            || preference::excluded(packet).is_some()
            || live.is_some_and(|live| live.entry(packet).is_none() || misread(packet).is_some())
        {
            return false;
        }
        let sides = context.sides();
        let ways = [PRESENT, ALTERNATIVE].map(|side| steps(&sides[side], packet).collect::<Vec<_>>());
        let is_sure = |side: usize, Step { table, header, rule, .. }: &Step| {
            let Some(hit) = rule else { return true };
            let ties = |other: &&Arc<Rule>| {
                other.priority == hit.priority
                    && !other.same_entry(hit)
                    && (other.instructions != hit.instructions || hit.same_entry(self.rule))
            };
            let refreshes =
                live.is_some() && side == PRESENT && hit.idle_timeout != 0 && !self.idle.contains(hit);
            !refreshes && !sides[side].matching(*table, header, &mut LastLookup::default()).iter().any(ties)
        };
        if !ways.iter().enumerate().all(|(side, way)| way.iter().all(|step| is_sure(side, step))) {
            return false;
        }
        let is_received =
            may_be_received(packet, ways.iter().flatten().filter_map(|step| step.rule.as_ref()));
        let mut ends = ways.iter().filter_map(|way| way.last());
        let is_stranded = ends.any(|end| end.rule.is_none() && !end.state.action_set.is_empty());
        let [ours, theirs] =
            ways.map(|way| way.into_iter().flat_map(|step| step.effects).collect::<Vec<_>>());
        self.purpose.judge(packet, [&ours, &theirs], is_stranded).is_ok_and(|flaws| {
            let is_strange = || has_strange_address(packet, self.base, |field| self.names(field, packet));
            let may_harm = flaws.may_leak && is_received && is_strange();
            !(flaws.disputed || may_harm || is_odder(packet, self.base, ours.is_empty()))
        })
    }

    /// Searches `set` for a packet that [`shows`](Trial::shows) the alternative, as near to `like` as it can.
    pub fn search(
        &mut self,
        set: &Match,
        like: &Header,
        goal: Goal<'_>,
        context: SearchContext<'_>,
    ) -> Option<Header> {
        let (live, mut searched) = (self.purpose.surroundings(), SearchDependencies::default());
        let choices: Vec<&[Match]> = live.iter().map(|live| &live.tags[..]).chain([self.ports]).collect();
        let may_refresh = self.idle.first().cloned();
        let mut search = context.search(self.purpose, goal, Scope::Usual, &mut searched);
        search.may_refresh = may_refresh.as_deref();
        search.region.choices = &choices;
        search.region.preferred.clone_from(like);
        _ = search.run(|region| {
            live.iter().flat_map(|live| &live.caught).for_each(|caught| region.exclude(caught));
            region.restrict(set)
        });
        let (spent, found) = (search.spent(), search.found.map(|found| found.header));
        self.spent += spent + CHECK;
        found.filter(|packet| self.shows(packet, context))
    }
}
