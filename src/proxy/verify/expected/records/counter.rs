//! One rule's packet counter, from one read-back to the next.

use crate::proxy::time::Time;
use crate::proxy::verify::timing;

/// A time to within a sixteenth of a second, for keeping by the million. The default is never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u32);

impl Stamp {
    /// It is rounded up.
    pub fn at(time: Time) -> Stamp {
        Stamp((time.as_millis() * 16 / 1000 + 1).try_into().unwrap_or(u32::MAX))
    }

    pub fn time(self) -> Option<Time> {
        (self.0 > 0).then(|| Time::from_micros(u64::from(self.0) * 62_500))
    }
}

/// Some packets that a counter has counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packets {
    pub all: u64,
    /// Those that are surely not ours.
    pub real: u64,
}

impl Packets {
    /// What has been counted since an earlier reading. A counter that has fallen has counted nothing.
    pub fn since(self, earlier: Packets) -> Packets {
        /// No switch forwards this many between two readings, and sums of these cannot overflow.
        const MOST: u64 = 1 << 36;
        let rise = |now: u64, then: u64| now.saturating_sub(then).min(MOST);
        Packets { all: rise(self.all, earlier.all), real: rise(self.real, earlier.real) }
    }
}

/// A counter that has stood still through some counter probes.
pub struct Stall {
    /// Whether it had been seen to work, and has since ignored enough probes to rule out their loss.
    pub is_sure: bool,
    /// Whether the other counters of its table rose at as many of those.
    pub is_witnessed: bool,
    pub length: Time,
}

/// What a read-back shows of a rule's counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    /// With how late it has shown itself to be: as long as it stood still after counter probes, or not at all if it
    /// rises at every read.
    Rose(Option<Time>),
    /// It has not risen, although it has had time to count a probe.
    Stalled,
    Unknown,
}

#[derive(Default)]
pub struct Counter {
    /// As last read, and as of the last read of all rules.
    packets: u64,
    audited: Packets,
    /// When a read of all rules last found real traffic.
    busy: Stamp,
    /// By when the oldest probe that it has yet to show should have been counted.
    probe_due: Stamp,
    /// In how many read-backs a counter probe has been followed by a rise, and in how many in a row since by none.
    rises: u8,
    stalls: u8,
    /// In how many of the last the other counters of its table rose, and when the first was.
    witnessed: u8,
    stalled_since: Stamp,
    /// In how many read-backs in a row it has risen, for whatever reason.
    streak: u8,
}

impl Counter {
    /// Of a rule that was found in the switch.
    pub fn starting_at(packets: u64) -> Counter {
        Counter { packets, audited: Packets { all: packets, real: packets }, ..Counter::default() }
    }

    pub fn packets(&self) -> u64 {
        self.packets
    }

    /// When it was last found to have counted real traffic.
    pub fn last_busy(&self) -> Option<Time> {
        self.busy.time()
    }

    /// Whether it has stood still after a counter probe, and not risen since.
    pub fn is_stalled(&self) -> bool {
        self.stalls > 0
    }

    pub fn has_counted_probes(&self) -> bool {
        self.rises > 0
    }

    pub fn expect_probe(&mut self, due: Time) {
        if self.probe_due == Stamp::default() {
            self.probe_due = Stamp::at(due);
        }
    }

    /// Takes a reading. `full_read` is when its read-back began, if that is one of all rules. A stall that began before
    /// `excused` says nothing about how late the counter is.
    pub fn read(&mut self, packets: u64, full_read: Option<Time>, excused: Time, now: Time) -> Trend {
        if packets > std::mem::replace(&mut self.packets, packets) {
            let was_probed = std::mem::take(&mut self.probe_due) != Stamp::default() || self.is_stalled();
            self.rises = self.rises.saturating_add(was_probed.into());
            self.streak = self.streak.saturating_add(full_read.is_some().into());
            // One stall may be one lost probe. If the other counters rose all along, the rule had trouble of its own.
            let shows_lag = self.stalls > 1 && self.witnessed < self.stalls;
            let since = self.stalled_since.time().filter(|&since| shows_lag && since > excused);
            (self.stalls, self.witnessed) = (0, 0);
            let is_prompt = self.streak >= timing::COUNTER_RISES;
            return Trend::Rose(
                since.map(|since| now.saturating_sub(since)).or(is_prompt.then_some(Time::ZERO)),
            );
        }
        let Some(started) = full_read else { return Trend::Unknown };
        self.streak = 0;
        if self.probe_due.time().is_some_and(|due| due <= started) {
            self.probe_due = Stamp::default();
            Trend::Stalled
        } else {
            Trend::Unknown
        }
    }

    /// Takes the reading from a read of all rules, and returns what was counted since the last such read.
    pub fn audit(&mut self, reading: Packets, now: Time) -> Packets {
        let rise = reading.since(std::mem::replace(&mut self.audited, reading));
        if rise.real > 0 {
            self.busy = Stamp::at(now);
        }
        rise
    }

    /// Counts a stall that nothing else explains, and returns what the stalls so far come to.
    pub fn note_stall(&mut self, is_witnessed: bool, now: Time) -> Stall {
        if self.stalls == 0 {
            self.stalled_since = Stamp::at(now);
        }
        self.stalls = self.stalls.saturating_add(1);
        self.witnessed = self.witnessed.saturating_add(is_witnessed.into());
        Stall {
            is_sure: self.stalls >= timing::COUNTER_STALLS && self.rises >= timing::COUNTER_RISES,
            is_witnessed: self.witnessed >= timing::COUNTER_STALLS,
            length: now.saturating_sub(self.stalled_since.time().unwrap_or_default()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::secs;

    fn read(counter: &mut Counter, packets: u64, at: u64) -> Trend {
        counter.read(packets, Some(secs(at)), Time::ZERO, secs(at))
    }

    #[test]
    fn a_counter_stalls_only_once_it_has_had_time_and_one_stall_shows_no_lag() {
        let mut counter = Counter::default();
        counter.expect_probe(secs(3));
        assert_eq!([2, 4].map(|at| read(&mut counter, 0, at)), [Trend::Unknown, Trend::Stalled]);
        counter.note_stall(true, secs(4));
        assert_eq!(read(&mut counter, 1, 6), Trend::Rose(None));
        [8, 10].into_iter().for_each(|at| _ = counter.note_stall(false, secs(at)));
        assert!(matches!(read(&mut counter, 2, 20), Trend::Rose(Some(lag)) if lag > secs(11)));
    }

    #[test]
    fn our_own_packets_do_not_make_a_rule_busy() {
        let mut counter = Counter::starting_at(5);
        assert_eq!(counter.audit(Packets { all: 9, real: 5 }, secs(1)), Packets { all: 4, real: 0 });
        assert_eq!(counter.last_busy(), None);
        counter.audit(Packets { all: 10, real: 6 }, secs(2));
        assert!(counter.last_busy() >= Some(secs(2)));
    }
}
