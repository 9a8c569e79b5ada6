//! Two rulesets against each other.

use std::collections::{BTreeSet, HashSet};

use rustc_hash::FxHashMap;

use super::agreement::{Agreement, Homonyms};
use super::changes::{changed_matches, same_from};
use super::diagram::{Bounded, Diagram, Node};
use super::numbering::Numbering;
use super::outcomes::{Outcomes, unknown};
use super::sampler::Sampler;
use super::witness::{self, Witnesses};
use super::{Difference, Limits, Listing, Side, Undecided, Verdict, forwarding};
use crate::model::{Match, TableId};
use crate::pipeline::Unmodelled;

/// The deepest stack of tags on an incoming packet.
pub const TAGS: usize = 4;
/// Packets with up to this many tags must all be followed. Deeper ones are, until a push makes a fifth.
const SURE_TAGS: usize = 2;

/// Proves two rulesets equivalent, or finds packets that tell them apart. Each is a `&Ruleset`, a `&Document`
/// or a [`Listing`].
pub fn compare<'a>(a: impl Into<Listing<'a>>, b: impl Into<Listing<'a>>, limits: &Limits) -> Verdict {
    let (a, b) = (a.into(), b.into());
    let homonyms = Homonyms::new(&a, &b);
    let comparison = Comparison { sides: [&a, &b], homonyms: &homonyms, limits };
    let verdict = comparison.everywhere();
    if !matches!(verdict, Verdict::Unknown(Undecided::Unmodelled { .. } | Undecided::Limit))
        || !homonyms.is_empty()
        || !a.defines_its_groups()
    {
        return verdict;
    }
    // Whatever an extension does, it does the same in the same company.
    if same_from(TableId(0), &a, &b) {
        return Verdict::Equivalent;
    }
    // But it could bring a packet back to a rule that has changed.
    let narrowable = matches!(verdict, Verdict::Unknown(Undecided::Limit)) && a.runs_once() && b.runs_once();
    narrowable
        .then(|| changed_matches(&a, &b))
        .flatten()
        .map_or(verdict, |changed| comparison.piecemeal(changed))
}

/// [`Verdict::Equivalent`] if every packet's outcome is known and defined, and the reason if not.
pub fn against_itself(listing: &Listing, limits: &Limits) -> Verdict {
    Comparison { sides: [listing; 2], homonyms: &Homonyms::default(), limits }.everywhere()
}

struct Comparison<'a> {
    sides: [&'a Listing<'a>; 2],
    homonyms: &'a Homonyms,
    limits: &'a Limits,
}

/// What is known of the packets that have one pair of leaves.
#[derive(Clone, Copy)]
struct Finding {
    /// The pair's own leaf for the packets that surely differ.
    differing: Node,
    /// The packets that neither surely differ nor surely agree.
    open: Node,
    /// Whether they are open only because tags are stacked too deep.
    too_deep: bool,
}

impl Comparison<'_> {
    fn everywhere(&self) -> Verdict {
        self.within(&mut Diagram::new(self.limits), &Match::any())
            .unwrap_or(Verdict::Unknown(Undecided::Limit))
    }

    /// Compares within each of some matches. Each has the whole of the memory, and they share the time.
    fn piecemeal(&self, scopes: BTreeSet<&Match>) -> Verdict {
        let (mut limits, mut undecided, mut more) = (*self.limits, None, false);
        let mut found: Vec<Difference> = Vec::new();
        for scope in scopes {
            let mut diagram = Diagram::new(&limits);
            match diagram.spend(1 << 14).and_then(|()| self.within(&mut diagram, scope)) {
                Ok(Verdict::Equivalent) => {}
                Ok(Verdict::Unknown(why)) => undecided = undecided.or(Some(why)),
                Ok(Verdict::Different { mut differences, more: left_out }) => {
                    differences.retain(|new| found.iter().all(|old| old.witness != new.witness));
                    found.extend(differences);
                    more |= left_out;
                }
                Err(limit) => (undecided, more) = (Some(limit.into()), true),
            }
            limits.steps = diagram.steps_left();
            if found.len() > limits.differences.max(1) || matches!(undecided, Some(Undecided::Limit)) {
                found.truncate(limits.differences.max(1));
                more = true;
                break;
            }
        }
        if found.is_empty() {
            undecided.map_or(Verdict::Equivalent, Verdict::Unknown)
        } else {
            Verdict::Different { differences: found, more }
        }
    }

    fn within(&self, diagram: &mut Diagram, scope: &Match) -> Bounded<Verdict> {
        let outcomes = &mut Outcomes::default();
        let a = forwarding::build(diagram, outcomes, self.sides[0], scope)?;
        let b = forwarding::build(diagram, outcomes, self.sides[1], scope)?;

        // Equal subgraphs need no closer look, unless some leaf does not even agree with itself.
        let mut unsure = HashSet::new();
        for leaf in diagram.leaves(a)? {
            let sure = |outcome| {
                unknown(outcomes.get(outcome)).is_none()
                    && !outcomes.get(outcome).any(|effect| self.homonyms.taints(effect))
            };
            if !matches!(*outcomes.sets.members(leaf), [only] if sure(only)) {
                unsure.insert(leaf);
            }
        }
        let mut pairs = Numbering::starting_with((0, 0));
        let pairing = diagram.operation();
        let paired = diagram.combine(pairing, a, b, &mut |a, b| match (a.value(), b.value()) {
            (leaf, _) if a == b && leaf.map_or(unsure.is_empty(), |leaf| !unsure.contains(&leaf)) => {
                Some(Node::NONE)
            }
            (a, b) => Some(Node::leaf(pairs.number((a?, b?)))),
        })?;
        let scope = diagram.cube(scope)?;
        let paired = diagram.within(paired, scope)?;

        let agreement = &mut Agreement::new(self.homonyms);
        let mut findings = FxHashMap::default();
        findings.insert(0, Finding { differing: Node::NONE, open: Node::NONE, too_deep: false });
        for pair in diagram.leaves(paired)?.into_iter().filter(|&pair| pair != 0) {
            diagram.occupy(2)?;
            findings.insert(pair, examine(diagram, outcomes, agreement, pairs[pair], Node::leaf(pair))?);
        }

        let differing = diagram.graft(paired, |pair| findings[&pair].differing)?;
        let mut unconfirmed = None;
        if differing != Node::NONE {
            let sampler = &mut Sampler::new(diagram, TAGS, |_| true)?;
            let witnesses = Witnesses { diagram, sampler, sides: self.sides, homonyms: self.homonyms };
            match witnesses.find(differing, self.limits.differences.max(1))? {
                Verdict::Equivalent => {}
                Verdict::Unknown(undecided) => unconfirmed = Some(undecided),
                different => return Ok(different),
            }
        }
        for (too_deep, tags) in [(false, TAGS), (true, SURE_TAGS)] {
            let open = |pair| {
                Some(findings[&pair])
                    .filter(|found| found.too_deep == too_deep)
                    .map_or(Node::NONE, |found| found.open)
            };
            let open = diagram.graft(paired, open)?;
            if open != Node::NONE
                && let Some((packet, _)) = Sampler::new(diagram, tags, |_| true)?.sample(diagram, open)?
            {
                let reasons = [Side::A, Side::B]
                    .into_iter()
                    .zip(self.sides)
                    .filter_map(|(side, listing)| witness::why_undecided(side, listing, &packet));
                let undecided = reasons.min_by_key(|undecided| {
                    matches!(undecided, Undecided::Unmodelled { why: Unmodelled::StackDepth, .. })
                });
                return Ok(Verdict::Unknown(undecided.unwrap_or(Undecided::Unconfirmed(packet.into()))));
            }
        }
        Ok(unconfirmed.map_or(Verdict::Equivalent, Verdict::Unknown))
    }
}

/// Packets surely differ if they do whichever rule wins each tie, and likewise surely agree.
fn examine(
    diagram: &mut Diagram,
    outcomes: &Outcomes,
    agreement: &mut Agreement,
    (a, b): (u32, u32),
    leaf: Node,
) -> Bounded<Finding> {
    let (a, b) = (outcomes.sets.members(a), outcomes.sets.members(b));
    let reasons: Vec<_> = a.iter().chain(b).filter_map(|&outcome| unknown(outcomes.get(outcome))).collect();
    if !reasons.is_empty() {
        let too_deep = reasons.iter().all(|&why| *why == Unmodelled::StackDepth);
        return Ok(Finding { differing: Node::NONE, open: Node::ALL, too_deep });
    }
    let (mut always, mut sometimes) = (Node::ALL, Node::NONE);
    for (&a, &b) in a.iter().flat_map(|a| b.iter().map(move |b| (a, b))) {
        let same = agreement.of(diagram, outcomes, a, b)?;
        always = diagram.within(always, same)?;
        sometimes = diagram.or(sometimes, same)?;
    }
    Ok(Finding {
        differing: diagram.without(leaf, sometimes)?,
        open: diagram.without(sometimes, always)?,
        too_deep: false,
    })
}
