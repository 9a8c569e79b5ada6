//! A table's counters of lookups and matches.

use super::tally::{Period, Tally};
use crate::proxy::time::{Time, secs};
use crate::wire::counters::Count;

/// Two readings this close together may be compared, to learn whether one packet matched. No match is kept back
/// for longer.
const CLOSE: Time = secs(5);
/// The matches that are shown may fall behind by twice our unsettled packets, and this many more.
const MOST_BEHIND: u64 = 8;

#[derive(Default)]
pub struct TableTally {
    pub matched: Tally,
    pub missed: Tally,
    last: Option<Reading>,
}

#[derive(Clone, Copy)]
struct Reading {
    /// When what is shown was last all that was known.
    at: Time,
    shown: u64,
    /// The most that the real matches can have been.
    ceiling: u64,
}

impl TableTally {
    /// Notes that a flow cache has been revised for a change to the rules. It has then handed in its counts, and put
    /// them down to the new rules, so a probe of ours that missed may never be counted as a miss.
    pub fn note_revision(&mut self) {
        self.missed.settle();
        self.last = None;
    }

    /// Takes the switch's lookups and matches, and returns the controller's.
    ///
    /// Where counters are `late`, some of ours are always on their way into table 0's, and real matches come to light
    /// some time after they happened. A controller that reads, sends a packet and reads again would take that for
    /// its packet's match. So between close readings, the matches rise only if some are surely new.
    pub fn show(
        &mut self,
        (lookups, matched): (u64, u64),
        late: bool,
        period: Period,
        now: Time,
    ) -> (u64, u64) {
        let show = |tally: &mut Tally, packets| tally.show(Count { packets, bytes: 0 }, period).packets;
        let known = show(&mut self.matched, matched);
        let unsettled = self.matched.unsettled();
        let holds_still = |last: &Reading| {
            let most = last.ceiling.min(last.shown.saturating_add(2 * unsettled + MOST_BEHIND));
            late && now < last.at + CLOSE && (last.shown..=most).contains(&known)
        };
        let shown = self.last.filter(holds_still).map_or(known, |last| last.shown);
        let at = self.last.filter(|_| shown != known).map_or(now, |last| last.at);
        self.last = Some(Reading { at, shown, ceiling: known.saturating_add(unsettled) });
        match lookups.checked_sub(matched).filter(|_| lookups != u64::MAX) {
            Some(missed) => (shown + show(&mut self.missed, missed), shown),
            None => (lookups, shown),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_between_two_close_readings_shows_as_a_lookup_and_no_match() {
        let (mut table, period) = (TableTally::default(), Period::default());
        table.matched.charge(20, 0, period);
        // Five real packets have matched, and three of ours have yet to be counted.
        assert_eq!(table.show((22, 22), true, period, secs(1)), (2, 2));
        assert_eq!(table.show((26, 25), true, period, secs(2)), (3, 2));
        assert_eq!([5, 6].map(|now| table.show((26, 25), true, period, secs(now))), [(3, 2), (6, 5)]);
        assert_eq!(table.show((126, 125), true, period, secs(7)), (106, 105));
    }
}
