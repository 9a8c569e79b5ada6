//! The sentinel: a rule of ours that writes a serial number into its probe and sends it back to us.
//!
//! To learn whether the data plane has got past some changes, we give the rule a new serial number after them,
//! and probe it until that number comes back.
//!
//! It can also show when a flow cache has caught up. Its probe then comes over a link, always with the same
//! header, so it is answered from the cache. Open vSwitch revises its cached flows in passes, in no fixed order,
//! and one new number is not enough:
//!
//! 1. The first may be seen in a pass that began before the controller's changes, and so missed some of their flows.
//! 2. The second is seen in a later pass, which covers them all, but may not have reached them yet.
//! 3. The third is seen in a pass after that, so the second pass is complete.

use crate::model::{Header, PortNo, TableId};
use crate::packet;
use crate::proxy::ids::{End, Seq};
use crate::proxy::ledger::Account;
use crate::proxy::marker::{Marker, Token};
use crate::proxy::settings::Tags;
use crate::proxy::time::Time;
use crate::proxy::topology;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::Expected;
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::predict::passage;
use crate::proxy::verify::prober::Prober;
use crate::proxy::verify::route::Route;
use crate::proxy::verify::timing::{self, KEEP_WARM};

/// A number that the sentinel has been given. They count up, and wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Serial(u32);

/// | From | When | To |
/// |---|---|---|
/// | Any | It is given a new number | `Awaited` |
/// | `Unsent` | The switch cannot have a sentinel | `Passed` |
/// | `Awaited` | The number comes back, time runs out, or the rule is taken out | `Passed` |
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// A first number is sent as soon as our rules are in the switch, to learn how far the switch lags.
    #[default]
    Unsent,
    /// With the last number that passed before it.
    Awaited {
        since: Time,
        passed: Serial,
    },
    Passed,
}

/// A wait for the flow cache.
#[derive(Clone, Copy)]
struct CacheWait {
    /// The last request that it answers for.
    through: Seq,
    /// The number that is awaited, and how many are to come after it.
    serial: Serial,
    left: u8,
}

#[derive(Default)]
pub struct Sentinel {
    state: State,
    serial: Serial,
    token: Option<Token>,
    /// How many probes have looked for the present number, and when the next is due.
    polls: u16,
    next_poll: Time,
    has_worked: bool,
    /// Set once a number has failed to come back, to when the sentinel is worth another try.
    rests_until: Option<Time>,
    /// The cache is known to have been revised after the requests up to this one.
    revised_through: Seq,
    cache_wait: Option<CacheWait>,
    /// Until the rule is first live, its probes meet the controller's rules. This is the last one's route and size.
    stray: Option<(Route, usize)>,
}

/// The neighbour's end of a link by which frames can be sent in.
fn way_in(expected: &Expected, env: &Env<'_>) -> Option<End> {
    env.peer(*expected.surroundings().ports.keys().find(|&&port| env.links.can_inject(env.end(port)))?)
}

impl Sentinel {
    /// Whether there is no need to wait for a number any longer.
    pub fn has_passed(&self, serial: Serial) -> bool {
        match self.state {
            State::Awaited { passed, .. } => serial.0.wrapping_sub(passed.0) as i32 <= 0,
            State::Unsent | State::Passed => true,
        }
    }

    /// Whether any number has ever come back.
    pub fn has_worked(&self) -> bool {
        self.has_worked
    }

    /// Gives the rule a new number and returns that, unless this switch cannot have a sentinel.
    pub fn advance(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Serial> {
        if self.rests_until.is_some_and(|until| env.now < until)
            || env.links.sentinel_type(env.dpid).is_none()
        {
            return None;
        }
        let token = out.issue_token();
        if self.token.is_none() {
            // An earlier process's sentinel may still be in the data plane, so the numbers start at an unlikely one.
            let [.., a, b, c, d] = out.marker(token, 0);
            self.serial = Serial(u32::from_be_bytes([a, b, c, d]));
        }
        let passed = if let State::Awaited { passed, .. } = self.state { passed } else { self.serial };
        self.serial = Serial(self.serial.0.wrapping_add(1));
        (self.state, self.polls, self.next_poll) = (State::Awaited { since: env.now, passed }, 0, env.now);
        if let Some(old) = self.token.replace(token) {
            out.retire_token(old);
        }
        out.links(topology::Request::Sentinel(self.serial.0));
        out.push(Output::WakeNow);
        Some(self.serial)
    }

    /// Probes the rule if that is due, and returns when it next is.
    pub fn tend(
        &mut self,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let (now, limits) = (env.now, &env.settings.barriers);
        if self.state == State::Unsent && env.links.is_absent(env.dpid) {
            return None;
        } else if self.state == State::Unsent && self.advance(env, out).is_none() {
            self.state = State::Passed;
        }
        let State::Awaited { since, .. } = self.state else {
            let lag = prober.pace().lag(now);
            if !env.settings.observe_only && env.links.lag(env.dpid) != Some(lag) {
                out.links(topology::Request::Lag(lag));
            }
            // Only a flow that stays in the cache can show a revision of it.
            return if limits.await_cache { self.poll(None, expected, prober, env, out) } else { None };
        };
        let patience = if self.has_worked { limits.max_hold } else { timing::one_method(limits.deadline) };
        let is_installed = env.links.sentinel_type(env.dpid).is_some();
        if is_installed && now < since + patience {
            return self.poll(Some(now - since), expected, prober, env, out);
        }
        if is_installed && self.rests_until.replace(now + timing::SENTINEL_REST).is_none() {
            let message = "the sentinel's probe does not come back, so changes that no probe can confirm are only read back";
            out.warn("no_sentinel", message);
        }
        self.state = State::Passed;
        Some(now)
    }

    /// `age` is how long the number has been awaited, if it is.
    fn poll(
        &mut self,
        age: Option<Time>,
        expected: &Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let (token, kind) = self.token.zip(env.links.sentinel_type(env.dpid))?;
        if env.now < self.next_poll {
            return Some(self.next_poll);
        }
        self.polls = self.polls.saturating_add(1);
        let watches_cache = age.is_none() || self.cache_wait.is_some();
        // A PacketOut to `TABLE` may bypass the slow part of a switch, so that is only for when the link may have failed.
        let trusts_link = age < Some(timing::sentinel_link_patience(env.settings.barriers.deadline));
        let neighbour =
            way_in(expected, env).filter(|_| watches_cache || trusts_link || self.polls.is_multiple_of(2));
        let variant = (neighbour.is_some() && !watches_cache).then_some(prober.counts().sent as u16);
        let frame = env.settings.tags.sentinel_probe(kind, variant, out.marker(token, self.polls));
        if let Some((header, _)) = packet::parse(&frame).filter(|_| !self.has_worked && age.is_some()) {
            let header = header.arriving_on(
                neighbour.and_then(|end| env.links.peer(end)).map_or(PortNo::CONTROLLER, |end| end.port),
            );
            let route = passage(&header, &[], expected, env).route(&header, expected, env);
            out.charge(&route, 1, frame.len());
            self.stray = Some((route, frame.len()));
        }
        out.send_in(neighbour, PortNo::CONTROLLER, frame, false);
        prober.count_sent();
        out.spend_meter(env.dpid, timing::URGENT_METER_COST, env);
        let meter_ready =
            out.meter_ready_at(env.dpid, 1.0, env).min(env.now + timing::SENTINEL_METER_PATIENCE);
        self.next_poll = meter_ready.max(env.now + age.map_or(KEEP_WARM, timing::sentinel_pause));
        Some(self.next_poll)
    }

    /// Takes a frame that has come back, if it is the sentinel's probe with the awaited number.
    pub fn arrival(
        &mut self,
        marker: Marker,
        header: &Header,
        prober: &mut Prober,
        now: Time,
        out: &mut Outbox<'_>,
    ) {
        let State::Awaited { since, .. } = self.state else { return };
        if self.token != Some(marker.token) || Tags::sentinel_serial(header) != Some(self.serial.0) {
            return;
        }
        prober.count_seen();
        if let Some((route, size)) = self.stray.take() {
            // Each probe was charged both ways. Those before this one strayed, and the rest were caught.
            let strayed = i32::from(marker.step) - 1;
            out.charge(&route, strayed - i32::from(self.polls), size);
            out.ledger().charge(&Account::Matched(TableId(0)), -strayed, size, now);
        }
        (self.state, self.has_worked, self.next_poll) = (State::Passed, true, now + KEEP_WARM);
        // A cache that is slow to be revised is no lag of the tables.
        if marker.step > timing::LAG_SENTINEL_MISSES && now > since + timing::LAG && self.cache_wait.is_none()
        {
            prober.note_lag(now - since, now);
        }
    }

    /// Whether the flow cache is known to reflect the requests up to `through`, or that cannot be found out. If
    /// not, this sees to it that a wait is under way.
    pub fn await_cache(
        &mut self,
        through: Seq,
        expected: &Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> bool {
        while self.revised_through < through {
            let (through, left) = match self.cache_wait {
                Some(wait) if !self.has_passed(wait.serial) => return false,
                Some(wait) => (wait.through, wait.left),
                None => (through, timing::CACHE_REVISIONS),
            };
            let serial =
                if left > 0 && way_in(expected, env).is_some() { self.advance(env, out) } else { None };
            self.cache_wait = serial.map(|serial| CacheWait { through, serial, left: left - 1 });
            if serial.is_none() {
                self.revised_through = through;
            }
        }
        true
    }
}
