//! A ruleset as a dictionary from each outcome to the traffic that gets it, with no priorities.

use std::sync::Arc;

use super::compare::against_itself;
use super::describe::effects_text;
use super::numbering::Numbering;
use super::outcomes::unknown;
use super::paths::{Detail, Path, Sieve, paths};
use super::{Limits, Listing, Undecided, Verdict};
use crate::model::{Field, Match, PortNo, Rule, Table, TableId};
use crate::pipeline::{Effect, Rewrite, Unmodelled, Value};

/// One outcome, with all the traffic that gets it.
#[derive(Clone, Debug)]
pub struct Class {
    pub outcome: String,
    pub traffic: Vec<Traffic>,
}

/// The packets that match `matches`, and match none of the entries numbered in `except`.
#[derive(Clone, Debug)]
pub struct Traffic {
    /// From 1, across all classes.
    pub number: usize,
    pub matches: Match,
    /// In rising order. Only entries of other classes are listed.
    pub except: Vec<usize>,
}

/// Divides all packets among their outcomes. As in a rule, an output to a packet's ingress port does nothing.
pub fn by_outcome<'a>(ruleset: impl Into<Listing<'a>>, limits: &Limits) -> Result<Vec<Class>, Undecided> {
    let listing = ruleset.into();
    if let Verdict::Unknown(undecided) = against_itself(&listing, limits) {
        return Err(undecided);
    }
    let mut sieve = Sieve::new(&listing, limits)?;
    let mut outcomes = Numbering::default();
    let mut classes: Vec<Class> = Vec::new();
    // The entries so far. The cookie is the number, and `class_of` has the rest.
    let (mut earlier, mut class_of) = (Table::default(), Vec::new());
    let nothing = Arc::default();
    for Path { matches, mut effects, .. } in paths(&listing, &mut sieve, Detail::Outcomes)? {
        // Only packets with more tags than the proof covers are left unknown by now.
        if unknown(&effects) == Some(&Unmodelled::StackDepth) {
            continue;
        }
        simplify(&mut effects, &matches);
        let outcome = effects_text(&effects);
        let class = outcomes.number(outcome.clone()) as usize;
        if class == classes.len() {
            classes.push(Class { outcome, traffic: Vec::new() });
        }
        let mut except = Vec::new();
        earlier.for_overlapping(&matches, |entry| except.push(entry.cookie as usize));
        sieve.diagram.spend(except.len())?;
        except.retain(|&number| class_of[number - 1] != class);
        except.sort_unstable();
        sieve.diagram.occupy(except.len() / 4)?;
        class_of.push(class);
        let number = class_of.len();
        earlier.insert(Arc::new(Rule {
            cookie: number as u64,
            ..Rule::new(TableId(0), 0, matches.clone(), Arc::clone(&nothing))
        }));
        classes[class].traffic.push(Traffic { number, matches, except });
    }
    Ok(classes)
}

/// Removes what has no effect on any packet of a match, and sorts the rest.
fn simplify(effects: &mut Vec<Effect<Rewrite>>, matches: &Match) {
    let ingress = matches.exact(Field::InPort).map(|port| PortNo(port as u32));
    effects.retain_mut(|effect| {
        match effect {
            Effect::Emit(emit) if Some(emit.port) == ingress && emit.port != PortNo::CONTROLLER => {
                return false;
            }
            Effect::Emit(emit) => {
                let shifts = Field::VLAN_STACK[3]
                    .iter()
                    .chain(&Field::MPLS_STACK[3])
                    .any(|&field| emit.packet.edits().iter().any(|edit| edit.0 == field));
                for (field, value) in emit.packet.edits().to_vec() {
                    let in_stack =
                        Field::VLAN_STACK[0].contains(&field) || Field::MPLS_STACK[0].contains(&field);
                    if matches.exact(field).map(Value::Const) == Some(value) && !(shifts && in_stack) {
                        emit.packet.set(field, Value::Input { field, less: 0 });
                    }
                }
            }
            Effect::Select(buckets) => {
                buckets.iter_mut().for_each(|(_, effects)| simplify(effects, matches));
                buckets.sort();
            }
            Effect::Failover(buckets) => {
                buckets.iter_mut().for_each(|(.., effects)| simplify(effects, matches))
            }
            Effect::Unknown(_) => {}
        }
        true
    });
    effects.sort();
}
