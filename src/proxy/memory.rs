//! What is remembered of each switch from one connection to the next.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::abilities::Abilities;
use crate::model::{Dpid, Rule};

/// The most switches that are remembered after they have gone, and the most that they may hold in all, counted in
/// rules and tallies.
const DEPARTED: usize = 2048;
const DEPARTED_WEIGHT: usize = 1 << 20;

#[derive(Default)]
pub struct Memory {
    pub abilities: Abilities,
    /// The rules of ours that it held when it was last verified, and that have not been deleted since.
    pub leftovers: Vec<Rule>,
    /// How many connections in a row it has ended during their first read-back.
    pub hang_ups: u8,
}

#[derive(Default)]
pub struct Memories {
    switches: FxHashMap<Dpid, Memory>,
    /// Oldest first, each with its weight.
    departed: VecDeque<(Dpid, usize)>,
    /// Stands for a switch of which nothing is remembered.
    unknown: Abilities,
}

impl Memories {
    #[inline]
    pub fn abilities(&self, dpid: Dpid) -> &Abilities {
        self.switches.get(&dpid).map_or(&self.unknown, |memory| &memory.abilities)
    }

    pub fn get_mut(&mut self, dpid: Dpid) -> Option<&mut Memory> {
        self.switches.get_mut(&dpid)
    }

    /// Changes the record of a switch's abilities.
    pub fn learn(&mut self, dpid: Dpid, lesson: impl FnOnce(&mut Abilities)) {
        if let Some(memory) = self.get_mut(dpid) {
            lesson(&mut memory.abilities);
        }
    }

    pub fn take_leftovers(&mut self, dpid: Dpid) -> Vec<Rule> {
        self.get_mut(dpid).map(|memory| std::mem::take(&mut memory.leftovers)).unwrap_or_default()
    }

    pub fn arrive(&mut self, dpid: Dpid) {
        self.departed.retain(|&(other, _)| other != dpid);
        self.switches.entry(dpid).or_default();
    }

    /// Notes that a switch has gone, leaving this many tallies. Returns the switches that are now forgotten.
    pub fn depart(&mut self, dpid: Dpid, tallies: usize) -> Vec<Dpid> {
        let leftovers = self.switches.get(&dpid).map_or(0, |memory| memory.leftovers.len());
        self.departed.push_back((dpid, tallies + leftovers));
        let mut weight: usize = self.departed.iter().map(|&(_, weight)| weight).sum();
        let mut forgotten = Vec::new();
        // The last to go is always kept, since its rules may have yet to be taken out.
        while (self.departed.len() > DEPARTED || weight > DEPARTED_WEIGHT && self.departed.len() > 1)
            && let Some((oldest, its_weight)) = self.departed.pop_front()
        {
            self.switches.remove(&oldest);
            forgotten.push(oldest);
            weight -= its_weight;
        }
        forgotten
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_switches_that_have_gone_are_forgotten_and_the_oldest_first() {
        let mut memories = Memories::default();
        for dpid in [1, 2, 3].map(Dpid) {
            memories.arrive(dpid);
            memories.learn(dpid, |known| known.room = Some(5));
        }
        assert_eq!(memories.depart(Dpid(1), DEPARTED_WEIGHT), []);
        memories.arrive(Dpid(1));
        assert_eq!(memories.depart(Dpid(2), DEPARTED_WEIGHT), []);
        assert_eq!(memories.depart(Dpid(3), 1), [Dpid(2)]);
        assert_eq!([1, 2, 3].map(|dpid| memories.abilities(Dpid(dpid)).room), [Some(5), None, Some(5)]);
    }
}
