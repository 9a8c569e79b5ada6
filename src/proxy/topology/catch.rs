//! Our own rules in one switch: installing them, keeping them there, and noticing when it refuses them.

use super::timing::{self, REFUSAL_PAUSE, WARM_UP_UNANSWERED};
use crate::model::{Command, Dpid, FlowMod, Match, Rule, Xid};
use crate::proxy::channel::Own;
use crate::proxy::io::Io;
use crate::proxy::tags::COOKIE;
use crate::proxy::time::Time;
use crate::wire::{ErrorMsg, Frame, Message};

fn deletion(command: Command, rule: Rule) -> Message {
    let rule = Rule { cookie: COOKIE, instructions: Default::default(), ..rule };
    Message::FlowMod(FlowMod { cookie_mask: u64::MAX, ..FlowMod::new(command, rule) })
}

/// Deletes every rule of ours, and no other.
pub fn remove_all_ours() -> Message {
    deletion(Command::Delete, Rule::default())
}

#[derive(Default)]
pub struct Catch {
    /// What the switch has been sent and has not refused.
    installed: Vec<Rule>,
    /// The additions that may yet be refused, and the barrier after them.
    unanswered: Vec<(Xid, Match)>,
    fence: Option<Xid>,
    /// Whether the last change may not have reached the data plane yet.
    warming: bool,
    refused: Vec<(Match, Time)>,
    has_warned: bool,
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

    /// Makes the switch hold `wanted`. Returns when a refused rule is due to be offered again.
    pub fn install(&mut self, dpid: Dpid, wanted: Vec<Rule>, io: &mut Io) -> Option<Time> {
        let now = io.now();
        self.refused.retain(|&(_, until)| now < until);
        let wanted: Vec<Rule> = wanted
            .into_iter()
            .filter(|rule| self.refused.iter().all(|(refused, _)| *refused != rule.matches))
            .collect();
        let mut sent = false;
        for old in self.installed.iter().filter(|old| !wanted.iter().any(|rule| rule.same_entry(old))) {
            sent |= io.send(dpid, Own::Catch, &deletion(Command::DeleteStrict, old.clone())).is_some();
        }
        for rule in wanted.iter().filter(|rule| !self.installed.contains(rule)) {
            let xid = io.send(dpid, Own::Catch, &Message::FlowMod(FlowMod::new(Command::Add, rule.clone())));
            self.unanswered.retain(|(_, matches)| *matches != rule.matches);
            self.unanswered.extend(xid.map(|xid| (xid, rule.matches.clone())));
            // A new serial number in the sentinel changes nothing that probes rely on.
            sent |= !self.has(&rule.matches);
        }
        self.installed = wanted;
        if sent {
            (self.changed, self.warming) = (now, true);
            self.fence = io.send(dpid, Own::Catch, &Message::BarrierRequest);
        }
        self.refused.iter().map(|&(_, until)| until).min()
    }

    /// Notes that some of our rules are gone or changed. Returns whether any was.
    pub fn forget(&mut self, gone: impl Fn(&Rule) -> bool) -> bool {
        let before = self.installed.len();
        self.installed.retain(|rule| !gone(rule));
        self.installed.len() < before
    }

    /// Deletes some rules of ours. Returns whether any of them was in use.
    pub fn remove(&mut self, dpid: Dpid, rules: &[Rule], io: &mut Io) -> bool {
        for rule in rules {
            io.send(dpid, Own::Catch, &deletion(Command::DeleteStrict, rule.clone()));
        }
        self.forget(|old| rules.iter().any(|rule| rule.same_entry(old)))
    }

    /// Takes the switch's answer to one of these messages.
    pub fn answer(&mut self, dpid: Dpid, frame: Frame<'_>, io: &mut Io) {
        if self.fence == Some(frame.xid()) {
            self.fence = None;
        }
        let Ok(Message::Error(error)) = Message::decode(frame) else { return };
        let Some(at) = self.unanswered.iter().position(|&(xid, _)| xid == frame.xid()) else { return };
        let (_, matches) = self.unanswered.swap_remove(at);
        self.forget(|rule| rule.matches == matches);
        if (error.kind, error.code) != ErrorMsg::IS_SLAVE && !std::mem::replace(&mut self.has_warned, true) {
            let message = format!(
                "the switch refused the catch rule for {} (error type {}, code {}); rules that need it get weaker evidence",
                crate::formats::ofctl::match_text(&matches),
                error.kind,
                error.code
            );
            io.warn("catch_refused", dpid, message);
        }
        self.refused.push((matches, io.now() + REFUSAL_PAUSE));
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
