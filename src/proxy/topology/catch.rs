//! Our own rules in one switch: installing them, keeping them there, and noticing when it refuses them.

use rustc_hash::FxHashMap;

use super::timing::{self, REFUSAL_PAUSE, WARM_UP_UNANSWERED};
use crate::model::{Command, Dpid, FlowMod, Match, Rule, Xid};
use crate::proxy::abilities::Abilities;
use crate::proxy::channel::Own;
use crate::proxy::ids::ChannelId;
use crate::proxy::io::Io;
use crate::proxy::settings::Tags;
use crate::proxy::tags::COOKIE;
use crate::proxy::time::Time;
use crate::wire::{ErrorMsg, Frame, Message};

/// Deletes one rule of ours, and can take no other. A switch that keeps no cookies may ignore a cookie in a request
/// or find none that fits, so the cookie is named only where it is known to be kept.
fn deletion(rule: &Rule, abilities: &Abilities) -> Message {
    let rule = Rule { cookie: COOKIE, instructions: Default::default(), ..rule.clone() };
    let cookie_mask = if abilities.keeps_cookies == Some(true) { u64::MAX } else { 0 };
    Message::FlowMod(FlowMod { cookie_mask, ..FlowMod::new(Command::DeleteStrict, rule) })
}

fn delete(dpid: Dpid, rule: &Rule, io: &mut Io) -> bool {
    io.send(dpid, Own::Catch, &deletion(rule, io.memories.abilities(dpid))).is_some()
}

/// Deletes the rules that we have left in a switch which is no longer verified.
pub fn remove_leftovers(id: ChannelId, io: &mut Io) {
    let Some(dpid) = io.channel(id).and_then(|channel| channel.dpid()) else { return };
    for rule in io.memories.take_leftovers(dpid) {
        let message = deletion(&rule, io.memories.abilities(dpid));
        io.channel_mut(id).into_iter().for_each(|channel| _ = channel.send_own(Own::Probe, &message));
    }
}

#[derive(Default)]
pub struct Catch {
    /// What the switch has been sent and has not refused.
    installed: Vec<Rule>,
    /// The additions that may yet be refused, and the barrier after them.
    unanswered: Vec<(Xid, Rule)>,
    fence: Option<Xid>,
    /// Whether the last change may not have reached the data plane yet.
    warming: bool,
    refused: Vec<(Match, Time)>,
    has_warned: bool,
    /// Whether some rule has been forgotten since the last installation.
    has_gaps: bool,
    /// When the set last changed. A list of rules asked for before then says nothing about it.
    changed: Time,
}

impl Catch {
    pub fn installed(&self) -> &[Rule] {
        &self.installed
    }

    pub fn has_changed_since(&self, time: Time) -> bool {
        self.changed >= time
    }

    pub fn has(&self, matches: &Match) -> bool {
        self.installed.iter().any(|rule| rule.matches == *matches)
    }

    /// Whether the switch has answered for everything that was sent.
    pub fn is_settled(&self) -> bool {
        self.fence.is_none()
    }

    /// Whether its data plane should hold them by now. Until then a check could leak, or pass on older rules.
    pub fn is_live(&self) -> bool {
        !self.warming
    }

    /// When the rules have to be installed again even if the same are wanted.
    pub fn due(&self, now: Time) -> Option<Time> {
        if self.has_gaps { Some(now) } else { self.refused.iter().map(|&(_, until)| until).min() }
    }

    /// Makes the switch hold `wanted`, apart from what it has lately refused.
    pub fn install(&mut self, dpid: Dpid, mut wanted: Vec<Rule>, io: &mut Io) {
        let now = io.now();
        self.refused.retain(|&(_, until)| now < until);
        wanted.retain(|rule| self.refused.iter().all(|(refused, _)| *refused != rule.matches));
        let mut old: FxHashMap<_, &Rule> =
            self.installed.iter().map(|rule| ((rule.priority, &rule.matches), rule)).collect();
        // A new serial number in the sentinel changes nothing that probes rely on.
        let is_serial = |rule: &Rule| Tags::serial_destinations().covers(&rule.matches);
        let (mut sent, had_serial) = (false, self.installed.iter().any(is_serial));
        // A rule goes in before the one that it replaces comes out, so that no frame of ours is without one.
        for rule in &wanted {
            let before = old.remove(&(rule.priority, &rule.matches));
            if before != Some(rule) {
                let xid =
                    io.send(dpid, Own::Catch, &Message::FlowMod(FlowMod::new(Command::Add, rule.clone())));
                self.unanswered.retain(|(_, earlier)| !earlier.same_entry(rule));
                self.unanswered.extend(xid.map(|xid| (xid, rule.clone())));
            }
            sent |= before.is_none() && !(had_serial && is_serial(rule));
        }
        for rule in self.installed.iter().filter(|rule| old.contains_key(&(rule.priority, &rule.matches))) {
            self.unanswered.retain(|(_, earlier)| !earlier.same_entry(rule));
            sent |= delete(dpid, rule, io) && !is_serial(rule);
            self.changed = now;
        }
        (self.installed, self.has_gaps) = (wanted, false);
        if sent {
            (self.changed, self.warming) = (now, true);
            self.fence = io.send(dpid, Own::Catch, &Message::BarrierRequest);
        }
    }

    /// Has the rules installed again, though the same are wanted.
    pub fn note_gap(&mut self) {
        self.has_gaps = true;
    }

    /// Has the rules that were refused offered again, since there may be room for them now.
    pub fn forget_refusals(&mut self) {
        self.refused.clear();
    }

    /// Notes that some of our rules are gone or changed. Returns whether any was.
    pub fn forget(&mut self, gone: impl Fn(&Rule) -> bool) -> bool {
        let before = self.installed.len();
        self.installed.retain(|rule| !gone(rule));
        self.has_gaps |= self.installed.len() < before;
        self.installed.len() < before
    }

    /// Deletes some rules of ours. Returns whether any of them was in use.
    pub fn remove(&mut self, dpid: Dpid, rules: &[Rule], io: &mut Io) -> bool {
        rules.iter().for_each(|rule| _ = delete(dpid, rule, io));
        self.forget(|old| rules.iter().any(|rule| rule.same_entry(old)))
    }

    /// Takes the switch's answer to one of these messages, and returns the rule that it refuses, if it does.
    pub fn answer(&mut self, frame: Frame<'_>) -> Option<(Rule, ErrorMsg)> {
        if self.fence == Some(frame.xid()) {
            self.fence = None;
        }
        let Ok(Message::Error(error)) = Message::decode(frame) else { return None };
        let at = self.unanswered.iter().position(|&(xid, _)| xid == frame.xid())?;
        let (_, refused) = self.unanswered.swap_remove(at);
        self.forget(|rule| rule.same_entry(&refused));
        Some((refused, error))
    }

    /// Leaves a refused rule out for a while, and says so once.
    pub fn do_without(&mut self, dpid: Dpid, rule: Rule, error: &ErrorMsg, io: &mut Io) {
        if (error.kind, error.code) != ErrorMsg::IS_SLAVE && !std::mem::replace(&mut self.has_warned, true) {
            let message = format!(
                "the switch refused the catch rule for {} (error type {}, code {}); rules that need it get weaker evidence",
                crate::formats::ofctl::match_text(&rule.matches),
                error.kind,
                error.code
            );
            io.warn("catch_refused", dpid, message);
        }
        self.refused.push((rule.matches, io.now() + REFUSAL_PAUSE));
    }

    /// Waits for the barrier's reply, if one is coming, and then for a data plane with this lag, once it is known.
    pub fn warm_up(&mut self, lag: Option<Time>, now: Time) -> Option<Time> {
        let unanswered = self.changed + WARM_UP_UNANSWERED;
        self.fence = self.fence.filter(|_| now < unanswered);
        let margin = lag.map(timing::warm_up);
        let live = margin.filter(|_| self.fence.is_none()).map_or(unanswered, |margin| self.changed + margin);
        self.warming &= now < live;
        self.warming.then_some(live)
    }
}
