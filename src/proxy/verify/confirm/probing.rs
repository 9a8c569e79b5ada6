//! Confirming a change with a probe: getting one, waiting until it would tell, and sending it.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::guesses::Guesses;
use super::state::{Probe, Stage, State};
use super::tracker::Tracker;
use crate::probe::{Proof, Query};
use crate::proxy::ids::QueryId;
use crate::proxy::subject::{Packed, Subject, Version};
use crate::proxy::time::{Time, earliest};
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, Method, PendingId};
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::proxy::verify::plans::Plans;
use crate::proxy::verify::predict::{Aim, Obstacle, Prediction, empty_group, predict};
use crate::proxy::verify::prober::{Ending, Measured, Mode, Prober, Urgency};
use crate::proxy::verify::timing::{self, LINK_PATIENCE, UNACKNOWLEDGED, UNHURRIED};

/// The most queries with the planner, and the most changes that have probes, for one switch.
const QUERIES: usize = 64;
const AT_ONCE: usize = 1024;
/// The most probes that are started in one turn, if the effort lasts.
const STARTS: usize = 32;

/// The planner's answer to a query.
pub struct Answer {
    pub query: QueryId,
    pub probe: Option<Packed>,
    pub counter_probe: Option<Packed>,
}

#[derive(Default)]
pub struct Probing {
    /// The queries that are with the planner. Their changes may have moved on since.
    queries: FxHashMap<QueryId, PendingId>,
    /// Whether to ask for a counter probe where a new rule has no other.
    wants_counter_probes: bool,
    /// Whether the changes that barriers wait for are probed through `TABLE`, right behind their requests.
    is_direct: bool,
    guesses: Guesses,
    /// When the blocked changes are next looked at, and the last that was tried again.
    next_unblock: Time,
    last_retried: Option<PendingId>,
}

impl Probing {
    pub fn has_queries_out(&self) -> bool {
        !self.queries.is_empty()
    }

    pub fn owns(&self, query: QueryId) -> bool {
        self.queries.contains_key(&query)
    }

    pub fn want_counter_probes(&mut self, wanted: bool) {
        self.wants_counter_probes = wanted;
    }

    pub fn set_direct(&mut self, is_direct: bool) {
        self.is_direct = is_direct;
    }

    /// Finds probes for the changes that need one, and returns when there is more to do.
    pub fn find_probes(
        &mut self,
        tracker: &mut Tracker,
        plans: &Plans,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let count = |tracker: &Tracker, stage| tracker.attempts().at(stage).len();
        let busy = count(tracker, Stage::Ready) + count(tracker, Stage::Probing);
        let room = QUERIES.min(AT_ONCE.saturating_sub(busy)).saturating_sub(self.queries.len());
        if room == 0 {
            return None;
        }
        let mut next = None;
        for id in tracker.attempts().at(Stage::Queued).iter().take(room + STARTS).copied().collect::<Vec<_>>()
        {
            let Some(pending) = expected.pending().get(id) else { continue };
            if !tracker.is_awaited(id.seq) && env.now < pending.sent() + UNHURRIED {
                next = earliest([next, Some(pending.sent() + UNHURRIED)]);
                // Those after it are younger still, unless this one is young only for having been changed again.
                if pending.last_seq() == id.seq {
                    break;
                }
                continue;
            }
            // The monitor's probe for the rule may serve here too, which saves a search.
            let tells = |probe: &&Packed| {
                predict(&probe.header(), &Aim::Confirm(id), expected, env)
                    .is_ok_and(|it| it.proof == Some(Proof::Arrival))
            };
            let guess = || match (pending.subject(), pending.current()) {
                _ if pending.older().len() > 1 => None,
                (_, Version::Rule(rule)) => self.guesses.guess(rule),
                (Subject::Rule(_), Version::Absent) => (tracker.attempts().get(id)?.last_probe.clone())
                    .or_else(|| self.guesses.guess(pending.older()[0].rule()?)),
                _ => None,
            };
            let state = if env.settings.observe_only || pending.method() == Method::Ambiguous {
                State::unprobeable(None)
            } else if let Some(probe) =
                pending.current().rule().and_then(|rule| plans.probe(rule)).filter(tells)
            {
                State::Ready(Probe::First(probe.clone()))
            } else if let Some(probe) = guess() {
                State::Ready(Probe::Guessed(probe))
            } else {
                self.ask(id, None, expected, out)
            };
            tracker.move_to(id, state, expected, prober, env, out);
            if self.queries.len() >= QUERIES || count(tracker, Stage::Ready) >= 2 * STARTS {
                break;
            } else if env.effort.is_spent() {
                return Some(env.now);
            }
        }
        // An answer would bring another turn. With none to come, what is still queued needs a turn of its own.
        next.or((self.queries.is_empty() && count(tracker, Stage::Queued) > 0).then_some(env.now))
    }

    /// Asks for a probe against a change's oldest version. With a `first` probe, it asks for a detour round the
    /// changes that block that one.
    fn ask(
        &mut self,
        id: PendingId,
        first: Option<(Packed, Box<[PendingId]>)>,
        expected: &Expected,
        out: &mut Outbox<'_>,
    ) -> State {
        let Some(pending) = expected.pending().get(id) else { return State::Queued };
        let oldest = match (pending.subject(), &pending.older()[0]) {
            (Subject::Group(group), Version::Absent) => &Version::Group(Arc::new(empty_group(*group))),
            (_, oldest) => oldest,
        };
        let blockers = first.iter().flat_map(|(_, blockers)| blockers);
        let avoid = blockers.filter_map(|&other| match expected.pending().get(other)?.subject() {
            Subject::Rule(key) => Some(Arc::clone(&key.0)),
            Subject::Group(_) | Subject::Meter(_) => None,
        });
        let rule = pending.current().rule();
        let query = Query {
            alternative: vec![pending.subject().change(pending.current(), oldest)],
            avoid: avoid.collect(),
            may_refresh: rule.cloned(),
        };
        let query =
            out.ask(query, rule.filter(|_| pending.is_addition() && self.wants_counter_probes).cloned());
        self.queries.insert(query, id);
        State::Asking { query, first }
    }

    pub fn take_answer(
        &mut self,
        answer: Answer,
        tracker: &mut Tracker,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(id) = self.queries.remove(&answer.query) else { return };
        let (Some(State::Asking { query, first }), Some(pending)) =
            (tracker.attempts().state(id), expected.pending().get(id))
        else {
            return;
        };
        let state = match (answer.probe, first.clone()) {
            _ if *query != answer.query => return,
            (Some(probe), None) => {
                let rule = pending.current().rule().or(pending.older()[0].rule());
                rule.into_iter().for_each(|rule| self.guesses.learn(rule, &probe));
                State::Ready(Probe::First(probe))
            }
            (Some(detour), Some(_)) => State::Ready(Probe::Second(detour)),
            (None, Some((first, blockers))) => State::Blocked(Probe::Second(first), blockers),
            (None, None) => State::unprobeable(None),
        };
        // The time that the planner takes is not the switch's doing, so it must not run down the deadline.
        tracker.note_progress(pending.sent(), env);
        tracker.set_counter_probe(id, answer.counter_probe);
        tracker.move_to(id, state, expected, prober, env, out);
    }

    /// Starts the probes whose changes the switch has had its chance to make, and returns when there are more.
    pub fn start_ready(
        &mut self,
        tracker: &mut Tracker,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Option<Time> {
        let (mut due_now, mut next) = (Vec::new(), None);
        for &id in tracker.attempts().at(Stage::Ready) {
            let Some(pending) = expected.pending().get(id) else { continue };
            let is_acked = expected.is_acked(pending.last_seq())
                || env.settings.barriers.answer_early
                || self.is_direct && tracker.is_awaited(id.seq);
            let due = if is_acked { env.now } else { pending.sent() + UNACKNOWLEDGED };
            if self.queries.len() >= 2 * QUERIES {
                break;
            } else if due_now.len() == STARTS {
                next = Some(env.now);
                break;
            } else if due <= env.now {
                due_now.push(id);
            } else {
                next = earliest([next, Some(due)]);
                if pending.last_seq() == id.seq {
                    break;
                }
            }
        }
        for id in due_now {
            self.try_probe(id, tracker, expected, prober, env, out);
            if env.effort.is_spent() {
                return Some(env.now);
            }
        }
        earliest([next, (!tracker.attempts().at(Stage::Blocked).is_empty()).then_some(self.next_unblock)])
    }

    /// Starts probing for a change, or notes what stands in the way.
    fn try_probe(
        &mut self,
        id: PendingId,
        tracker: &mut Tracker,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(attempt) = tracker.attempts().get(id) else { return };
        let Some(probe) = attempt.state().probe().cloned() else { return };
        let is_patient = attempt.first_look.is_none_or(|look| env.now < look + LINK_PATIENCE);
        let is_removal =
            expected.pending().get(id).is_some_and(|pending| *pending.current() == Version::Absent);
        let prediction = predict(&probe.packed().header(), &Aim::Confirm(id), expected, env);
        // The planner may have one that arrives, or that cannot leak whatever the switch does.
        let is_good = |it: &Prediction| !it.may_leak && (is_removal || it.proof == Some(Proof::Arrival));
        let probe = match probe {
            Probe::Guessed(guess) if prediction.as_ref().is_ok_and(is_good) => Probe::First(guess),
            other => other,
        };
        let state = match (prediction, probe) {
            (_, Probe::Guessed(_)) => self.ask(id, None, expected, out),
            (Ok(mut prediction), probe) => {
                // Where the cache is not awaited, a probe that is in it still shows that one flow has been revised.
                let mut is_of_use = || {
                    env.settings.barriers.awaits_cache() == Some(false)
                        && prober.is_cached(&prediction, env.now)
                };
                prediction.skips_link = self.is_direct && tracker.is_awaited(id.seq) && !is_of_use()
                    || is_removal && prober.would_only_cache_a_drop(&prediction, env);
                let urgency = if tracker.is_awaited(id.seq) { Urgency::Urgent } else { Urgency::Routine };
                State::Probing(probe, prober.start(Aim::Confirm(id), prediction, Mode::Confirm, urgency, out))
            }
            (Err(Obstacle::Blocked(blockers)), Probe::First(first)) => {
                self.ask(id, Some((first, blockers.into())), expected, out)
            }
            (Err(Obstacle::Blocked(blockers)), probe) => State::Blocked(probe, blockers.into()),
            (Err(Obstacle::Later), probe) if is_patient => State::Blocked(probe, Box::default()),
            (Err(_), probe) => State::unprobeable(Some(probe)),
        };
        tracker.move_to(id, state, expected, prober, env, out);
    }

    /// Tries again the probes whose blockers have gone, and gives up on those that only block each other.
    pub fn unblock(
        &mut self,
        tracker: &mut Tracker,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let blocked = tracker.attempts().at(Stage::Blocked).len();
        if blocked == 0 || env.now < self.next_unblock {
            return;
        }
        self.next_unblock = env.now + timing::unblock_pause(blocked);
        let (mut retries, stuck) = sort_blocked(tracker, expected);
        // Those that wait for a link may all fail again, so they take it in turns.
        let start = retries.partition_point(|&id| Some(id) <= self.last_retried);
        retries.rotate_left(start);
        for id in retries.into_iter().take(STARTS) {
            self.last_retried = Some(id);
            self.try_probe(id, tracker, expected, prober, env, out);
            if env.effort.is_spent() {
                break;
            }
        }
        for id in stuck {
            let probe = tracker.attempts().state(id).and_then(State::probe).cloned();
            tracker.move_to(id, State::unprobeable(probe), expected, prober, env, out);
        }
    }

    pub fn take_measured(
        &mut self,
        measured: &Measured,
        tracker: &mut Tracker,
        expected: &mut Expected,
        prober: &mut Prober,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Aim::Confirm(id) = measured.aim else { return };
        let (Some(State::Probing(probe, token)), Some(pending)) =
            (tracker.attempts().state(id), expected.pending().get(id))
        else {
            return;
        };
        if *token != measured.token {
            return;
        } else if measured.ending == Ending::DoneLate {
            prober.note_lag(env.now - pending.sent(), env.now);
        }
        if measured.is_void() {
            tracker.move_to(id, State::Blocked(probe.clone(), Box::default()), expected, prober, env, out);
            self.next_unblock = self.next_unblock.max(env.now + timing::unblock_pause(0));
            out.push(Output::Wake(self.next_unblock));
        } else if pending.vouched().is_some() {
            tracker.rule_out_oldest(id, Some(measured.evidence()), expected, prober, env, out);
        } else {
            tracker.assure(id, measured.prediction.way_in().into());
            tracker.end(id, Some(measured.evidence()), expected, prober, env, out);
        }
    }
}

/// The blocked changes that are worth another try, and those that nothing will ever unblock, each oldest first.
///
/// A change has hope if one of its blockers has gone or is itself making progress, or if it waits for a change that
/// has hope. The rest wait for each other in a circle.
fn sort_blocked(tracker: &Tracker, expected: &Expected) -> (Vec<PendingId>, Vec<PendingId>) {
    let blocked = tracker.attempts().at(Stage::Blocked);
    let still_blocks =
        |id: &PendingId| expected.pending().get(*id).is_some_and(|pending| pending.vouched().is_none());
    let is_under_way = |id: &PendingId| still_blocks(id) && !blocked.contains(id);
    let mut waiters: FxHashMap<PendingId, Vec<PendingId>> = FxHashMap::default();
    let (mut retries, mut hopeful) = (Vec::new(), Vec::new());
    for &id in blocked {
        let Some(State::Blocked(_, blockers)) = tracker.attempts().state(id) else { continue };
        blockers.iter().for_each(|&blocker| waiters.entry(blocker).or_default().push(id));
        if blockers.iter().any(is_under_way) {
            hopeful.push(id);
        } else if blockers.is_empty() || !blockers.iter().all(still_blocks) {
            hopeful.push(id);
            retries.push(id);
        }
    }
    let mut has_hope: FxHashSet<PendingId> = hopeful.iter().copied().collect();
    while let Some(id) = hopeful.pop() {
        hopeful.extend(waiters.remove(&id).into_iter().flatten().filter(|&waiter| has_hope.insert(waiter)));
    }
    (retries, blocked.iter().copied().filter(|id| !has_hope.contains(id)).collect())
}
