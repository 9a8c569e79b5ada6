//! The weakest evidence behind each barrier's reply.

use std::collections::BTreeMap;

use crate::proxy::event::Evidence;
use crate::proxy::ids::Seq;
use crate::proxy::status::Assurance;
use crate::proxy::verify::outbox::Outbox;

/// The most requests that are remembered. Only barriers that were never answered leave any behind.
const MOST: usize = 1 << 16;

#[derive(Default)]
pub struct Assurances {
    requests: BTreeMap<Seq, Assurance>,
    /// Whether the sentinel came back for the last changes that were left to it.
    has_sentinel: bool,
    barriers: [u64; Assurance::ALL.len()],
    has_warned: bool,
}

impl Assurances {
    pub fn barriers(&self) -> [u64; Assurance::ALL.len()] {
        self.barriers
    }

    pub fn set_sentinel(&mut self, has_come_back: bool) {
        self.has_sentinel = has_come_back;
    }

    /// Notes a request's confirmed change. No barrier has come after the request `awaited`.
    pub fn note(&mut self, request: Seq, evidence: Evidence, awaited: Seq) {
        let assurance = match evidence {
            Evidence::Wire => Assurance::Wire,
            Evidence::Pipeline => Assurance::Pipeline,
            Evidence::Counter => Assurance::Counter,
            Evidence::Readback | Evidence::None if self.has_sentinel => Assurance::Sentinel,
            Evidence::Readback | Evidence::None => Assurance::Switch,
        };
        // One barrier will answer for all that none has come after, so those share a place.
        let last = self.requests.last_key_value().map(|(&last, _)| last);
        let place = last.filter(|&last| last.min(request) > awaited).unwrap_or(request);
        let weakest = self.requests.entry(place).or_insert(assurance);
        *weakest = assurance.min(*weakest);
        if self.requests.len() > MOST {
            self.requests.pop_first();
        }
    }

    /// Counts the reply to a barrier for the requests after `after`, up to `through`.
    pub fn count(&mut self, after: Seq, through: Seq, out: &mut Outbox<'_>) {
        let covered = self.requests.range(after..=through).filter(|&(&request, _)| request > after);
        let covered: Vec<Seq> = covered.map(|(&request, _)| request).collect();
        // There is none where they changed only meters, or nothing.
        let weakest = covered.iter().filter_map(|request| self.requests.remove(request)).min();
        self.barriers[weakest.unwrap_or(Assurance::Switch) as usize] += 1;
        if weakest == Some(Assurance::Switch) && !std::mem::replace(&mut self.has_warned, true) {
            let message = "it has no sentinel at work, so barriers after changes that no probe can confirm are answered \
                           on its word alone, and may be early";
            out.warn("barriers_unproved", message);
        }
    }
}
