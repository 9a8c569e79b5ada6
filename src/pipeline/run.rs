//! One packet through the whole pipeline.

use std::sync::Arc;

use super::outcome::concrete_all;
use super::{Effect, Rewrite, State, Tables, concrete};
use crate::model::{Action, Field, Header, Rule, TableId};

/// A packet's way through a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    /// The rules that it hit, in order.
    pub path: Vec<Arc<Rule>>,
    /// The table in which it hit no rule, if it ended that way.
    pub missed: Option<TableId>,
    pub outcome: Vec<Effect<Header>>,
    /// One for every table that looked the packet up, in order. That includes the table in `missed`.
    pub steps: Vec<Step>,
}

/// What one table did with a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub table: TableId,
    /// The packet as it came to this table, with its metadata: what [`Tables::lookup`] was given.
    pub header: Header,
    /// The rule that it hit, or `None` for a table miss.
    pub rule: Option<Arc<Rule>>,
    /// What the earlier tables had left it with, such as its action set.
    pub(crate) state: State,
    /// What the rule sent, in terms of the packet that entered the switch. The rule that ends the pipeline
    /// also gets what the action set sent.
    pub(crate) effects: Vec<Effect<Rewrite>>,
}

/// A packet between two tables.
struct Walk<'a> {
    tables: &'a dyn Tables,
    input: &'a Header,
    state: State,
    /// `None` once the pipeline has ended.
    next: Option<TableId>,
}

impl<'a> Walk<'a> {
    fn new(tables: &'a dyn Tables, input: &'a Header) -> Self {
        Walk { tables, input, state: State::default(), next: Some(TableId(0)) }
    }

    /// Takes the packet through one table. Returns the packet as the table saw it, and the rule that it hit.
    fn pass(
        &mut self,
        table: TableId,
        effects: &mut Vec<Effect<Rewrite>>,
    ) -> (Header, Option<&'a Arc<Rule>>) {
        let header = self.state.packet.apply(self.input).with(Field::Metadata, self.state.metadata);
        let rule = self.tables.lookup(table, &header);
        self.next = rule.and_then(|rule| self.state.step(rule, self.tables, &mut self.input, effects));
        (header, rule)
    }
}

/// The steps of a packet's [`trace`], for a caller that needs neither its path nor its whole outcome.
pub(crate) fn steps<'a>(tables: &'a dyn Tables, input: &'a Header) -> impl Iterator<Item = Step> {
    let mut walk = Walk::new(tables, input);
    std::iter::from_fn(move || {
        let (table, state, mut effects) = (walk.next?, walk.state.clone(), Vec::new());
        let (header, rule) = walk.pass(table, &mut effects);
        Some(Step { table, header, rule: rule.cloned(), state, effects })
    })
}

/// Follows a packet from table 0, and records what each table did with it.
pub fn trace(tables: &dyn Tables, input: &Header) -> Trace {
    let steps: Vec<Step> = steps(tables, input).collect();
    Trace {
        path: steps.iter().filter_map(|step| step.rule.clone()).collect(),
        missed: steps.last().filter(|step| step.rule.is_none()).map(|step| step.table),
        outcome: concrete_all(steps.iter().flat_map(|step| &step.effects), input),
        steps,
    }
}

/// A packet's outcome. Unlike [`trace`], this records nothing on the way.
pub fn run(tables: &dyn Tables, input: &Header) -> Vec<Effect<Header>> {
    let (mut walk, mut effects) = (Walk::new(tables, input), Vec::new());
    while let Some(table) = walk.next {
        walk.pass(table, &mut effects);
    }
    concrete(&effects, input)
}

/// The outcome of a PacketOut's actions. Output to `TABLE` is for the caller to follow, with [`run`].
pub fn apply_actions(tables: &dyn Tables, actions: &[Action], mut input: &Header) -> Vec<Effect<Header>> {
    let mut effects = Vec::new();
    State::default().execute(actions, tables, &mut input, &mut effects);
    concrete(&effects, input)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Instructions, Match, PortNo, Ruleset};

    fn output(port: u32) -> Action {
        Action::Output { port: PortNo(port), max_len: 0 }
    }

    /// Table 0 copies to port 2, rewrites the source, sets metadata and writes an output to port 3.
    /// Table 4 ends the pipeline, but only for packets from port 1.
    fn two_tables() -> Ruleset {
        let first = Instructions {
            write: vec![output(3)],
            metadata: Some((7, u64::MAX)),
            goto: Some(TableId(4)),
            ..Instructions::applying(vec![output(2), Action::SetField(Field::EthSrc, 9)])
        };
        let mut rules = Ruleset::default();
        rules.insert(Rule::new(TableId(0), 1, Match::any(), first));
        rules.insert(Rule::new(
            TableId(4),
            1,
            Match::any().with(Field::InPort, 1u8),
            Instructions::default(),
        ));
        rules
    }

    fn ports<P>(effects: &[Effect<P>]) -> Vec<u32> {
        let port =
            |effect: &Effect<P>| if let Effect::Emit(emit) = effect { Some(emit.port.0) } else { None };
        effects.iter().filter_map(port).collect()
    }

    #[test]
    fn each_step_has_the_packet_as_its_table_saw_it_and_what_its_rule_sent() {
        let (rules, input) = (two_tables(), Header::default().arriving_on(PortNo(1)));
        let trace = trace(&rules, &input);
        let [first, last] = &trace.steps[..] else { panic!("{trace:?}") };
        assert_eq!((first.table, &first.header, ports(&first.effects)), (TableId(0), &input, vec![2]));
        let rewritten = input.clone().with(Field::EthSrc, 9u8).with(Field::Metadata, 7u8);
        assert_eq!((last.table, &last.header, ports(&last.effects)), (TableId(4), &rewritten, vec![3]));
        assert_eq!(last.state.action_set, [output(3)]);
        assert_eq!(trace.path, rules.rules().cloned().collect::<Vec<_>>());
        assert_eq!((trace.missed, ports(&trace.outcome)), (None, vec![2, 3]));
        assert_eq!(run(&rules, &input), trace.outcome);
    }

    #[test]
    fn a_table_miss_is_the_last_step_and_has_no_rule() {
        let (rules, input) = (two_tables(), Header::default().arriving_on(PortNo(5)));
        let trace = trace(&rules, &input);
        let hits: Vec<_> = trace.steps.iter().map(|step| (step.table, step.rule.is_some())).collect();
        assert_eq!(hits, [(TableId(0), true), (TableId(4), false)]);
        assert_eq!((trace.path.len(), trace.missed, ports(&trace.outcome)), (1, Some(TableId(4)), vec![2]));
        assert_eq!(run(&rules, &input), trace.outcome);
    }
}
