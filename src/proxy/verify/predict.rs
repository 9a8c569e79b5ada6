//! Whether a header may be sent as a probe at this moment, what should come back, and what that would prove.
//!
//! Everything that keeps probes harmless and verdicts sound is decided here, on the expected state as it is now.
//! A monitoring probe must meet no pending change. A probe that confirms a change may meet others, so it is
//! followed through every combination of their versions.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::effort;
use super::env::Env;
use super::expected::{Epoch, Expected, PendingId};
use super::grade;
use super::route::Route;
use crate::model::{Action, Change, Group, GroupId, GroupKind, Header, PortNo, Rule, TableId};
use crate::packet;
use crate::pipeline::{self, Effect, Overlay, Step, Tables, Trace};
use crate::probe::{self, Entry, Leak, Proof, Sighting, View};
use crate::proxy::marker::MARKER_LEN;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::time::Time;

/// The most combinations of pending versions that one probe is followed through.
const COMBINATIONS: usize = 128;

/// What a probe is for. This also says who gets its result.
#[derive(Clone, Debug)]
pub enum Aim {
    /// To show that a rule is there.
    Present(Arc<Rule>),
    /// To show that the first rule ranks above the second.
    Above(Arc<Rule>, Arc<Rule>),
    /// To make a rule's counter rise.
    Count(Arc<Rule>),
    /// To show that a rule takes one more of its packets, or that it does not act as this wider rule would.
    Cover(Arc<Rule>, Option<Arc<Rule>>),
    /// To show that a change is live.
    Confirm(PendingId),
    /// To make the counter of a rule that is being added rise.
    CountNew(Arc<Rule>),
    /// To see what happens, for a diagnosis.
    Diagnose,
    /// To show that the fault with this subject is gone.
    Mended(Subject),
    /// To raise the counters along a rule's way, for the audit. If the rule has a fault, it is taken to be mended.
    Weigh(Arc<Rule>),
    /// The same, but it may leave by an edge port, since the counters show that packets are being lost.
    Trace(Arc<Rule>),
}

/// Why a probe may not be sent.
#[derive(Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// These pending changes are in the way.
    Blocked(Vec<PendingId>),
    /// Something that will pass: a link being checked, a rule about to expire.
    Later,
    /// It would keep a rule with an idle timeout alive, until real traffic hits that rule again.
    Idle,
    /// This header will not do.
    Never(&'static str),
}

/// What a probe should show, and what that proves.
pub struct Prediction {
    pub header: Header,
    pub entry: Entry,
    /// Whether it is sent to `TABLE` although it could come in by its link.
    pub skips_link: bool,
    pub view: View,
    /// Whether a copy may leave by an edge port, were the switch to do as the alternative says.
    pub may_leak: bool,
    pub route: Route,
    /// The route while its change is not yet live, or its fault not yet mended.
    pub former_route: Option<Route>,
    /// How the expected state is told from the alternative, and the sightings that tell it.
    pub proof: Option<Proof>,
    pub telltale: Vec<Sighting>,
    /// Whether its passing shows all that its rule does: each output is seen, or the rule drops.
    pub shows_action: bool,
    pub path: Vec<Arc<Rule>>,
    pub steps: Vec<Step>,
    /// The rule that would take the probe if its own were missing.
    pub beneath: Option<Arc<Rule>>,
    /// The epoch in which it was last known to hold.
    pub epoch: Epoch,
}

impl Prediction {
    /// The first rule on its way that has an idle timeout.
    pub fn idle_rule(&self) -> Option<&Arc<Rule>> {
        self.path.iter().find(|rule| rule.idle_timeout != 0)
    }

    /// Whether it takes its way only because of an open fault. What such a switch does is partly a guess, so the
    /// counters on that way prove nothing.
    pub fn relies_on_fault(&self, expected: &Expected) -> bool {
        expected.faults().applied().next().is_some()
            && pipeline::trace(expected.shadow(), &self.header).path != self.path
    }

    /// The way by which it is really sent in.
    pub fn way_in(&self) -> Entry {
        if self.skips_link { Entry::Table } else { self.entry }
    }
}

/// Whether some sightings, gathered over one or more probes, are what a view says.
pub fn agrees(view: &View, seen: &[Sighting]) -> bool {
    // A meter may drop or remark a copy, so only the ports say anything.
    if view.metered {
        return seen
            .iter()
            .all(|sighting| view.forms.iter().flatten().any(|copy| copy.port == sighting.port));
    }
    seen.iter().all(|sighting| view.may_show(sighting))
        && view.forms.iter().any(|form| form.iter().all(|copy| seen.contains(copy)))
}

/// A group that drops everything, as one that is not there does.
pub fn empty_group(id: GroupId) -> Group {
    Group { id, kind: GroupKind::All, buckets: Vec::new() }
}

/// A ruleset that notes two things which a trace does not record.
struct Noting<'a> {
    overlay: Overlay<'a>,
    /// Whether the packet matched two rules of one priority that act differently. A switch may pick either.
    is_tied: Cell<bool>,
    groups: RefCell<Vec<GroupId>>,
}

impl Tables for Noting<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        if !self.overlay.changes.is_empty() {
            return self.overlay.lookup(table, header);
        }
        let (mut hit, mut is_tied) = (None::<&Arc<Rule>>, false);
        self.overlay.base.table(table)?.for_matching(header, |rule| match hit {
            Some(best) if rule.priority < best.priority => {}
            Some(best) if rule.priority == best.priority => {
                is_tied |= rule.instructions != best.instructions;
                hit = Some(std::cmp::min_by(best, rule, |a, b| a.precedence(b)));
            }
            _ => (hit, is_tied) = (Some(rule), false),
        });
        self.is_tied.set(self.is_tied.get() || is_tied);
        hit
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.borrow_mut().push(id);
        self.overlay.group(id)
    }

    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        self.overlay.port_is_live(port)
    }
}

/// Each state of a switch that has not yet made the change `unmade`, if one is named, and may or may not have made the others.
///
/// A packet is traced through one state at a time. Each pending change that it meets is a choice among versions,
/// and [`Combinations::advance`] steps through the choices as an odometer does.
struct Combinations<'a> {
    expected: &'a Expected,
    unmade: Option<PendingId>,
    now: Time,
    /// For each choice so far, the option that is picked and how many there are.
    picks: RefCell<Vec<(usize, usize)>>,
    /// How many choices the present trace has come to.
    reached: Cell<usize>,
    met: RefCell<Vec<PendingId>>,
    groups: RefCell<Vec<GroupId>>,
    /// Stands for a group that is not there.
    no_group: Group,
}

impl<'a> Combinations<'a> {
    fn new(unmade: Option<PendingId>, expected: &'a Expected, now: Time) -> Self {
        let (picks, reached, met, groups) = Default::default();
        Combinations {
            expected,
            unmade,
            now,
            picks,
            reached,
            met,
            groups,
            no_group: empty_group(GroupId::ANY),
        }
    }

    fn pick(&self, among: usize) -> usize {
        let (mut picks, at) = (self.picks.borrow_mut(), self.reached.replace(self.reached.get() + 1));
        if at == picks.len() {
            picks.push((0, among));
        }
        picks[at].0
    }

    fn version(&self, id: PendingId) -> &'a Version {
        let Some(pending) = self.expected.pending().get(id) else { return &Version::Absent };
        self.met.borrow_mut().push(id);
        let older = match (pending.vouched(), Some(id) == self.unmade) {
            (Some(_), true) => pending.older().first(),
            (Some(_), false) => None,
            (None, is_unmade) => {
                pending.older().get(self.pick(pending.older().len() + usize::from(!is_unmade)))
            }
        };
        older.unwrap_or(pending.current())
    }

    /// Moves on to the next combination, if there is one.
    fn advance(&self) -> bool {
        let mut picks = self.picks.borrow_mut();
        self.reached.set(0);
        while let Some((pick, among)) = picks.pop() {
            if pick + 1 < among {
                picks.push((pick + 1, among));
                return true;
            }
        }
        false
    }
}

impl Tables for Combinations<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        let (expected, pending) = (self.expected, self.expected.pending());
        let mut entries: Vec<_> =
            pending.matching(table, header).into_iter().map(|(entry, id)| (entry, Some(id))).collect();
        if let Some(table) = expected.rules().table(table) {
            table.for_matching(header, |rule| {
                entries.extend(pending.id_of(&Subject::of(rule)).is_none().then_some((rule, None)))
            });
        }
        entries.sort_unstable_by(|a, b| a.0.precedence(b.0));
        entries.into_iter().find_map(|(rule, id)| match id {
            Some(id) => self.version(id).rule(),
            None => {
                (!expected.records().may_have_expired(rule, self.now) || self.pick(2) == 0).then_some(rule)
            }
        })
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.borrow_mut().push(id);
        match self.expected.pending().id_of(&Subject::Group(id)) {
            Some(pending) => Some(self.version(pending).group().map_or(&self.no_group, Arc::as_ref)),
            None => Tables::group(self.expected.rules(), id),
        }
    }

    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        Some(self.expected.surroundings().port(port).live)
    }
}

/// What becomes of a probe in some state of the switch.
pub struct Passage {
    /// `None` where the model cannot follow it.
    pub view: Option<View>,
    pub path: Vec<Arc<Rule>>,
    /// Where it may go several ways, these three are of the oldest versions.
    steps: Vec<Step>,
    groups: Vec<GroupId>,
    outcome: Vec<Effect<Header>>,
    /// The pending changes that could send it another way.
    met: Vec<PendingId>,
    is_tied: bool,
}

impl Passage {
    /// The view, allowing for a table-miss rule's PacketIn to be one that the controller has turned off.
    pub fn heard(self, env: &Env<'_>) -> Option<View> {
        let mut view = self.view?;
        if env.connection.is_some_and(|connection| !connection.reports_table_misses)
            && self.path.iter().any(|rule| reports_miss(rule))
        {
            let muted = |form: &Vec<Sighting>| {
                form.iter().filter(|copy| copy.port != PortNo::CONTROLLER).cloned().collect()
            };
            view.forms.extend(view.forms.iter().map(muted).collect::<Vec<_>>());
        }
        Some(view)
    }

    pub fn groups(&self) -> &[GroupId] {
        &self.groups
    }

    pub fn route(&self, probe: &Header, expected: &Expected, env: &Env<'_>) -> Route {
        Route::of(probe, &self.steps, &self.groups, &self.outcome, expected, env)
    }
}

fn trace(tables: &dyn Tables, header: &Header, expected: &Expected, env: &Env<'_>) -> (Trace, Option<View>) {
    env.effort.spend(effort::trace(expected.records().len()));
    let trace = pipeline::trace_cautiously(tables, header);
    // A table-miss rule from before we connected may be there, on a switch that does not list them.
    let may_go_on = trace.missed.is_some() && env.abilities.lists_table_miss == Some(false);
    let mut view = expected.surroundings().view(header.in_port(), &trace.outcome).ok().filter(|_| !may_go_on);
    for form in view.iter_mut().flat_map(|view| &mut view.forms) {
        form.iter_mut().for_each(|sighting| sighting.header = packet::visible(&sighting.header));
        form.sort();
        form.dedup();
    }
    (trace, view)
}

/// What would become of a probe if the expected rules were changed so.
pub fn passage(header: &Header, changes: &[Change], expected: &Expected, env: &Env<'_>) -> Passage {
    let live = |port| Some(expected.surroundings().port(port).live);
    let overlay = Overlay { base: expected.rules(), changes, live: &live };
    let tables = Noting { overlay, is_tied: Cell::new(false), groups: RefCell::default() };
    let (Trace { path, steps, outcome, .. }, view) = trace(&tables, header, expected, env);
    let (pending, groups) = (expected.pending(), tables.groups.take());
    let mut met: Vec<_> = groups.iter().filter_map(|&id| pending.id_of(&Subject::Group(id))).collect();
    for step in &steps {
        let floor = step.rule.as_ref().map_or(0, |rule| rule.priority);
        let above = pending
            .matching(step.table, &step.header)
            .into_iter()
            .filter(|(entry, _)| entry.priority >= floor);
        met.extend(above.map(|(_, id)| id));
    }
    Passage { view, path, steps, groups, outcome, met, is_tied: tables.is_tied.get() }
}

/// What would become of it if one rule were missing.
pub fn passage_without(header: &Header, rule: &Arc<Rule>, expected: &Expected, env: &Env<'_>) -> Passage {
    passage(header, &[Change::removed(Arc::clone(rule))], expected, env)
}

/// All that may become of it while one change is not yet live.
fn passage_before(header: &Header, unmade: PendingId, expected: &Expected, env: &Env<'_>) -> Passage {
    let states = Combinations::new(Some(unmade), expected, env.now);
    let (mut all, mut path, mut oldest) = (Some(View::default()), Vec::new(), None);
    for tried in 1.. {
        let (trace, view) = trace(&states, header, expected, env);
        all = all.zip(view).filter(|_| tried <= COMBINATIONS).map(|(mut all, view)| {
            all.forms.extend(view.forms);
            View { leaks: all.leaks || view.leaks, metered: all.metered || view.metered, ..all }
        });
        path.extend(trace.path);
        oldest.get_or_insert((trace.steps, states.groups.take(), trace.outcome));
        if all.is_none() || !states.advance() {
            break;
        }
    }
    let (steps, groups, outcome) = oldest.unwrap_or_default();
    Passage { view: all, path, steps, groups, outcome, met: states.met.take(), is_tied: false }
}

/// Every counter that a probe may raise, whichever of the pending changes on its way are live.
fn any_route(header: &Header, expected: &Expected, env: &Env<'_>) -> Route {
    let (states, mut route) = (Combinations::new(None, expected, env.now), Route::default());
    for _ in 0..COMBINATIONS {
        let (Trace { steps, outcome, .. }, _) = trace(&states, header, expected, env);
        route.merge(Route::of(header, &steps, &states.groups.take(), &outcome, expected, env));
        if !states.advance() {
            break;
        }
    }
    route
}

pub fn predict(
    header: &Header,
    aim: &Aim,
    expected: &Expected,
    env: &Env<'_>,
) -> Result<Prediction, Obstacle> {
    let surroundings = expected.surroundings();
    let entry =
        surroundings.entry(header).ok_or(Obstacle::Never("its probe no longer has a tag or a way in"))?;
    let entry = if let Aim::CountNew(_) = aim { Entry::Table } else { entry };
    let mended = match aim {
        Aim::Mended(fault) => expected.faults().undoing(fault),
        Aim::Weigh(rule) => expected.faults().undoing(&Subject::of(rule)),
        _ => Vec::new(),
    };
    let wanted = passage(header, &mended, expected, env);
    let (target, alternative) = match aim {
        Aim::Present(rule) | Aim::Count(rule) | Aim::CountNew(rule) => {
            (Some(rule), Some(passage_without(header, rule, expected, env)))
        }
        Aim::Cover(rule, None) => (None, Some(passage_without(header, rule, expected, env))),
        Aim::Cover(_, Some(wider)) => {
            (None, Some(passage(header, &[Change::added(Arc::clone(wider))], expected, env)))
        }
        Aim::Above(rule, lower) => {
            (Some(rule), Some(passage(header, &probe::swap(rule, lower), expected, env)))
        }
        Aim::Confirm(id) => (None, Some(passage_before(header, *id, expected, env))),
        Aim::Mended(_) => {
            (None, Some(passage(header, &[], expected, env)).filter(|faulty| faulty.view.is_some()))
        }
        Aim::Weigh(rule) if mended.is_empty() => {
            (Some(rule), Some(passage_without(header, rule, expected, env)))
        }
        Aim::Weigh(rule) | Aim::Trace(rule) => (Some(rule), None),
        Aim::Diagnose => (None, None),
    };
    let blockers = blockers(aim, [Some(&wanted), alternative.as_ref()], expected);
    if !blockers.is_empty() && !matches!(aim, Aim::Confirm(_) | Aim::CountNew(_)) {
        return Err(Obstacle::Blocked(blockers));
    }
    let blocked_or =
        |why| if blockers.is_empty() { Obstacle::Never(why) } else { Obstacle::Blocked(blockers.clone()) };

    let route = wanted.route(header, expected, env);
    let Passage { view, path, steps, is_tied, .. } = wanted;
    let view = view.ok_or(Obstacle::Never("its probe meets something that is not modelled"))?;
    let is_on_path = |rule: &Rule| path.iter().any(|hit| hit.same_entry(rule));
    if is_tied || target.is_some_and(|rule| !is_on_path(rule)) {
        return Err(Obstacle::Never("another rule may take its probe"));
    }
    check_timeouts(&path, aim, expected, env.now)?;

    let other_view = alternative.as_ref().map_or(Some(&view), |other| other.view.as_ref());
    let is_permitted = match aim {
        Aim::Trace(rule) if surroundings.leak != Leak::Never => {
            surroundings.for_tracer(rule).permits(header, &view, None)
        }
        _ => surroundings.permits(header, &view, other_view),
    };
    if !is_permitted {
        let why = "a probe would leave by an edge port, against the leak policy";
        let leaks_anyway = !surroundings.permits(header, &view, Some(&view));
        return Err(if leaks_anyway { Obstacle::Never(why) } else { blocked_or(why) });
    }
    let proof = other_view.and_then(|other| view.proof_against(other));
    if proof.is_none() && matches!(aim, Aim::Present(_) | Aim::Above(..) | Aim::Cover(..) | Aim::Confirm(_)) {
        return Err(blocked_or("its probe would show the same without it"));
    }
    let telltale = match (proof, other_view) {
        (Some(Proof::Silence), Some(other)) => shown_only_by(other, &view),
        (_, other) => shown_only_by(&view, other.unwrap_or(&view)),
    };

    check_way_in(header, entry, env)?;
    let other_path = alternative.as_ref().map_or(&[][..], |other| &other.path);
    let relied_on = view.forms.iter().flatten().chain(&telltale).map(|copy| (copy, true));
    let possible =
        other_view.into_iter().flat_map(|other| other.forms.iter().flatten()).map(|copy| (copy, false));
    for (copy, is_relied_on) in relied_on.chain(possible) {
        check_way_back(header, copy, is_relied_on, path.iter().chain(other_path), expected, env)?;
    }
    let beneath = other_path.iter().find(|rule| !is_on_path(rule)).cloned();
    // On a switch that lags, the other changes on its way may go live in any order.
    let may_lag = !blockers.is_empty() && env.links.lag(env.dpid) != Some(Time::ZERO);
    let former =
        alternative.as_ref().filter(|_| matches!(aim, Aim::Confirm(_) | Aim::CountNew(_) | Aim::Mended(_)));
    let subject = match aim {
        Aim::Confirm(id) => expected.pending().get(*id).and_then(|pending| pending.current().rule()),
        _ => target,
    };
    let gets_past = |rule: &Arc<Rule>| {
        let stuck = probe::cut_short(rule).and_then(|cut| passage(header, &[cut], expected, env).view);
        stuck.is_some_and(|stuck| view.proof_against(&stuck) == Some(Proof::Arrival))
    };
    Ok(Prediction {
        shows_action: subject.is_none_or(|rule| {
            grade::shows_action(rule, proof, &view, &steps, surroundings, || gets_past(rule))
        }),
        header: header.clone(),
        entry,
        skips_link: false,
        may_leak: other_view.is_none_or(|other| other.leaks),
        view,
        route,
        former_route: former.map(|former| {
            if may_lag { any_route(header, expected, env) } else { former.route(header, expected, env) }
        }),
        proof,
        telltale,
        path,
        steps,
        beneath,
        epoch: expected.epoch(),
    })
}

/// The pending changes that a probe meets and cannot count on, in order.
fn blockers(aim: &Aim, passages: [Option<&Passage>; 2], expected: &Expected) -> Vec<PendingId> {
    let mut met: Vec<PendingId> =
        passages.into_iter().flatten().flat_map(|passage| &passage.met).copied().collect();
    if let Aim::Confirm(own) = aim {
        met.retain(|id| {
            id != own && expected.pending().get(*id).is_some_and(|other| other.vouched().is_none())
        });
    }
    met.sort_unstable();
    met.dedup();
    met
}

fn shown_only_by(view: &View, other: &View) -> Vec<Sighting> {
    let mut copies: Vec<Sighting> =
        view.forms.iter().flatten().filter(|copy| !other.may_show(copy)).cloned().collect();
    copies.sort();
    copies.dedup();
    copies
}

/// A probe must keep no rule alive, and rely on none that may have expired. It may hit a rule with an idle timeout
/// only just after real traffic has, or to confirm that rule just after it was added.
fn check_timeouts(path: &[Arc<Rule>], aim: &Aim, expected: &Expected, now: Time) -> Result<(), Obstacle> {
    let records = expected.records();
    let is_being_added = |rule: &Arc<Rule>| match aim {
        Aim::Confirm(id) => expected.pending().id_of(&Subject::of(rule)) == Some(*id),
        Aim::CountNew(new) => new.same_entry(rule),
        _ => false,
    };
    let may_hit =
        |rule| records.allows_probes(rule, now) || is_being_added(rule) && records.is_fresh(rule, now);
    if path.iter().any(|rule| rule.idle_timeout != 0 && !may_hit(rule)) {
        return Err(Obstacle::Idle);
    }
    if path.iter().any(|rule| records.may_have_expired(rule, now)) { Err(Obstacle::Later) } else { Ok(()) }
}

/// Whether the probe, and the path check behind it, can get in.
fn check_way_in(header: &Header, entry: Entry, env: &Env<'_>) -> Result<(), Obstacle> {
    let ingress = env.end(header.in_port());
    if !env.links.would_report(ingress, None) {
        return Err(Obstacle::Never("its ingress port is set to send nothing to the controller"));
    }
    if env.links.is_withdrawn(env.dpid) {
        return Err(Obstacle::Never("the catch rules are out of this switch"));
    }
    let is_open =
        env.links.can_check_path(env.dpid) && (entry == Entry::Table || env.links.can_inject(ingress));
    if is_open { Ok(()) } else { Err(Obstacle::Later) }
}

fn reports_miss(rule: &Rule) -> bool {
    rule.priority == 0 && rule.matches.is_any() && rule.instructions.outputs_to(PortNo::CONTROLLER)
}

/// Whether one copy would come back to us, and be known for ours. If it is not relied on, it need only do no harm.
fn check_way_back<'a>(
    header: &Header,
    copy: &Sighting,
    is_relied_on: bool,
    rules: impl Iterator<Item = &'a Arc<Rule>> + Clone,
    expected: &Expected,
    env: &Env<'_>,
) -> Result<(), Obstacle> {
    if let Some(peer) = env.peer(copy.port) {
        if !env.links.would_report(peer, Some(&copy.header)) {
            return Err(Obstacle::Never("a neighbour's own rule at the catch priority could take its probe"));
        }
        return if env.links.can_catch(env.end(copy.port)) { Ok(()) } else { Err(Obstacle::Later) };
    }
    let connection = env.connection.ok_or(Obstacle::Later)?;
    if is_relied_on && !connection.reports_table_misses && rules.clone().any(|rule| reports_miss(rule)) {
        return Err(Obstacle::Never("the controller has turned off the PacketIns that would show its probe"));
    }
    if connection.may_cut_packet_ins {
        let buckets =
            expected.rules().groups().flat_map(|group| &group.buckets).flat_map(|bucket| &bucket.actions);
        let max_len = |action: &Action| match *action {
            Action::Output { port: PortNo::CONTROLLER, max_len } => Some(usize::from(max_len)),
            _ => None,
        };
        let kept =
            rules.flat_map(|rule| rule.instructions.actions()).chain(buckets).filter_map(max_len).min();
        if kept.is_some_and(|kept| {
            marker_end(&copy.header).or_else(|| marker_end(header)).is_none_or(|end| kept < end)
        }) {
            return Err(Obstacle::Never("a PacketIn would be cut too short to be known for a probe"));
        }
    }
    Ok(())
}

/// Where the marker ends in a probe with this header.
fn marker_end(header: &Header) -> Option<usize> {
    const MARKER: [u8; MARKER_LEN] = [0xa5; MARKER_LEN];
    Some(memchr::memmem::find(&packet::build(header, &MARKER).ok()?, &MARKER)? + MARKER_LEN)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Command;
    use crate::proxy::verify::fixture::{Fixture, probe, route, rule};

    /// What the probe to 10.0.0.1 would prove of the first of some rules.
    fn proof(rules: &[&Arc<Rule>]) -> Result<Option<Proof>, Obstacle> {
        let (mut fixture, expected) = Fixture::holding(rules);
        fixture
            .call(|env, _| predict(&probe(1), &Aim::Present(Arc::clone(rules[0])), &expected, env))
            .map(|it| it.proof)
    }

    #[test]
    fn a_rule_is_proved_by_what_it_sends_or_by_what_it_stops() {
        let (sends, drops, beneath) =
            (route(1, "CONTROLLER"), route(1, "drop"), rule("priority=1,actions=CONTROLLER"));
        assert_eq!(proof(&[&sends]), Ok(Some(Proof::Arrival)));
        assert_eq!(proof(&[&drops, &beneath]), Ok(Some(Proof::Silence)));
        assert_eq!(
            proof(&[&sends, &beneath]),
            Err(Obstacle::Never("its probe would show the same without it"))
        );
    }

    #[test]
    fn a_probe_that_could_do_harm_or_go_either_way_is_not_sent() {
        let never = |rules: &[&Arc<Rule>], why| assert_eq!(proof(rules), Err(Obstacle::Never(why)));
        never(
            &[&route(1, "CONTROLLER,output:2")],
            "a probe would leave by an edge port, against the leak policy",
        );
        assert_eq!(proof(&[&rule("idle_timeout=9,ip,actions=CONTROLLER")]), Err(Obstacle::Idle));
        never(
            &[&route(1, "CONTROLLER"), &rule("priority=9,in_port=1,actions=drop")],
            "another rule may take its probe",
        );
    }

    #[test]
    fn a_pending_change_blocks_the_probes_that_it_could_divert_and_no_others() {
        let (watched, beneath) = (route(1, "CONTROLLER"), rule("priority=1,ip,actions=CONTROLLER"));
        let (mut fixture, mut expected) = Fixture::holding(&[&watched]);
        let mut add = |rule: &Rule, expected: &mut Expected| {
            let transition = fixture.request(Command::Add, rule, expected).1.remove(0).transition.unwrap();
            let id = expected.await_transition(transition, fixture.now).unwrap();
            (
                id,
                fixture
                    .call(|env, _| predict(&probe(1), &Aim::Present(Arc::clone(&watched)), expected, env))
                    .err(),
            )
        };
        assert_eq!(add(&route(2, "drop"), &mut expected).1, None);
        let (id, obstacle) = add(&beneath, &mut expected);
        assert_eq!(obstacle, Some(Obstacle::Blocked(vec![id])));
    }

    #[test]
    fn a_change_is_not_confirmed_by_what_another_pending_change_could_show() {
        let (mut fixture, mut expected) = Fixture::holding(&[]);
        let [lower, upper] = [rule("priority=1,ip,actions=CONTROLLER"), route(1, "CONTROLLER")].map(|rule| {
            let transition =
                fixture.request(Command::Add, &rule, &mut expected).1.remove(0).transition.unwrap();
            expected.await_transition(transition, fixture.now).unwrap()
        });
        let mut confirm = |host, id| {
            fixture.call(|env, _| predict(&probe(host), &Aim::Confirm(id), &expected, env)).map(|it| it.proof)
        };
        assert_eq!(confirm(1, upper), Err(Obstacle::Blocked(vec![lower])));
        assert_eq!(confirm(2, lower), Ok(Some(Proof::Arrival)));
    }
}
