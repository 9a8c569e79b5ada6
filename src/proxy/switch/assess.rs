//! Whether a header may be sent as a probe at this moment, what should come back, and what that would prove.
//!
//! Everything that keeps probes harmless and verdicts sound is decided here, on the rules as they are now.
//! For a monitoring probe, that includes meeting no unconfirmed change. A probe that confirms a change may
//! meet others, so it is followed through every combination of their versions.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::pending::DoubtId;
use super::{Context, Switch, effort};
use crate::model::{Action, Change, Group, GroupId, GroupKind, Header, PortNo, Rule, TableId};
use crate::packet;
use crate::pipeline::{self, Overlay, Tables, Trace};
use crate::probe::{self, Entry, Proof, Sighting, View};
use crate::proxy::marker::MARKER_LEN;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::{End, Time};
use crate::wire::PacketInReason;

/// The most combinations of unconfirmed changes that one probe is followed through.
const WORLDS: usize = 128;

/// What a probe is for.
#[derive(Clone, Debug)]
pub enum Aim {
    /// To show that a rule is there.
    Present(Arc<Rule>),
    /// To show that the first rule ranks above the second.
    Above(Arc<Rule>, Arc<Rule>),
    /// To make a rule's counter rise.
    Count(Arc<Rule>),
    /// To show that a change is live.
    Confirm(DoubtId),
    /// To make the counter of a rule that is being added rise.
    CountNew(Arc<Rule>),
    /// To see what happens, for an inquiry.
    Inquire,
    /// To show that the fault with this subject is gone.
    Mended(Subject),
}

pub enum Obstacle {
    /// These unconfirmed changes are in the way.
    Blocked(Vec<DoubtId>),
    /// Something that will pass: a link being checked, a rule about to expire.
    Later,
    /// This header will not do.
    Never(&'static str),
}

pub struct Check {
    pub header: Header,
    pub entry: Entry,
    pub expected: View,
    /// How the expected state is told from its rival, and the sightings that do it.
    pub proof: Option<Proof>,
    pub telltale: Vec<Sighting>,
    pub path: Vec<Arc<Rule>>,
    /// The packet as it comes to each table.
    pub stops: Vec<(TableId, Header)>,
    /// The rule that would take the probe if its own were missing.
    pub beneath: Option<Arc<Rule>>,
}

/// The believed rules under some changes, noting what a packet meets in them.
struct Scout<'a> {
    switch: &'a Switch,
    overlay: Overlay<'a>,
    doubts: RefCell<Vec<DoubtId>>,
    stops: RefCell<Vec<(TableId, Header)>>,
    tied: Cell<bool>,
}

impl<'a> Scout<'a> {
    /// The rule that a packet hits in the believed rules as they are, noting whether another ties with it.
    fn hit(&self, table: TableId, header: &Header) -> Option<&'a Arc<Rule>> {
        let (mut hit, mut tied) = (None::<&Arc<Rule>>, false);
        self.overlay.base.table(table)?.for_matching(header, |rule| match hit {
            Some(best) if rule.priority < best.priority => {}
            Some(best) if rule.priority == best.priority => {
                tied |= rule.instructions != best.instructions;
                hit = Some(std::cmp::min_by(best, rule, |a, b| a.precedence(b)));
            }
            _ => (hit, tied) = (Some(rule), false),
        });
        self.tied.set(self.tied.get() || tied);
        hit
    }
}

impl Tables for Scout<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        let hit = if self.overlay.changes.is_empty() {
            self.hit(table, header)
        } else {
            self.overlay.lookup(table, header)
        };
        let floor = hit.map_or(0, |rule| rule.priority);
        let doubted = self.switch.pending.matching(table, header).into_iter();
        self.doubts
            .borrow_mut()
            .extend(doubted.filter(|(entry, _)| entry.priority >= floor).map(|(_, id)| id));
        self.stops.borrow_mut().push((table, header.clone()));
        hit
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.doubts.borrow_mut().extend(self.switch.pending.id_of(&Subject::Group(id)));
        self.overlay.group(id)
    }

    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        self.overlay.port_is_live(port)
    }
}

/// A switch that has not yet made one change, and may or may not have made the others.
struct Laggard<'a> {
    switch: &'a Switch,
    subject: DoubtId,
    now: Time,
    /// The version picked at each choice so far, and how many there were to pick from.
    picks: RefCell<Vec<(usize, usize)>>,
    asked: Cell<usize>,
    met: RefCell<Vec<DoubtId>>,
    /// Stands for a group that is not there.
    no_group: Group,
}

impl<'a> Laggard<'a> {
    fn pick(&self, among: usize) -> usize {
        let (mut picks, at) = (self.picks.borrow_mut(), self.asked.replace(self.asked.get() + 1));
        if at == picks.len() {
            picks.push((0, among));
        }
        picks[at].0
    }

    fn version(&self, id: DoubtId) -> &'a Version {
        let Some(doubt) = self.switch.pending.get(id) else { return &Version::Absent };
        self.met.borrow_mut().push(id);
        if doubt.vouched.is_some() {
            return doubt.rivals.first().filter(|_| id == self.subject).unwrap_or(&doubt.current);
        }
        let pick = self.pick(doubt.rivals.len() + usize::from(id != self.subject));
        doubt.rivals.get(pick).unwrap_or(&doubt.current)
    }

    /// Moves on to the next combination, if there is one.
    fn advance(&self) -> bool {
        let mut picks = self.picks.borrow_mut();
        self.asked.set(0);
        while let Some((pick, among)) = picks.pop() {
            if pick + 1 < among {
                picks.push((pick + 1, among));
                return true;
            }
        }
        false
    }
}

impl Tables for Laggard<'_> {
    fn lookup(&self, table: TableId, header: &Header) -> Option<&Arc<Rule>> {
        let switch = self.switch;
        let mut entries: Vec<_> =
            switch.pending.matching(table, header).into_iter().map(|(entry, id)| (entry, Some(id))).collect();
        if let Some(table) = switch.believed().table(table) {
            table.for_matching(header, |rule| {
                entries.extend(switch.pending.id_of(&Subject::of(rule)).is_none().then_some((rule, None)))
            });
        }
        entries.sort_unstable_by(|a, b| a.0.precedence(b.0));
        entries.into_iter().find_map(|(rule, doubt)| match doubt {
            Some(id) => self.version(id).rule(),
            None => (!switch.ledger.may_have_expired(rule, self.now) || self.pick(2) == 0).then_some(rule),
        })
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        match self.switch.pending.id_of(&Subject::Group(id)) {
            Some(doubt) => Some(self.version(doubt).group().map_or(&self.no_group, Arc::as_ref)),
            None => Tables::group(self.switch.believed(), id),
        }
    }

    fn port_is_live(&self, port: PortNo) -> Option<bool> {
        Some(self.switch.site.port(port).live)
    }
}

/// A group that drops everything, as one that is not there does.
pub fn empty_group(id: GroupId) -> Group {
    Group { id, kind: GroupKind::All, buckets: Vec::new() }
}

/// One way that a probe may go.
struct Course {
    /// `None` where the model cannot follow it.
    view: Option<View>,
    path: Vec<Arc<Rule>>,
    doubts: Vec<DoubtId>,
    stops: Vec<(TableId, Header)>,
    tied: bool,
}

impl Switch {
    fn trace(&self, tables: &dyn Tables, header: &Header) -> Trace {
        self.effort.spend(effort::trace(self.ledger.len()));
        pipeline::trace(tables, header)
    }

    fn view(&self, header: &Header, trace: &Trace) -> Option<View> {
        let mut view = self.site.view(header.in_port(), &trace.outcome).ok()?;
        for form in &mut view.forms {
            form.iter_mut().for_each(|sighting| sighting.header = packet::visible(&sighting.header));
            form.sort();
            form.dedup();
        }
        Some(view)
    }

    fn course(&self, header: &Header, changes: &[Change]) -> Course {
        let live = |port| Some(self.site.port(port).live);
        let overlay = Overlay { base: self.believed(), changes, live: &live };
        let scout = Scout {
            switch: self,
            overlay,
            doubts: RefCell::default(),
            stops: RefCell::default(),
            tied: Cell::new(false),
        };
        let trace = self.trace(&scout, header);
        Course {
            view: self.view(header, &trace),
            path: trace.path,
            doubts: scout.doubts.take(),
            stops: scout.stops.take(),
            tied: scout.tied.get(),
        }
    }

    /// What a probe would show, and which rules it would hit, if the believed rules were changed so.
    pub(super) fn predict(&self, header: &Header, changes: &[Change]) -> (Option<View>, Vec<Arc<Rule>>) {
        let course = self.course(header, changes);
        (course.view, course.path)
    }

    /// What a probe would show if each rule on its way were missing.
    pub(super) fn losses(&self, check: &Check) -> Vec<Option<View>> {
        check
            .path
            .iter()
            .map(|rule| self.predict(&check.header, &[Change::removed(Arc::clone(rule))]).0)
            .collect()
    }

    /// Every way that a probe may go while one change is not yet live, as one.
    fn course_without(&self, header: &Header, subject: DoubtId, cx: &Context<'_>) -> Course {
        let (picks, met) = (RefCell::default(), RefCell::default());
        let laggard = Laggard {
            switch: self,
            subject,
            now: cx.io.now,
            picks,
            asked: Cell::new(0),
            met,
            no_group: empty_group(GroupId::ANY),
        };
        let (mut all, mut path) = (Some(View::default()), Vec::new());
        for tried in 1.. {
            let trace = self.trace(&laggard, header);
            all = all.zip(self.view(header, &trace)).filter(|_| tried <= WORLDS).map(|(mut all, view)| {
                all.forms.extend(view.forms);
                View { leaks: all.leaks || view.leaks, metered: all.metered || view.metered, ..all }
            });
            path.extend(trace.path);
            if all.is_none() || !laggard.advance() {
                break;
            }
        }
        Course { view: all, path, doubts: laggard.met.take(), stops: Vec::new(), tied: false }
    }

    pub(super) fn assess(&self, header: &Header, aim: &Aim, cx: &Context<'_>) -> Result<Check, Obstacle> {
        let now = cx.io.now;
        let entry =
            self.site.entry(header).ok_or(Obstacle::Never("its probe no longer has a tag or a way in"))?;
        let entry = if let Aim::CountNew(_) = aim { Entry::Table } else { entry };
        let mended = if let Aim::Mended(subject) = aim { self.faults.undoing(subject) } else { Vec::new() };
        let course = self.course(header, &mended);
        let (target, rival) = match aim {
            Aim::Present(rule) | Aim::Count(rule) | Aim::CountNew(rule) => {
                (Some(rule), Some(self.course(header, &[Change::removed(Arc::clone(rule))])))
            }
            Aim::Above(rule, lower) => (Some(rule), Some(self.course(header, &probe::swap(rule, lower)))),
            Aim::Confirm(id) => (None, Some(self.course_without(header, *id, cx))),
            Aim::Mended(_) => (None, Some(self.course(header, &[])).filter(|course| course.view.is_some())),
            Aim::Inquire => (None, None),
        };
        let mut doubts: Vec<DoubtId> =
            course.doubts.iter().chain(rival.iter().flat_map(|rival| &rival.doubts)).copied().collect();
        doubts.retain(|id| !matches!(aim, Aim::Confirm(own) if own == id));
        if let Aim::Confirm(_) = aim {
            doubts.retain(|&id| self.pending.get(id).is_some_and(|doubt| doubt.vouched.is_none()));
        }
        doubts.sort_unstable();
        doubts.dedup();
        if !doubts.is_empty() && !matches!(aim, Aim::Confirm(_) | Aim::CountNew(_)) {
            return Err(Obstacle::Blocked(doubts));
        }
        let blocked_or =
            |why| if doubts.is_empty() { Obstacle::Never(why) } else { Obstacle::Blocked(doubts.clone()) };

        let Some(expected) = course.view else {
            return Err(Obstacle::Never("its probe meets something that is not modelled"));
        };
        if course.tied || target.is_some_and(|rule| !course.path.iter().any(|hit| hit.same_entry(rule))) {
            return Err(Obstacle::Never("another rule may take its probe"));
        }
        let is_being_added = |rule: &Arc<Rule>| match aim {
            Aim::Confirm(id) => self.pending.id_of(&Subject::of(rule)) == Some(*id),
            Aim::CountNew(new) => new.same_entry(rule),
            _ => false,
        };
        if course
            .path
            .iter()
            .any(|rule| rule.idle_timeout != 0 && !(is_being_added(rule) && self.ledger.is_fresh(rule, now)))
        {
            return Err(Obstacle::Never("a probe would refresh an idle timeout"));
        }
        if course.path.iter().any(|rule| self.ledger.may_have_expired(rule, now)) {
            return Err(Obstacle::Later);
        }

        let rival_view = rival.as_ref().map_or(Some(&expected), |rival| rival.view.as_ref());
        if !self.site.permits(header, &expected, rival_view) {
            let why = "a probe would leave by an edge port, against the leak policy";
            return Err(if self.site.permits(header, &expected, Some(&expected)) {
                blocked_or(why)
            } else {
                Obstacle::Never(why)
            });
        }
        let proof = rival_view.and_then(|rival| expected.proof_against(rival));
        if proof.is_none() && matches!(aim, Aim::Present(_) | Aim::Above(..) | Aim::Confirm(_)) {
            return Err(blocked_or("its probe would show the same without it"));
        }
        let (shown, other) = match (proof, rival_view) {
            (Some(Proof::Silence), Some(rival)) => (rival, &expected),
            (_, rival) => (&expected, rival.unwrap_or(&expected)),
        };
        let mut telltale: Vec<Sighting> =
            shown.forms.iter().flatten().filter(|seen| !other.may_show(seen)).cloned().collect();
        telltale.sort();
        telltale.dedup();

        let rival_path = rival.as_ref().map_or(&[][..], |rival| &rival.path);
        let rules = || course.path.iter().chain(rival_path);
        self.check_ways(header, entry, cx)?;
        for (sighting, relied_on) in
            expected.forms.iter().flatten().chain(&telltale).map(|seen| (seen, true)).chain(
                rival_view.into_iter().flat_map(|view| view.forms.iter().flatten()).map(|seen| (seen, false)),
            )
        {
            self.check_sighting(header, sighting, relied_on, rules(), cx)?;
        }
        let beneath =
            rival_path.iter().find(|rule| !course.path.iter().any(|hit| hit.same_entry(rule))).cloned();
        Ok(Check {
            header: header.clone(),
            entry,
            expected,
            proof,
            telltale,
            path: course.path,
            stops: course.stops,
            beneath,
        })
    }

    /// Whether the probe and the control behind it can get in.
    fn check_ways(&self, header: &Header, entry: Entry, cx: &Context<'_>) -> Result<(), Obstacle> {
        let ingress = End { dpid: self.dpid, port: header.in_port() };
        if !cx.topology.would_report(ingress, None) {
            return Err(Obstacle::Never("its ingress port is set to send nothing to the controller"));
        }
        let open =
            cx.topology.can_control(self.dpid) && (entry == Entry::Table || cx.topology.can_inject(ingress));
        if open { Ok(()) } else { Err(Obstacle::Later) }
    }

    /// Whether one copy would come back to us, and be known for ours. If it is not `relied_on`, it need only
    /// do no harm.
    fn check_sighting<'a>(
        &self,
        header: &Header,
        sighting: &Sighting,
        relied_on: bool,
        rules: impl Iterator<Item = &'a Arc<Rule>> + Clone,
        cx: &Context<'_>,
    ) -> Result<(), Obstacle> {
        let egress = End { dpid: self.dpid, port: sighting.port };
        if let Some(peer) = cx.topology.peer(egress) {
            if !cx.topology.would_report(peer, Some(&sighting.header)) {
                return Err(Obstacle::Never(
                    "a neighbour's own rule at the catch priority could take its probe",
                ));
            }
            return if cx.topology.can_catch(egress) { Ok(()) } else { Err(Obstacle::Later) };
        }
        let Some(channel) = cx.io.active_channel(self.dpid) else { return Err(Obstacle::Later) };
        let is_table_miss = |rule: &Arc<Rule>| rule.priority == 0 && rule.matches.is_any();
        if relied_on
            && !channel.wanted.wants_packet_in(channel.role, PacketInReason::NO_MATCH)
            && rules
                .clone()
                .any(|rule| is_table_miss(rule) && rule.instructions.outputs_to(PortNo::CONTROLLER))
        {
            return Err(Obstacle::Never(
                "the controller has turned off the PacketIns that would show its probe",
            ));
        }
        if channel.features.buffers > 0 || channel.truncates {
            let buckets =
                self.believed().groups().flat_map(|group| &group.buckets).flat_map(|bucket| &bucket.actions);
            let kept =
                rules.flat_map(|rule| rule.instructions.actions()).chain(buckets).filter_map(|action| {
                    match action {
                        Action::Output { port: PortNo::CONTROLLER, max_len } => Some(usize::from(*max_len)),
                        _ => None,
                    }
                });
            let frame = packet::build(&sighting.header, &[0xa5; MARKER_LEN])
                .or_else(|_| packet::build(header, &[0xa5; MARKER_LEN]));
            let end = frame
                .ok()
                .and_then(|frame| memchr::memmem::find(&frame, &[0xa5; MARKER_LEN]))
                .map_or(usize::MAX, |at| at + MARKER_LEN);
            if kept.min().is_some_and(|kept| kept < end) {
                return Err(Obstacle::Never("a PacketIn would be cut too short to be known for a probe"));
            }
        }
        Ok(())
    }
}
