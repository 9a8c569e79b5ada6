//! The open faults: raising each once, looking again now and then, and clearing it.
//!
//! What a fault changes is kept in the expected state. This has what showed it, and so what can show that it is gone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::model::{Change, Header, Rule};
use crate::probe::{Entry, Sighting};
use crate::proxy::event::{Event, Evidence, Fault, FaultKind};
use crate::proxy::subject::{Packed, Subject};
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::finding::Finding;
use crate::proxy::verify::notice::{Notice, Symptom};
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::predict::{Aim, Obstacle, Prediction, agrees, passage, predict};
use crate::proxy::verify::prober::{Measured, Mode, Prober, Urgency};
use crate::proxy::verify::timing::{
    CACHE_REST, RECHECK, RECHECK_SHARE, RECHECK_WITHOUT_PROBE, TRIES_FROM_LINK,
};

/// | It rests on | It is cleared when |
/// |---|---|
/// | `Listing` | A listing no longer shows it. |
/// | `Probe` | That probe passes again. If it can no longer tell, the fault becomes `SpentProbe`. |
/// | `SpentProbe` | The rule's own probe passes, or the rule has none. |
/// | `Counter` | The counter rises, or the rule's own probe passes. |
/// | `Audit` | The audit sees the rule at work again, or the controller changes what it does. |
pub enum Basis {
    Listing,
    /// With what came back of it.
    Probe(Packed, Vec<Sighting>),
    SpentProbe,
    Counter,
    Audit,
}

pub struct Open {
    pub fault: Fault,
    pub lookalikes: Vec<Change>,
    pub basis: Basis,
    link_tries: LinkTries,
}

/// On a switch with a flow cache, a fault is looked at through `TABLE`, and from its link only when that passes.
#[derive(Clone, Copy, Default)]
struct LinkTries {
    /// How many have failed since the last rest.
    failed: u8,
    rests_until: Time,
}

impl LinkTries {
    fn note_failure(&mut self, now: Time) {
        self.failed += 1;
        if self.failed == TRIES_FROM_LINK {
            *self = LinkTries { failed: 0, rests_until: now + CACHE_REST };
        }
    }
}

impl Open {
    /// Whether a probe no longer comes to the fault, because a newer rule takes it first. Its passing shows nothing.
    fn is_bypassed(&self, subject: &Subject, probe: &Header, expected: &Expected, env: &Env<'_>) -> bool {
        let undoing = expected.faults().undoing(subject);
        let is_named = |hit: &Arc<Rule>| {
            self.fault.other.iter().chain([&self.fault.rule]).any(|rule| rule.same_entry(hit))
                || expected.faults().cause(&Subject::of(hit)) == Some(subject)
        };
        let meets = |changes: &[Change]| passage(probe, changes, expected, env).path.iter().any(is_named);
        let still_stands = !undoing.is_empty() || expected.shadow().get(&self.fault.rule).is_some();
        still_stands && !meets(&undoing) && !meets(&[])
    }
}

#[derive(Default)]
pub struct OpenFaults {
    open: BTreeMap<Subject, Open>,
    /// When each is next looked at.
    rechecks: BTreeSet<(Time, Subject)>,
    /// How many of each kind have been raised.
    raised: [u64; FaultKind::ALL.len()],
}

impl OpenFaults {
    pub fn get(&self, subject: &Subject) -> Option<&Open> {
        self.open.get(subject)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Subject, &Open)> {
        self.open.iter()
    }

    pub fn raised(&self) -> [u64; FaultKind::ALL.len()] {
        self.raised
    }

    /// Logs a fault unless it is open already, and expects it from now on. Returns whether it is new.
    pub fn raise(
        &mut self,
        finding: Finding,
        evidence: Evidence,
        basis: Basis,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        let subject = finding.subject();
        // An entry is in one fault at most, so any other that has one of these entries gives way.
        let entries = finding.changes.iter().filter_map(Subject::split);
        let others: Vec<_> =
            entries.filter_map(|(entry, ..)| expected.faults().cause(&entry).cloned()).collect();
        for other in others.iter().chain([&subject]) {
            if *other == subject && self.get(other).is_some_and(|open| open.fault.kind == finding.kind) {
                expected.suspend_fault(other);
            } else {
                self.clear(other, expected, out);
            }
        }
        let Finding { kind, rule, other, changes, lookalikes, part, expected: wanted, seen, .. } = finding;
        expected.open_fault(subject.clone(), changes);
        if let Some(open) = self.open.get_mut(&subject) {
            (open.lookalikes, open.basis) = (lookalikes, basis);
            return false;
        }
        let fault = Fault {
            dpid: env.dpid,
            kind,
            rule,
            other,
            group: if let Subject::Group(id) = subject { Some(id) } else { None },
            meter: if let Subject::Meter(id) = subject { Some(id) } else { None },
            part,
            count: None,
            evidence,
            expected: wanted,
            seen,
            since: env.now,
        };
        self.raised[kind as usize] += 1;
        out.log(Event::Fault(fault.clone()));
        self.rechecks.insert((env.now + RECHECK, subject.clone()));
        self.open.insert(subject, Open { fault, lookalikes, basis, link_tries: LinkTries::default() });
        true
    }

    /// Takes a fault that was logged on an earlier connection. It is first looked at again at `due`.
    pub fn reopen(&mut self, subject: Subject, fault: Fault, basis: Basis, due: Time) {
        self.rechecks.insert((due, subject.clone()));
        self.open
            .insert(subject, Open { fault, lookalikes: Vec::new(), basis, link_tries: LinkTries::default() });
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn clear(&mut self, subject: &Subject, expected: &mut Expected, out: &mut Outbox<'_>) {
        expected.close_fault(subject);
        out.notify(Notice::FaultCleared(subject.clone()));
        if let Some(open) = self.open.remove(subject) {
            out.log(Event::FaultCleared(open.fault));
        }
    }

    /// Sends again the probes of the faults whose time has come, and returns when the next has.
    pub fn recheck(
        &mut self,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        while self.rechecks.first()?.0 <= env.now {
            let (_, subject) = self.rechecks.pop_first()?;
            let Some(open) = self.open.get_mut(&subject) else { continue };
            let Basis::Probe(probe, seen) = &open.basis else {
                self.recheck_later(subject, env.now + RECHECK_WITHOUT_PROBE, prober);
                continue;
            };
            let aim = Aim::Mended(subject.clone());
            match predict(&probe.header(), &aim, expected, env) {
                Ok(prediction)
                    if !agrees(&prediction.view, seen)
                        && !open.is_bypassed(&subject, &prediction.header, expected, env) =>
                {
                    let skips_link = env.abilities.has_flow_cache() && prediction.entry == Entry::Wire;
                    prober.start(
                        aim,
                        Prediction { skips_link, ..prediction },
                        Mode::Single,
                        Urgency::Routine,
                        out,
                    );
                    continue;
                }
                Err(Obstacle::Blocked(_) | Obstacle::Later | Obstacle::Idle) => {}
                // That probe no longer tells, so the rule goes back to the sweep, which will pass it or fail it.
                _ => {
                    expected.suspend_fault(&subject);
                    open.basis = Basis::SpentProbe;
                }
            }
            self.recheck_later(subject, env.now, prober);
        }
        self.rechecks.first().map(|&(due, _)| due)
    }

    fn recheck_later(&mut self, subject: Subject, after: Time, prober: &Prober) {
        let rate = RECHECK_SHARE * prober.pace().rate().max(1.0);
        let pause = RECHECK.max(Time::from_secs_f64(self.rechecks.len() as f64 / rate));
        self.rechecks.insert((after + pause, subject));
    }

    pub fn take_measured(
        &mut self,
        measured: Measured,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Aim::Mended(subject) = measured.aim.clone() else { return };
        let Some(open) = self.open.get_mut(&subject) else { return };
        let is_void =
            measured.is_void() || open.is_bypassed(&subject, &measured.prediction.header, expected, env);
        let skipped_link = measured.prediction.skips_link;
        if !is_void && !skipped_link && !measured.is_as_expected() {
            open.link_tries.note_failure(env.now);
        }
        match (is_void, measured.is_as_expected()) {
            (false, true) if skipped_link && env.now < open.link_tries.rests_until => {}
            (false, true) if skipped_link => {
                let prediction = Prediction { skips_link: false, ..measured.prediction };
                prober.start(measured.aim, prediction, Mode::Single, Urgency::Routine, out);
                return;
            }
            (false, true) if measured.mode == Mode::Single => return prober.follow_up(measured, out),
            (false, true) => return self.clear(&subject, expected, out),
            // The controller has changed the rule and it still fails, perhaps in another way.
            (false, false) if expected.faults().changes(&subject).is_empty() => {
                let (probe, rule) = (Packed::new(&measured.prediction.header), Arc::clone(&open.fault.rule));
                out.notify(Notice::Symptom(Symptom::new(probe, Some(rule), env.now)));
            }
            _ => {}
        }
        self.recheck_later(subject, env.now, prober);
        out.push(Output::Wake(env.now + RECHECK));
    }
}
