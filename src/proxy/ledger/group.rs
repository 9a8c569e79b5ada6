//! A group's counters, and those of its buckets.

use super::tally::{Period, Tally};
use crate::wire::counters::Count;

#[derive(Default)]
pub struct GroupTally {
    pub whole: Tally,
    /// For the group and then each bucket: the last reading, and what was shown for it.
    last: Vec<(Count, Count)>,
}

impl GroupTally {
    /// Changes a reading of the group and its buckets to the controller's.
    ///
    /// We cannot know which bucket a switch picks for our packets. So each bucket keeps the same share of its rise as
    /// the group does. That is exact unless the group has chosen among its buckets since the last reading.
    pub fn show(&mut self, counts: &mut [Count], period: Period) {
        let Some(&read) = counts.first() else { return };
        let shown = self.whole.show(read, period);
        let has_fallen = |(count, (last, _)): (&Count, &(Count, Count))| count.packets < last.packets;
        if counts.len() != self.last.len() || counts.iter().zip(&self.last).any(has_fallen) {
            self.last = vec![Default::default(); counts.len()];
        }
        let (last_read, last_shown) = self.last[0];
        // While nothing new is shown, real packets may be among those that were read. They are shared out later.
        let is_settled = shown != last_shown || self.whole.unsettled() == 0;
        for (count, last) in counts.iter_mut().zip(&mut self.last) {
            let share = |of: fn(&Count) -> u64| {
                let rise = |new: &Count, old: &Count| u128::from(of(new).saturating_sub(of(old)));
                let kept =
                    (rise(count, &last.0) * rise(&shown, &last_shown)).checked_div(rise(&read, &last_read));
                let own = of(&last.1).saturating_add(kept.unwrap_or(0).try_into().unwrap_or(u64::MAX));
                if of(count) == u64::MAX { u64::MAX } else { own }
            };
            let own = Count { packets: share(|count| count.packets), bytes: share(|count| count.bytes) };
            if is_settled {
                *last = (*count, own);
            }
            *count = own;
        }
        counts[0] = shown;
        self.last[0].1 = shown;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_lose_our_packets_as_the_group_does() {
        let (mut group, period) = (GroupTally::default(), Period::default());
        let mut read = |ours, packets: [u64; 3]| {
            group.whole.charge(ours, 10, period);
            let mut counts = packets.map(|packets| Count { packets, bytes: 10 * packets });
            group.show(&mut counts, period);
            counts.map(|count| count.packets)
        };
        assert_eq!(read(8, [8, 8, 0]), [0, 0, 0]);
        assert_eq!(read(2, [15, 15, 0]), [5, 5, 0]);
        assert_eq!(read(4, [29, 22, 7]), [15, 10, 5]);
    }
}
