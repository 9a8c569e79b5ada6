//! The sentinel: a rule of ours that stamps a serial number on its probe, and so shows how far the data
//! plane has got through the changes sent before it.
//!
//! Probed over a link, with a header that stays in the switch's flow cache, it also shows when that cache has
//! been revised. A revision may have been part-way through when the changes were made, and the next may
//! reach the sentinel's flow before the others. The third change of serial proves that a whole one lies between.

use super::trial::LAG;
use super::{Context, Switch};
use crate::model::{Header, PortNo};
use crate::proxy::io::Timer;
use crate::proxy::marker::{Marker, Owner, Token};
use crate::proxy::tags::Source;
use crate::proxy::{End, Tags, Time, ms};

const REVISIONS: u8 = 3;
/// How often the sentinel's flow is used, to keep it in the cache.
const KEEP_WARM: Time = ms(2000);
/// How long a sentinel that did not come back is left before it is tried again.
const REST: Time = Time::from_secs(60);

#[derive(Default)]
pub struct Sentinel {
    wanted: u32,
    seen: u32,
    token: Option<Token>,
    /// When the wanted serial was sent, how many probes have looked for it, and when the next is due.
    since: Time,
    polls: u16,
    next_poll: Time,
    has_worked: bool,
    rests_until: Time,
    /// The cache is known to have been revised after the requests up to this one.
    revised_through: u64,
    /// The revision being waited for: the requests that it covers, the serials left, and the present one.
    revision: Option<(u64, u8, u32)>,
}

impl Sentinel {
    pub fn has_passed(&self, serial: u32) -> bool {
        serial.wrapping_sub(self.seen) as i32 <= 0
    }

    pub fn has_worked(&self) -> bool {
        self.has_worked
    }
}

impl Switch {
    /// The neighbour's end of a link by which frames can be sent in.
    fn way_in(&self, cx: &Context<'_>) -> Option<End> {
        let mut ports = self.site.ports.keys().map(|&port| End { dpid: self.dpid, port });
        cx.topology.peer(ports.find(|&end| cx.topology.can_inject(end))?)
    }

    /// Sends a new sentinel and returns its serial, unless this switch cannot have one.
    pub(super) fn send_sentinel(&mut self, cx: &mut Context<'_>) -> Option<u32> {
        let now = cx.io.now;
        if now < self.sentinel.rests_until {
            return None;
        }
        let serial = cx.topology.advance_sentinel(self.dpid, cx.io)?;
        let sentinel = &mut self.sentinel;
        if let Some(old) = sentinel.token.replace(cx.io.markers.issue(Owner::Switch(self.dpid))) {
            cx.io.markers.retire(old);
        }
        (sentinel.wanted, sentinel.since, sentinel.polls, sentinel.next_poll) = (serial, now, 0, now);

        cx.io.wake_now(Timer::Switch(self.dpid));
        Some(serial)
    }

    pub(super) fn tend_sentinel(&mut self, cx: &mut Context<'_>) -> Time {
        let (now, limits) = (cx.io.now, &cx.settings.barriers);
        let awaited = !self.sentinel.has_passed(self.sentinel.wanted);
        if !awaited {
            cx.topology.set_lag(self.dpid, self.pace.lag(now), cx.io);
        }
        let Some(token) = self.sentinel.token.filter(|_| awaited || limits.await_cache) else {
            return Time::MAX;
        };
        let patience = if self.sentinel.has_worked { limits.max_hold } else { limits.deadline / 2 };
        let kind = cx.topology.sentinel_type(self.dpid);
        let is_installed = kind.is_some();
        if awaited && (now >= self.sentinel.since + patience || !is_installed) {
            if is_installed && std::mem::replace(&mut self.sentinel.rests_until, now + REST).is_zero() {
                let message = "the sentinel's probe does not come back, so changes that no probe can confirm are only read back";
                cx.io.warn("no_sentinel", self.dpid, message);
            }
            self.sentinel.seen = self.sentinel.wanted;
            return now;
        }
        if let Some(kind) = kind.filter(|_| now >= self.sentinel.next_poll) {
            self.sentinel.polls = self.sentinel.polls.saturating_add(1);
            let mut frame = cx
                .settings
                .tags
                .lldp(Source::Sentinel, cx.io.markers.write(Marker { token, step: self.sentinel.polls }));
            frame[12..14].copy_from_slice(&kind.to_be_bytes());
            // A PacketOut may bypass the slow part of a switch, so that is only for when the link may have failed.
            let watches_cache = !awaited || self.sentinel.revision.is_some();
            let by_wire = watches_cache
                || now < self.sentinel.since + limits.deadline / 3
                || self.sentinel.polls.is_multiple_of(2);
            match self.way_in(cx).filter(|_| by_wire) {
                Some(peer) => {
                    if !watches_cache {
                        // With a new address each time, it is not answered from the cache.
                        frame[..6].copy_from_slice(
                            &(0x0646_5052_0000 | self.counters.probes_sent & 0xffff).to_be_bytes()[2..],
                        );
                    }
                    cx.io.send_frame(peer.dpid, PortNo::CONTROLLER, peer.port, frame);
                }
                None => cx.io.send_frame(self.dpid, PortNo::CONTROLLER, PortNo::TABLE, frame),
            }
            self.counters.probes_sent += 1;
            cx.topology.spend_meter(self.dpid, 0.5);
            let pause =
                if awaited { ((now - self.sentinel.since) / 32).clamp(ms(1), ms(250)) } else { KEEP_WARM };
            self.sentinel.next_poll =
                cx.topology.meter_ready_at(self.dpid, 1.0, now).min(now + ms(100)).max(now + pause);
        }
        if is_installed { self.sentinel.next_poll } else { Time::MAX }
    }

    pub(super) fn sentinel_arrival(
        &mut self,
        token: Token,
        poll: u16,
        header: &Header,
        cx: &mut Context<'_>,
    ) {
        let (now, sentinel) = (cx.io.now, &mut self.sentinel);
        if sentinel.token != Some(token)
            || Tags::sentinel_serial(header) != Some(sentinel.wanted)
            || sentinel.has_passed(sentinel.wanted)
        {
            return;
        }
        self.counters.probes_seen += 1;
        (sentinel.seen, sentinel.has_worked, sentinel.next_poll) = (sentinel.wanted, true, now + KEEP_WARM);
        if poll > 8 && now > sentinel.since + LAG && sentinel.revision.is_none() {
            self.pace.note_lag(now - sentinel.since, now);
        }
    }

    /// Whether the flow cache is known to reflect the requests up to `through`, where the operator wants that.
    pub(super) fn cache_is_revised(&mut self, through: u64, cx: &mut Context<'_>) -> bool {
        while cx.settings.barriers.await_cache && self.sentinel.revised_through < through {
            let (covers, left) = match self.sentinel.revision {
                Some((.., serial)) if !self.sentinel.has_passed(serial) => return false,
                Some((covers, left, _)) => (covers, left),
                None => (through, REVISIONS),
            };
            let serial = if left > 0 && self.way_in(cx).is_some() { self.send_sentinel(cx) } else { None };
            self.sentinel.revision = serial.map(|serial| (covers, left - 1, serial));
            if serial.is_none() {
                self.sentinel.revised_through = covers;
            }
        }
        true
    }
}
