//! Drop-postponing, from ProboScope: a drop rule is first installed as one that marks its packets and sends
//! them to a neighbour, which drops them. A probe can see that rule go live. It is then made a real drop,
//! which changes nothing for traffic.

use std::sync::Arc;

use super::backlog::Origin;
use super::request::{Passing, Request};
use super::{Context, Switch};
use crate::model::{Action, Command, Field, FlowMod, Instructions, Rule};
use crate::proxy::End;
use crate::proxy::channel::Own;
use crate::proxy::io::Timer;
use crate::proxy::tags::Source;
use crate::wire::{Frame, Message};

impl Switch {
    /// The request for a stand-in, if this one is for a drop rule that can have one.
    pub(super) fn postpone_drop(&mut self, request: &Passing<'_>, cx: &mut Context<'_>) -> Option<FlowMod> {
        if !cx.settings.barriers.postpone_drops {
            return None;
        }
        let Request::Flow(request) = request.request() else { return None };
        let rule = &request.rule;
        if request.command != Command::Add || *rule.instructions != Instructions::default() {
            return None;
        }
        self.catch_up(cx);
        // Sending an unchanged rule again should change nothing.
        if !self.is_certain()
            || self.shadow.rules.get(rule).is_some_and(|old| old.instructions == rule.instructions)
        {
            return None;
        }
        let ingress = rule.matches.exact(Field::InPort);
        let mut ports = self.site.ports.keys().map(|&port| End { dpid: self.dpid, port });
        let exit = ports.rfind(|&end| ingress != Some(end.port.0.into()) && cx.topology.can_doom(end))?;
        let mark = Action::SetField(Field::EthSrc, cx.settings.tags.source(Source::Doomed));
        let instructions = Instructions::applying([mark, Action::output(exit.port)]).into();
        Some(FlowMod { rule: Rule { instructions, ..rule.clone() }, ..*request })
    }

    /// Makes a stand-in the drop rule that it stands for.
    pub(super) fn finish_postponed_drop(&mut self, rule: &Rule, cx: &mut Context<'_>) {
        let mark = Action::SetField(Field::EthSrc, cx.settings.tags.source(Source::Doomed));
        if cx.settings.observe_only
            || !matches!(&rule.instructions.apply[..], [first, Action::Output { .. }] if *first == mark)
        {
            return;
        }
        // The controller may have replaced it since.
        self.catch_up(cx);
        let stands = self.shadow.rules.get(rule).is_some_and(|now| now.instructions == rule.instructions);
        let Some(&id) = cx.io.active.get(&self.dpid).filter(|_| stands) else { return };
        let request = FlowMod::new(
            Command::ModifyStrict,
            Rule::new(rule.table, rule.priority, rule.matches.clone(), Instructions::default()),
        );
        let origin = Origin { seq: cx.io.serial(), channel: id, position: None, sent: cx.io.now };
        let Some(channel) = cx.io.channel(id) else { return };
        let message = Message::FlowMod(request);
        let bytes = message.to_bytes(channel.send_own(Own::Mend, &message));
        channel.note_change(origin.seq, origin.sent);
        cx.io.wake_now(Timer::Channel(id));
        Frame::all(&bytes).for_each(|frame| self.enqueue(origin, frame, cx));
        self.catch_up(cx);
    }

    /// Leaves no stand-in behind: of ours when a channel closes, or of an earlier process.
    pub fn finish_postponed_drops(&mut self, cx: &mut Context<'_>) {
        if cx.settings.barriers.postpone_drops {
            self.catch_up(cx);
            let rules: Vec<Arc<Rule>> = self.shadow.rules.rules().cloned().collect();
            rules.iter().for_each(|rule| self.finish_postponed_drop(rule, cx));
        }
    }
}
