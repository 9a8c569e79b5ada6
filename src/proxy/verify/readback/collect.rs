//! One read-back, as its answers come in. Each listed rule is compared with its record as it is reached, and only
//! the differences are kept, so a large table is never held twice.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::listing::{Listing, Purpose, Usage, is_table_miss};
use crate::model::{Group, GroupId, Meter, PortNo, Rule, RuleKey, TableId, Xid, flow_flags};
use crate::proxy::event::Evidence;
use crate::proxy::subject::Subject;
use crate::proxy::time::Time;
use crate::proxy::verify::effort;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, Packets, Trend, weight};
use crate::proxy::verify::outbox::Outbox;
use crate::proxy::verify::spelling::lists_instructions;
use crate::proxy::verify::timing::{self, BURST_DELAY};
use crate::wire::counters::{self, Count, PortCounts};
use crate::wire::{FlowStats, Frame, Kind, MAX_LEN, Message, Multipart, PortDesc, Reply, multipart_type};

/// The most ports of one switch that are followed.
const PORTS: usize = 1 << 16;
/// Past this many bytes of answers waiting, they are dealt with as they come.
const UNREAD_BYTES: usize = 16 << 20;
/// A message longer than this may have had no room for another rule.
const NEARLY_FULL: usize = MAX_LEN - 1024;

/// A list that comes in parts.
struct Parts<T> {
    xid: Option<Xid>,
    items: Vec<T>,
    is_complete: bool,
}

impl<T> Parts<T> {
    fn new(xid: Option<Xid>) -> Self {
        Parts { xid, items: Vec::new(), is_complete: false }
    }

    fn add(&mut self, xid: Xid, items: Vec<T>, more: bool) {
        if self.xid == Some(xid) && !self.is_complete {
            self.items.extend(items);
            self.is_complete = !more;
        }
    }

    fn all(self) -> Option<Vec<T>> {
        self.is_complete.then_some(self.items)
    }
}

/// The xids of a read-back's requests.
pub struct Asked {
    pub ports: Option<Xid>,
    pub port_counts: Option<Xid>,
    pub groups: Option<Xid>,
    pub meters: Option<Xid>,
    pub rules: Vec<Xid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    UnderWay,
    Complete,
    /// The switch has refused to list its rules, or listed them in a way that cannot be read.
    Unreadable,
    /// It has filled one message, and broken off in the middle of a rule.
    CutShort,
}

pub struct Collector {
    listing: Listing,
    /// When the switch last gave part of an answer, and how long it may be silent.
    heard: Time,
    patience: Time,
    /// When its first answer came, and its last so far. The first is about its ports, so it lists its rules between them.
    answered: Option<(Time, Time)>,
    /// The requests for rules that are not yet wholly answered.
    awaited: Vec<Xid>,
    /// The answers that have yet to be dealt with, their size, and how many rules of the first have been.
    unread: VecDeque<Box<[u8]>>,
    unread_bytes: usize,
    taken: usize,
    /// Set while more parts of an answer are to come, to when those so far will wait no longer.
    gathers_until: Option<Time>,
    /// What the lists so far count for against the rule limit.
    weight: usize,
    groups: Parts<Group>,
    meters: Parts<Meter>,
    ports: Parts<PortDesc>,
    port_counts: Parts<PortCounts>,
    /// What the switch has said of its ports meanwhile, which may be newer than the list. `None` is a removal.
    port_news: BTreeMap<PortNo, Option<PortDesc>>,
}

impl Collector {
    pub fn new(listing: Listing, asked: Asked, patience: Time) -> Self {
        Collector {
            heard: listing.started,
            listing,
            patience,
            answered: None,
            awaited: asked.rules,
            unread: VecDeque::new(),
            unread_bytes: 0,
            taken: 0,
            gathers_until: None,
            weight: 0,
            groups: Parts::new(asked.groups),
            meters: Parts::new(asked.meters),
            ports: Parts::new(asked.ports),
            port_counts: Parts::new(asked.port_counts),
            port_news: BTreeMap::new(),
        }
    }

    pub fn purpose(&self) -> Purpose {
        self.listing.purpose
    }

    pub fn started(&self) -> Time {
        self.listing.started
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn unsettle(&mut self, subject: &Subject) {
        if self.purpose() != Purpose::ConfirmFew {
            self.listing.unsettled.insert(subject.clone());
        }
    }

    pub fn note_port(&mut self, number: PortNo, port: Option<PortDesc>) {
        if self.port_news.len() < PORTS {
            self.port_news.insert(number, port);
        }
    }

    /// Keeps one of the switch's answers, to deal with later.
    pub fn push(&mut self, frame: Frame<'_>, now: Time) {
        let until = self.gathers_until.unwrap_or(now + BURST_DELAY);
        self.gathers_until = Multipart::read(frame).is_ok_and(|part| part.more).then_some(until);
        self.answered = Some((self.answered.map_or(now, |(first, _)| first), now));
        self.unread.push_back(frame.bytes().into());
        self.unread_bytes += size_of::<Box<[u8]>>() + frame.bytes().len();
    }

    /// Whether the switch has answered any of the requests.
    pub fn has_answered(&self) -> bool {
        self.answered.is_some()
    }

    /// Whether so much is waiting that it has to be dealt with at once.
    pub fn is_overfull(&self) -> bool {
        self.unread_bytes > UNREAD_BYTES
    }

    /// When to deal with the answers that are waiting, if there are any.
    pub fn unread_due(&self, now: Time) -> Option<Time> {
        (!self.unread.is_empty()).then(|| self.gathers_until.map_or(now, |until| until.max(now)))
    }

    /// When the switch will have been silent for too long. There is no such time while answers are waiting.
    pub fn deadline(&self) -> Option<Time> {
        self.unread.is_empty().then(|| self.heard + self.patience)
    }

    /// Deals with the oldest answer, or with the next `most` of its rules.
    pub fn take_part(
        &mut self,
        most: usize,
        expected: &mut Expected,
        env: &Env<'_>,
        out: &mut Outbox<'_>,
    ) -> Progress {
        let bytes = self.unread.pop_front().unwrap_or_default();
        let Some(frame) = Frame::all(&bytes).next() else { return Progress::UnderWay };
        let part = Multipart::read(frame).ok().filter(|_| frame.kind() == Kind::MULTIPART_REPLY);
        env.effort.spend(effort::LISTED);
        if self.awaited.contains(&frame.xid()) {
            let flows = part
                .filter(|part| part.kind == multipart_type::FLOW)
                .and_then(|part| part.flow_entries().ok());
            let Some(flows) = flows else {
                return if frame.bytes().len() > NEARLY_FULL {
                    Progress::CutShort
                } else {
                    Progress::Unreadable
                };
            };
            self.listing.is_split |= part.is_some_and(|part| part.more);
            self.listing.is_nearly_full |= frame.bytes().len() > NEARLY_FULL;
            for entry in flows.iter().skip(self.taken).take(most) {
                let Ok(stats) = FlowStats::read(entry) else { return Progress::Unreadable };
                env.effort.spend(effort::LISTED);
                self.note_rule(stats, expected, env, out);
                self.taken += 1;
            }
            if self.taken < flows.len() {
                self.unread.push_front(bytes);
                return Progress::UnderWay;
            }
            self.awaited.retain(|&xid| xid != frame.xid() || part.is_some_and(|part| part.more));
        } else if let Ok(Message::MultipartReply { reply, more }) = Message::decode(frame) {
            self.note_list(frame.xid(), reply, more);
        }
        self.taken = 0;
        self.unread_bytes -= size_of::<Box<[u8]>>() + bytes.len();
        // Empty parts are no sign of life, or a switch could keep a read going for ever with them.
        if part.is_some_and(|part| !part.body.is_empty()) {
            self.heard = env.now;
        }
        if self.awaited.is_empty() { Progress::Complete } else { Progress::UnderWay }
    }

    fn note_list(&mut self, xid: Xid, reply: Reply, more: bool) {
        match reply {
            Reply::GroupDesc(groups) => {
                self.weight += groups
                    .iter()
                    .filter(|group| group.id != GroupId::ANY)
                    .map(weight::of_group)
                    .sum::<usize>();
                self.groups.add(xid, groups, more);
            }
            Reply::MeterConfig(meters) => {
                self.weight += meters.iter().map(weight::of_meter).sum::<usize>();
                self.meters.add(xid, meters, more);
            }
            Reply::PortDesc(ports) if self.ports.items.len() < PORTS => self.ports.add(xid, ports, more),
            Reply::Other { kind: multipart_type::PORT, body } if self.port_counts.items.len() < PORTS => {
                self.port_counts.add(xid, counters::read_ports(&body), more)
            }
            _ => {}
        }
    }

    fn note_rule(&mut self, stats: FlowStats, expected: &mut Expected, env: &Env<'_>, out: &mut Outbox<'_>) {
        let (FlowStats { rule, duration: age, packets, bytes }, listing, now) =
            (stats, &mut self.listing, env.now);
        self.weight += weight::of_rule(&rule);
        listing.rules += 1;
        listing.first_table_rules += usize::from(rule.table == TableId(0));
        listing.has_table_miss |= is_table_miss(&rule);
        listing.has_counters |= packets != FlowStats::NOT_COUNTED;
        if env.links.is_ours(env.dpid, &rule, env.abilities.keeps_cookies) {
            listing.our_packets = listing.our_packets.wrapping_add(packets);
            return listing.ours.push(rule);
        }
        let key = RuleKey::of(&Arc::new(rule));
        // The requests of one piece may overlap.
        if listing.scope.is_some()
            && expected.records().get(&key.0).is_some_and(|record| record.listed_in() == listing.number)
        {
            return;
        }
        let is_as_sent = |sent: &Rule| lists_instructions(&sent.instructions, &key.instructions);
        let terms = |rule: &Rule| (rule.cookie, rule.idle_timeout, rule.hard_timeout);
        let is_resync = listing.purpose == Purpose::Resync;
        let sent = match expected.records_mut().note_listed(&key, listing.number, is_as_sent) {
            Some(record) if record.is_listed() && (!is_resync || terms(record.rule()) == terms(&key)) => {
                Arc::clone(record.rule())
            }
            Some(record) if !is_resync => {
                listing.partly_counted.insert(key.table);
                return listing.altered.push((Arc::clone(record.rule()), key.0));
            }
            _ => {
                listing.partly_counted.insert(key.table);
                listing.extra.insert(key, Usage { age, packets });
                return;
            }
        };
        let subject = Subject::Rule(key.clone());
        // If the controller has replaced the rule meanwhile, this counter may be that of the earlier one.
        let is_counted = packets != FlowStats::NOT_COUNTED && sent.flags & flow_flags::NO_PACKET_COUNTS == 0;
        let (trend, rise) = if listing.unsettled.contains(&subject) {
            listing.partly_counted.insert(key.table);
            (Trend::Unknown, Packets::default())
        } else {
            if expected.records().get(&key.0).is_some_and(|record| packets < record.counter().packets()) {
                out.ledger().restart_rule(&key, Count { packets, bytes });
            }
            let real = out.ledger().observe_rule(&key, Count { packets, bytes }, now);
            let packets = is_counted.then_some(Packets { all: packets, real });
            let used_since = listing.last_read.saturating_sub(counter_lag(env));
            let full_read = listing.purpose.lists_everything().then_some(listing.started);
            expected.records_mut().note_count(&key, packets, used_since, full_read, now)
        };
        listing.partly_counted.extend((!is_counted).then_some(key.table));
        listing.counted.extend((rise != Packets::default()).then(|| (Arc::clone(&sent), rise)));
        let (faults, has_risen) = (expected.faults(), matches!(trend, Trend::Rose(_)));
        // What goes to the controller may be counted in software, and so says nothing of the other counters.
        if let Trend::Rose(delay) = trend
            && !sent.instructions.outputs_to(PortNo::CONTROLLER)
        {
            *listing.risen.entry(sent.table).or_default() += 1;
            listing.counter_lag = listing.counter_lag.max(delay.filter(|_| !faults.is_open(&subject)));
        }
        if faults.held(&subject).is_none() && (has_risen || !faults.is_open(&subject)) {
            let evidence = if has_risen { Evidence::Counter } else { Evidence::Readback };
            expected.records_mut().credit(&sent, evidence, now);
        }
        listing.stalled.extend((trend == Trend::Stalled).then_some(sent));
    }

    pub fn finish(self) -> Listing {
        let news = self.port_news;
        let ports = self.ports.all().map(|mut ports| {
            ports.retain(|port| !news.contains_key(&port.number));
            ports.extend(news.into_values().flatten());
            ports
        });
        let took = self.answered.map_or(Time::ZERO, |(first, last)| last - first);
        let (groups, meters, port_counts) = (self.groups.all(), self.meters.all(), self.port_counts.all());
        Listing { groups, meters, ports, port_counts, took, ..self.listing }
    }
}

/// How long before a read-back a packet may have passed, and still be missing from its counters.
fn counter_lag(env: &Env<'_>) -> Time {
    env.abilities.counter_lag.map_or(timing::UNKNOWN_COUNTER_LAG, |lag| 2 * lag + timing::COUNTER_LAG)
}
