//! A pipeline as one table.
//!
//! Each path becomes a rule that applies all the actions on it. Rules that change nothing are dropped, the rest
//! get the lowest priorities that keep their order, and the result is proved equivalent before it is returned.

use std::collections::HashSet;
use std::sync::Arc;

use super::diagram::{Diagram, Exhausted};
use super::paths::{Detail, Path, Sieve, paths};
use super::{Limits, Listing, Side, Undecided, Verdict, compare};
use crate::model::{Action, Field, GroupId, GroupKind, Instructions, Match, Rule, Ruleset, TableId};
use crate::pipeline::{State, Trace};

/// Why there is no single table.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unflattenable {
    /// What the ruleset does is not known. Any side named is [`Side::A`].
    #[error(transparent)]
    Unknown(#[from] Undecided),
    #[error("this rule depends on {field} of the incoming packet, which one OpenFlow table cannot match")]
    Hidden { rule: Arc<Rule>, field: Field },
    #[error(
        "this rule's meter comes after an output or another meter, and one rule can only meter first, and once"
    )]
    LateMeter { rule: Arc<Rule> },
    #[error("one table would need more than 65536 priorities")]
    Priorities,
    #[error("the actions on the way to this rule do not add up to one list")]
    Actions { rule: Option<Arc<Rule>> },
}

impl Unflattenable {
    /// The rules to blame.
    pub fn rules(&self) -> &[Arc<Rule>] {
        match self {
            Self::Unknown(undecided) => undecided.rules().map_or(&[], |(_, rules)| rules),
            Self::Hidden { rule, .. } | Self::LateMeter { rule } => std::slice::from_ref(rule),
            Self::Actions { rule } => rule.as_slice(),
            Self::Priorities => &[],
        }
    }
}

impl From<Exhausted> for Unflattenable {
    fn from(_: Exhausted) -> Self {
        Undecided::Limit.into()
    }
}

/// One table that forwards as the ruleset does, with the groups and meters that it needs. Some packet hits
/// each of its rules.
pub fn flatten<'a>(ruleset: impl Into<Listing<'a>>, limits: &Limits) -> Result<Ruleset, Unflattenable> {
    let listing = ruleset.into();
    let mut sieve = Sieve::new(&listing, limits)?;
    let mut rows = Vec::new();
    let mut shared = HashSet::<Arc<Instructions>>::new();
    for path in paths(&listing, &mut sieve, Detail::Rules)? {
        let instructions = instructions(&listing, &path);
        let size = instructions.apply.len();
        let instructions = shared.get(&instructions).cloned().unwrap_or_else(|| Arc::new(instructions));
        if shared.insert(Arc::clone(&instructions)) {
            sieve.diagram.occupy(8 + size)?
        } else {
            sieve.diagram.spend(size)?
        }
        rows.push(Rule::new(TableId(0), 0, path.matches, instructions));
    }
    let (mut flat, mut rows) = stack(&mut sieve.diagram, rows)?;
    // A look beneath the outer header may still make no difference. The proof below decides.
    if rows.iter().any(|row| hidden(&row.matches).next().is_some()) {
        sieve = Sieve::new(&listing, limits)?;
        let mut visible = Vec::new();
        for mut row in rows {
            hidden(&row.matches.clone()).for_each(|field| row.matches.set(field, 0, 0));
            if sieve.passes(&row.matches)? {
                sieve.add(&row.matches)?;
                visible.push(row);
            }
        }
        rows = visible;
        flat = stack(&mut sieve.diagram, rows)?.0;
    }
    drop(sieve);
    add_groups_and_meters(&listing, &mut flat);

    match compare(listing.clone(), &flat, &Limits { differences: 1, ..*limits }) {
        Verdict::Equivalent => Ok(flat),
        Verdict::Unknown(undecided) if undecided.rules().is_none_or(|(side, _)| side == Side::A) => {
            Err(undecided.into())
        }
        Verdict::Unknown(_) => Err(Unflattenable::Actions { rule: None }),
        Verdict::Different { differences, .. } => Err(obstacle(&listing, &differences[0].a)),
    }
}

/// The fields of a match that a rule cannot have.
fn hidden(matches: &Match) -> impl Iterator<Item = Field> {
    let unmatchable = |&(field, _, mask): &(Field, u128, u128)| {
        let partial = mask != field.full_mask() && matches!(field, Field::IpDscp);
        // Open vSwitch matches the priority as part of the whole tag, which needs no prerequisite.
        let unfounded =
            field != Field::VlanPcp && field.prerequisites().any(|need| !matches.guarantees(need));
        field.oxm().is_none() || partial || unfounded
    };
    matches.fields().filter(unmatchable).map(|(field, ..)| field)
}

/// What keeps one table from doing to a packet what the pipeline does.
fn obstacle(listing: &Listing, trace: &Trace) -> Unflattenable {
    let (mut has_sent, mut so_far) = (false, Match::any());
    for step in &trace.steps {
        let Some(list) = listing.tables.get(&step.table) else { break };
        let incoming = |rule: &Rule| step.state.pull_back(&rule.matches)?.intersect(&so_far);
        // The packet may have missed the rule at fault, so any in its tables will do.
        for &rule in &list.rules {
            if let Some(field) = incoming(rule).and_then(|matches| hidden(&matches).next()) {
                return Unflattenable::Hidden { rule: Arc::clone(rule), field };
            }
        }
        let Some(rule) = &step.rule else { break };
        if rule.instructions.meter.is_some() && (has_sent || !step.state.meters.is_empty()) {
            return Unflattenable::LateMeter { rule: Arc::clone(rule) };
        }
        so_far = incoming(rule).unwrap_or(so_far);
        has_sent |= !step.effects.is_empty();
    }
    Unflattenable::Actions { rule: trace.path.last().cloned() }
}

/// All that a path does, as one list of actions.
fn instructions(listing: &Listing, path: &Path) -> Instructions {
    let mut actions = Vec::new();
    path.rules
        .iter()
        .flat_map(|rule| &rule.instructions.apply)
        .for_each(|action| append(listing, &mut actions, action));
    if path.rules.last().is_some_and(|rule| rule.instructions.goto.is_none()) {
        // Only a path that ends without a table miss runs its action set.
        let mut state = State::default();
        path.rules.iter().for_each(|rule| state.update_action_set(&rule.instructions));
        for action in &state.action_set {
            append(listing, &mut actions, action);
            if matches!(action, Action::Group(_)) {
                break;
            }
        }
    }
    let sends =
        |action: &Action| matches!(action, Action::Output { .. } | Action::Group(_) | Action::Opaque(_));
    actions.truncate(actions.iter().rposition(sends).map_or(0, |last| last + 1));
    let meter = path.rules.iter().find_map(|rule| rule.instructions.meter);
    Instructions { meter, ..Instructions::applying(actions) }
}

fn append(listing: &Listing, actions: &mut Vec<Action>, action: &Action) {
    match action {
        Action::SetField(Field::Metadata, _) => {}
        Action::PopVlan => {
            let on_tag =
                |action: &Action| matches!(action, Action::SetField(Field::VlanVid | Field::VlanPcp, _));
            match actions.iter().rposition(|action| !on_tag(action)) {
                Some(at) if matches!(actions[at], Action::PushVlan(_)) => actions.truncate(at),
                _ => actions.push(Action::PopVlan),
            }
        }
        // A group that only outputs is not worth keeping.
        Action::Group(id) => match listing.groups.get(id) {
            Some(group)
                if matches!(group.kind, GroupKind::All | GroupKind::Indirect)
                    && group
                        .buckets
                        .iter()
                        .all(|bucket| matches!(bucket.actions[..], [] | [Action::Output { .. }])) =>
            {
                actions.extend(group.buckets.iter().flat_map(|bucket| bucket.actions.clone()));
            }
            _ => actions.push(action.clone()),
        },
        _ => actions.push(action.clone()),
    }
}

/// Stacks rules from the last up, each just above those that it overlaps. A rule is left out if those beneath
/// it do the same with all its packets. Returns the table, and its rules in their first order.
fn stack(diagram: &mut Diagram, rows: Vec<Rule>) -> Result<(Ruleset, Vec<Rule>), Unflattenable> {
    let (mut flat, mut kept) = (Ruleset::default(), Vec::new());
    for mut row in rows.into_iter().rev() {
        let beneath = flat.table(TableId(0)).map(|table| table.overlapping(&row.matches)).unwrap_or_default();
        diagram.spend(8 + beneath.len())?;
        let mut alike = beneath.iter().take_while(|rule| rule.instructions == row.instructions);
        if !alike.any(|rule| rule.matches.covers(&row.matches)) {
            row.priority = beneath
                .first()
                .map_or(Some(0), |top| top.priority.checked_add(1))
                .ok_or(Unflattenable::Priorities)?;
            flat.insert(row.clone());
            kept.push(row);
        }
    }
    kept.reverse();
    Ok((flat, kept))
}

fn add_groups_and_meters(listing: &Listing, flat: &mut Ruleset) {
    let group = |action: &Action| if let Action::Group(id) = *action { Some(id) } else { None };
    let mut wanted: Vec<GroupId> =
        flat.rules().flat_map(|rule| rule.instructions.actions()).filter_map(group).collect();
    while let Some(id) = wanted.pop() {
        if let Some(&used) = listing.groups.get(&id)
            && flat.insert_group(Arc::clone(used)).is_none()
        {
            wanted.extend(
                used.buckets
                    .iter()
                    .flat_map(|bucket| bucket.actions.iter().filter_map(group).chain([bucket.watch_group])),
            );
        }
    }
    let meters: HashSet<_> = flat.rules().filter_map(|rule| rule.instructions.meter).collect();
    for &meter in meters.iter().filter_map(|id| listing.meters.get(id)) {
        flat.insert_meter(Arc::clone(meter));
    }
}
