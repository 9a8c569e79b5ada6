//! What a switch's listings and errors show of its abilities, and of our own rules in it.

use std::sync::Arc;

use super::expected::Expected;
use super::outbox::Outbox;
use super::readback::Listing;
use crate::model::{Filter, FlowMod, Match, Rule, TableId};
use crate::proxy::subject::Subject;
use crate::proxy::tags::COOKIE;
use crate::proxy::topology::{self, Room};

pub fn learn_from_listing(listing: &Listing, expected: &Expected, out: &mut Outbox<'_>) {
    let keeps_cookies = listing.ours.first().map(|_| listing.ours.iter().all(|rule| rule.cookie == COOKIE));
    let keeps_counters = (listing.rules > 0).then_some(listing.has_counters);
    let mut misses = expected.shadow().tables().filter_map(|(_, table)| table.get(0, &Match::any()));
    let omits_table_miss = listing.purpose.lists_everything()
        && misses.any(|rule| listing.is_settled(&Subject::of(rule), expected));
    let (has_table_miss, counter_lag) = (listing.has_table_miss, listing.counter_lag);
    out.learn(move |known| {
        keeps_cookies.into_iter().for_each(|is_kept| known.note_cookie(is_kept));
        known.keeps_counters = known.keeps_counters.max(keeps_counters);
        known.counter_lag = known.counter_lag.max(counter_lag);
        known.lists_table_miss =
            known.lists_table_miss.max((has_table_miss || omits_table_miss).then_some(has_table_miss));
    });
}

/// Passes on what a listing says of our own rules and of the ports. With a `room`, the switch joins the topology.
pub fn tell_links(listing: &mut Listing, room: Option<Room>, out: &mut Outbox<'_>) {
    let first_table = Filter { table: TableId(0), ..Filter::default() };
    let ours = listing.ours.clone();
    if let Some(room) = room {
        out.links(topology::Request::Join { leftovers: ours, room });
    } else if listing.purpose.lists_everything()
        || listing.scope.as_ref().is_some_and(|scope| scope.filters.contains(&first_table))
    {
        out.links(topology::Request::Listed { ours, asked: listing.started });
    }
    listing.ports.take().into_iter().for_each(|ports| out.links(topology::Request::Ports(ports)));
}

/// Finds out whether a switch carries out a FlowMod whose packet buffer it then reports as gone. Some do.
#[derive(Default)]
pub struct BufferTrial(Option<Arc<Rule>>);

impl BufferTrial {
    /// Begins with a request that has had such an error, if the switch's next listing can tell.
    pub fn begin(&mut self, request: &FlowMod, expected: &Expected) {
        let rule = expected.shadow().get(&request.rule);
        let is_new = |rule: &&Arc<Rule>| expected.pending().id_of(&Subject::of(rule)).is_some();
        self.0 = rule.filter(is_new).cloned().or(self.0.take());
    }

    /// Any other change to the rule spoils the trial.
    pub fn note_request(&mut self, subject: &Subject) {
        self.0.take_if(|rule| Subject::of(rule) == *subject);
    }

    /// Ends it, once the shadow is again what the switch lists.
    pub fn conclude(&mut self, expected: &Expected, out: &mut Outbox<'_>) {
        if let Some(rule) = self.0.take_if(|_| expected.is_in_sync()) {
            let installs =
                expected.shadow().get(&rule).is_some_and(|listed| listed.instructions == rule.instructions);
            out.learn(move |known| known.installs_without_buffer = Some(installs));
        }
    }
}
