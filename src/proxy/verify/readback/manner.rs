//! Learning how a switch's tables are best read: whole, or in pieces of what size.
//!
//! | From | When | To |
//! |---|---|---|
//! | `Whole` | A whole read keeps it busy for too long | `SlowPieces` |
//! | `SlowPieces` | One piece could hold every rule, or one rule takes it about as long as all | `Whole` |
//! | Any | A long listing breaks off, overflows or ends the connection | `ShortPieces`, shorter each time |
//! | `ShortPieces` | It divides a listing after all | `Whole` |

use super::listing::Listing;
use crate::proxy::abilities::Listings;
use crate::proxy::time::Time;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::timing::{self, PIECE_TIMES};
use crate::wire::MAX_LEN;

/// Up to this many rules are asked for one by one, however quickly a switch lists them all.
pub const FEW: usize = 8;
/// This many rules fit in one message unless they average over 160 bytes. Short pieces start at this, and shrink no
/// further than the second.
const SHORT_PIECE: usize = 400;
const SHORTEST_PIECE: usize = 25;
/// The bytes of a plain rule in a listing.
const RULE_BYTES: usize = 96;

#[derive(Default)]
pub struct Manner {
    /// How many whole reads in a row have been costly, and how many rules the last had.
    costly_reads: u8,
    rules: usize,
    /// How long the last slow read of everything took.
    whole_took: Time,
    /// One read can be slowed by anything, so the warning waits for a piece to be slow too.
    has_warned: bool,
    /// Whether the switch takes about as long over one rule as over all of them.
    are_pieces_useless: bool,
    /// The size of a slow switch's pieces, as a power of two. They start at one rule, since even that may be costly.
    doublings: u32,
}

/// Whether so many rules may be too many for a switch's one message.
pub fn may_not_fit(rules: usize, env: &Env<'_>) -> bool {
    env.abilities.splits_listings != Some(true) && rules * RULE_BYTES > MAX_LEN
}

/// The most rules that a switch can list at once, if it has such a limit.
pub fn short_piece(env: &Env<'_>) -> Option<usize> {
    env.abilities.rules_a_piece.filter(|_| env.abilities.listings == Listings::ShortPieces)
}

/// Notes that a listing has been too long for the switch.
pub fn note_too_long(env: &Env<'_>, out: &mut Outbox<'_>) {
    if short_piece(env).is_none() {
        let message = "the switch cannot divide a long listing of its rules, so they are read back in pieces; a rule that \
                       the controller never sent may go unnoticed in a large table";
        out.warn("unsplit_listing", message);
    }
    let size = short_piece(env).map_or(SHORT_PIECE, |size| (size / 2).max(SHORTEST_PIECE));
    out.learn(move |known| {
        (known.listings, known.rules_a_piece, known.splits_listings) =
            (Listings::ShortPieces, Some(size), Some(false));
    });
}

impl Manner {
    /// Whether a whole read takes the switch so long that even one which is wanted soon has to wait for its rest.
    pub fn is_costly(&self) -> bool {
        self.costly_reads >= timing::COSTLY_READS
    }

    /// Up to how many changed rules are better asked for one by one.
    pub fn few(&self) -> usize {
        if self.is_costly() && !self.are_pieces_useless { FEW.max(self.rules / 2) } else { FEW }
    }

    /// How many rules to ask for at once, unless that is all of them.
    pub fn piece(&self, env: &Env<'_>) -> Option<usize> {
        (env.abilities.listings == Listings::SlowPieces).then_some(1 << self.doublings).or(short_piece(env))
    }

    /// Learns from a read that is complete. The switch holds about this many rules.
    pub fn note_read(&mut self, listing: &Listing, rules: usize, env: &Env<'_>, out: &mut Outbox<'_>) {
        let (took, manner) = (listing.took, env.abilities.listings);
        if listing.is_split || manner == Listings::ShortPieces && env.abilities.splits_listings == Some(true)
        {
            out.learn(|known| {
                (known.splits_listings, known.rules_a_piece) = (Some(true), None);
                if known.listings == Listings::ShortPieces {
                    known.listings = Listings::Whole;
                }
            });
        }
        if listing.purpose.lists_everything() {
            out.learn(move |known| known.listing_time = Some(took));
            let is_costly = took > timing::costly_listing(listing.rules);
            (self.costly_reads, self.rules) =
                (if is_costly { self.costly_reads.saturating_add(1) } else { 0 }, listing.rules);
            if took > timing::slow_listing(listing.rules) {
                self.note_slow(took, env, out);
            }
        } else if manner == Listings::SlowPieces {
            self.note_piece(listing, rules, out);
        }
    }

    fn note_piece(&mut self, listing: &Listing, rules: usize, out: &mut Outbox<'_>) {
        if listing.took >= PIECE_TIMES.start && !std::mem::replace(&mut self.has_warned, true) {
            let message = format!(
                "the switch is busy for {:.1?} or more when it lists its rules, so they are read back less often, and in \
                 pieces if that helps; a fault that only a read-back shows takes longer to find",
                self.whole_took
            );
            out.warn("slow_listing", message);
        }
        self.are_pieces_useless = self.doublings == 0 && 2 * listing.took >= self.whole_took;
        if listing.took >= PIECE_TIMES.end {
            self.doublings = self.doublings.saturating_sub(1);
        } else if listing.took < PIECE_TIMES.start && 2 * listing.rules > 1 << self.doublings {
            self.doublings += 1;
        }
        if self.are_pieces_useless || 1 << self.doublings >= rules {
            out.learn(|known| known.listings = Listings::Whole);
        }
    }

    /// Notes that the switch was still busy with a whole read after this long.
    pub fn note_slow(&mut self, took: Time, env: &Env<'_>, out: &mut Outbox<'_>) {
        if env.abilities.listings == Listings::Whole && !self.are_pieces_useless {
            (self.whole_took, self.doublings) = (took, 0);
            out.learn(|known| known.listings = Listings::SlowPieces);
        }
    }
}
