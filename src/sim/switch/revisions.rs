//! A flow cache that is revised in passes, as Open vSwitch's is.
//!
//! A change begins a pass, though no sooner than 5 ms after the last began, nor before that has ended. A pass visits
//! the flows in no useful order. Until its visit, a flow goes on doing what the tables said before.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::Header;

const LEAST_GAP: Duration = Duration::from_millis(5);
const MAX_IDLE: Duration = Duration::from_secs(10);

struct Flow<T> {
    actions: T,
    last_hit: Duration,
    /// How far through a pass it is visited, from 0 to 1.
    place: f64,
}

pub(super) struct FlowCache<T> {
    flows: BTreeMap<Header, Flow<T>>,
    /// The visits that the present pass has yet to make, the last first.
    visits: Vec<(Duration, Header)>,
    /// The earliest that the next pass may begin, and when it will.
    free_at: Duration,
    next_pass: Option<Duration>,
}

impl<T> Default for FlowCache<T> {
    fn default() -> Self {
        FlowCache { flows: BTreeMap::new(), visits: Vec::new(), free_at: Duration::ZERO, next_pass: None }
    }
}

impl<T: Clone> FlowCache<T> {
    pub fn flows(&self) -> impl Iterator<Item = (&Header, &T)> {
        self.flows.iter().map(|(header, flow)| (header, &flow.actions))
    }

    /// What becomes of a frame, given what the tables would do with it now.
    pub fn hit(&mut self, header: &Header, fresh: T, place: f64, now: Duration) -> T {
        if self.flows.get(header).is_none_or(|flow| now >= flow.last_hit + MAX_IDLE) {
            self.flows.insert(header.clone(), Flow { actions: fresh.clone(), last_hit: now, place });
        }
        self.flows.get_mut(header).map_or(fresh, |flow| {
            flow.last_hit = now;
            flow.actions.clone()
        })
    }

    pub fn note_change(&mut self, now: Duration) {
        self.next_pass.get_or_insert(now.max(self.free_at));
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.visits.last().map(|&(at, _)| at).or(self.next_pass)
    }

    /// The next flow that is due to be revised, in passes of this length.
    pub fn poll(&mut self, length: Duration, now: Duration) -> Option<Header> {
        if let Some(start) = self.next_pass.take_if(|start| *start <= now && self.visits.is_empty()) {
            self.flows.retain(|_, flow| now < flow.last_hit + MAX_IDLE);
            self.visits.extend(
                self.flows.iter().map(|(header, flow)| (start + length.mul_f64(flow.place), header.clone())),
            );
            self.visits.sort_by(|a, b| b.cmp(a));
            self.free_at = start + length.max(LEAST_GAP);
        }
        self.visits.pop_if(|(at, _)| *at <= now).map(|(_, header)| header)
    }

    pub fn revise(&mut self, header: &Header, actions: T) {
        if let Some(flow) = self.flows.get_mut(header) {
            flow.actions = actions;
        }
    }
}
