//! The timeouts and thresholds of links and catch rules.

use crate::proxy::time::{Time, ms, secs};

// Link checks.

/// The pause between a port's checks starts at this and doubles, so that a new link is found quickly.
pub const FIRST_PAUSE: Time = ms(10);
/// The longest pause on a link. It bounds how long a silent failure of the link goes unnoticed.
pub const LINK_PAUSE: Time = secs(1);
/// The longest pause on any other port. Hosts see these frames, so they are rare.
pub const EDGE_PAUSE: Time = secs(10);
/// The pause grows by this with each miss, to outlast a queue on the link.
pub const PAUSE_A_MISS: Time = ms(50);
/// How long a check of a working link may take before it counts as missed.
pub const CHECK_TIMEOUT: Time = ms(200);
/// A switch that is slow to return a self-test may have a long queue on its link too. The frame on the link is
/// given this many times as long, up to the limit.
pub const LINK_TO_SELF_TEST: u32 = 16;
pub const LONGEST_CROSSING: Time = ms(2500);
/// From this many misses, probes do not rely on the link. One alone is ordinary loss.
pub const MISSES_TO_DISTRUST: u8 = 2;
/// At this many, the neighbour's catch rules are sent again, since they may be what is missing.
pub const MISSES_TO_REFRESH: u8 = 4;
/// At this many, the link is logged as down.
pub const MISSES_TO_LOSE: u8 = 8;
/// A link is a shared segment when this many cable checks in a row are lost beside frames that arrive. At a loss of
/// one in ten, chance would do that once in three years.
pub const MISSES_TO_SHARE: u8 = 8;
/// It is a cable when this many in a row arrive. A bridge may flood the first, before it has learned the address.
pub const PASSES_TO_TRUST: u8 = 2;
/// How long probes keep off a link that has dropped or changed one kind of frame.
pub const FILTER_PAUSE: Time = secs(600);
/// How long a link gets to be found again, once both its switches are back. New ports are checked 8 times by then.
pub const RETURN_PATIENCE: Time = secs(5);
/// The most discovery frames that are charged to a neighbour when it is found. Any older may never have reached it.
pub const MOST_UNCHARGED: u8 = 16;
/// How many misses are taken back when a self-test is lost too, which points at the control channel.
pub const MISSES_EXCUSED: u8 = 2;
/// How long a link may go unverified before probes are planned without it. New plans are costly.
pub const UNVERIFIED_PATIENCE: Time = ms(1500);
/// How long a port that leads to several switches is left alone. A switch that flooded our frames before it had
/// its catch rules looks just like a hub, so the port is tried again.
pub const SHARED_PAUSE: Time = secs(60);

// Catch rules.

/// The least time between two sendings of a switch's catch rules on suspicion alone.
pub const REFRESH_PAUSE: Time = secs(5);
/// How long a rule that the switch refused is left out before it is offered again.
pub const REFUSAL_PAUSE: Time = secs(60);
/// How long probes in flight get to land before the rules that catch them are removed.
pub const DRAIN: Time = ms(25);
/// How long after the last request that may have taken them they are sent again. Such requests come in runs.
pub const BRACE: Time = ms(10);
/// How long a catch rule for one port stays after its link has gone, for a probe in a long queue.
pub const CATCH_LINGERS: Time = LONGEST_CROSSING;
/// How many frames that a rule of ours took by chance are given back to the switch, each time that the rule is
/// narrowed. On a switch that kept the wider rule, they would otherwise go round for ever.
pub const MOST_READMITTED: u8 = 64;
/// After this long, new catch rules count as live even if the switch has not answered the barrier behind them.
pub const WARM_UP_UNANSWERED: Time = secs(2);

/// How long new catch rules get to reach a data plane that has been seen to lag. The lag that was seen may be
/// far from the longest, and hardware has been measured at up to 400 ms.
pub fn warm_up(lag: Time) -> Time {
    if lag.is_zero() { lag } else { (2 * lag).clamp(ms(400), ms(800)) }
}

// PacketIn meters.

/// The share of a switch's PacketIn meter that monitoring may use. The rest is the controller's.
pub const METER_SHARE: f64 = 0.25;
/// The least rate that we take, a second, so that even the tightest meter lets some evidence through.
pub const LEAST_METER_RATE: f64 = 0.1;
/// How much unused share is saved up. More would let a burst of ours crowd out the controller's PacketIns.
pub const METER_BURST_SECONDS: f64 = 0.25;
