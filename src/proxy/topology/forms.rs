//! Which forms of our rules a switch's first table takes.
//!
//! Hardware with a fixed pipeline, and any switch that Faucet has sent table features to, matches only some fields in
//! table 0 and may write none. Table features are often missing or wrong, so each rule is simply tried. When the switch
//! refuses one for its form, the next form is sent.

use crate::proxy::tags::{Carrier, Carriers, Hail, Stamp};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Forms {
    /// How many forms of the discovery rule, and of the sentinel, have been refused.
    hails: usize,
    stamps: usize,
    carriers: Carriers,
}

fn has_type(carriers: Carriers) -> bool {
    carriers & Carrier::EtherType.bit() != 0
}

impl Forms {
    /// `None` if every form has been refused. `carriers` are those whose values are still ours alone.
    pub fn hail(self, source_bits: u128, carriers: Carriers) -> Option<Hail> {
        let all = [Hail::Source(source_bits), Hail::SourceAlone, Hail::Destination, Hail::Type];
        all.into_iter().filter(|&hail| hail != Hail::Type || has_type(carriers)).nth(self.hails)
    }

    /// The same for the sentinel. The EtherType comes first where there is a cache, which tells those apart anyway.
    pub fn stamp(self, has_cache: bool, carriers: Carriers) -> Option<Stamp> {
        let mut all = [Stamp::Source, Stamp::Type, Stamp::Destination];
        all.swap(0, has_cache.into());
        all.into_iter().filter(|&stamp| stamp == Stamp::Source || has_type(carriers)).nth(self.stamps)
    }

    pub fn refused_carriers(self) -> Carriers {
        self.carriers
    }

    pub fn refuse_hail(&mut self) {
        self.hails += 1;
    }

    pub fn refuse_stamp(&mut self) {
        self.stamps += 1;
    }

    pub fn refuse_carrier(&mut self, carrier: Carrier) {
        self.carriers |= carrier.bit();
    }
}
