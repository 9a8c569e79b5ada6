//! A switch that has come back: the controller's time to put it right, and the one alert for the rules that it still lacks.
//!
//! The differences are in the expected state from the first listing on, so that probes allow for them. Each ends when the
//! controller changes its entry, when the rule expires, or when a listing no longer shows it.

mod refill;
mod restore;

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::effort;
use super::env::Env;
use super::expected::{Cause, Expected, Fact, Transition};
use super::finding::Finding;
use super::notice::Notice;
use super::outbox::Outbox;
use super::readback::{Listing, Reader};
use super::timing::{LONGEST_GRACE, REFILL_GRACES};
use crate::model::{Change, Rule};
use crate::proxy::describe;
use crate::proxy::event::{Event, Evidence, Fault, FaultKind};
use crate::proxy::ids::Seq;
use crate::proxy::recollection::{Item, Source};
use crate::proxy::subject::Subject;
use crate::proxy::time::{Time, earliest};
use refill::Refills;
use restore::Restorer;

/// How many of the rules the alert names.
const EXAMPLES: usize = 3;

/// It ends with the first listing that begins after `until`.
struct Grace {
    until: Time,
    latest: Time,
    /// How many differences were left at the last look.
    left: usize,
}

#[derive(Default)]
pub struct Comeback {
    grace: Option<Grace>,
    /// The alert, as it was logged.
    alert: Option<Fault>,
    raised: u64,
    /// From this time on, the rules that the controller would send again on demand are no longer missed.
    refills_end: Time,
    /// The rules that have yet to be looked at for that, since the last listing.
    lapsing: Option<(Refills, Vec<Arc<Rule>>)>,
    restorer: Restorer,
}

fn lacking_rules(expected: &Expected) -> impl DoubleEndedIterator<Item = &Arc<Rule>> {
    expected.faults().lacking().iter().filter_map(|subject| match subject {
        Subject::Rule(key) => expected.shadow().get(key),
        _ => None,
    })
}

fn lacks_rules(expected: &Expected) -> bool {
    matches!(expected.faults().lacking().last(), Some(Subject::Rule(_)))
}

fn lacking_count(expected: &Expected) -> usize {
    let lacking = expected.faults().lacking();
    lacking.len() - lacking.iter().take_while(|subject| !matches!(subject, Subject::Rule(_))).count()
}

fn differences(expected: &Expected) -> usize {
    expected.faults().lacking().len() + expected.faults().unjudged().len()
}

fn what_is_seen(expected: &Expected) -> String {
    let count = lacking_count(expected);
    let examples: Vec<_> = lacking_rules(expected).take(EXAMPLES).map(|rule| describe::entry(rule)).collect();
    let which = if count > EXAMPLES { ", such as" } else { ":" };
    format!("the switch has come back without {count} of them{which} {}", examples.join("; "))
}

/// Why some of them are not sent again.
fn caveats(expected: &Expected, env: &Env<'_>) -> String {
    let lineages = lacking_rules(expected).map(|rule| expected.records().lineage(&Subject::of(rule)));
    let (mut found, mut doubted) = (0, 0);
    for lineage in lineages.filter(|lineage| !lineage.allows_repair()) {
        *if lineage.source == Source::Found { &mut found } else { &mut doubted } += 1;
    }
    let found =
        (found > 0 && env.settings.repair).then(|| format!("; for {found}, {}", describe::ONLY_FOUND));
    found
        .into_iter()
        .chain((doubted > 0).then(|| format!("; for {doubted}, {}", describe::DOUBTED)))
        .collect()
}

/// What the rest asks.
impl Comeback {
    /// The alert, as things stand now.
    pub fn fault(&self, expected: &Expected) -> Option<Fault> {
        let alert = self.alert.clone()?;
        Some(match lacking_count(expected) {
            count if count == 0 || alert.count == Some(count) => alert,
            count => Fault { count: Some(count), seen: what_is_seen(expected), ..alert },
        })
    }

    pub fn has_alert(&self) -> bool {
        self.alert.is_some()
    }

    pub fn raised(&self) -> u64 {
        self.raised
    }

    pub fn repairs(&self) -> u64 {
        self.restorer.sent()
    }

    /// Until when routine probes should wait, since rules are going back in that they do not expect.
    pub fn wants_quiet_until(&self) -> Option<Time> {
        self.restorer.quiet_until()
    }
}

impl Comeback {
    /// The first listing has been set beside what was remembered. `alert` is one that was open then.
    pub fn begin(&mut self, alert: Option<Fault>, expected: &Expected, env: &Env<'_>) {
        let (grace, left) = (env.settings.reconnect.grace, differences(expected));
        self.grace = (left > 0).then_some(Grace {
            until: env.now + grace,
            latest: env.now + LONGEST_GRACE * grace,
            left,
        });
        (self.alert, self.refills_end) = (alert, env.now + (1 + REFILL_GRACES) * grace);
    }

    /// The operator takes the switch as it is. Returns the differences, which are no longer expected.
    pub fn accept(&mut self, expected: &mut Expected, out: &mut Outbox<'_>) -> Vec<Change> {
        let faults = expected.faults();
        let subjects: Vec<_> = faults.lacking().iter().chain(faults.unjudged()).cloned().collect();
        self.end_alert(expected, out);
        self.grace = None;
        subjects.iter().flat_map(|subject| close(subject, expected)).collect()
    }

    /// The operator wants what is lacking put back now.
    pub fn repair_once(&mut self, now: Time) {
        self.grace.iter_mut().for_each(|grace| (grace.until, grace.latest) = (now, now));
        self.restorer.ask();
    }

    /// Ends the differences that a listing no longer shows, and takes those that are its own out of the `findings`.
    /// `is_raised` says whether a fault has been logged.
    pub fn take_listing(
        &mut self,
        listing: &Listing,
        findings: &mut Vec<Finding>,
        is_raised: impl Fn(&Subject) -> bool,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        if differences(expected) == 0 {
            return;
        }
        let named: FxHashSet<_> =
            findings.iter().flat_map(|it| &it.changes).filter_map(Subject::of_change).collect();
        let is_back = |subject: &&Subject| listing.has(subject, expected);
        let faults = expected.faults();
        let over = faults
            .lacking()
            .iter()
            .filter(is_back)
            .chain(faults.unjudged().iter().filter(|it| !named.contains(it)));
        let over: Vec<_> =
            over.filter(|it| listing.covers(it) && listing.is_settled(it, expected)).cloned().collect();
        for fault in &over {
            let changes = close(fault, expected);
            // What is listed otherwise than it was sent is a finding, and not a change to confirm.
            for (subject, sent, held) in
                changes.iter().filter(|_| !named.contains(fault)).filter_map(Subject::split)
            {
                let cause = Cause::Request(Seq::BEFORE_ALL);
                out.notify(Notice::Restored(Transition { subject, before: vec![held], after: sent, cause }));
            }
        }
        expected.set_doubt(over.into_iter().filter(|it| !named.contains(it)).collect(), false);
        self.extend_grace(expected, env);
        self.grace.take_if(|grace| listing.started >= grace.until);
        if self.grace.is_none() && self.alert.is_none() {
            self.refills_end = env.now + REFILL_GRACES * env.settings.reconnect.grace;
            self.raise(expected, env, out);
        }
        let faults = expected.faults();
        let waits = |subject: Subject| {
            self.grace.is_some() && faults.unjudged().contains(&subject) && !is_raised(&subject)
        };
        findings
            .retain(|finding| !faults.lacking().contains(&finding.subject()) && !waits(finding.subject()));
        if self.grace.is_none() && self.alert.is_some() {
            self.restorer.take_listing(listing, expected, env);
            if env.now >= self.refills_end && self.lapsing.is_none() {
                self.lapsing = Some((Refills::of(expected), lacking_rules(expected).cloned().collect()));
            }
        }
    }

    fn extend_grace(&mut self, expected: &Expected, env: &Env<'_>) {
        if let Some(grace) = self.grace.as_mut().filter(|grace| differences(expected) < grace.left) {
            (grace.until, grace.left) =
                (grace.latest.min(env.now + env.settings.reconnect.grace), differences(expected));
        }
    }

    fn raise(&mut self, expected: &Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let Some(rule) = lacking_rules(expected).next().filter(|_| self.alert.is_none()) else { return };
        let told = match expected.shadow().len() {
            1 => "the 1 rule".into(),
            rules => format!("the {rules} rules"),
        };
        let alert = Fault {
            dpid: env.dpid,
            kind: FaultKind::Missing,
            rule: Arc::clone(rule),
            other: None,
            group: None,
            meter: None,
            part: None,
            count: Some(lacking_count(expected)),
            evidence: Evidence::Readback,
            expected: format!("{told} that it should hold"),
            seen: what_is_seen(expected) + &caveats(expected, env),
            since: env.now,
        };
        self.raised += 1;
        out.log(Event::Fault(self.alert.insert(alert).clone()));
    }

    fn end_alert(&mut self, expected: &Expected, out: &mut Outbox<'_>) {
        self.fault(expected).into_iter().for_each(|alert| out.log(Event::FaultCleared(alert)));
        (self.alert, self.lapsing) = (None, None);
        self.restorer.stop();
    }

    /// Goes as far as it can. Returns the rules that are no longer missed, and when there is more to do.
    pub fn tend(
        &mut self,
        expected: &mut Expected,
        reader: &mut Reader,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> (Vec<Fact>, Option<Time>) {
        self.extend_grace(expected, env);
        self.grace.take_if(|_| differences(expected) == 0);
        self.grace.iter().for_each(|grace| reader.read_since(grace.until));
        if !lacks_rules(expected) {
            self.end_alert(expected, out);
            // No rule that is lacking needs these, so they are left to the routine listings.
            let rest: Vec<_> =
                expected.faults().lacking().iter().filter(|_| self.grace.is_none()).cloned().collect();
            rest.iter().for_each(|subject| expected.close_fault(subject));
        }
        let Some(alert) = self.alert.as_ref().filter(|_| self.grace.is_none()) else {
            return (Vec::new(), None);
        };
        let restoring = self.restorer.tend(alert, expected, reader, env, out);
        let mut lapsed = Vec::new();
        while let Some((refills, rules)) = self.lapsing.as_mut().filter(|_| !env.effort.is_spent()) {
            env.effort.spend(effort::CHANGE);
            let Some(rule) = rules.pop() else {
                self.lapsing = None;
                break;
            };
            let lacks = expected.faults().lacking().contains(&Subject::of(&rule));
            let item = Item::named(&Subject::of(&rule), expected.shadow())
                .filter(|_| lacks && refills.include(&rule, expected, env));
            lapsed.extend(item.map(|item| Fact::Change(item.removed())));
        }
        let has_more = self.lapsing.is_some() || !lapsed.is_empty();
        (lapsed, earliest([restoring, has_more.then_some(env.now)]))
    }
}

fn close(fault: &Subject, expected: &mut Expected) -> Vec<Change> {
    let changes = expected.suspend_fault(fault);
    expected.close_fault(fault);
    changes
}
