//! The slow work, done off the relay path: searching for probes, and comparing with references.
//!
//! The planner only suggests. Every header that it gives is checked against the shadow as it is at the moment
//! of sending, so a planner that lags can delay evidence but cannot cause harm or an alarm.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::drift::{Compared, Comparison};
use super::ids::{QueryId, VerifierId};
use super::subject::{Packed, Subject, Version};
use crate::model::{Dpid, Match, PortNo, Rule};
use crate::probe::{Aims, Bit, Caps, Cover, Engine, NoProbe, Order, Query, Surroundings};

/// How much is done in one turn, so that a query never waits long behind other work.
const CHANGES_A_TURN: usize = 128;
const PLANS_A_TURN: usize = 8;
/// One turn in this many goes to plans, however busy the switches are with changes and queries.
const PLANS_EVERY: u64 = 16;

pub(super) enum Task {
    Update {
        surroundings: Option<Surroundings>,
        versions: Vec<(Subject, Version)>,
    },
    /// If the query has no answer, a counter probe for the rule `or_count` is looked for instead.
    Answer {
        id: QueryId,
        query: Query,
        or_count: Option<Arc<Rule>>,
    },
    AnswerAmong {
        id: QueryId,
        query: Query,
        among: Match,
    },
    /// It is answered like a query, with a tracer for the rule.
    Trace {
        id: QueryId,
        rule: Arc<Rule>,
        exit: Option<PortNo>,
    },
}

pub(super) enum Work {
    Engine(Task),
    /// It is done only when nothing else waits.
    Cover(Box<Order>),
    /// Whether a barrier waits for so many queries that plans should leave them the processor.
    Rush(bool),
    Compare(Comparison),
    Forget,
    /// What is left of a switch. Freeing a large one takes longer than relaying can wait.
    Free(Box<dyn Send>),
}

/// Work for a [`Planner`].
pub struct Job {
    pub(super) verifier: VerifierId,
    pub(super) work: Work,
}

impl Job {
    /// Whether it may take long, and needs no earlier job. Such a job is best given to a second planner.
    pub fn is_slow(&self) -> bool {
        matches!(self.work, Work::Compare(_) | Work::Free(_))
    }
}

/// A rule's probes.
pub(super) struct Planned {
    pub rule: Arc<Rule>,
    pub probe: Result<Packed, NoProbe>,
    pub counter: Option<Packed>,
    pub order: Vec<(Arc<Rule>, Packed)>,
}

/// One stage of a rule's cover. A near miss comes with its flipped bit.
pub(super) struct Drawn {
    pub cases: Vec<(Packed, Option<Bit>)>,
    pub aims: Aims,
    pub is_capped: bool,
}

pub(super) enum News {
    /// Part of an update has been taken in.
    Working,
    Updated,
    Answer {
        id: QueryId,
        probe: Option<Packed>,
        counter: Option<Packed>,
    },
    Plans(Vec<Planned>),
    /// With about the microseconds that it took. There are no packets if the order has to be given again.
    Cover(Option<Box<Drawn>>, u64),
    Compared(Compared),
    Panicked,
}

/// A result for [`Proxy::handle_report`](super::Proxy::handle_report).
pub struct Report {
    pub(super) verifier: VerifierId,
    pub(super) news: News,
}

impl Report {
    pub(super) fn dpid(&self) -> Dpid {
        self.verifier.dpid
    }
}

struct Desk {
    engine: Engine,
    tasks: VecDeque<Task>,
    /// Whether it is in the planner's queue for plans.
    planning: bool,
    is_rushed: bool,
}

/// Does [`Job`]s a little at a time, taking the switches in turn.
#[derive(Default)]
pub struct Planner {
    desks: FxHashMap<VerifierId, Desk>,
    with_tasks: VecDeque<VerifierId>,
    planning: VecDeque<VerifierId>,
    orders: VecDeque<(VerifierId, Box<Order>)>,
    comparisons: VecDeque<(VerifierId, Comparison)>,
    turns: u64,
}

impl Planner {
    pub fn handle_job(&mut self, job: Job) {
        let task = match job.work {
            Work::Forget => {
                self.desks.remove(&job.verifier);
                return;
            }
            Work::Rush(is_rushed) => {
                if let Some(desk) = self.desks.get_mut(&job.verifier) {
                    desk.is_rushed = is_rushed;
                    if !is_rushed && !std::mem::replace(&mut desk.planning, true) {
                        self.planning.push_back(job.verifier);
                    }
                }
                return;
            }
            Work::Free(remains) => return drop(remains),
            Work::Compare(comparison) => return self.comparisons.push_back((job.verifier, comparison)),
            Work::Cover(order) => return self.orders.push_back((job.verifier, order)),
            Work::Engine(task) => task,
        };
        let new = || Desk {
            engine: Engine::live(Surroundings::default()).passing_idle_rules(),
            tasks: VecDeque::new(),
            planning: false,
            is_rushed: false,
        };
        let desk = self.desks.entry(job.verifier).or_insert_with(new);
        if desk.tasks.is_empty() {
            self.with_tasks.push_back(job.verifier);
        }
        desk.tasks.push_back(task);
    }

    /// Does one turn's work. `None` means that there is nothing to do until the next job.
    pub fn poll_report(&mut self) -> Option<Report> {
        self.poll_report_pausing(&mut || ())
    }

    /// The same, calling `pause` between the steps of the turn.
    pub fn poll_report_pausing(&mut self, pause: &mut dyn FnMut()) -> Option<Report> {
        if let Some((verifier, comparison)) = self.comparisons.pop_front() {
            let news =
                catch_unwind(AssertUnwindSafe(|| comparison.run())).map_or(News::Panicked, News::Compared);
            return Some(Report { verifier, news });
        }
        loop {
            self.turns += 1;
            let plans = self.with_tasks.is_empty()
                || self.turns.is_multiple_of(PLANS_EVERY) && !self.planning.is_empty();
            let next = if plans { self.planning.pop_front() } else { self.with_tasks.pop_front() };
            let Some(verifier) = next else { return self.draw_cover() };
            let Some(desk) = self.desks.get_mut(&verifier) else { continue };
            let Ok(news) =
                catch_unwind(AssertUnwindSafe(|| if plans { desk.plan(pause) } else { desk.work(pause) }))
            else {
                self.desks.remove(&verifier);
                return Some(Report { verifier, news: News::Panicked });
            };
            if plans {
                desk.planning = false;
            } else if !desk.tasks.is_empty() {
                self.with_tasks.push_back(verifier);
            }
            let Some(news) = news else { continue };
            if !desk.is_rushed && !std::mem::replace(&mut desk.planning, true) {
                self.planning.push_back(verifier);
            }
            return Some(Report { verifier, news });
        }
    }

    fn draw_cover(&mut self) -> Option<Report> {
        let (verifier, order) = self.orders.pop_front()?;
        let caps = Caps { room: Caps::LIVE.room / self.desks.len().max(1), ..Caps::LIVE };
        let news = match self.desks.get_mut(&verifier) {
            Some(desk) => catch_unwind(AssertUnwindSafe(|| desk.draw(&order, caps))),
            None => Ok(News::Cover(None, 0)),
        };
        let news = news.unwrap_or_else(|_| {
            self.desks.remove(&verifier);
            News::Panicked
        });
        Some(Report { verifier, news })
    }
}

impl Desk {
    fn draw(&mut self, order: &Order, caps: Caps) -> News {
        self.engine.set_caps(caps);
        let mut spent = 0;
        let drawn = self.engine.cover(order, &mut spent).map(|Cover { cases, aims, is_capped }| {
            let cases = cases.into_iter().map(|case| (Packed::new(&case.packet), case.flipped)).collect();
            Box::new(Drawn { cases, aims, is_capped })
        });
        News::Cover(drawn, spent)
    }

    fn work(&mut self, pause: &mut dyn FnMut()) -> Option<News> {
        Some(match self.tasks.pop_front()? {
            Task::Update { surroundings, mut versions } => {
                if let Some(surroundings) = surroundings {
                    self.engine.set_surroundings(surroundings);
                }
                for (subject, version) in versions.drain(versions.len().saturating_sub(CHANGES_A_TURN)..) {
                    self.engine.apply(&subject.change_in(self.engine.rules(), &version));
                    pause();
                }
                if versions.is_empty() {
                    return Some(News::Updated);
                }
                self.tasks.push_front(Task::Update { surroundings: None, versions });
                News::Working
            }
            // A query settles nothing: the rule is still planned for monitoring in its turn.
            Task::Answer { id, query, or_count } => {
                let probe = self.engine.answer(&query).ok().as_ref().map(Packed::new);
                let counter =
                    or_count.filter(|_| probe.is_none()).and_then(|rule| self.engine.counter_probe(&rule));
                News::Answer { id, probe, counter: counter.as_ref().map(Packed::new) }
            }
            Task::AnswerAmong { id, query, among } => {
                let probe = self.engine.answer_among(&query, &among).as_ref().map(Packed::new);
                News::Answer { id, probe, counter: None }
            }
            Task::Trace { id, rule, exit } => {
                let probe = self.engine.tracer(&rule, exit).as_ref().map(Packed::new);
                News::Answer { id, probe, counter: None }
            }
        })
    }

    fn plan(&mut self, pause: &mut dyn FnMut()) -> Option<News> {
        let (mut plans, mut steps) = (Vec::new(), 0);
        while steps < PLANS_A_TURN
            && let Some(step) = self.engine.step_to_stale()
        {
            steps += 1;
            let Some(rule) = step else { continue };
            let plan = self.engine.plan(&rule);
            pause();
            plans.push(Planned {
                rule,
                probe: plan.probe.map(|header| Packed::new(&header)),
                counter: plan.counter.as_ref().map(Packed::new),
                order: plan.order.into_iter().map(|(lower, header)| (lower, Packed::new(&header))).collect(),
            });
        }
        (steps > 0).then_some(News::Plans(plans))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ofctl::parse_rule;
    use crate::model::{Change, Field};
    use crate::probe::Port;
    use crate::proxy::ids::Serials;

    #[test]
    fn a_rule_whose_counter_probe_was_asked_for_is_still_planned() {
        let (mut planner, mut serials) = (Planner::default(), Serials::default());
        let verifier = serials.verifier(Dpid(1));
        let rule = Arc::new(parse_rule("priority=9,ip,nw_dst=10.0.0.1,actions=output:1").unwrap());
        let surroundings = Surroundings {
            ports: [(PortNo(1), Port { live: true, ..Port::default() })].into(),
            tags: vec![Match::any().with(Field::EthSrc, 2u8)],
            ..Surroundings::default()
        };
        let versions = vec![(Subject::of(&rule), Version::Rule(Arc::clone(&rule)))];
        let query = Query { alternative: vec![Change::removed(Arc::clone(&rule))], ..Query::default() };
        for task in [
            Task::Update { surroundings: Some(surroundings), versions },
            Task::Answer { id: serials.query(), query, or_count: Some(rule) },
        ] {
            planner.handle_job(Job { verifier, work: Work::Engine(task) });
        }

        let news: Vec<News> =
            std::iter::from_fn(|| planner.poll_report()).map(|report| report.news).collect();
        let [News::Updated, News::Answer { probe: None, counter: Some(asked), .. }, News::Plans(plans)] =
            &news[..]
        else {
            panic!("expected an update, an answer with a counter probe, and a plan");
        };
        assert_eq!(plans[0].counter.as_ref(), Some(asked));
    }
}
