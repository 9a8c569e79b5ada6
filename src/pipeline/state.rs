//! A packet part-way through the pipeline, and what one rule does to it.

use smallvec::SmallVec;

use super::disputed::uncovers_payload;
use super::edit::{Editor, Halt};
use super::{Effect, Emit, Oracle, Rewrite, Tables, Unmodelled};
use crate::model::{
    Action, Bucket, Field, Group, GroupId, GroupKind, Instructions, Match, MeterId, PortNo, Rule, TableId,
};

/// How deep groups may chain, and how many buckets one rule may set off.
const GROUP_DEPTH: usize = 32;
const GROUP_BUCKETS: usize = 4096;

/// All that a packet carries from one table to the next. The default is a packet that has just come in.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct State {
    pub packet: Rewrite,
    pub metadata: u64,
    /// The action set, in the order in which it runs.
    pub action_set: Vec<Action>,
    pub queue: Option<u32>,
    pub meters: SmallVec<[MeterId; 2]>,
}

/// An action's place in the action set. Two actions with one place replace each other.
fn place(action: &Action) -> (u8, u8) {
    match action {
        Action::Opaque(_) => (0, 0),
        Action::CopyTtlIn => (1, 0),
        Action::PopVlan => (2, 0),
        Action::PopPbb => (2, 1),
        Action::PopMpls(_) => (2, 2),
        Action::PushMpls(_) => (3, 0),
        Action::PushPbb(_) => (3, 1),
        Action::PushVlan(_) => (3, 2),
        Action::CopyTtlOut => (4, 0),
        Action::DecNwTtl => (5, 0),
        Action::DecMplsTtl => (5, 1),
        Action::SetField(field, _) => (6, *field as u8),
        Action::SetNwTtl(_) => (6, Field::IpTtl as u8),
        Action::SetMplsTtl(_) => (6, Field::MplsTtl as u8),
        Action::SetQueue(_) => (7, 0),
        Action::Group(_) => (8, 0),
        Action::Output { .. } => (9, 0),
    }
}

fn merge(set: &mut Vec<Action>, actions: &[Action]) {
    for action in actions {
        match set.binary_search_by_key(&place(action), place) {
            Ok(at) => set[at] = action.clone(),
            Err(at) => set.insert(at, action.clone()),
        }
    }
}

impl State {
    /// The incoming packets that match `matches` in this state, unless there are none.
    pub fn pull_back(&self, matches: &Match) -> Option<Match> {
        let mut before = self.packet.pull_back(matches)?;
        if let Some((value, mask)) = before.get(Field::Metadata) {
            if u128::from(self.metadata) & mask != value {
                return None;
            }
            before.set(Field::Metadata, 0, 0);
        }
        Some(before)
    }

    /// Runs the instructions of a rule that the packet has hit, and adds what leaves to `effects`.
    ///
    /// Returns the next table, or `None` where the pipeline ends. `tables` is asked only about groups and
    /// ports. A table miss needs no call: it drops the packet with its action set.
    pub fn step(
        &mut self,
        rule: &Rule,
        tables: &dyn Tables,
        oracle: &mut dyn Oracle,
        effects: &mut Vec<Effect<Rewrite>>,
    ) -> Option<TableId> {
        let next = Executor { tables, oracle, depth: 0, buckets: 0 }.rule(self, rule, effects);
        settle(next, effects).flatten()
    }

    /// Carries out a rule's clear-actions and write-actions instructions.
    pub(crate) fn update_action_set(&mut self, instructions: &Instructions) {
        if instructions.clear {
            self.action_set.clear();
        }
        merge(&mut self.action_set, &instructions.write);
    }

    /// Runs a list of actions outside any rule, as a PacketOut does.
    pub fn execute(
        &mut self,
        actions: &[Action],
        tables: &dyn Tables,
        oracle: &mut dyn Oracle,
        effects: &mut Vec<Effect<Rewrite>>,
    ) {
        let done = Executor { tables, oracle, depth: 0, buckets: 0 }.list(self, actions, effects);
        settle(done, effects);
    }
}

/// Records why a packet stopped, if that is part of its outcome.
fn settle<T>(result: Result<T, Halt>, effects: &mut Vec<Effect<Rewrite>>) -> Option<T> {
    if let Err(Halt::Unmodelled(why)) = &result {
        effects.push(Effect::Unknown(why.clone()));
    }
    result.ok()
}

fn watches_nothing(bucket: &Bucket) -> bool {
    bucket.watch_port == PortNo::ANY && bucket.watch_group == GroupId::ANY
}

struct Executor<'a> {
    tables: &'a dyn Tables,
    oracle: &'a mut dyn Oracle,
    depth: usize,
    buckets: usize,
}

type Effects = Vec<Effect<Rewrite>>;

impl Executor<'_> {
    fn rule(
        &mut self,
        state: &mut State,
        rule: &Rule,
        effects: &mut Effects,
    ) -> Result<Option<TableId>, Halt> {
        let instructions = &*rule.instructions;
        if let Some(part) = rule.matches.opaque().iter().chain(&instructions.opaque).next() {
            return Err(Unmodelled::Opaque(part.clone()).into());
        }
        state.meters.extend(instructions.meter);
        self.list(state, &instructions.apply, effects)?;
        state.update_action_set(instructions);
        if let Some((value, mask)) = instructions.metadata {
            state.metadata = state.metadata & !mask | value & mask;
        }
        match instructions.goto {
            Some(next) if next <= rule.table => Err(Unmodelled::BackwardGoto.into()),
            Some(_) if instructions.apply.iter().any(|action| self.risks_abort(state, action)) => {
                Err(Unmodelled::disputed().into())
            }
            Some(next) => Ok(Some(next)),
            None => {
                let set = std::mem::take(&mut state.action_set);
                self.set(state, &set, effects)?;
                Ok(None)
            }
        }
    }

    /// Runs an action set. A group in it takes the place of its output.
    fn set(&mut self, state: &mut State, set: &[Action], effects: &mut Effects) -> Result<(), Halt> {
        let group = set.iter().position(|action| matches!(action, Action::Group(_)));
        self.list(state, &set[..group.map_or(set.len(), |at| at + 1)], effects)
    }

    fn list(&mut self, state: &mut State, actions: &[Action], effects: &mut Effects) -> Result<(), Halt> {
        for action in actions {
            match *action {
                Action::Output { port: port @ (PortNo::TABLE | PortNo::ANY | PortNo(0)), .. } => {
                    return Err(Unmodelled::Output(port).into());
                }
                Action::Output { port, .. } => effects.push(Effect::Emit(Emit {
                    port,
                    packet: state.packet.clone(),
                    queue: state.queue,
                    meters: state.meters.clone(),
                })),
                Action::Group(id) => self.group(state, id, effects)?,
                Action::SetQueue(queue) => state.queue = Some(queue),
                Action::SetField(Field::Metadata, value) => state.metadata = value as u64,
                _ if self.risks_abort(state, action) => return Err(Unmodelled::disputed().into()),
                _ => self.edit(&mut state.packet, action)?,
            }
        }
        Ok(())
    }

    /// See [`uncovers_payload`].
    fn risks_abort(&self, state: &State, action: &Action) -> bool {
        uncovers_payload(action) && !state.action_set.is_empty() && self.tables.is_cautious()
    }

    fn edit(&mut self, packet: &mut Rewrite, action: &Action) -> Result<(), Halt> {
        let mut editor = Editor { packet, oracle: self.oracle };
        if !self.tables.is_cautious() {
            return editor.apply(action);
        }
        if editor.is_disputed(action) {
            return Err(Unmodelled::disputed().into());
        }
        // When a TTL runs out, a switch may tell its controller, and may go on to run the action set.
        editor.apply(action).map_err(|halt| match halt {
            Halt::TtlExpired => Unmodelled::disputed().into(),
            other => other,
        })
    }

    /// Whether switches differ on which bucket of a group they run, or on what it then does.
    fn is_disputed(&mut self, state: &State, group: &Group) -> bool {
        match group.kind {
            GroupKind::Select => {
                let (mut any, mut weighted) = (false, false);
                for bucket in &group.buckets {
                    let Some(live) = self.is_live(bucket, 0) else { return true };
                    any |= live;
                    weighted |= live && bucket.weight != 0;
                }
                // With no weight among the live buckets, some switches share packets equally and Open vSwitch
                // drops them. It also parses a packet again to pick a bucket, and then stops at a second tag, or
                // aborts over an action set: see `uncovers_payload`.
                any && !weighted
                    || !state.action_set.is_empty()
                    || Editor { packet: &mut state.packet.clone(), oracle: self.oracle }.has_two_tags()
            }
            GroupKind::FastFailover => {
                // A bucket that watches nothing is always live on some switches, and never on others.
                let mut buckets = group.buckets.iter();
                let first = buckets.find_map(|bucket| match self.is_live(bucket, 0) {
                    Some(false) => None,
                    live => Some(live.is_none() || watches_nothing(bucket)),
                });
                first == Some(true)
            }
            _ => false,
        }
    }

    fn group(&mut self, state: &State, id: GroupId, effects: &mut Effects) -> Result<(), Halt> {
        let tables = self.tables;
        let group = tables.group(id).ok_or(Unmodelled::MissingGroup(id))?;
        self.buckets += group.buckets.len();
        if self.depth == GROUP_DEPTH || self.buckets > GROUP_BUCKETS {
            return Err(Unmodelled::GroupLimit.into());
        }
        if tables.is_cautious() && self.is_disputed(state, group) {
            return Err(Unmodelled::disputed().into());
        }
        match group.kind {
            GroupKind::All | GroupKind::Indirect => {
                group.buckets.iter().for_each(|bucket| effects.extend(self.bucket(state, bucket)));
            }
            GroupKind::Select => {
                let live: Vec<_> =
                    group.buckets.iter().filter(|b| self.is_live(b, 0) != Some(false)).collect();
                // A bucket of weight zero is never picked, unless no bucket has a weight.
                let weighted = live.iter().any(|bucket| bucket.weight != 0);
                let live = live.into_iter().filter(|bucket| bucket.weight != 0 || !weighted);
                let choices: Vec<_> =
                    live.map(|bucket| (bucket.weight, self.bucket(state, bucket))).collect();
                // A choice among drops is just a drop.
                effects.extend(
                    choices.iter().any(|(_, choice)| !choice.is_empty()).then_some(Effect::Select(choices)),
                );
            }
            GroupKind::FastFailover => {
                let mut open = Vec::new();
                for bucket in &group.buckets {
                    match self.is_live(bucket, 0) {
                        Some(false) => continue,
                        Some(true) if open.is_empty() => effects.extend(self.bucket(state, bucket)),
                        live => {
                            open.push((bucket.watch_port, bucket.watch_group, self.bucket(state, bucket)));
                            if live.is_none() {
                                continue;
                            }
                        }
                    }
                    break;
                }
                effects.extend(
                    open.iter().any(|(.., choice)| !choice.is_empty()).then_some(Effect::Failover(open)),
                );
            }
            GroupKind::Other(_) => return Err(Unmodelled::GroupKind(id).into()),
        }
        Ok(())
    }

    /// A bucket works on its own copy of the packet. Its actions are a set, not a list.
    fn bucket(&mut self, state: &State, bucket: &Bucket) -> Effects {
        let (mut set, mut effects) = (Vec::new(), Vec::new());
        merge(&mut set, &bucket.actions);
        self.depth += 1;
        let done = self.set(&mut state.clone(), &set, &mut effects);
        self.depth -= 1;
        settle(done, &mut effects);
        effects
    }

    /// Switches differ on a reserved port. For Open vSwitch, `CONTROLLER` is live while it has a connection.
    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        self.tables.port_is_live(port).filter(|_| port.is_physical() || !self.tables.is_cautious())
    }

    /// Whether a bucket is live, if port state is known.
    fn is_live(&mut self, bucket: &Bucket, depth: usize) -> Option<bool> {
        if watches_nothing(bucket) {
            return Some(true);
        }
        let mut known = true;
        let mut note = |live: Option<bool>| {
            known &= live.is_some();
            live == Some(true)
        };
        if bucket.watch_port != PortNo::ANY && note(self.port_is_live(bucket.watch_port)) {
            return Some(true);
        }
        let tables = self.tables;
        for inner in tables.group(bucket.watch_group).into_iter().flat_map(|group| &group.buckets) {
            self.buckets += 1;
            if depth == GROUP_DEPTH || self.buckets > GROUP_BUCKETS {
                return None;
            }
            if note(self.is_live(inner, depth + 1)) {
                return Some(true);
            }
        }
        known.then_some(false)
    }
}
