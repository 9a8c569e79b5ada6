//! One of a switch's counters, and our own share of it.
//!
//! A packet of ours is charged as it is sent, before the switch can count it. So the switch's counter less our
//! charges is never more than the real traffic, and the highest value that it has had is what we show. That value
//! cannot run backwards, and cannot rise without traffic.
//!
//! A packet that is lost before it is counted would hide a real one for ever. So once the switch has had time to
//! count a charge and has not, the charge is dropped.

use crate::proxy::time::Time;
use crate::wire::counters::Count;

const NOT_KEPT: u64 = u64::MAX;

/// Time, in steps as long as the switch may take to count a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Period(u32);

impl Period {
    pub fn at(now: Time, length: Time) -> Period {
        Period((now.as_millis() / length.as_millis().max(1)) as u32)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    ours: Count,
    shown: Count,
    /// The packets charged in `period`, and in the one before. The switch may have yet to count them.
    recent: [u32; 2],
    period: Period,
}

impl Tally {
    fn age(&mut self, now: Period) {
        // The number falls when periods are made longer.
        match now.0.saturating_sub(std::mem::replace(&mut self.period, now).0) {
            0 => {}
            1 => self.recent = [0, self.recent[0]],
            _ => self.recent = [0; 2],
        }
    }

    /// How many of our packets the switch may have yet to count.
    pub fn unsettled(&self) -> u64 {
        (u64::from(self.recent[0]) + u64::from(self.recent[1])).min(self.ours.packets)
    }

    /// The real packets, as of the last reading.
    pub fn real(&self) -> u64 {
        self.shown.packets
    }

    /// Notes that the switch has counted all of our packets that it ever will.
    pub fn settle(&mut self) {
        self.recent = [0; 2];
    }

    /// The switch has started this counter again, and it now reads so. As much of that as may be ours is taken to be.
    pub fn restart(&mut self, read: Count) {
        self.shown = Count::default();
        if read.packets < self.ours.packets {
            self.ours = read;
        }
    }

    /// Charges some packets of one size. A negative number takes a charge back.
    pub fn charge(&mut self, packets: i32, size: usize, now: Period) {
        self.age(now);
        self.ours.packets = self.ours.packets.saturating_add_signed(packets.into());
        self.ours.bytes = self.ours.bytes.saturating_add_signed(i64::from(packets) * size as i64);
        self.recent[0] = self.recent[0].saturating_add_signed(packets);
    }

    /// Takes a reading that is for the controller, and returns what to tell it.
    pub fn show(&mut self, read: Count, now: Period) -> Count {
        if read.packets == NOT_KEPT {
            return Count { bytes: self.show_bytes_alone(read.bytes), ..read };
        } else if read.packets < self.shown.packets {
            // The switch has started this counter again.
            self.shown = Count::default();
        }
        self.observe(read, now);
        Count { bytes: if read.bytes == NOT_KEPT { NOT_KEPT } else { self.shown.bytes }, ..self.shown }
    }

    fn show_bytes_alone(&mut self, bytes: u64) -> u64 {
        if bytes == NOT_KEPT {
            return bytes;
        }
        self.shown.bytes = self.shown.bytes.min(bytes).max(bytes.saturating_sub(self.ours.bytes));
        self.shown.bytes
    }

    /// Takes any reading, which may be a little out of date.
    pub fn observe(&mut self, read: Count, now: Period) {
        let Some(unexplained) =
            read.packets.checked_sub(self.shown.packets).filter(|_| read.packets != NOT_KEPT)
        else {
            return;
        };
        self.age(now);
        let never_counted = (self.ours.packets - self.unsettled()).saturating_sub(unexplained);
        if never_counted > 0 {
            self.ours.bytes -= never_counted * (self.ours.bytes / self.ours.packets);
            self.ours.packets -= never_counted;
        }
        if unexplained > self.ours.packets {
            let bytes = read.bytes.saturating_sub(self.ours.bytes).max(self.shown.bytes);
            self.shown = Count { packets: read.packets - self.ours.packets, bytes };
        } else if self.unsettled() == 0 {
            // Every packet is accounted for, so any other bytes are ours too. Some switches count a frame's checksum.
            self.ours.bytes = read.bytes.saturating_sub(self.shown.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(packets: u64) -> Count {
        Count { packets, bytes: 100 * packets }
    }

    #[test]
    fn what_is_shown_never_falls_and_never_passes_the_real_traffic() {
        let (mut rng, mut tally) = (fastrand::Rng::with_seed(1), Tally::default());
        let (mut real, mut counted, mut on_the_way, mut last) = (0, 0, 0, 0);
        for step in 0..2000 {
            let (now, sent) = (Period(step / 10), rng.u64(..4));
            tally.charge(sent as i32, 100, now);
            on_the_way += sent;
            if step % 5 == 0 {
                counted += std::mem::take(&mut on_the_way);
            }
            real += u64::from(step / 200 % 2 == 1 && rng.bool());
            let shown = tally.show(count(real + counted), now);
            assert!((last..=real).contains(&shown.packets) && shown == count(shown.packets));
            assert!(on_the_way > 0 || shown.packets == real);
            last = shown.packets;
        }
    }

    #[test]
    fn real_packets_show_at_once_after_a_restart() {
        let mut tally = Tally::default();
        tally.charge(900, 100, Period(0));
        tally.observe(count(2000), Period(0));
        tally.restart(count(4));
        tally.observe(count(9), Period(0));
        assert_eq!(tally.real(), 5);
    }

    #[test]
    fn packets_that_were_never_counted_stop_hiding_real_ones() {
        let mut tally = Tally::default();
        tally.charge(10, 100, Period(0));
        assert_eq!(tally.show(count(6), Period(1)), count(0));
        assert_eq!(tally.show(count(6), Period(2)), count(0));
        assert_eq!(tally.show(count(7), Period(2)), count(1));
    }

    #[test]
    fn a_counter_that_starts_again_or_is_not_kept_is_shown_so() {
        let mut tally = Tally::default();
        tally.charge(10, 100, Period(0));
        assert_eq!(tally.show(count(50), Period(5)), count(40));
        assert_eq!(tally.show(count(0), Period(5)), count(0));
        assert_eq!(tally.show(count(2), Period(5)), count(2));
        let none = Count { packets: NOT_KEPT, bytes: NOT_KEPT };
        assert_eq!(tally.show(none, Period(5)), none);
    }
}
