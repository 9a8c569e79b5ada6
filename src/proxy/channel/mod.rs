//! One switch connection and its controller connection.
//!
//! | Part | It owns |
//! |---|---|
//! | `phase` | How far the channel is between its hellos and its end. |
//! | `session` | What the peers have agreed: who the switch is, the role, the asynchronous messages. |
//! | `xid` | The original xid and purpose of each request that may yet be answered. |
//! | `fences` | How far the switch has got, as shown by its replies to barriers. |
//! | `silence` | The same, on a switch that answers no barriers. |
//! | `barriers` | The controller's barriers whose replies are held. |
//! | `held` | The controller's messages that wait behind those. |
//! | `bundles` | The messages in bundles that have yet to be committed. |
//! | `overflow` | The place in a listing that is longer than its message says. |
//! | `skim` | The search for the dpid in another version of OpenFlow. |

mod barriers;
mod bundles;
mod fences;
mod held;
mod overflow;
mod phase;
mod session;
mod silence;
mod skim;
mod xid;

pub use barriers::{Barrier, Fate, Outlook, Standing};
pub use overflow::Overflow;
pub use phase::{Phase, Side};
pub use session::Session;
pub use xid::{Own, Purpose, Sent, XidPosition};

use super::concern::Concern;
use super::ids::Seq;
use super::settings::{Limits, Settings};
use super::time::{Time, earliest};
use crate::model::{Dpid, Xid};
use crate::wire::{Frame, Kind, Message, set_xid};
use barriers::Barriers;
use bundles::Bundles;
use fences::Fences;
use held::Held;
use silence::Silence;
use skim::Skim;
use xid::Xids;

/// Past this many bytes waiting for one side, the other side is not read.
const OUTPUT_LIMIT: usize = 1 << 20;
/// Past this many, that side itself is not read either, since its own messages can make us write to it.
const OWN_OUTPUT_LIMIT: usize = 32 * OUTPUT_LIMIT;
/// Past this many, a switch is too far behind for a probe to be worth sending.
const BACKED_UP: usize = 256 << 10;

pub struct Channel {
    listener: usize,
    phase: Phase,
    /// By side: the start of an incomplete message from it, and the bytes waiting for it.
    partial: [Vec<u8>; 2],
    output: [Vec<u8>; 2],
    session: Session,
    xids: Xids,
    fences: Fences,
    silence: Silence,
    barriers: Barriers,
    held: Held,
    bundles: Bundles,
    overflow: Option<Overflow>,
    skim: Skim,
    /// Why it is only relayed, where it belongs to no switch that could say so.
    concern: Option<Concern>,
}

impl Channel {
    pub fn new(listener: usize, now: Time) -> Self {
        Channel {
            listener,
            phase: Phase::Greeting { hellos: [None; 2], since: now },
            partial: Default::default(),
            output: Default::default(),
            session: Session::default(),
            xids: Xids::default(),
            fences: Fences::new(now),
            silence: Silence::default(),
            barriers: Barriers::default(),
            held: Held::default(),
            bundles: Bundles::default(),
            overflow: None,
            skim: Skim::default(),
            concern: None,
        }
    }

    /// The number of the listener that it came in on.
    pub fn listener(&self) -> usize {
        self.listener
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn set_phase(&mut self, phase: Phase) {
        self.phase = phase;
    }

    pub fn is_closing(&self) -> bool {
        self.phase == Phase::Closing
    }

    pub fn dpid(&self) -> Option<Dpid> {
        self.session.features().map(|features| features.dpid)
    }

    /// The same, on any version of OpenFlow.
    pub fn seen_dpid(&self) -> Option<Dpid> {
        self.dpid().or(self.skim.dpid())
    }

    /// Passes on bytes of another version of OpenFlow.
    pub fn pass_foreign(&mut self, from: Side, bytes: &[u8]) {
        if from == Side::Switch {
            self.skim.read(bytes);
        }
        self.output(from.other()).extend_from_slice(bytes);
    }

    pub fn concern(&self) -> Option<&Concern> {
        self.concern.as_ref()
    }

    /// Returns the one that it had.
    pub fn set_concern(&mut self, concern: Option<Concern>) -> Option<Concern> {
        std::mem::replace(&mut self.concern, concern)
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn session_mut(&mut self) -> &mut Session {
        &mut self.session
    }

    pub fn xids(&mut self) -> &mut Xids {
        &mut self.xids
    }

    pub fn barriers(&mut self) -> &mut Barriers {
        &mut self.barriers
    }

    pub fn held(&mut self) -> &mut Held {
        &mut self.held
    }

    pub fn bundles(&mut self) -> &mut Bundles {
        &mut self.bundles
    }

    /// Set while the switch's next bytes may be more of a listing, and not a message.
    #[inline]
    pub fn overflow(&mut self) -> &mut Option<Overflow> {
        &mut self.overflow
    }

    pub fn partial(&mut self, from: Side) -> &mut Vec<u8> {
        &mut self.partial[from as usize]
    }

    #[inline]
    pub fn output(&mut self, to: Side) -> &mut Vec<u8> {
        &mut self.output[to as usize]
    }

    /// Passes on a message under another xid, and returns the copy for any further change.
    #[inline]
    pub fn forward(&mut self, to: Side, message: &[u8], xid: Xid) -> &mut [u8] {
        let output = self.output(to);
        let start = output.len();
        output.extend_from_slice(message);
        set_xid(&mut output[start..], xid);
        &mut output[start..]
    }

    /// Passes on one of the controller's requests, and returns its new xid and the copy.
    #[inline]
    pub fn forward_request(&mut self, frame: Frame<'_>, purpose: Purpose) -> (Xid, &mut [u8]) {
        let xid = self.xids.map_request(frame, purpose);
        (xid, self.forward(Side::Switch, frame.bytes(), xid))
    }

    pub fn send_own(&mut self, purpose: Own, message: &Message) -> Xid {
        let xid = self.xids.own(purpose);
        message.encode(xid, self.output(Side::Switch));
        xid
    }

    /// Asks the switch who it is, unless that has been asked, and returns when it was.
    pub fn identify(&mut self, now: Time) -> Time {
        if self.session.asked().is_none() {
            self.send_own(Own::Identify, &Message::FeaturesRequest);
        }
        self.session.note_asked(now)
    }

    /// Notes that a change to the tables has just been sent.
    pub fn note_change(&mut self, seq: Seq, now: Time) {
        self.fences.note_change(seq, now);
    }

    pub fn last_change(&self) -> Seq {
        self.fences.last_change()
    }

    /// Notes that the switch may answer the last request, so that no barrier after it may be answered early.
    #[inline]
    pub fn await_last_request(&mut self) {
        self.fences.await_answer(self.xids.position());
    }

    /// The same for an earlier change, which has turned out to be one that no probe can confirm.
    pub fn await_change(&mut self, seq: Seq, position: XidPosition) {
        self.fences.await_answer(position);
        if !self.fences.has_passed(position) {
            self.barriers.await_switch_from(seq);
        }
    }

    /// Passes on one of the controller's barriers. If its reply is to be held, this returns the last change that
    /// the reply waits for. One with nothing to wait for is not held.
    pub fn forward_barrier(&mut self, frame: Frame<'_>, may_hold: bool, now: Time) -> Option<Seq> {
        let awaits_switch = self.fences.awaits_answer();
        let (xid, _) = self.forward_request(frame, Purpose::Plain);
        let through = self.fences.note_sent(xid, self.xids.position(), now);
        if may_hold && self.barriers.hold(xid, frame.xid(), through, awaits_switch, now) {
            return Some(through);
        }
        self.await_last_request();
        None
    }

    /// When we should send a barrier of our own, if the controller sends none.
    pub fn fence_due(&self, settings: &Settings) -> Option<Time> {
        let retry = self.silence().map(|_| self.fences.due_when_silent());
        earliest([self.fences.due(self.xids.position(), settings.barriers.acknowledge_rules), retry])
    }

    pub fn send_fence(&mut self, now: Time) {
        let xid = self.send_own(Own::Fence, &Message::BarrierRequest);
        self.fences.note_sent(xid, self.xids.position(), now);
    }

    /// Notes the reply to any barrier, and returns the last change that the switch has now dealt with.
    pub fn pass_fence(&mut self, xid: Xid, now: Time) -> Option<Seq> {
        let (through, position) = self.fences.note_reply(xid, now)?;
        self.barriers.set_mute(false);
        self.xids.forget_answered(position);
        if !self.fences.awaits_answer() {
            self.bundles.forget_ended();
        }
        Some(through)
    }

    /// Set while the switch is taken to answer no barriers.
    pub fn silence(&self) -> Option<&Concern> {
        self.silence.concern()
    }

    pub fn end_silence(&mut self) -> Option<Concern> {
        self.silence.end()
    }

    pub fn roll_call_due(&self, settings: &Settings) -> Option<Time> {
        self.silence.due(self.fences.waiting_since(), self.last_change(), settings.barriers.deadline)
    }

    pub fn send_roll_call(&mut self, now: Time) {
        let xid = self.send_own(Own::RollCall, &Message::GetConfigRequest);
        self.silence.note_sent(xid, self.last_change(), now);
    }

    /// Notes a roll call's answer. If the switch answers no barriers, this returns the last change that it has dealt with.
    pub fn pass_roll_call(&mut self, xid: Xid, now: Time) -> Option<Seq> {
        let through = self.silence.note_answer(xid, self.fences.waiting_since(), now)?;
        self.barriers.set_mute(true);
        Some(through)
    }

    /// Whether a barrier keeps such a message of the controller's back.
    pub fn is_blocked(&self, kind: Kind, settings: &Settings) -> bool {
        self.barriers.block(kind, settings)
    }

    /// Whether the controller's next message has to wait, behind a barrier or behind others that are waiting.
    pub fn must_wait(&self, kind: Kind, settings: &Settings) -> bool {
        !self.held.is_empty() || self.is_blocked(kind, settings)
    }

    /// Whether any barrier or message is waiting for verification.
    pub fn is_waiting(&self) -> bool {
        !self.barriers.is_empty() || !self.held.is_empty()
    }

    pub fn is_full(&self, to: Side) -> bool {
        self.output[to as usize].len() >= OUTPUT_LIMIT
    }

    pub fn is_backed_up(&self) -> bool {
        self.output[Side::Switch as usize].len() >= BACKED_UP
    }

    pub fn wants_input(&self, from: Side, limits: &Limits) -> bool {
        !self.is_closing()
            && !self.is_full(from.other())
            && self.output[from as usize].len() < OWN_OUTPUT_LIMIT
            && (from == Side::Switch || self.held.len() < limits.held_bytes as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::ids::Serials;

    fn barrier(channel: &mut Channel) -> Option<Seq> {
        let bytes = Message::BarrierRequest.to_bytes(Xid(7));
        channel.forward_barrier(Frame::all(&bytes).next().unwrap(), true, Time::ZERO)
    }

    #[test]
    fn a_barrier_is_held_only_behind_a_change_and_then_holds_what_follows() {
        let (mut channel, settings) = (Channel::new(0, Time::ZERO), Settings::default());
        assert_eq!(barrier(&mut channel), None);
        assert!(!channel.must_wait(Kind::FLOW_MOD, &settings));

        let seq = Serials::default().seq();
        channel.note_change(seq, Time::ZERO);
        assert_eq!(barrier(&mut channel), Some(seq));
        assert!(channel.must_wait(Kind::FLOW_MOD, &settings));
        assert_eq!(Frame::all(channel.output(Side::Switch)).count(), 2);
    }

    #[test]
    fn a_side_that_does_not_read_stops_only_the_other() {
        let (mut channel, limits) = (Channel::new(0, Time::ZERO), Limits::default());
        channel.output(Side::Switch).resize(OUTPUT_LIMIT, 0);
        assert!(
            channel.wants_input(Side::Switch, &limits) && !channel.wants_input(Side::Controller, &limits)
        );
    }
}
