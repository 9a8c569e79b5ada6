//! The relay: dividing streams into messages, the hellos, and closing.
//!
//! Every message is passed on before verification hears of it, unless it is ours or a barrier holds it.

mod barrier;
mod hide;
mod packets;
mod requests;
mod responses;

use super::channel::{Own, Phase};
use super::io::Timer;
use super::{ChannelId, Proxy, Side, Time, ms};
use crate::wire::{Frame, HEADER_LEN, Hello, Kind, Message, VERSION};

/// How long probes in flight get to land before the rules that catch them are removed.
const DRAIN: Time = ms(25);
/// How long a switch gets to say that our rules are gone.
const FAREWELL: Time = ms(500);
/// How long the controller gets to ask a switch who it is, and the switch to answer.
const IDENTIFY: Time = ms(1000);

impl Side {
    fn name(self) -> &'static str {
        if self == Side::Switch { "switch" } else { "controller" }
    }
}

fn version_name(version: u8) -> String {
    match version {
        1..=6 => format!("1.{}", version - 1),
        _ => format!("version {version:#04x}"),
    }
}

impl Proxy {
    pub(super) fn receive(&mut self, id: ChannelId, from: Side, mut bytes: &[u8]) {
        // Only a message that was split is copied. The rest are dealt with where they lie.
        while let Some(partial) = self.io.channel(id).map(|channel| &mut channel.partial[from as usize])
            && !partial.is_empty()
        {
            let length = match partial[..] {
                [_, _, high, low, ..] => u16::from_be_bytes([high, low]).into(),
                _ => HEADER_LEN / 2,
            };
            let Some((end, rest)) = bytes.split_at_checked(length.saturating_sub(partial.len())) else {
                return partial.extend_from_slice(bytes);
            };
            partial.extend_from_slice(end);
            let joined = std::mem::take(partial);
            self.take_messages(id, from, &joined);
            bytes = rest;
        }
        self.take_messages(id, from, bytes);
        if from == Side::Controller {
            self.fence_if_due(id);
        }
    }

    fn take_messages(&mut self, id: ChannelId, from: Side, mut rest: &[u8]) {
        while let Some(channel) = self.io.channel(id) {
            match channel.phase {
                Phase::Closing => return,
                Phase::Draining(_) | Phase::Leaving(_) if from == Side::Controller => return,
                Phase::Foreign => {
                    // The other side's incomplete message is no longer ours to wait for.
                    let waiting = std::mem::take(&mut channel.partial[from.other() as usize]);
                    channel.output(from).extend(waiting);
                    return channel.output(from.other()).extend_from_slice(rest);
                }
                Phase::Greeting(hellos) if hellos[from as usize].is_none() => match rest {
                    [0x16, 3, ..] => {
                        return self.break_off(id, from, "it began a TLS handshake, but TLS is not set up");
                    }
                    [0 | 0x17.., ..] => return self.break_off(id, from, "it does not speak OpenFlow"),
                    _ => {}
                },
                _ => {}
            }
            match Frame::first(rest) {
                Ok(Some(frame)) => {
                    let run = self.pass_packets(id, from, frame.kind(), rest);
                    rest = &rest[run.max(frame.bytes().len())..];
                    match from {
                        _ if run > 0 => {}
                        _ if frame.kind() == Kind::HELLO => self.hello(id, from, frame),
                        Side::Switch => self.response(id, frame),
                        Side::Controller => self.request(id, frame),
                    }
                }
                Ok(None) => {
                    channel.partial[from as usize] = rest.to_vec();
                    break;
                }
                Err(error) => return self.break_off(id, from, error.problem),
            }
        }
    }

    /// Closes a channel whose stream can no longer be followed, as its peer would.
    fn break_off(&mut self, id: ChannelId, from: Side, why: &str) {
        self.io.warn_about_channel(
            "bad_stream",
            id,
            format!("closing the connection of a {}: {why}", from.name()),
        );
        self.wind_up(id, from == Side::Controller);
    }

    fn hello(&mut self, id: ChannelId, from: Side, frame: Frame<'_>) {
        let now = self.io.now;
        let Some(channel) = self.io.channel(id) else { return };
        let mut hello = Hello::read(frame);
        if self.settings.force_1_3 && hello.offers(VERSION) {
            hello = Hello::ONLY_1_3;
            Message::Hello(hello).encode(frame.xid(), channel.output(from.other()));
        } else {
            channel.output(from.other()).extend_from_slice(frame.bytes());
        }
        let Phase::Greeting(hellos) = &mut channel.phase else { return };
        hellos[from as usize] = Some(hello);
        let [Some(switch), Some(controller)] = *hellos else { return };
        let version = switch.negotiate(controller);
        if version == VERSION {
            channel.phase = Phase::Relaying;
            channel.opened = now;
            self.io.wake_now(Timer::Channel(id));
            return;
        }
        channel.phase = Phase::Foreign;
        let held = std::mem::take(&mut channel.held);
        channel.output(Side::Switch).extend(held);
        let hint = if switch.offers(VERSION) && controller.offers(VERSION) {
            "; force_1_3 would hold it to 1.3"
        } else {
            ""
        };
        let message = format!(
            "the peers settled on OpenFlow {}, so this connection is relayed unverified{hint}",
            version_name(version)
        );
        self.io.warn_about_channel("other_version", id, message);
    }

    /// Starts to close a channel. Where the switch is still there, it first gets what was waiting for it,
    /// and loses our rules if this was its last channel.
    pub(super) fn wind_up(&mut self, id: ChannelId, switch_is_there: bool) {
        let Some(channel) = self.io.channel(id) else { return };
        if channel.is_closing()
            || switch_is_there && matches!(channel.phase, Phase::Draining(_) | Phase::Leaving(_))
        {
            return;
        }
        let (dpid, may_write) = (channel.dpid, channel.may_write());
        if switch_is_there {
            self.flush_held(id);
            if let Some(dpid) = dpid {
                self.with_switch(dpid, |switch, cx| switch.finish_postponed_drops(cx));
            }
        }
        self.detach(id);
        let tidy = switch_is_there
            && may_write
            && !self.settings.observe_only
            && dpid.is_some_and(|dpid| !self.io.active.contains_key(&dpid) || self.io.stopping);
        let until = self.io.now + DRAIN;
        self.set_phase(id, if tidy { Phase::Draining(until) } else { Phase::Closing });
        self.io.wake(Timer::Channel(id), until);
    }

    fn set_phase(&mut self, id: ChannelId, phase: Phase) {
        if let Some(channel) = self.io.channel(id) {
            channel.phase = phase;
        }
    }

    pub(super) fn tend_channel(&mut self, id: ChannelId) {
        let now = self.io.now;
        let Some(channel) = self.io.channels.get(&id) else { return };
        let handshake = self.settings.limits.handshake;
        match channel.phase {
            Phase::Greeting(hellos) if now >= channel.opened + handshake => {
                let silent =
                    if hellos[Side::Switch as usize].is_none() { Side::Switch } else { Side::Controller };
                let message = format!("the {} sent no hello within {handshake:?}", silent.name());
                self.io.warn_about_channel("handshake_timeout", id, message);
                self.wind_up(id, false);
            }
            Phase::Greeting(_) => self.io.wake_later(Timer::Channel(id), channel.opened + handshake),
            Phase::Relaying => {
                if channel.asked.is_none() && now >= channel.opened + IDENTIFY {
                    self.identify(id);
                } else if channel.asked.is_none() {
                    self.io.wake_later(Timer::Channel(id), channel.opened + IDENTIFY);
                }
                self.tend_barriers(id);
            }
            Phase::Draining(until) if now >= until => {
                // The switch may have come back on a new connection, and have new rules of ours.
                let is_back = channel.dpid.is_some_and(|dpid| self.io.active.contains_key(&dpid));
                let Some(channel) = self.io.channel(id) else { return };
                channel.phase = if is_back { Phase::Closing } else { Phase::Leaving(now + FAREWELL) };
                if !is_back {
                    channel.send_own(Own::Probe, &super::topology::remove_all_ours());
                    channel.send_own(Own::Farewell, &Message::BarrierRequest);
                    self.io.wake_later(Timer::Channel(id), now + FAREWELL);
                }
            }
            Phase::Leaving(until) if now >= until => self.set_phase(id, Phase::Closing),
            Phase::Draining(until) | Phase::Leaving(until) => self.io.wake_later(Timer::Channel(id), until),
            Phase::Foreign | Phase::Closing => {}
        }
    }

    /// Asks the switch who it is, unless that has been asked. Returns until when it is worth waiting.
    fn identify(&mut self, id: ChannelId) -> Time {
        let now = self.io.now;
        let Some(channel) = self.io.channel(id) else { return now };
        if channel.asked.is_none() {
            channel.send_own(Own::Identify, &Message::FeaturesRequest);
        }
        *channel.asked.get_or_insert(now) + IDENTIFY
    }
}
