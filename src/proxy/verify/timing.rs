//! Every timeout, share and threshold of verification, each with its reason.
//!
//! Limits that only bound memory stand beside what they bound, and the cost of work is in `effort`. Those of
//! links and catch rules are in `topology`.

use crate::proxy::time::{Time, ms, secs};

// The shadow.

/// A burst of requests has ended when none has come for this long.
pub const BURST_LULL: Time = ms(2);
/// Work on a burst, or on a long listing, waits for its end so that relaying goes first. It waits no longer than this.
pub const BURST_DELAY: Time = ms(50);
/// How long a request waits for a barrier's reply before it is taken to have succeeded.
pub const JOURNAL_PATIENCE: Time = secs(60);

/// How long before our reckoning a switch may end a timeout of this length. Switches count in whole seconds, and
/// their clocks are allowed to run 1% fast.
pub fn expiry_slack(timeout: Time) -> Time {
    (timeout / 2).min(secs(1)) + timeout / 100
}

/// For how long after a rule with an idle timeout is added it may be probed. A probe then lengthens the rule's life
/// by at most a twentieth, or by the time that a slow switch needs to install it.
pub fn fresh_for(idle_timeout: Time) -> Time {
    (idle_timeout / 20).clamp(ms(400), secs(2))
}

/// For how long after real traffic may last have hit such a rule it may be probed, which is the most by which that
/// lengthens its life. It covers `COUNTER_LAG` and two quick read-backs, so a rule whose counter has just stopped is
/// probed once more.
pub const AFTER_TRAFFIC: Time = ms(2900);
/// Its last probe is due this long before that time is up.
pub const LAST_TURN: Time = ms(60);
/// How much longer it may be probed once a probe has failed, to tell loss from a fault, and once that is sure.
pub const AFTER_A_FAILED_PROBE: Time = ms(400);
pub const AFTER_A_SYMPTOM: Time = secs(6);

// Evidence.

/// How long evidence lasts, if it is usually renewed this often. The floor is longer than a probe's rest from its link.
pub fn lifetime(renewal: Time) -> Time {
    (3 * renewal).max(secs(15))
}

/// How often that is looked for.
pub const LAPSE_PAUSE: Time = secs(2);

// Measurements.

/// Silence is believed when loss alone would explain it less often than this.
pub const FALSE_SILENCE: f64 = 1e-9;

/// The chance that a probe is lost, given the recent chance for a path check. A probe crosses two links where a
/// path check crosses one. The floor allows for a short history, and the ceiling keeps the count of probes finite.
pub fn probe_loss(path_check_loss: f64) -> f64 {
    (2.0 * path_check_loss).clamp(0.03, 0.7)
}

/// The loss that is assumed until there is experience, and over how many frames the estimate is averaged.
pub const FIRST_LOSS: f64 = 0.1;
pub const LOSS_FRAMES: f64 = 64.0;
/// The pause between the rounds that lead to an alarm. They then span more than a flow cache's delay.
pub const ROUND_SPACING: Time = ms(25);
/// Over how many rounds the probes are spread that make silence sure: for a barrier, and for an alarm.
pub const ROUNDS_TO_CONFIRM: u16 = 2;
pub const ROUNDS_TO_ALARM: u16 = 4;
/// A change to Open vSwitch's tables needs only one in this many of those probes, while none has been late. To be answered early,
/// it would have to be the first that is, and lose all of them too.
pub const DIRECT_SILENCE_SHARE: u16 = 3;
/// The most probes in a round, which is half of the frames that may be in flight.
pub const MOST_IN_A_ROUND: u16 = 12;
/// After this many rounds in a row that lose a path check, the links are checked again.
pub const SPOILED_TO_RECHECK: u8 = 3;
/// After this many, the measurement ends with no result.
pub const SPOILED_TO_GIVE_UP: u8 = 5;
/// The wait for a path check doubles with each spoiled round, this many times at most.
pub const SPOILED_DOUBLINGS: u8 = 3;
/// A change whose probe has not come back in this long may be live, behind a link that drops the probe. This is
/// longer than hardware has been measured to lag, so the twins that find out are rarely needed.
pub const TWIN_AFTER: Time = ms(500);
/// After this long, a flow cache should have been revised, so a probe that still finds no change tries another flow.
/// With 10,000 flows, Open vSwitch takes 44 ms at most.
pub const STALE_AFTER: Time = ms(400);
/// How many twins a round has once the first is missing. The link is then judged before the spoiled rounds run out.
pub const TWINS_A_ROUND: usize = 4;
/// Open vSwitch keeps an unused flow for 10 s. A probe that it was sent within this time is taken to be cached.
pub const SURELY_CACHED: Time = secs(6);
/// Monitoring timers fall on this grid, so that they share wake-ups.
pub const TICK: Time = ms(5);

pub fn on_tick(time: Time) -> Time {
    Time::from_micros((time.as_micros() as u64).next_multiple_of(TICK.as_micros() as u64))
}

/// The round trip that is assumed until one is measured, and the share of the peak that each sample forgets.
pub const FIRST_ROUND_TRIP: Time = ms(2);
pub const ROUND_TRIP_DECAY: u32 = 32;
/// The longest wait for any frame to come back.
pub const LONGEST_TIMEOUT: Time = secs(1);

/// How long a frame gets to come back. The floor covers a switch that is briefly descheduled.
pub fn frame_timeout(round_trip: Time) -> Time {
    (3 * round_trip).clamp(ms(25), LONGEST_TIMEOUT)
}

/// How long a probe that has not come back may still be on its way into the switch. The controller's changes wait
/// for this, so it has a lower ceiling.
pub fn inbound_timeout(round_trip: Time) -> Time {
    (3 * round_trip).clamp(ms(5), ms(200))
}

/// The longest pause between two looks for a change that a barrier waits for.
pub const LONGEST_URGENT_POLL: Time = ms(250);

/// The pause before a change is looked for again, once it has been looked for this long. With a barrier waiting
/// it adds about 2% to the wait, and still keeps a slow switch from being flooded.
pub fn poll_pause(age: Time, is_urgent: bool) -> Time {
    if is_urgent { (age / 64).clamp(ms(2), LONGEST_URGENT_POLL) } else { (age / 2).clamp(ms(50), secs(1)) }
}

// Rates.

/// The rate is halved after a window this long, with at least this many frames, that has clearly more loss than
/// the network has anyway. It creeps back up after any other.
pub const LOSS_WINDOW: Time = ms(250);
pub const LOSS_WINDOW_FRAMES: u32 = 10;
/// Loss below this is no sign of overload.
pub const LIGHT_LOSS: f64 = 0.02;
/// Nor is a single lost frame, or loss within this many standard deviations of the usual.
pub const HEAVY_LOSS_FRAMES: u32 = 2;
pub const HEAVY_LOSS_DEVIATIONS: f64 = 3.0;
/// The most loss that is put down to the network, and the most in a window that still adds to that estimate.
pub const MOST_BACKGROUND_LOSS: f64 = 0.1;
pub const MOST_BACKGROUND_SAMPLE: f64 = 0.25;
/// How much of the estimate a window replaces: one with loss, and one with none.
pub const BACKGROUND_GAIN: f64 = 1.0 / 3.0;
pub const BACKGROUND_DECAY: f64 = 0.1;
/// The least share of the configured rate, which is also the step by which it comes back.
pub const LEAST_SHARE: f64 = 0.05;
/// Within these multiples of the share that last overloaded the switch, it rises by only this part of that share
/// in each window. Each overshoot costs the controller some PacketIns.
pub const NEAR_OVERLOAD: std::ops::Range<f64> = 0.6..1.2;
pub const STEP_NEAR_OVERLOAD: f64 = 1.0 / 160.0;
/// The rate for urgent probes starts at the first of these, and is never cut below the second, which is half of what the
/// slowest hardware returns.
pub const FIRST_URGENT_RATE: f64 = 2000.0;
pub const LEAST_URGENT_RATE: f64 = 200.0;
/// What each frame that comes back adds to it: it doubles in 12 ms, or near a rate that has lost frames in 1.4 s.
pub const QUICK_GAIN: f64 = 60.0;
pub const SLOW_GAIN: f64 = 0.5;
/// Near is from this share of that rate, which is remembered for this long.
pub const NEAR_LOSS: f64 = 0.5;
pub const LOSS_MEMORY: Time = secs(10);
/// How many of the last 16 path checks must be lost for a cut, on a network that loses this share of frames anyway.
pub fn checks_to_cut(loss: f64) -> u32 {
    3 + (32.0 * loss.min(0.2)) as u32
}
/// For how long after a change was missed by its first probe the switch does not count as prompt.
pub const AFTER_A_MISS: Time = secs(1);
/// The most frames in flight, beyond what the quickest round trip holds. Open vSwitch's dummy links drop
/// what is past 64, and each carries the probes of two switches.
pub const IN_FLIGHT: usize = 24;
/// The same while they are sent to `TABLE`, and so cross one link and not two.
pub const DIRECTLY_IN_FLIGHT: usize = 40;
/// What the round trip holds is reckoned up to this many frames.
pub const MOST_IN_ROUND_TRIP: f64 = 1000.0;
/// The wait for a full window doubles each time that nothing comes back, this many times at most.
pub const STALL_DOUBLINGS: u32 = 6;
/// After this many frames with no sign of life, a path check follows, since they may all be silent by right.
pub const UNCHECKED_FRAMES: usize = 8;
/// The sweep sends its probes in batches of this much of the configured rate, up to a limit. Each write and
/// wake-up costs far more than the probe in it, at both ends of the connection.
pub const BATCH: Time = ms(20);
pub const MOST_IN_A_BATCH: f64 = 10.0;

/// How many unsent probes may be saved up at a rate: 40 ms of them if the window has room, and 10 ms in any case,
/// so that a late timer does not lower the rate.
pub fn burst_depth(rate: f64) -> f64 {
    (rate / 25.0).min(IN_FLIGHT as f64).max(rate / 100.0)
}

/// What an urgent probe counts for against a PacketIn meter, so that a barrier may use twice monitoring's share.
pub const URGENT_METER_COST: f64 = 0.5;

// Lag.

/// A change that was looked for in vain for this long shows that the data plane lags.
pub const LAG: Time = ms(10);
/// It must also have been missed by this many probes, or this many of the sentinel's quicker ones. Fewer may have
/// been lost.
pub const LAG_MISSES: u16 = 2;
pub const LAG_SENTINEL_MISSES: u16 = 8;
/// A lag is remembered for this many times its length, so that a hiccup is soon forgotten.
pub const LAG_MEMORY: u32 = 2000;

// Confirming changes.

/// A change that nothing waits for is left this long, so that its probe does not meet a stale flow cache.
pub const UNHURRIED: Time = ms(100);
/// A change is probed once the switch has acknowledged it, or after this long. Until then a probe would
/// mostly follow the old rules, and leave them in the switch's cache.
pub const UNACKNOWLEDGED: Time = ms(20);
/// How long a probe waits for a link to be checked, before the change is left to weaker evidence.
pub const LINK_PATIENCE: Time = secs(1);
/// How often a link that is being checked is looked at meanwhile.
pub const LINK_POLL: Time = ms(20);
/// Progress on changes sent this much after one still counts as progress towards it, since switches reorder.
pub const COHORT: Time = ms(250);
/// Progress is recorded in steps of this, which bounds the record.
pub const PROGRESS_STEP: Time = ms(50);

/// The pause before blocked changes are looked at again. It grows with their number, as the work does.
pub fn unblock_pause(blocked: usize) -> Time {
    ms(1) + Time::from_micros(10 * blocked as u64)
}

/// While a barrier waits for this many changes, monitoring, its planning and routine read-backs wait too, up to this long.
pub const RUSH_CHANGES: usize = 32;
pub const LONGEST_RUSH: Time = ms(500);
/// During an update, switches with flow caches are monitored at this share of the total rate. They look this often
/// whether it is over.
pub const SHARE_IN_AN_UPDATE: f64 = 0.03;
pub const UPDATE_POLL: Time = ms(50);
/// How often pending changes are checked against the deadline.
pub fn expiry_pause(deadline: Time) -> Time {
    (deadline / 16).min(ms(100))
}

/// The longest that one method of confirming may take. The other half of the deadline is for the next.
pub fn one_method(deadline: Time) -> Time {
    deadline / 2
}

/// How long changes that have no probe are left to gather, if nothing waits for them.
pub fn gather(read_interval: Time) -> Time {
    (read_interval / 4).max(LONGEST_BATCH_PAUSE)
}

/// The pause before such changes are read back again starts at this, and grows by a quarter each time.
pub const FIRST_BATCH_PAUSE: Time = ms(5);
const LONGEST_BATCH_PAUSE: Time = ms(250);

pub fn next_batch_pause(last: Time) -> Time {
    (last * 5 / 4).clamp(FIRST_BATCH_PAUSE, LONGEST_BATCH_PAUSE)
}

/// How long such a change waits on a switch that lags. The switch may reorder, and install the sentinel first, so
/// the change gets a quarter longer than any has been seen to take.
pub fn lag_margin(lag: Time, deadline: Time) -> Time {
    (lag * 5 / 4).min(one_method(deadline))
}

/// The least time that a counter is waited for. If none has ever risen by then, the switch's are of no use.
pub const COUNTER_PATIENCE: Time = ms(400);

// The sentinel.

/// Open vSwitch's revisions begin 5 ms apart, or further if they take longer. Two that are seen this close are short.
pub const SHORT_REVISIONS: Time = ms(7);
/// The wait for a flow cache that cannot be watched. Open vSwitch revises an idle one within 5 ms, and one with 10,000
/// flows within 50 ms.
pub fn cache_margin(has_traffic: bool) -> Time {
    if has_traffic { ms(75) } else { ms(7) }
}
/// On a switch that lags by more than this, three changes of the sentinel would take longer than that.
pub const MOST_LAG_TO_WATCH: Time = ms(25);
/// How often the sentinel's flow is used. Open vSwitch drops a cached flow after 10 s without a packet.
pub const KEEP_WARM: Time = secs(2);
/// How long a sentinel that did not come back is left before it is tried again.
pub const SENTINEL_REST: Time = secs(60);
/// The longest that the sentinel's probe waits for room in a PacketIn meter.
pub const SENTINEL_METER_PATIENCE: Time = ms(100);

/// The pause before the sentinel is probed again, once it has been awaited this long. It adds about 3% to the wait.
pub fn sentinel_pause(age: Time) -> Time {
    (age / 32).clamp(ms(1), LONGEST_URGENT_POLL)
}

/// After this long, every other probe of the sentinel is sent to `TABLE`, in case the link has failed.
pub fn sentinel_link_patience(deadline: Time) -> Time {
    deadline / 3
}

// Monitoring.

/// The side sweep gets what a main sweep of this length leaves over, within these shares of the probes.
pub const MAIN_SWEEP_SECONDS: f64 = 2.0;
pub const SIDE_SHARES: (f64, f64) = (0.1, 0.5);
/// The most turns that the side sweep can save up, so that it never holds up the main sweep for long.
pub const MOST_SIDE_CREDIT: f64 = 2.0;
/// The least time for one side sweep. Counters are read no more often than this anyway.
pub const SIDE_SWEEP: Time = secs(1);
/// The share of the probes that go to covering rules. The rest still find a whole loss nearly as fast.
pub const COVER_SHARE: f64 = 0.2;
/// They wait until a PacketIn meter has room for this many, as the sweep does at first.
pub const COVER_METER_ROOM: f64 = 2.0;
/// The least time for one cycle of that, and how much of a pause may be made up for.
pub const COVER_CYCLE: Time = secs(4);
pub const COVER_BURST: Time = ms(40);
/// How often it looks whether a diagnosis is still reading the counters on its way.
pub const COVER_PAUSE: Time = ms(100);

/// How long a counter must stand still after a diagnosis, for its rise during that to be put down to our probes.
pub const QUIET_AFTER_STRAYS: Time = secs(1);

/// The pause after the planner has spent this long on a cover, for a switch with this share of all rules. Covers then
/// take a twentieth of the planner's time.
pub fn cover_rest(microseconds: u64, share: f64) -> Time {
    Time::from_secs_f64((20e-6 * microseconds.max(10) as f64 / share).min(60.0))
}

/// The pause of a sweep that has used up its turn on rules that it had to pass over.
pub const SWEEP_YIELD: Time = ms(1);
/// How long the sweep leaves a busy PacketIn meter to the measurements that are under way.
pub const METER_PATIENCE: Time = ms(100);

/// The probes a second that may pass a rule's meter. Real traffic may need all of it, so they take 2%.
pub fn metered_rate(meter: f64) -> f64 {
    (meter * 0.02).max(0.1)
}

/// How long a metered rule is passed over after a probe: half of the time that probing every rule would take.
pub fn metered_rest(rules: usize, rate: f64) -> Time {
    Time::from_secs_f64((rules as f64 / rate).min(3600.0) / 2.0)
}

/// How long a failed probe waits before it is looked into. On a switch that lags, a change that only the sentinel
/// vouched for may still be on its way, and the lag that has been seen may be far from the longest.
pub fn symptom_delay(lag: Time, deadline: Time) -> Time {
    (10 * lag).min(ms(750)).max(3 * lag).min(deadline)
}

/// For this long before a read-back, a switch with a flow cache gets its routine probes through `TABLE`, where they are
/// counted at once. Those from a link take up to half a second. The read-back then finds each rule's real traffic exactly.
pub const BEFORE_A_READ: Time = ms(650);
/// That is only for a rule which has been proved over its link this recently.
pub const RECENT_PROOF: Time = secs(10);

// Room.

/// How long our rules wait for the switch to say how much room it has.
pub const ROOM_PATIENCE: Time = secs(1);
/// The longest that the controller's changes are held while our rules make room, and refused rules are tried again.
pub const ROOM_HOLD: Time = secs(2);
/// The least time that our rules stay out, so that a table which hovers near its limit costs few changes.
pub const LEAST_WITHDRAWAL: Time = secs(10);
/// After this long they try again whatever the table holds, on a switch that is only known to refuse.
pub const WITHDRAWAL: Time = secs(300);
/// How often Open vSwitch may be asked for its room, which an operator can change at any time: when rules with
/// timeouts go missing, and while our rules are out. The answer is over half a megabyte.
pub const ROOM_QUESTION_PAUSE: Time = secs(1);
pub const ROOM_REVIEW: Time = secs(60);

// Read-backs.

/// The most rules a second that are read from one switch, and from all together.
pub const RULES_A_SECOND: f64 = 5000.0;
pub const ALL_RULES_A_SECOND: f64 = 50_000.0;
/// The least pause between two reads of everything.
pub const READ_PAUSE: Time = ms(20);
/// How long the switch may leave a read without any answer.
pub const READ_PATIENCE: Time = secs(5);
/// The second read of a switch comes early by up to this share of the interval, to put switches out of step.
pub const READ_STAGGER: f64 = 0.5;
/// Routine reads keep a switch busy for at most a tenth of the time: each earns it this many times as long a rest.
pub const READ_REST: u32 = 9;

/// A read that is wanted early also waits for that rest, on a switch that takes longer than this over so many rules,
/// several times running. Open vSwitch takes a twentieth as long for each.
pub fn costly_listing(rules: usize) -> Time {
    ms(200) + Time::from_micros(100 * rules as u64)
}

pub const COSTLY_READS: u8 = 2;

/// A switch lists slowly if it takes longer than this over so many rules. A controller's requests wait meanwhile.
pub fn slow_listing(rules: usize) -> Time {
    secs(1) + Time::from_micros(500 * rules as u64)
}

/// The pieces of a slow switch's tables are sized to take between these times.
pub const PIECE_TIMES: std::ops::Range<Time> = ms(100)..ms(400);
/// The least pause between two pieces.
pub const PIECE_PAUSE: Time = ms(250);
/// While a switch carries traffic, it is read back at this share of the configured interval, but all switches together
/// no more often than this. Three readings then fit in the time in which a fault should be named.
pub const BUSY_READ_SHARE: f64 = 0.45;
pub const BUSY_READS_A_SECOND: f64 = 500.0;
/// It counts as carrying traffic for this long after any was seen.
pub const BUSY_FOR: Time = secs(10);
/// How far behind a switch's counters may be, if they are prompt at all. Open vSwitch's take up to half a second.
pub const COUNTER_LAG: Time = secs(1);
pub const CACHE_COUNTER_LAG: Time = ms(600);
/// The same until a switch's counters have been seen to be quicker. Hardware may fetch them only every 20 s.
pub const UNKNOWN_COUNTER_LAG: Time = secs(30);

// Faults.

/// A difference must be listed twice running. This is the pause before the second read.
pub const SECOND_LOOK: Time = ms(100);
/// After this many reads whose differences keep changing, those that did repeat are raised.
pub const LOOKS: u8 = 8;
/// A counter has stopped when it stands still after a counter probe in this many read-backs running, having risen
/// after one in at least this many before.
pub const COUNTER_STALLS: u8 = 10;
pub const COUNTER_RISES: u8 = 3;
/// Each of those stalls needs most other counters of its table to have risen. Without such witnesses, the counter
/// must have stood still for this long, which is over three times as long as hardware is known to take.
pub const LONE_STALL: Time = secs(65);
/// With more loss than this, the counter probes may all have been lost, so a counter that stands still is no fault.
pub const MOST_LOSS_FOR_COUNTERS: f64 = 0.12;
/// How long a diagnosis waits for a read-back, and for its queries and measurements.
pub const DIAGNOSIS_READ_PATIENCE: Time = ms(1500);
pub const DIAGNOSIS_PATIENCE: Time = secs(10);
/// The pause between looks at whether a fault is still there, and the extra pause for one that has no probe.
pub const RECHECK: Time = ms(250);
pub const RECHECK_WITHOUT_PROBE: Time = secs(1);
/// A probe from a link can keep a stale drop in a flow cache alive. So once a rule passes through `TABLE`, it gets
/// this many tries from its link, and then a rest longer than the 10 s for which an unused flow is cached.
pub const TRIES_FROM_LINK: u8 = 4;
pub const CACHE_REST: Time = secs(12);
/// A probe that fails from its link within this time of such a rest has not met a stale flow.
pub const REST_MEMORY: Time = secs(60);
/// The share of the monitoring probes that all open faults together may use.
pub const RECHECK_SHARE: f64 = 0.2;
/// The pause after a repair starts at the first and doubles up to the second.
const FIRST_BACKOFF: Time = secs(1);
const LONGEST_BACKOFF: Time = secs(300);

/// The pause after a repair that has had this many attempts before it.
pub fn repair_pause(earlier: u32) -> Time {
    FIRST_BACKOFF.saturating_mul(2u32.saturating_pow(earlier)).min(LONGEST_BACKOFF)
}

/// A rule that holds for this long after a repair starts afresh.
pub const FORGIVEN: Time = secs(600);

// A switch that has come back.

/// However long the controller goes on putting it right, it gets this many times the configured grace in all.
pub const LONGEST_GRACE: u32 = 6;
/// Rules that a learning controller sends on demand are missed for this many times the grace after that.
pub const REFILL_GRACES: u32 = 2;
/// The most rules that are put back in one tick.
pub const RESTORED_AT_ONCE: usize = 64;

// The audit.

/// After a change, a switch may put earlier packets down to the wrong rule, and the next reading still shows those.
pub const YOUNG_RULE: Time = secs(3);
/// Readings that come closer together than this are merged, and this much of them is kept.
pub const LEAST_READING: Time = ms(500);
pub const READINGS_KEPT: usize = 16;
/// Late counters give one or two readings that fall short. A loss needs this many.
pub const SHORT_READINGS: usize = 3;
/// Each of those must lack at least this share of what the worst reading does.
pub const SPREAD_LOSS: f64 = 0.15;
/// A busy switch's counters can be later than usual, so tracers need a loss of this many times what lateness explains.
pub const TRACER_MARGIN: f64 = 1.5;
/// The fewest lost packets that start an inquest, and that are a fault with no probe to confirm it.
pub const LOST_TO_SUSPECT: f64 = 3.0;
pub const LOST_TO_ALARM: f64 = 8.0;
/// With no probe, the loss must also last this long, and be more than counters this many times as late would explain.
pub const LOSS_TO_ALARM: Time = secs(3);
pub const LAG_MARGIN: f64 = 3.0;
/// Open vSwitch brings all the rules of one flow up to date together, so between two tables only this much is in doubt.
pub const CACHE_TABLE_SKEW: Time = ms(100);
/// How closely the loss must equal a rule's traffic, as a share of it: to suspect the rule, and to name it.
pub const ROUGH_MATCH: f64 = 0.5;
pub const CLOSE_MATCH: f64 = 0.15;
/// To name one, the loss in each half of the time must be at least this share of that in the other.
pub const EVEN_LOSS: f64 = 0.7;
/// How long it is remembered that the counters of real traffic were late, or that packets went missing by right.
pub const HABIT_MEMORY: Time = secs(600);
/// A rule is suspected of a loss if its counter stopped within this time of when that began.
pub const STOPPED_WITH_LOSS: Time = ms(1500);
/// A probe that never leaves by a link hides a real packet from that port's counter for up to this long.
pub const AFTER_LOST_PROBES: Time = secs(4);
/// The probes in one weighing, and how many a counter must show. Some may be lost to a rate limit.
pub const WEIGHED_PROBES: u16 = 12;
pub const LEAST_WEIGHT: u64 = 9;
/// A port that sends more packets a second than this hides a weighing's probes among them.
pub const MOST_BACKGROUND: f64 = 150.0;
/// How many weighings must stop at one place, how far apart they are, and how many are made at most.
pub const FAILED_WEIGHINGS: u8 = 3;
pub const WEIGHING_PAUSE: Time = ms(150);
pub const MOST_WEIGHINGS: u8 = 12;
/// The longest that an inquest takes, and that it holds up the sweeps.
pub const INQUEST_PATIENCE: Time = secs(8);
pub const INQUEST_QUIET: Time = secs(3);
/// The rest after an inquest that finds nothing. It doubles each time, this many times at most.
pub const INQUEST_REST: Time = secs(2);
pub const INQUEST_DOUBLINGS: u32 = 8;

// Drift.

/// How long the rules must stay unchanged before they are compared, so that an update in progress is no drift.
pub const DRIFT_SETTLE: Time = secs(1);
