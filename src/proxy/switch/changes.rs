//! Following each change to the shadow through everything that depends on it.

use super::backlog::Origin;
use super::request::Passing;
use super::{Context, Setback, Switch};
use crate::model::{Band, Change, Meter, MeterId, TableId};
use crate::proxy::subject::{Subject, Version};
use crate::proxy::{ChannelId, Time};
use crate::wire::{ErrorMsg, FlowRemoved, Message, RemovedReason, error_type};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// The request with this number. The switch has yet to be seen doing it.
    Request(u64),
    /// The refusal of the request with this number. What it asked for never happened.
    Refusal(u64),
    /// It is so in the switch already: a rule that was found there, or that has expired.
    Fact,
}

impl Switch {
    /// Gets ready for a request that is about to be passed on, and returns what to send in its place, if anything.
    pub fn prepare(&mut self, request: &Passing<'_>, cx: &mut Context<'_>) -> Option<Message> {
        if let Some(request) = request.near_our_rules() {
            cx.topology.make_way(self.dpid, request, cx.io);
        }
        self.postpone_drop(request, cx).map(Message::FlowMod)
    }

    /// Takes a request that has been passed on. Only what concerns our own rules is seen to at once.
    pub fn submit(&mut self, origin: Origin, request: &Passing<'_>, cx: &mut Context<'_>) {
        if let Some(request) = request.near_our_rules() {
            cx.topology.after_flow_mod(self.dpid, request, cx.io);
        }
        self.enqueue(origin, request.frame, cx);
    }

    pub fn reject(&mut self, seq: u64, error: &ErrorMsg, cx: &mut Context<'_>) {
        const TABLE_FULL: (u16, u16) = (error_type::FLOW_MOD_FAILED, 1);
        let unshadowed = self.backlog.refuse(seq, cx.io);
        let table = unshadowed.unwrap_or_else(|| self.shadow.table_of(seq));
        if (error.kind, error.code) == TABLE_FULL && table == Some(TableId(0)) {
            cx.topology.withdraw(self.dpid, cx.io);
        }
        if unshadowed.is_none() {
            self.finish_following(cx);
            self.receipts.cancel(seq);
            let changes = self.shadow.reject(seq);
            self.follow(&changes, Cause::Refusal(seq), cx);
        }
    }

    pub fn acknowledge(&mut self, channel: ChannelId, through: u64, cx: &mut Context<'_>) {
        self.backlog.acknowledge(channel, through);
        if let Some(sent) = self.shadow.acknowledge(channel, through) {
            self.pending.note_progress(sent, cx);
        }
    }

    /// A channel has closed, so the fate of its last requests will never be known.
    pub fn channel_closed(&mut self, channel: ChannelId) {
        if self.shadow.acknowledge(channel, u64::MAX).is_some() || self.backlog.awaits(channel) {
            self.shadow.lose_track();
        }
        self.backlog.acknowledge(channel, u64::MAX);
    }

    /// The tables may have been changed out of our sight.
    pub fn lose_track(&mut self) {
        self.shadow.lose_track();
    }

    pub fn flow_removed(&mut self, removed: &FlowRemoved, cx: &mut Context<'_>) {
        let Some(rule) = self.shadow.rules.get(&removed.rule).cloned() else { return };
        let expired = matches!(removed.reason, RemovedReason::IDLE_TIMEOUT | RemovedReason::HARD_TIMEOUT);
        // The notice may be about an earlier rule that the controller has just replaced.
        if expired && self.is_certain() && self.ledger.may_have_expired(&rule, cx.io.now) {
            self.note_fact(Change::removed(rule), cx);
        } else {
            self.read_soon(cx.io.now);
        }
    }

    /// Changes the shadow to suit the switch.
    pub(super) fn note_fact(&mut self, change: Change, cx: &mut Context<'_>) {
        self.shadow.rules.apply(&change);
        self.follow(&[change], Cause::Fact, cx);
    }

    /// Returns whether any of the changes is left to be confirmed.
    pub(super) fn follow(&mut self, changes: &[Change], cause: Cause, cx: &mut Context<'_>) -> bool {
        let (now, rules_before) = (cx.io.now, self.ledger.len());
        let mut unconfirmed = false;
        for change in changes {
            // With FlowRemoved off, a rule that is sent again may be one that has expired unnoticed.
            let may_be_gone = matches!(change, Change::Rule { before: Some(rule), after: Some(_) } if self.ledger.may_have_expired(rule, now));
            self.watch.note(change, now);
            self.ledger.note(change, now);
            let Some((subject, before, after)) = Subject::split(change) else {
                cx.topology.set_meter(
                    self.dpid,
                    self.shadow.rules.meter(MeterId::CONTROLLER).and_then(|meter| packet_rate(meter)),
                );
                continue;
            };
            if let Subject::Rule(rule) = &subject {
                cx.topology.note_rule(self.dpid, rule, after != Version::Absent, cx.io);
                if after == Version::Absent {
                    self.sweep.forget(rule);
                }
            }
            let believed = self.belief.deviation(&subject).map_or(before, |(version, _)| version.clone());
            self.reader.unsettle(&subject);
            self.disturb_fault(&subject, &after, cx);
            self.believe(&subject, after.clone());
            // When the timeouts of a rule that was never really replaced or deleted began is no longer known.
            if let (Cause::Refusal(_), Some(record)) =
                (cause, after.rule().and_then(|rule| self.ledger.get_mut(rule)))
            {
                record.set_age(Time::MAX, now);
            }
            let before = may_be_gone.then_some(Version::Absent).into_iter().chain([believed]).collect();
            unconfirmed |= self.doubt(subject, before, after, cause, cx);
        }
        cx.io.total_rules = cx.io.total_rules + self.ledger.len() - rules_before;
        if self.ledger.weight() > cx.settings.limits.rules as usize {
            self.setback = Some(Setback::TooManyRules(cx.settings.limits.rules));
        }
        unconfirmed
    }
}

/// How many small packets a second a meter lets through.
pub(super) fn packet_rate(meter: &Meter) -> Option<f64> {
    const KILOBITS_A_PACKET: f64 = 1.0;
    let rates = meter
        .bands
        .iter()
        .filter_map(|band| if let Band::Drop { rate, .. } = band { Some(*rate) } else { None });
    let rate = f64::from(rates.min()?);
    Some(if meter.flags & Meter::PACKETS_PER_SECOND != 0 { rate } else { rate / KILOBITS_A_PACKET })
}
