//! The verification of one switch.
//!
//! | Part | Its job |
//! |---|---|
//! | `request`, `backlog` | The controller's changes, from when they are passed on until they are shadowed. |
//! | `effort` | How much is done in one turn. |
//! | `shadow`, `changes` | What the controller told the switch, and following each change to that. |
//! | `belief` | What we think the switch really holds: the shadow, less the open faults. |
//! | `ledger` | Each rule's evidence, age and counter. |
//! | `assess` | Whether a header is safe to send now, and what it would prove. |
//! | `trial`, `dispatch` | Sending one probe until its result is sure. |
//! | `pace`, `flight` | How fast probes are sent, and how many at once. |
//! | `pending`, `confirm`, `fallback`, `sentinel`, `postpone`, `receipts` | Confirming changes. |
//! | `sweep` | Probing every rule in turn. |
//! | `readback`, `listing` | Reading the tables, and comparing them with the shadow. |
//! | `adoption` | Making the shadow what the switch lists. |
//! | `inquiry`, `verdict` | Finding the one rule to blame for a failed probe. |
//! | `faults` | Raising, clearing and repairing faults. |

mod adoption;
mod assess;
mod backlog;
mod belief;
mod changes;
mod confirm;
mod dispatch;
mod effort;
mod fallback;
mod faults;
mod flight;
mod inquiry;
mod ledger;
mod listing;
mod pace;
mod pending;
mod postpone;
mod readback;
mod receipts;
mod request;
mod sentinel;
mod shadow;
mod sweep;
mod trial;
mod verdict;

use std::sync::Arc;

pub use backlog::Origin;
pub use confirm::Standing;
pub use request::Passing;

use super::drift::{Reference, Watch};
use super::io::Io;
use super::planner::{Client, Job, News, Work};
use super::subject::Subject;
use super::topology::Topology;
use super::{Counters, Report, RuleStatus, Settings, SwitchStatus, Time};
use crate::model::{Dpid, Ruleset};
use crate::probe::Site;

/// What a switch's verification works with, besides itself.
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub io: &'a mut Io,
    pub topology: &'a mut Topology,
}

/// Why verification of a switch has to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Setback {
    #[error("verification has panicked, which is a bug in flowproof")]
    Panic,
    #[error("it holds more than the limit of {0} rules")]
    TooManyRules(u32),
    #[error("it does not list its rules")]
    Unreadable,
}

impl Setback {
    pub fn code(self) -> &'static str {
        match self {
            Setback::Panic => "panic",
            Setback::TooManyRules(_) => "rule_limit",
            Setback::Unreadable => "unreadable",
        }
    }
}

pub struct Switch {
    dpid: Dpid,
    client: Client,
    pub setback: Option<Setback>,
    pub counters: Counters,
    /// Counts the changes to anything that a probe's expected outcome depends on.
    epoch: u64,
    site: Site,
    site_revision: u64,
    effort: effort::Effort,
    backlog: backlog::Backlog,
    shadow: shadow::Shadow,
    belief: belief::Belief,
    ledger: ledger::Ledger,
    pending: pending::Pending,
    fallback: fallback::Fallback,
    sentinel: sentinel::Sentinel,
    receipts: receipts::Receipts,
    trials: trial::Trials,
    pace: pace::Pace,
    sweep: sweep::Sweep,
    reader: readback::Reader,
    inquiry: inquiry::Inquiry,
    faults: faults::Faults,
    watch: Watch,
}

impl Switch {
    pub fn new(dpid: Dpid, reference: Option<Arc<Reference>>, io: &mut Io) -> Self {
        let mut watch = Watch::default();
        watch.set_reference(dpid, reference, io);
        Switch {
            dpid,
            client: Client { dpid, serial: io.serial() },
            setback: None,
            counters: Counters::default(),
            epoch: 0,
            site: Site::default(),
            site_revision: 0,
            effort: Default::default(),
            backlog: Default::default(),
            shadow: Default::default(),
            belief: Default::default(),
            ledger: Default::default(),
            pending: Default::default(),
            fallback: Default::default(),
            sentinel: Default::default(),
            receipts: Default::default(),
            trials: Default::default(),
            pace: Default::default(),
            sweep: Default::default(),
            reader: Default::default(),
            inquiry: Default::default(),
            faults: Default::default(),
            watch,
        }
    }

    pub fn end(self: Box<Self>, io: &mut Io) {
        io.total_rules -= self.ledger.len();
        self.backlog.discard(io);
        io.jobs.push_back(Job { client: self.client, work: Work::Forget });
        io.jobs.push_back(Job { client: self.client, work: Work::Free(self) });
    }

    /// Does whatever is due, and returns when more will be.
    pub fn tend(&mut self, cx: &mut Context<'_>) -> Time {
        self.effort.begin(cx.io.turn);
        self.follow_site(cx);
        // The answers come first, since the end of a load lets the backlog move.
        let turns = [
            self.take_answers(cx),
            self.tend_adoption(cx),
            self.tend_backlog(cx),
            self.shadow.tend(cx.io.now, cx.settings.limits.rules),
        ];
        let mut next = turns.into_iter().fold(Time::MAX, Time::min);
        // With the tables unknown, a probe could go anywhere and would prove nothing.
        if self.is_certain() {
            self.time_out_trials(cx);
            let turns = [
                self.tend_pending(cx),
                self.tend_fallback(cx),
                self.tend_sentinel(cx),
                self.tend_inquiry(cx),
                self.tend_faults(cx),
                self.send_probes(cx),
                self.watch.tend(self.client, &self.shadow.rules, cx.io),
            ];
            next = turns.into_iter().fold(next, Time::min);
            self.receipts.send(self.shadow.acked_through(), cx.io);
        } else if self.shadow.is_certain() {
            next = next.min(self.tend_sentinel(cx));
        }
        self.brief_planner(false, cx);
        next.min(self.tend_reader(cx))
    }

    /// Whether the shadow is known to be all that the controller has asked for.
    fn is_certain(&self) -> bool {
        self.shadow.is_certain() && self.backlog.is_empty()
    }

    fn follow_site(&mut self, cx: &mut Context<'_>) {
        let revision = cx.topology.revision(self.dpid);
        if std::mem::replace(&mut self.site_revision, revision) != revision {
            let site = cx.topology.site(self.dpid);
            if site != self.site {
                self.site = site;
                self.epoch += 1;
                self.belief.site_changed = true;
                self.reconsider_pending(cx);
            }
        }
    }

    pub fn handle_report(&mut self, report: Report, cx: &mut Context<'_>) {
        if report.client != self.client {
            return;
        }
        match report.news {
            News::Working => {}
            News::Updated => self.belief.updates_out -= 1,
            News::Answer { number, probe, counter } => {
                if !self.inquiry.take_answer(number, probe.as_ref()) {
                    self.take_answer(number, probe, counter, cx);
                }
            }
            News::Plans(plans) => plans.into_iter().for_each(|plan| self.take_plan(plan)),
            News::Compared(outcome) => self.watch.compared(self.dpid, outcome, cx.io),
            News::Panicked => self.setback = Some(Setback::Panic),
        }
    }

    pub fn set_reference(&mut self, reference: Option<Arc<Reference>>, cx: &mut Context<'_>) {
        self.watch.set_reference(self.dpid, reference, cx.io);
    }

    /// Carries on over another channel.
    pub fn resume(&mut self, cx: &mut Context<'_>) {
        self.abandon_reading(cx);
        cx.topology.refresh(self.dpid, cx.io);
    }

    /// The shadow, once the tables have been read.
    pub fn shadow(&self) -> Option<&Ruleset> {
        self.shadow.is_loaded().then_some(&self.shadow.rules)
    }

    pub fn status(&self, now: Time) -> SwitchStatus {
        SwitchStatus {
            unverified: (!self.shadow.is_loaded()).then(|| "its tables are being read".into()),
            rules: self.ledger.len(),
            evidence: self.ledger.counts(),
            faults: self.faults.list(),
            drift: self.watch.drift.clone(),
            unconfirmed: self.pending.len() + self.backlog.len(),
            sweep_age: self.sweep.age(now),
            probe_rate: self.pace.rate,
            counters: self.counters.clone(),
            ..SwitchStatus::default()
        }
    }

    pub fn rules(&self, now: Time) -> Vec<RuleStatus> {
        let status =
            |record: &ledger::Record| record.status(now, self.faults.concern(&Subject::of(&record.rule)));
        self.ledger.records().map(status).collect()
    }
}
