//! Choosing what to ask for, on a switch whose tables are read in pieces.
//!
//! OpenFlow can ask for one table, or for the rules that a match covers. So a piece is some whole tables, or some of
//! a large table's rules, each asked for by its own match. A rule that we do not know of is found only where a
//! piece happens to cover it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::listing::Scope;
use crate::model::{Action, Filter, Rule, Ruleset, TableId};
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;

/// However small the pieces are, a rule's match may cover this many others.
const LEAST_REACH: usize = 16;

enum Part {
    Table(TableId),
    Rule(Arc<Rule>),
}

#[derive(Default)]
pub struct Pieces {
    /// What is left of this round through the tables.
    left: VecDeque<Part>,
    /// When this round began, and the one before.
    rounds: [Time; 2],
    last: Vec<Filter>,
    repeats: bool,
}

/// A filter that takes a rule, and the shadow's rules that it takes, if those are no more than `most`.
fn reach(rule: &Rule, shadow: &Ruleset, most: usize) -> Option<(Filter, Vec<Arc<Rule>>)> {
    let by_match = Filter { table: rule.table, matches: rule.matches.clone(), ..Filter::default() };
    let by_output = rule.instructions.actions().find_map(|action| match *action {
        Action::Output { port, .. } => Some(Filter { out_port: port, ..by_match.clone() }),
        _ => None,
    });
    // A switch may list a match that we cannot read under another spelling, and so not find it by ours.
    let filters = [by_match].into_iter().chain(by_output).filter(|_| rule.matches.opaque().is_empty());
    filters
        .map(|filter| (shadow.select(&filter), filter))
        .find(|(rules, _)| rules.len() <= most.max(LEAST_REACH))
        .map(|(rules, filter)| (filter, rules))
}

impl Scope {
    /// For as many of some pending changes, oldest first, as come to about `size` rules.
    pub fn of_changes(subjects: &[Subject], shadow: &Ruleset, size: usize) -> Scope {
        let mut scope = Scope::default();
        for subject in subjects {
            let Subject::Rule(rule) = subject else { continue };
            if scope.rules.len().max(scope.filters.len()) >= size {
                break;
            }
            match reach(rule, shadow, size) {
                Some(found) => scope.add(found),
                None => _ = scope.out_of_reach.insert(subject.clone()),
            }
        }
        scope
    }

    fn add(&mut self, (filter, rules): (Filter, Vec<Arc<Rule>>)) {
        self.filters.push(filter);
        self.rules.extend(rules);
    }
}

impl Pieces {
    /// Whether the next piece begins a new round.
    pub fn is_between_rounds(&self) -> bool {
        self.left.is_empty() && !self.repeats
    }

    pub fn round_started(&self) -> Time {
        self.rounds[0]
    }

    /// Every rule within reach has been read since this time.
    pub fn all_read_since(&self) -> Time {
        self.rounds[1]
    }

    /// Has the next piece be the same as the last.
    pub fn repeat(&mut self) {
        self.repeats = !self.last.is_empty();
    }

    /// The next piece, of about `size` rules. Table 0 also holds `ours`.
    pub fn next(&mut self, shadow: &Ruleset, ours: usize, size: usize, now: Time) -> Scope {
        let mut scope = Scope::default();
        let length = |id: TableId| {
            shadow.table(id).map_or(0, |table| table.len()) + if id == TableId(0) { ours } else { 0 }
        };
        if std::mem::take(&mut self.repeats) {
            let again = self.last.drain(..).map(|filter| (shadow.select(&filter), filter));
            again
                .filter(|(rules, _)| rules.len() <= size.max(LEAST_REACH))
                .for_each(|(rules, filter)| scope.add((filter, rules)));
            self.last.clone_from(&scope.filters);
            return scope;
        } else if self.left.is_empty() {
            self.rounds = [now, self.rounds[0]];
            let later = shadow.tables().map(|(id, _)| id).filter(|&id| id != TableId(0));
            self.left.extend([TableId(0)].into_iter().chain(later).map(Part::Table));
        }
        // Rules that are gone or out of reach count too, so that choosing a piece is never much work.
        let mut tried = 0;
        while scope.rules.len().max(tried) < size
            && let Some(part) = self.left.pop_front()
        {
            match part {
                Part::Table(table) if length(table) <= size => {
                    let filter = Filter { table, ..Filter::default() };
                    scope.add((filter.clone(), shadow.select(&filter)));
                }
                Part::Table(table) => {
                    let rules = shadow.table(table).into_iter().flat_map(|table| table.iter());
                    rules.for_each(|rule| self.left.push_front(Part::Rule(Arc::clone(rule))));
                }
                Part::Rule(rule) => {
                    tried += 1;
                    shadow
                        .get(&rule)
                        .and_then(|rule| reach(rule, shadow, size))
                        .into_iter()
                        .for_each(|found| scope.add(found));
                }
            }
        }
        self.last.clone_from(&scope.filters);
        scope
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::verify::fixture::{route, rule};

    #[test]
    fn a_round_covers_every_rule_within_reach_and_no_request_takes_too_many() {
        let (mut shadow, mut pieces, mut read) = (Ruleset::default(), Pieces::default(), Ruleset::default());
        let wide =
            ["priority=0,actions=CONTROLLER", "priority=1,ip,actions=drop", "table=3,actions=drop"].map(rule);
        (0..100)
            .map(|host| route(host, "output:1"))
            .chain(wide.clone())
            .for_each(|rule| _ = shadow.insert(rule));
        loop {
            let scope = pieces.next(&shadow, 2, 30, Time::ZERO);
            assert!(scope.filters.iter().all(|filter| shadow.select(filter).len() <= 30));
            scope.rules.into_iter().for_each(|rule| _ = read.insert(rule));
            if pieces.is_between_rounds() {
                break;
            }
        }
        assert_eq!((read.len(), read.get(&wide[1])), (102, None));
        let changes = Scope::of_changes(&wide.each_ref().map(Subject::of), &shadow, 30);
        assert_eq!((changes.filters.len(), changes.out_of_reach.len()), (2, 1));
    }
}
