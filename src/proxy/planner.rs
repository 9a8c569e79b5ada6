//! The slow work, done off the relay path: searching for probes, and comparing with references.
//!
//! The planner only suggests. Every header that it gives is checked against the shadow as it is at the moment
//! of sending, so a planner that lags can delay evidence but cannot cause harm or an alarm.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::drift::{Comparison, Outcome};
use super::subject::{Packed, Subject, Version};
use crate::model::{Dpid, Rule};
use crate::probe::{Engine, NoProbe, Question, Site};

/// How much is done in one turn, so that a question never waits long behind other work.
const CHANGES_A_TURN: usize = 128;
const PLANS_A_TURN: usize = 8;
/// One turn in this many goes to plans, however busy the switches are with changes and questions.
const PLANS_EVERY: u64 = 16;

/// One spell of verification of one switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Client {
    pub dpid: Dpid,
    pub serial: u64,
}

pub(super) enum Task {
    Update {
        site: Option<Site>,
        versions: Vec<(Subject, Version)>,
    },
    /// With `or_count`, a rule whose counter should be made to rise if there is no answer.
    Ask {
        number: u64,
        question: Question,
        or_count: Option<Arc<Rule>>,
    },
}

pub(super) enum Work {
    Engine(Task),
    Compare(Comparison),
    Forget,
    /// What is left of a switch. Freeing a large one takes longer than relaying can wait.
    Free(Box<dyn Send>),
}

/// Work for a [`Planner`].
pub struct Job {
    pub(super) client: Client,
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

pub(super) enum News {
    /// Part of an update has been taken in.
    Working,
    Updated,
    Answer {
        number: u64,
        probe: Option<Packed>,
        counter: Option<Packed>,
    },
    Plans(Vec<Planned>),
    Compared(Outcome),
    Panicked,
}

/// A result for [`Proxy::handle_report`](super::Proxy::handle_report).
pub struct Report {
    pub(super) client: Client,
    pub(super) news: News,
}

impl Report {
    pub(super) fn dpid(&self) -> Dpid {
        self.client.dpid
    }
}

struct Desk {
    engine: Engine,
    tasks: VecDeque<Task>,
    /// Whether it is in the planner's queue for plans.
    planning: bool,
}

/// Does [`Job`]s a little at a time, taking the switches in turn.
#[derive(Default)]
pub struct Planner {
    desks: FxHashMap<Client, Desk>,
    with_tasks: VecDeque<Client>,
    planning: VecDeque<Client>,
    comparisons: VecDeque<(Client, Comparison)>,
    turns: u64,
}

impl Planner {
    pub fn handle_job(&mut self, job: Job) {
        let task = match job.work {
            Work::Forget => {
                self.desks.remove(&job.client);
                return;
            }
            Work::Free(remains) => return drop(remains),
            Work::Compare(comparison) => return self.comparisons.push_back((job.client, comparison)),
            Work::Engine(task) => task,
        };
        let new = || Desk { engine: Engine::live(Site::default()), tasks: VecDeque::new(), planning: false };
        let desk = self.desks.entry(job.client).or_insert_with(new);
        if desk.tasks.is_empty() {
            self.with_tasks.push_back(job.client);
        }
        desk.tasks.push_back(task);
    }

    /// Does one turn's work. `None` means that there is nothing to do until the next job.
    pub fn poll_report(&mut self) -> Option<Report> {
        self.poll_report_pausing(&mut || ())
    }

    /// The same, calling `pause` between the steps of the turn.
    pub fn poll_report_pausing(&mut self, pause: &mut dyn FnMut()) -> Option<Report> {
        if let Some((client, comparison)) = self.comparisons.pop_front() {
            let news =
                catch_unwind(AssertUnwindSafe(|| comparison.run())).map_or(News::Panicked, News::Compared);
            return Some(Report { client, news });
        }
        loop {
            self.turns += 1;
            let plans = self.with_tasks.is_empty()
                || self.turns.is_multiple_of(PLANS_EVERY) && !self.planning.is_empty();
            let client = if plans { self.planning.pop_front() } else { self.with_tasks.pop_front() }?;
            let Some(desk) = self.desks.get_mut(&client) else { continue };
            let Ok(news) =
                catch_unwind(AssertUnwindSafe(|| if plans { desk.plan(pause) } else { desk.work(pause) }))
            else {
                self.desks.remove(&client);
                return Some(Report { client, news: News::Panicked });
            };
            if plans {
                desk.planning = false;
            } else if !desk.tasks.is_empty() {
                self.with_tasks.push_back(client);
            }
            let Some(news) = news else { continue };
            if !std::mem::replace(&mut desk.planning, true) {
                self.planning.push_back(client);
            }
            return Some(Report { client, news });
        }
    }
}

impl Desk {
    fn work(&mut self, pause: &mut dyn FnMut()) -> Option<News> {
        Some(match self.tasks.pop_front()? {
            Task::Update { site, mut versions } => {
                if let Some(site) = site {
                    self.engine.set_site(site);
                }
                for (subject, version) in versions.drain(versions.len().saturating_sub(CHANGES_A_TURN)..) {
                    self.engine.apply(&subject.change_in(self.engine.rules(), &version));
                    pause();
                }
                if versions.is_empty() {
                    return Some(News::Updated);
                }
                self.tasks.push_front(Task::Update { site: None, versions });
                News::Working
            }
            Task::Ask { number, question, or_count } => {
                let probe = self.engine.ask(&question).ok().as_ref().map(Packed::new);
                let counter =
                    or_count.filter(|rule| probe.is_none() && self.engine.rules().get(rule).is_some());
                let counter =
                    counter.and_then(|rule| self.engine.plan(&rule).counter).as_ref().map(Packed::new);
                News::Answer { number, probe, counter }
            }
        })
    }

    fn plan(&mut self, pause: &mut dyn FnMut()) -> Option<News> {
        let mut plans = Vec::new();
        while plans.len() < PLANS_A_TURN
            && let Some(rule) = self.engine.next_stale()
        {
            let plan = self.engine.plan(&rule);
            pause();
            plans.push(Planned {
                rule,
                probe: plan.probe.map(|header| Packed::new(&header)),
                counter: plan.counter.as_ref().map(Packed::new),
                order: plan.order.into_iter().map(|(lower, header)| (lower, Packed::new(&header))).collect(),
            });
        }
        (!plans.is_empty()).then_some(News::Plans(plans))
    }
}
