//! The probes that a switch's flow cache is likely to hold, because they have lately come in by a link.
//!
//! A probe that is not cached meets the tables whichever way it comes in. If it is then dropped, coming in by a link
//! only leaves a wide drop in the cache. Open vSwitch 3.1 can mistake that flow for a narrower one when it revises
//! them, and so go on dropping our probes after the rule is back.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::model::Header;
use crate::proxy::time::Time;
use crate::proxy::verify::timing::SURELY_CACHED;

#[derive(Default)]
pub struct Cached {
    /// The headers' hashes, newest first, and when the newer began to fill.
    sent: [FxHashSet<u64>; 2],
    since: Time,
}

impl Cached {
    fn age(&mut self, now: Time) {
        if now >= self.since + SURELY_CACHED / 2 {
            let newer = std::mem::take(&mut self.sent[0]);
            self.sent[1] = if now < self.since + SURELY_CACHED { newer } else { FxHashSet::default() };
            self.since = now;
        }
    }

    pub fn note(&mut self, header: &Header, now: Time) {
        self.age(now);
        self.sent[0].insert(FxBuildHasher.hash_one(header));
    }

    pub fn holds(&mut self, header: &Header, now: Time) -> bool {
        self.age(now);
        self.sent.iter().any(|sent| sent.contains(&FxBuildHasher.hash_one(header)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::secs;
    use crate::proxy::verify::fixture::probe;

    #[test]
    fn a_probe_counts_as_cached_for_a_few_seconds() {
        let mut cached = Cached::default();
        cached.note(&probe(1), secs(100));
        assert!(cached.holds(&probe(1), secs(103)) && !cached.holds(&probe(2), secs(103)));
        assert!(!cached.holds(&probe(1), secs(110)));
    }
}
