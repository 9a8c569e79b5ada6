//! Transaction ids.
//!
//! No range is free of the controller's xids, and it may reuse one at once. So each of its messages gets
//! the next number under 2^31, and a ring remembers what it was. The numbers from 2^31 up are then ours,
//! and say by themselves what they were for.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::model::Xid;
use crate::proxy::ids::Seq;
use crate::wire::patch::AsyncReasons;
use crate::wire::{Aggregate, Frame, Kind, Multipart};

const OURS: u32 = 1 << 31;
/// Zero is left out: switches put it on messages that answer nothing.
const MAPPED: u64 = OURS as u64 - 1;
/// The most messages remembered for a switch that answers no barrier.
const MOST: usize = 1 << 20;
/// How many are forgotten at a time once there are that many.
const SHED: u64 = 1024;
/// How many xids before an answered barrier are kept, since some switches answer a little out of order.
const MARGIN: u64 = 512;
/// The same once bundles are in use: the errors of a bundled message come only when it is committed.
const BUNDLE_MARGIN: u64 = 1 << 18;
/// The most aggregate replies that may be part-way through at once.
const SUMS: usize = 256;
/// The low bits of an xid of ours, which count. Those above them hold its purpose.
const OWN_BITS: u32 = 24;

/// A place in a channel's requests, as the number of them before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct XidPosition(u64);

impl XidPosition {
    pub fn since(self, earlier: XidPosition) -> u64 {
        self.0 - earlier.0
    }
}

/// Why we sent a message of our own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Own {
    /// A barrier that shows which of the controller's requests the switch has dealt with.
    Fence,
    Identify,
    Probe,
    Catch,
    Read,
    /// A change to one of the controller's rules.
    Mend,
    /// The last message before closing.
    Farewell,
    /// A request for the switch's description.
    Survey,
    /// A question about the room in table 0, or a second try of a rule that found none.
    Room,
    /// A request whose answer takes the place of a fence's, on a switch that answers no barriers.
    RollCall,
    /// To learn whether a connection whose dpid a newer one has taken still leads to a switch.
    Twin,
}

impl Own {
    const ALL: [Own; 11] = [
        Own::Fence,
        Own::Identify,
        Own::Probe,
        Own::Catch,
        Own::Read,
        Own::Mend,
        Own::Farewell,
        Own::Survey,
        Own::Room,
        Own::RollCall,
        Own::Twin,
    ];

    pub fn of(xid: Xid) -> Option<Own> {
        Self::ALL.get((xid.0.checked_sub(OURS)? >> OWN_BITS) as usize).copied()
    }

    /// The xid of a message with this purpose. Only the low bits of `number` count.
    pub fn xid(self, number: u32) -> Xid {
        Xid(OURS | (self as u32) << OWN_BITS | (number % (1 << OWN_BITS)))
    }
}

/// What must be done with the answer to one of the controller's messages, besides restoring its xid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Plain,
    /// A change to the tables, with its place in the shadow's journal.
    Change(Seq),
    /// A barrier that the controller has had an answer to already.
    Answered,
    /// An aggregate request, sent on as a flow request so that our rules can be left out of the sum.
    Aggregate,
    /// An aggregate request for all rules, sent on as it is to a switch that cannot list them all at once.
    Total,
    /// A Nicira request that changes what the connection is sent.
    Setting,
    /// A message for the bundle with this id.
    Bundled(u32),
    /// The commit of a bundle whose changes have gone into the shadow.
    Commit,
    /// A request for the asynchronous configuration, with the bits that we had added to it by then.
    GetAsync(AsyncReasons),
}

#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub original: Xid,
    pub purpose: Purpose,
}

#[derive(Default)]
pub struct Xids {
    originals: VecDeque<Xid>,
    /// By position. The messages of a flood have none, which keeps the ring small.
    purposes: VecDeque<(u64, Purpose)>,
    /// How many messages came before the first in the ring.
    base: u64,
    own: u32,
    /// The original and mapped xid of a multipart request that has more parts to come.
    continuing: Option<(Xid, Xid)>,
    has_bundles: bool,
    /// The sums so far of the aggregate requests whose replies are part-way through.
    sums: FxHashMap<Xid, Aggregate>,
}

fn shrink<T>(ring: &mut VecDeque<T>) {
    if ring.capacity() > 32 * ring.len().max(64) {
        ring.shrink_to(2 * ring.len());
    }
}

impl Xids {
    /// Where the controller's next message will come.
    #[inline]
    pub fn position(&self) -> XidPosition {
        XidPosition(self.base + self.originals.len() as u64)
    }

    /// The xid under which a request goes to the switch. All parts of one multipart request share theirs.
    #[inline]
    pub fn map_request(&mut self, frame: Frame<'_>, purpose: Purpose) -> Xid {
        if frame.kind() != Kind::MULTIPART_REQUEST {
            return self.map(frame.xid(), purpose);
        }
        let xid = match self.continuing.take_if(|(original, _)| *original == frame.xid()) {
            Some((_, xid)) => {
                self.set_purpose(xid, purpose);
                xid
            }
            None => self.map(frame.xid(), purpose),
        };
        if Multipart::read(frame).is_ok_and(|part| part.more) {
            self.continuing = Some((frame.xid(), xid));
        }
        xid
    }

    #[inline]
    fn map(&mut self, original: Xid, purpose: Purpose) -> Xid {
        self.purposes.push_back((self.position().0, purpose));
        self.map_plain(original)
    }

    /// Maps a message whose purpose is plain, and will stay so.
    #[inline]
    pub fn map_plain(&mut self, original: Xid) -> Xid {
        if self.originals.len() == MOST {
            self.forget_before(self.base + SHED);
        }
        let xid = Xid((self.position().0 % MAPPED) as u32 + 1);
        self.originals.push_back(original);
        xid
    }

    /// A message's original xid, and its place among the purposes if it has one.
    fn find(&self, xid: Xid) -> Option<(Xid, Option<usize>)> {
        let number = u64::from(xid.0).checked_sub(1).filter(|&number| number < MAPPED)?;
        let offset = (number + MAPPED - self.base % MAPPED) % MAPPED;
        let original = *self.originals.get(offset as usize)?;
        Some((original, self.purposes.binary_search_by_key(&(self.base + offset), |&(at, _)| at).ok()))
    }

    pub fn get(&self, xid: Xid) -> Option<Sent> {
        let (original, at) = self.find(xid)?;
        Some(Sent { original, purpose: at.map_or(Purpose::Plain, |at| self.purposes[at].1) })
    }

    pub fn set_purpose(&mut self, xid: Xid, purpose: Purpose) {
        if let Some((_, Some(at))) = self.find(xid) {
            self.purposes[at].1 = purpose;
        }
    }

    pub fn note_bundle(&mut self) {
        self.has_bundles = true;
    }

    pub fn take_sum(&mut self, xid: Xid) -> Aggregate {
        self.sums.remove(&xid).unwrap_or_default()
    }

    pub fn keep_sum(&mut self, xid: Xid, sum: Aggregate) {
        if self.sums.len() < SUMS {
            self.sums.insert(xid, sum);
        }
    }

    /// Forgets the requests that are well before a barrier which the switch has answered.
    pub fn forget_answered(&mut self, barrier: XidPosition) {
        self.forget_before(barrier.0.saturating_sub(if self.has_bundles { BUNDLE_MARGIN } else { MARGIN }));
    }

    fn forget_before(&mut self, position: u64) {
        let count = (position.saturating_sub(self.base) as usize).min(self.originals.len());
        self.originals.drain(..count);
        self.base += count as u64;
        self.purposes.drain(..self.purposes.partition_point(|&(at, _)| at < self.base));
        shrink(&mut self.originals);
        shrink(&mut self.purposes);
    }

    pub fn own(&mut self, purpose: Own) -> Xid {
        self.own = self.own.wrapping_add(1);
        purpose.xid(self.own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_wrap_without_touching_zero_or_our_range() {
        let mut xids = Xids { base: MAPPED - 2, ..Xids::default() };
        let mapped: Vec<Xid> = (0..4).map(|n| xids.map(Xid(100 + n), Purpose::Plain)).collect();
        assert_eq!(mapped, [Xid(OURS - 2), Xid(OURS - 1), Xid(1), Xid(2)]);
        xids.forget_before(MAPPED - 1);
        let restored: Vec<_> = mapped.iter().map(|&xid| xids.get(xid).map(|sent| sent.original.0)).collect();
        assert_eq!(restored, [None, Some(101), Some(102), Some(103)]);
        assert!(xids.get(Xid(0)).is_none() && mapped.iter().all(|&xid| Own::of(xid).is_none()));
        assert_eq!(Own::of(xids.own(Own::Read)), Some(Own::Read));
    }

    #[test]
    fn purposes_keep_to_their_messages_among_plain_ones() {
        let mut xids = Xids::default();
        let map = |n: u32| {
            if n.is_multiple_of(3) {
                xids.map(Xid(n), Purpose::Change(Seq::AFTER_ALL.back(n as usize)))
            } else {
                xids.map_plain(Xid(n))
            }
        };
        let mapped: Vec<Xid> = (0..8).map(map).collect();
        xids.forget_before(2);
        xids.set_purpose(mapped[6], Purpose::Answered);
        let purposes: Vec<_> = mapped.iter().map(|&xid| xids.get(xid).map(|sent| sent.purpose)).collect();
        let plain = Some(Purpose::Plain);
        assert_eq!(
            purposes,
            [
                None,
                None,
                plain,
                Some(Purpose::Change(Seq::AFTER_ALL.back(3))),
                plain,
                plain,
                Some(Purpose::Answered),
                plain
            ]
        );
    }
}
