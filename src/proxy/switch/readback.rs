//! Reading a switch's tables: when, and gathering the answers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::adoption::Adoption;
use super::ledger::{group_weight, rule_weight};
use super::listing::{lists_group, lists_instructions};
use super::{Context, Setback, Switch, effort};
use crate::model::{Filter, Group, GroupId, Meter, MeterId, PortNo, Rule, RuleKey, Xid};
use crate::proxy::channel::Own;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::tags::COOKIE;
use crate::proxy::{Evidence, Time, ms};
use crate::wire::{
    FlowStats, Frame, Kind, Message, Multipart, PortDesc, PortReason, Reply, Request, multipart_type,
};

/// The most rules a second that are read from one switch, and from all together.
const RULES_A_SECOND: f64 = 5000.0;
const ALL_RULES_A_SECOND: f64 = 50_000.0;
/// The least pause between two reads of everything.
const PAUSE: Time = ms(20);
/// How long the switch may leave a read without any answer.
const PATIENCE: Time = ms(5000);
/// Up to this many rules are asked for one by one.
const FEW: usize = 8;
const PORTS: usize = 1 << 16;
/// Past this many bytes of answers waiting, they are dealt with as they come.
const UNREAD_BYTES: usize = 16 << 20;

/// A list that comes in parts.
pub struct Parts<T> {
    xid: Option<Xid>,
    items: Vec<T>,
    complete: bool,
}

impl<T> Parts<T> {
    fn new(xid: Option<Xid>) -> Self {
        Parts { xid, items: Vec::new(), complete: false }
    }

    fn add(&mut self, xid: Xid, items: Vec<T>, more: bool) {
        if self.xid == Some(xid) && !self.complete {
            self.items.extend(items);
            self.complete = !more;
        }
    }

    pub fn all(&self) -> Option<&[T]> {
        self.complete.then_some(&self.items)
    }
}

/// One read-back, as its answers come in.
pub struct Reading {
    pub number: u32,
    pub started: Time,
    heard: Time,
    /// Whether it lists every rule, and whether the shadow is to be made to match it.
    pub is_full: bool,
    pub adopts: bool,
    /// Whether a fallback batch is waiting for it.
    pub for_batch: bool,
    awaited: Vec<Xid>,
    /// The answers that have yet to be dealt with, their size, and how many rules of the first have been.
    unread: VecDeque<Box<[u8]>>,
    unread_bytes: usize,
    taken: usize,
    /// Set while more parts of an answer are to come, to when those so far will wait no longer.
    gathers_until: Option<Time>,
    /// What the lists so far count for against the rule limit.
    weight: usize,
    pub groups: Parts<Group>,
    pub meters: Parts<Meter>,
    ports: Parts<PortDesc>,
    /// What the switch has said of its ports meanwhile, which may be newer than the list. `None` is a removal.
    port_news: BTreeMap<PortNo, Option<PortDesc>>,
    pub ours: Vec<Rule>,
    pub our_packets: u64,
    /// The rules that are not in the shadow, with their age and counter.
    pub extra: FxHashMap<RuleKey, (Time, u64)>,
    /// The rules that are listed with other instructions: as sent, and as listed.
    pub altered: Vec<(Arc<Rule>, Arc<Rule>)>,
    /// The rules whose counters have not risen although they were nudged.
    pub stalled: Vec<Arc<Rule>>,
    /// What changed or was confirmed while it was under way, and may be listed either way.
    pub unsettled: FxHashSet<Subject>,
}

impl Reading {
    /// The switch's ports as they are now, if it has listed them.
    pub fn ports(&self) -> Option<Vec<PortDesc>> {
        let unchanged = self.ports.all()?.iter().filter(|port| !self.port_news.contains_key(&port.number));
        Some(unchanged.chain(self.port_news.values().flatten()).cloned().collect())
    }
    /// Whether it lists a group as `version`, or does not list a rule or group that should be absent.
    pub fn shows(&self, subject: &Subject, version: &Version) -> bool {
        match (subject, self.groups.all()) {
            (Subject::Rule(key), _) => !self.extra.contains_key(key),
            // A switch that does not describe its groups has at least not refused the change.
            (Subject::Group(_), None) => true,
            (Subject::Group(id), Some(groups)) => {
                match (version.group(), groups.iter().find(|group| group.id == *id)) {
                    (Some(sent), Some(listed)) => lists_group(sent, listed),
                    (sent, listed) => sent.is_none() && listed.is_none(),
                }
            }
        }
    }
}

#[derive(Default)]
pub struct Reader {
    reading: Option<Reading>,
    pub adoption: Option<Adoption>,
    count: u32,
    /// When the next read of everything is due, and when the last began and ended.
    due: Time,
    last_started: Time,
    last_ended: Time,
    /// What a fallback batch wants read. An empty list is everything.
    wanted: Option<Vec<Subject>>,
    /// Every difference that the switch listed at this time has been dealt with.
    pub judged: Time,
    /// The counters of our own rules at the last read.
    pub our_packets: u64,
}

impl Reader {
    pub fn is_busy(&self) -> bool {
        self.reading.is_some() || self.adoption.is_some()
    }

    pub fn unsettle(&mut self, subject: &Subject) {
        if let Some(reading) = self.reading.as_mut().filter(|reading| reading.is_full) {
            reading.unsettled.insert(subject.clone());
        } else if let Some(adoption) = &mut self.adoption {
            adoption.unsettled.insert(subject.clone());
        }
    }

    /// Asks for a read on behalf of a fallback batch. At a second try, a rule may be under another spelling.
    pub fn ask_for(&mut self, subjects: Vec<Subject>, is_first_try: bool) {
        let is_plain = |subject: &Subject| match subject {
            Subject::Rule(rule) => {
                rule.matches.opaque().is_empty()
                    && (is_first_try || rule.matches.unmet_prerequisite().is_none())
            }
            Subject::Group(_) => true,
        };
        self.wanted =
            Some(if subjects.len() <= FEW && subjects.iter().all(is_plain) { subjects } else { Vec::new() });
    }
}

impl Switch {
    pub fn port_status(&mut self, reason: PortReason, port: PortDesc, cx: &mut Context<'_>) {
        cx.topology.port_status(self.dpid, reason, &port, cx.io);
        if let Some(reading) = self.reader.reading.as_mut().filter(|reading| reading.port_news.len() < PORTS)
        {
            reading.port_news.insert(port.number, (reason != PortReason::DELETE).then_some(port));
        }
    }

    /// Has the tables read no later than `at`.
    pub fn read_soon(&mut self, at: Time) {
        self.reader.due = self.reader.due.min(at);
    }

    /// Has the tables read as soon as may be after `after`, unless such a read is under way.
    pub(super) fn read_since(&mut self, after: Time) {
        if !self.reader.reading.as_ref().is_some_and(|reading| reading.is_full && reading.started >= after) {
            self.read_soon(after);
        }
    }

    pub(super) fn read_interval(&self, cx: &Context<'_>) -> Time {
        let seconds =
            (self.ledger.len() as f64 / RULES_A_SECOND).max(cx.io.total_rules as f64 / ALL_RULES_A_SECOND);
        cx.settings.probes.readback.max(Time::from_secs_f64(seconds))
    }

    pub(super) fn tend_reader(&mut self, cx: &mut Context<'_>) -> Time {
        let now = cx.io.now;
        if let Some(reading) = &self.reader.reading {
            if !reading.unread.is_empty() {
                return Time::MAX;
            } else if now < reading.heard + PATIENCE {
                return reading.heard + PATIENCE;
            }
            self.fail_reading(cx);
            return now;
        }
        // A read that takes the switch long earns it as long a rest.
        let rested = self.reader.last_ended
            + PAUSE.max(self.reader.last_ended.saturating_sub(self.reader.last_started));
        let due = match () {
            () if !self.backlog.is_empty() || self.reader.is_busy() => Time::MAX,
            () if self.shadow.wants_load() => {
                if self.reader.count == 0 {
                    now
                } else {
                    rested
                }
            }
            () if !self.shadow.is_certain() => Time::MAX,
            () if self.reader.wanted.is_some() => now,
            () => self.reader.due.max(rested),
        };
        if now < due {
            return due;
        }
        self.start_reading(cx);
        now + PATIENCE
    }

    fn start_reading(&mut self, cx: &mut Context<'_>) {
        let (now, dpid) = (cx.io.now, self.dpid);
        let Some(&channel) = cx.io.active.get(&dpid) else { return };
        let adopts = self.shadow.wants_load();
        let wanted = if adopts { None } else { self.reader.wanted.take() };
        let few = wanted.as_ref().filter(|subjects| !subjects.is_empty());
        if adopts {
            self.shadow.start_load();
        }
        // Without a barrier, the switch may answer before it has made the changes sent so far.
        if self.shadow.acked_through() != u64::MAX {
            cx.io.send(dpid, Own::Probe, &Message::BarrierRequest);
        }
        let mut request = |wanted: bool, request| {
            wanted.then(|| cx.io.send(dpid, Own::Read, &Message::MultipartRequest(request))).flatten()
        };
        let has_groups = adopts || self.shadow.rules.groups().next().is_some();
        let wants_groups = few.map_or(has_groups || wanted.is_some(), |few| {
            few.iter().any(|subject| matches!(subject, Subject::Group(_)))
        });
        let ports = Parts::new(request(few.is_none(), Request::PortDesc));
        let groups = Parts::new(request(wants_groups, Request::GroupDesc));
        let meters = Parts::new(request(adopts, Request::MeterConfig(MeterId::ALL)));
        // The rules are asked for last, since not every switch answers the rest.
        let filter = |subject: &Subject| match subject {
            Subject::Rule(rule) => {
                Filter { table: rule.table, matches: rule.matches.clone(), ..Filter::default() }
            }
            Subject::Group(id) => Filter { out_group: *id, ..Filter::default() },
        };
        let filters: Vec<Filter> =
            few.map_or(vec![Filter::default()], |few| few.iter().map(filter).collect());
        let awaited = filters.into_iter().filter_map(|filter| request(true, Request::Flow(filter))).collect();
        self.reader.count += 1;
        if few.is_none() {
            // Switches that connect together are read at different times.
            let interval = self.read_interval(cx);
            let spread =
                if adopts { interval.mul_f64((self.client.serial % 61) as f64 / 122.0) } else { Time::ZERO };
            self.reader.due = now + interval - spread;
        }
        self.reader.reading = Some(Reading {
            number: self.reader.count,
            started: now,
            heard: now,
            is_full: few.is_none(),
            adopts,
            for_batch: wanted.is_some(),
            awaited,
            unread: VecDeque::new(),
            unread_bytes: 0,
            taken: 0,
            gathers_until: None,
            weight: 0,
            groups,
            meters,
            ports,
            port_news: BTreeMap::new(),
            ours: Vec::new(),
            our_packets: 0,
            extra: FxHashMap::default(),
            altered: Vec::new(),
            stalled: Vec::new(),
            unsettled: self.shadow.in_flight(channel).collect(),
        });
    }

    fn fail_reading(&mut self, cx: &mut Context<'_>) {
        if self.reader.reading.as_ref().is_some_and(|reading| reading.adopts) {
            self.setback = Some(Setback::Unreadable);
        }
        self.abandon_reading(cx);
    }

    pub(super) fn abandon_reading(&mut self, cx: &mut Context<'_>) {
        let Some(reading) = self.reader.reading.take() else { return };
        (self.reader.last_started, self.reader.last_ended) = (cx.io.now, cx.io.now);
        if reading.adopts {
            self.finish_load(false, cx);
        }
        if reading.for_batch {
            self.batch_read(None, cx.io.now);
        }
    }

    /// Takes the switch's answer to one of a read-back's requests.
    pub fn read_answer(&mut self, frame: Frame<'_>, cx: &mut Context<'_>) {
        let Some(reading) = &mut self.reader.reading else { return };
        let until = reading.gathers_until.unwrap_or(cx.io.now + effort::DELAY);
        reading.gathers_until = Multipart::read(frame).is_ok_and(|part| part.more).then_some(until);
        reading.unread.push_back(frame.bytes().into());
        reading.unread_bytes += size_of::<Box<[u8]>>() + frame.bytes().len();
        if reading.unread_bytes > UNREAD_BYTES && !reading.adopts {
            self.catch_up(cx);
        }
        while self.reader.reading.as_ref().is_some_and(|reading| reading.unread_bytes > UNREAD_BYTES) {
            self.take_part(usize::MAX, cx);
        }
    }

    /// Deals with a turn's worth of answers, and returns when there are more.
    pub(super) fn take_answers(&mut self, cx: &mut Context<'_>) -> Time {
        while let Some(reading) = self.reader.reading.as_ref().filter(|reading| !reading.unread.is_empty()) {
            if let Some(until) = reading.gathers_until.filter(|&until| cx.io.now < until) {
                return until;
            }
            let most = self.effort.left() / effort::LISTED;
            // A switch may list changes that were sent after the request, so those have to be known first.
            if most == 0 || !reading.adopts && !self.backlog.is_empty() {
                return cx.io.now;
            }
            self.take_part(most, cx);
        }
        Time::MAX
    }

    /// Deals with the oldest answer, or with the next `most` of its rules.
    fn take_part(&mut self, most: usize, cx: &mut Context<'_>) {
        let Some(mut reading) = self.reader.reading.take() else { return };
        let bytes = reading.unread.pop_front().unwrap_or_default();
        let Some(frame) = Frame::all(&bytes).next() else { return };
        let (now, xid) = (cx.io.now, frame.xid());
        let part = Multipart::read(frame).ok().filter(|_| frame.kind() == Kind::MULTIPART_REPLY);
        let mut readable = true;
        self.effort.spend(effort::LISTED);
        if reading.awaited.contains(&xid) {
            let flows = part
                .filter(|part| part.kind == multipart_type::FLOW)
                .and_then(|part| part.flow_entries().ok());
            let rest = flows.as_ref().map_or(&[][..], |flows| &flows[reading.taken..]);
            let (these, later) = rest.split_at(most.min(rest.len()));
            self.effort.spend(effort::LISTED * these.len());
            readable = flows.is_some()
                && these.iter().all(|entry| {
                    FlowStats::read(entry).map(|stats| self.note_listed(stats, &mut reading, now)).is_ok()
                });
            if readable && !later.is_empty() {
                reading.taken += these.len();
                reading.unread.push_front(bytes);
                self.reader.reading = Some(reading);
                return;
            }
            reading.awaited.retain(|&other| other != xid || part.is_some_and(|part| part.more));
        } else if let Ok(Message::MultipartReply { reply, more }) = Message::decode(frame) {
            match reply {
                Reply::GroupDesc(groups) => {
                    reading.weight += groups
                        .iter()
                        .filter(|group| group.id != GroupId::ANY)
                        .map(group_weight)
                        .sum::<usize>();
                    reading.groups.add(xid, groups, more);
                }
                Reply::MeterConfig(meters) => {
                    reading.weight += meters.iter().map(|meter| 1 + meter.bands.len() / 64).sum::<usize>();
                    reading.meters.add(xid, meters, more);
                }
                Reply::PortDesc(ports) if reading.ports.items.len() < PORTS => {
                    reading.ports.add(xid, ports, more)
                }
                _ => {}
            }
        }
        reading.taken = 0;
        reading.unread_bytes -= size_of::<Box<[u8]>>() + bytes.len();
        if part.is_some_and(|part| !part.body.is_empty()) {
            reading.heard = now;
        }
        // Our own rules, and the controller's changes meanwhile, may take a list somewhat past the limit.
        if reading.weight > 2 * cx.settings.limits.rules as usize + 1024 && reading.is_full
            || reading.weight > 1 << 24
        {
            self.setback = Some(Setback::TooManyRules(cx.settings.limits.rules));
        }
        if readable && reading.awaited.is_empty() {
            if reading.is_full {
                (self.reader.last_started, self.reader.last_ended) = (reading.started, now);
                self.counters.readbacks += 1;
            }
            return self.take_reading(reading, cx);
        }
        self.reader.reading = Some(reading);
        if !readable {
            self.fail_reading(cx);
        }
    }

    fn note_listed(&mut self, stats: FlowStats, reading: &mut Reading, now: Time) {
        reading.weight += rule_weight(&stats.rule);
        if stats.rule.cookie == COOKIE {
            reading.our_packets = reading.our_packets.wrapping_add(stats.packets);
            return reading.ours.push(stats.rule);
        }
        let listed = Arc::new(stats.rule);
        let Some(record) = self.ledger.get_mut(&listed) else {
            reading.extra.insert(RuleKey::of(&listed), (stats.duration, stats.packets));
            return;
        };
        record.listed_in = reading.number;
        record.listed = lists_instructions(&record.rule.instructions, &listed.instructions);
        let terms = |rule: &Rule| (rule.cookie, rule.idle_timeout, rule.hard_timeout);
        if reading.adopts && (!record.listed || terms(&record.rule) != terms(&listed)) {
            reading.extra.insert(RuleKey::of(&listed), (stats.duration, stats.packets));
            return;
        }
        if !record.listed {
            return reading.altered.push((Arc::clone(&record.rule), listed));
        }
        // A listing may be of an earlier version, which the controller has since replaced.
        let is_current = !reading.unsettled.contains(&Subject::of(&listed));
        record.is_new &= !is_current;
        let counter = &mut record.counter;
        let packets = Some(stats.packets).filter(|&packets| packets != u64::MAX && is_current);
        let rose = packets.zip(counter.packets).is_some_and(|(now, before)| now > before);
        counter.packets = packets.or(counter.packets);
        if rose {
            counter.rises = counter.rises.saturating_add(counter.nudged.into());
            (counter.stalls, counter.nudged) = (0, false);
            // The packet came some time after the counter was last read; counters can be a second behind.
            record.note_use(self.reader.last_started.saturating_sub(ms(1000)));
        } else if reading.is_full && packets.is_some() && std::mem::take(&mut counter.nudged) {
            reading.stalled.push(Arc::clone(&record.rule));
        }
        let is_faulty = self.belief.deviation(&Subject::of(&listed)).is_some()
            || !rose && self.faults.concern(&Subject::of(&listed));
        if !is_faulty {
            self.ledger.credit(&listed, if rose { Evidence::Counter } else { Evidence::Readback }, now);
        }
    }
}
