//! The sentinel: a rule of ours that writes a serial number into its probe and sends it back to us.
//!
//! To learn whether the data plane has got past some changes, we give the rule a new serial number after them,
//! and probe it until that number comes back.
//!
//! While it is *watched*, its probe comes over a link, always with the same header, and so is answered from the switch's
//! flow cache. A new number then shows that the cache is being revised.

use crate::model::{PortNo, TableId};
use crate::packet;
use crate::proxy::ids::End;
use crate::proxy::ledger::Account;
use crate::proxy::marker::{Marker, Token};
use crate::proxy::settings::Tags;
use crate::proxy::tags::Stamp;
use crate::proxy::time::Time;
use crate::proxy::topology::{self, Arrival};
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

/// The bit of a probe's step that says that it was sent to meet the cache.
const TO_CACHE: u16 = 1 << 15;

/// What is known of the cached flow that the probes meet.
#[derive(Default)]
struct Flow {
    /// The neighbour's end of the link that they come in by.
    way: Option<End>,
    /// When one last came back.
    heard: Option<Time>,
    /// Whether one has had an old number. Until then they may be passing the cache by, as over a patch port.
    has_been_stale: bool,
    /// Whether it was there before the present number, so that only a revision can bring that.
    predates_serial: bool,
    /// Set when they have stopped coming back, to when they are worth another try.
    rests_until: Time,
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
    /// Whether the last number that passed came back.
    is_working: bool,
    /// How far behind its last number was, leaving a cache aside.
    lag: Time,
    is_watched: bool,
    flow: Flow,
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

    pub fn is_working(&self) -> bool {
        self.is_working
    }

    pub fn lag(&self) -> Time {
        self.lag
    }

    pub fn serial(&self) -> Serial {
        self.serial
    }

    /// Whether the last number that passed came from a flow that the cache had to revise for it.
    pub fn has_shown_revision(&self) -> bool {
        self.is_working && self.flow.predates_serial
    }

    /// Whether its probes have been seen to meet a cache.
    pub fn meets_cache(&self) -> bool {
        self.flow.has_been_stale
    }

    pub fn can_be_watched(&self, expected: &Expected, env: &Env<'_>) -> bool {
        self.rests_until.is_none_or(|until| env.now >= until)
            && env.now >= self.flow.rests_until
            && env.links.sentinel(env.dpid).is_some_and(|(stamp, _)| stamp != Stamp::Destination)
            && way_in(expected, env).is_some()
    }

    pub fn watch(&mut self, is_watched: bool) {
        self.is_watched = is_watched;
    }

    /// Gives the rule a new number and returns that, unless this switch cannot have a sentinel.
    pub fn advance(&mut self, env: &Env<'_>, out: &mut Outbox<'_>) -> Option<Serial> {
        if self.rests_until.is_some_and(|until| env.now < until) || env.links.sentinel(env.dpid).is_none() {
            self.is_working = false;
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
        self.flow.predates_serial =
            self.is_watched && self.flow.heard.is_some_and(|at| env.now < at + timing::SURELY_CACHED);
        if let Some(old) = self.token.replace(token) {
            out.retire_token(old);
        }
        out.links(topology::Request::Sentinel(self.serial.0));
        out.push(Output::WakeNow);
        Some(self.serial)
    }

    /// Probes the rule if that is due, and returns when it next is. Only a flow that stays in the cache can show a
    /// revision, so with `keeps_flow` it is probed now and then in any case.
    pub fn tend(
        &mut self,
        keeps_flow: bool,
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
            let keeps_flow = keeps_flow && self.can_be_watched(expected, env);
            return if keeps_flow { self.poll(None, expected, prober, env, out) } else { None };
        };
        let patience = if self.has_worked { limits.max_hold } else { timing::one_method(limits.deadline) };
        let is_installed = env.links.sentinel(env.dpid).is_some();
        if !is_installed && env.links.is_returning(env.dpid) && now < since + patience {
            return Some(now + timing::LINK_POLL);
        }
        if is_installed && now < since + patience {
            return self.poll(Some(now - since), expected, prober, env, out);
        }
        if is_installed && self.rests_until.replace(now + timing::SENTINEL_REST).is_none() {
            let message = "the sentinel's probe does not come back, so changes that no probe can confirm are only read back";
            out.warn("no_sentinel", message);
        }
        (self.state, self.is_working) = (State::Passed, false);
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
        let (token, form) = self.token.zip(env.links.sentinel(env.dpid))?;
        if env.now < self.next_poll {
            return Some(self.next_poll);
        }
        self.polls = (self.polls + 1).min(TO_CACHE - 1);
        let (neighbour, is_to_cache) = self.way(age, expected, env);
        let variant = (neighbour.is_some() && !is_to_cache).then_some(prober.counts().sent as u16);
        let marker = out.marker(token, self.polls | if is_to_cache { TO_CACHE } else { 0 });
        let frame = env.settings.tags.sentinel_probe(form, self.serial.0, variant, marker);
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

    /// The link that the next probe comes in by, if any, and whether it is to meet the cached flow.
    fn way(&mut self, age: Option<Time>, expected: &Expected, env: &Env<'_>) -> (Option<End>, bool) {
        let (way, patience) =
            (way_in(expected, env), timing::sentinel_link_patience(env.settings.barriers.deadline));
        let is_unheard = self.flow.heard.is_none_or(|at| env.now >= at + patience);
        if self.is_watched && age >= Some(patience) && is_unheard {
            self.flow = Flow { rests_until: env.now + timing::SENTINEL_REST, ..Flow::default() };
        }
        if way.is_some() && env.now >= self.flow.rests_until && (age.is_none() || self.is_watched) {
            if self.flow.way != way {
                self.flow = Flow { way, ..Flow::default() };
            }
            return (way, true);
        }
        self.flow.predates_serial = false;
        // A PacketOut to `TABLE` may bypass the slow part of other switches, so there it is only for when the link may
        // have failed. In Open vSwitch it waits behind the new number, and a long queue is then not taken for lag.
        let trusts_link = age < Some(patience) || self.polls.is_multiple_of(2);
        (way.filter(|_| trusts_link && !env.abilities.has_flow_cache()), false)
    }

    /// Takes a frame that has come back, if it is the sentinel's probe.
    pub fn arrival(&mut self, arrival: &Arrival, prober: &mut Prober, env: &Env<'_>, out: &mut Outbox<'_>) {
        let (now, Marker { token, step }) = (env.now, arrival.marker);
        let Some((stamp, _)) = env.links.sentinel(env.dpid).filter(|_| self.token == Some(token)) else {
            return;
        };
        // A probe that was sent to its number has that number whichever rule returns it.
        let is_ours =
            arrival.at.dpid == env.dpid && (stamp != Stamp::Destination || arrival.caught != Some(false));
        let Some(serial) = Tags::sentinel_serial(stamp, &arrival.header).filter(|_| is_ours) else { return };
        let (polls, is_from_cache) = (step & !TO_CACHE, step & TO_CACHE != 0);
        if is_from_cache {
            self.flow.heard = Some(now);
            self.flow.has_been_stale |= serial != self.serial.0 && self.lag.is_zero();
        }
        let State::Awaited { since, .. } = self.state else { return };
        if serial != self.serial.0 {
            return;
        }
        prober.count_seen();
        if let Some((route, size)) = self.stray.take() {
            // Each probe was charged both ways. Those before this one strayed, and the rest were caught.
            let strayed = i32::from(polls) - 1;
            out.charge(&route, strayed - i32::from(self.polls), size);
            out.ledger().charge(&Account::Matched(TableId(0)), -strayed, size, now);
        }
        (self.state, self.next_poll) = (State::Passed, now + KEEP_WARM);
        (self.has_worked, self.is_working) = (true, true);
        // A cache that is slow to be revised is no lag of the tables.
        if !is_from_cache {
            let is_late = polls > timing::LAG_SENTINEL_MISSES && now > since + timing::LAG;
            self.lag = if is_late { now - since } else { Time::ZERO };
            if is_late {
                prober.note_lag(self.lag, now);
            }
        }
    }
}
