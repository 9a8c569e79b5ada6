//! Holding barrier replies until the changes before them are confirmed, and holding what follows them.

use crate::model::{Dpid, Xid};
use crate::proxy::channel::{Barrier, Channel, Own, Purpose};
use crate::proxy::io::Timer;
use crate::proxy::switch::Standing;
use crate::proxy::tags::EXPERIMENTER;
use crate::proxy::{ChannelId, Event, OnDeadline, Proxy, Side, Time, ms};
use crate::wire::{ErrorMsg, Frame, Message, error_type};

/// How long after a change we send a barrier of our own, if the controller has sent none. Only a barrier's
/// reply shows that no error is coming.
const FENCE_AFTER: Time = ms(10);
/// How many messages may pass without a barrier, which is what lets their xids be forgotten. A flood
/// gets one each `FENCE_AFTER`.
const FENCE_EVERY: u64 = 8192;
/// How many held bytes are released in one turn, so that other switches get theirs.
const RELEASE_BYTES: usize = 128 << 10;

/// What is to become of the oldest barrier.
enum Fate {
    Wait(Time),
    Confirmed,
    Unconfirmed(String),
}

impl Proxy {
    pub(super) fn is_blocked(&self, channel: &Channel) -> bool {
        let ordered = self.settings.barriers.enforce_order && !channel.mute;
        channel.barriers.len() >= if ordered { 1 } else { self.settings.limits.pending_barriers as usize }
    }

    pub(super) fn pass_barrier(&mut self, id: ChannelId, frame: Frame<'_>) {
        let now = self.io.now;
        let Some(channel) = self.io.channel(id) else { return };
        let owed = channel.owed > channel.answered;
        let (xid, _) = channel.forward_request(frame, Purpose::Plain);
        channel.note_fence(xid, now);
        let (after, through) = (channel.covered, channel.last_change);
        channel.covered = through;
        if self.settings.observe_only || after == through && channel.barriers.is_empty() {
            channel.owed = channel.xids.position();
            return;
        }
        let original = frame.xid();
        let barrier = Barrier {
            xid,
            original,
            after,
            through,
            since: now,
            reply: None,
            owed,
            confirmed: None,
            overdue: false,
        };
        channel.barriers.push_back(barrier);
        if let Some(dpid) = channel.dpid {
            self.with_switch(dpid, |switch, _| switch.hurry(through));
        }
        self.io.wake_now(Timer::Channel(id));
    }

    pub(super) fn barrier_answered(&mut self, id: ChannelId, xid: Xid) {
        let Some(channel) = self.io.channel(id) else { return };
        if let (Some(through), Some(dpid)) = (channel.pass_fence(xid), channel.dpid) {
            self.with_switch(dpid, |switch, cx| switch.acknowledge(id, through, cx));
        }
        self.io.wake_now(Timer::Channel(id));
    }

    /// Sends a barrier of our own where the controller's changes or xids have gone too long without one.
    pub(super) fn fence_if_due(&mut self, id: ChannelId) {
        let now = self.io.now;
        let Some(channel) = self.io.channels.get(&id) else { return };
        // A barrier can be costly for a switch, so one that is working on ours is not hurried with more.
        let busy = channel.fences.back().is_some_and(|fence| Own::of(fence.xid).is_some());
        let delay = match self.settings.barriers.acknowledge_rules {
            _ if busy => 100 * FENCE_AFTER,
            true => Time::ZERO,
            false => FENCE_AFTER,
        };
        let due = channel.unfenced_since.map_or(Time::MAX, |since| since + delay);
        let is_crowded = channel.xids.position() - channel.fenced >= FENCE_EVERY;
        let due = if is_crowded { due.min(channel.fenced_at + FENCE_AFTER) } else { due };
        if now < due {
            return self.io.wake_later(Timer::Channel(id), due);
        }
        if let Some(channel) = self.io.channel(id) {
            let xid = channel.send_own(Own::Fence, &Message::BarrierRequest);
            channel.note_fence(xid, now);
        }
    }

    pub(super) fn tend_barriers(&mut self, id: ChannelId) {
        while let Some(channel) = self.io.channels.get(&id)
            && let (Some(dpid), Some(barrier)) = (channel.dpid, channel.barriers.front().cloned())
        {
            match self.fate(id, dpid, &barrier) {
                Fate::Wait(until) => {
                    self.io.wake_later(Timer::Channel(id), until);
                    break;
                }
                Fate::Confirmed => self.answer_barrier(id, dpid, None),
                Fate::Unconfirmed(reason) => self.give_up(id, dpid, &barrier, reason),
            }
        }
        self.release_held(id, true);
        self.fence_if_due(id);
    }

    fn fate(&mut self, id: ChannelId, dpid: Dpid, barrier: &Barrier) -> Fate {
        let (now, limits) = (self.io.now, self.settings.barriers.clone());
        let standing = self.consult(dpid, |switch, cx| switch.standing(barrier.after, barrier.through, cx));
        let progress = match standing {
            None if barrier.overdue => return Fate::Confirmed,
            None => return Fate::Unconfirmed("the switch is no longer being verified".into()),
            Some(Standing::Failed(reason)) if !barrier.overdue => return Fate::Unconfirmed(reason),
            Some(Standing::Failed(_)) => return Fate::Wait(Time::MAX),
            Some(Standing::Waiting { progress }) => progress,
            Some(Standing::Confirmed) => {
                let since = barrier.confirmed.unwrap_or(now);
                if let Some(barrier) =
                    self.io.channels.get_mut(&id).and_then(|channel| channel.barriers.front_mut())
                {
                    barrier.confirmed = Some(since);
                }
                if barrier.reply.is_some() || limits.answer_early && !barrier.owed {
                    return if now >= since + limits.settle {
                        Fate::Confirmed
                    } else {
                        Fate::Wait(since + limits.settle)
                    };
                }
                since
            }
        };
        let deadline = (progress.max(barrier.since) + limits.deadline).min(barrier.since + limits.max_hold);
        if barrier.overdue {
            Fate::Wait(Time::MAX)
        } else if now < deadline {
            Fate::Wait(deadline)
        } else if barrier.reply.is_none() {
            Fate::Unconfirmed(format!("the switch has not answered it in {:.1?}", now - barrier.since))
        } else {
            Fate::Unconfirmed(
                self.consult(dpid, |switch, _| switch.outstanding(barrier.through)).unwrap_or_default(),
            )
        }
    }

    fn give_up(&mut self, id: ChannelId, dpid: Dpid, barrier: &Barrier, reason: String) {
        self.io.events.push_back(Event::BarrierUnconfirmed { dpid, xid: barrier.original, reason });
        let verified = self.consult(dpid, |switch, _| switch.counters.barriers_unconfirmed += 1).is_some();
        let Some(channel) = self.io.channel(id) else { return };
        match self.settings.barriers.on_deadline {
            OnDeadline::Hold if verified => {
                if let Some(front) = channel.barriers.front_mut() {
                    front.overdue = true;
                }
            }
            OnDeadline::Error => {
                channel.mute = barrier.reply.is_none();
                let request = Message::BarrierRequest.to_bytes(barrier.original);
                let data = [&EXPERIMENTER.to_be_bytes()[..], &request].concat();
                self.answer_barrier(
                    id,
                    dpid,
                    Some(Message::Error(ErrorMsg { kind: error_type::EXPERIMENTER, code: 1, data })),
                );
            }
            _ if barrier.reply.is_some() => self.answer_barrier(id, dpid, None),
            // We make up no reply for a switch that may still have errors to send. Its own passes when it comes.
            _ => {
                channel.mute = true;
                channel.owed = channel.xids.position();
                channel.barriers.pop_front();
            }
        }
    }

    /// Answers the oldest barrier: with `instead`, or the switch's reply, or one of our own.
    fn answer_barrier(&mut self, id: ChannelId, dpid: Dpid, instead: Option<Message>) {
        let Some(channel) = self.io.channel(id) else { return };
        let Some(barrier) = channel.barriers.pop_front() else { return };
        channel.xids.set_purpose(barrier.xid, Purpose::Answered);
        let output = channel.output(Side::Controller);
        match (instead, barrier.reply) {
            (None, Some(reply)) => output.extend(reply),
            (message, _) => message.unwrap_or(Message::BarrierReply).encode(barrier.original, output),
        }
        self.consult(dpid, |switch, cx| switch.counters.barrier_delay.record(cx.io.now - barrier.since));
    }

    /// Passes on what was held, as far as it may go. With `may_wait` false, that is all of it.
    fn release_held(&mut self, id: ChannelId, may_wait: bool) {
        let Some(channel) = self.io.channels.get_mut(&id).filter(|channel| !channel.held.is_empty()) else {
            return;
        };
        let (turn, start) = (self.io.turn, channel.held_from);
        let released = if channel.released.0 == turn { channel.released.1 } else { 0 };
        let (mut held, mut from) = (std::mem::take(&mut channel.held), start);
        for frame in Frame::all(&held[start..]) {
            if may_wait && released + from - start >= RELEASE_BYTES {
                self.io.wake_later(Timer::Channel(id), self.io.now);
                break;
            }
            let blocked =
                may_wait && self.io.channels.get(&id).is_some_and(|channel| self.is_blocked(channel));
            if blocked || !self.pass_request(id, frame, may_wait) {
                break;
            }
            from += frame.bytes().len();
        }
        let released = (turn, released + from - start);
        if from >= held.len() - from {
            held = held.split_off(std::mem::take(&mut from));
        }
        if let Some(channel) = self.io.channels.get_mut(&id) {
            (channel.held, channel.held_from, channel.released) = (held, from, released);
        }
    }

    /// Lets everything go, for a channel that is closing: nothing that either side sent is lost.
    pub(super) fn flush_held(&mut self, id: ChannelId) {
        self.release_held(id, false);
        let stopping = self.io.stopping;
        while let Some(channel) = self.io.channel(id)
            && let (Some(dpid), Some(barrier)) = (channel.dpid, channel.barriers.pop_front())
            && stopping
        {
            channel.output(Side::Controller).extend(barrier.reply.unwrap_or_default());
            let reason = "flowproof is stopping".into();
            self.io.events.push_back(Event::BarrierUnconfirmed { dpid, xid: barrier.original, reason });
        }
    }
}
