//! One read-back, as its answers come in. Each listed rule is compared with its record as it is reached, and only
//! the differences are kept, so a large table is never held twice.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::spelling::{lists_group, lists_instructions};
use crate::model::{Group, GroupId, Meter, PortNo, Rule, RuleKey, Xid};
use crate::proxy::event::Evidence;
use crate::proxy::subject::{Subject, Version};
use crate::proxy::tags::COOKIE;
use crate::proxy::time::Time;
use crate::proxy::verify::effort;
use crate::proxy::verify::env::Env;
use crate::proxy::verify::expected::{Expected, ReadNo, Trend, weight};
use crate::proxy::verify::timing::{BURST_DELAY, READ_PATIENCE};
use crate::wire::{FlowStats, Frame, Kind, Message, Multipart, PortDesc, Reply, multipart_type};

/// The most ports of one switch that are followed.
const PORTS: usize = 1 << 16;
/// Past this many bytes of answers waiting, they are dealt with as they come.
const UNREAD_BYTES: usize = 16 << 20;

/// Why the tables are being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To make the shadow what the switch lists.
    Resync,
    /// To compare them with the shadow.
    Monitor,
    /// To confirm pending changes. It lists everything, and so serves to monitor too.
    Confirm,
    /// The same, but it lists only those changes.
    ConfirmFew,
}

impl Purpose {
    pub fn lists_everything(self) -> bool {
        self != Purpose::ConfirmFew
    }

    pub fn confirms(self) -> bool {
        matches!(self, Purpose::Confirm | Purpose::ConfirmFew)
    }
}

/// A listed rule's age and counter.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub age: Time,
    pub packets: u64,
}

/// What a read-back has found.
pub struct Listing {
    pub number: ReadNo,
    pub purpose: Purpose,
    pub started: Time,
    /// Each is `None` unless it was asked for and the switch gave all of it.
    pub groups: Option<Vec<Group>>,
    pub meters: Option<Vec<Meter>>,
    pub ports: Option<Vec<PortDesc>>,
    /// Our own rules, and the sum of their counters.
    pub ours: Vec<Rule>,
    pub our_packets: u64,
    /// The rules that are not in the shadow. For a resync, also those that differ from it in any way.
    pub extra: FxHashMap<RuleKey, Usage>,
    /// The rules that are listed with other instructions: as sent, and as listed.
    pub altered: Vec<(Arc<Rule>, Arc<Rule>)>,
    /// The rules whose counters have not risen although they were probed.
    pub stalled: Vec<Arc<Rule>>,
    /// What changed or was confirmed while it was under way, and may be listed either way.
    pub unsettled: FxHashSet<Subject>,
}

impl Listing {
    pub fn new(number: ReadNo, purpose: Purpose, started: Time) -> Self {
        let (groups, meters, ports, ours, our_packets, extra, altered, stalled, unsettled) =
            Default::default();
        Listing {
            number,
            purpose,
            started,
            groups,
            meters,
            ports,
            ours,
            our_packets,
            extra,
            altered,
            stalled,
            unsettled,
        }
    }

    /// Whether it lists a group as `version`, or does not list a rule or group that should be absent.
    pub fn shows(&self, subject: &Subject, version: &Version) -> bool {
        match (subject, &self.groups) {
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

    /// Whether it can be trusted about an entry: that has not changed meanwhile, and has no pending change.
    pub fn is_settled(&self, subject: &Subject, expected: &Expected) -> bool {
        !self.unsettled.contains(subject) && expected.pending().id_of(subject).is_none()
    }
}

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
}

pub struct Collector {
    listing: Listing,
    /// When the read of everything before this one began.
    last_read: Time,
    /// When the switch last gave part of an answer.
    heard: Time,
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
    /// What the switch has said of its ports meanwhile, which may be newer than the list. `None` is a removal.
    port_news: BTreeMap<PortNo, Option<PortDesc>>,
}

impl Collector {
    pub fn new(listing: Listing, asked: Asked, last_read: Time) -> Self {
        Collector {
            heard: listing.started,
            listing,
            last_read,
            awaited: asked.rules,
            unread: VecDeque::new(),
            unread_bytes: 0,
            taken: 0,
            gathers_until: None,
            weight: 0,
            groups: Parts::new(asked.groups),
            meters: Parts::new(asked.meters),
            ports: Parts::new(asked.ports),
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
        if self.purpose().lists_everything() {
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
        self.unread.push_back(frame.bytes().into());
        self.unread_bytes += size_of::<Box<[u8]>>() + frame.bytes().len();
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
        self.unread.is_empty().then(|| self.heard + READ_PATIENCE)
    }

    /// Deals with the oldest answer, or with the next `most` of its rules.
    pub fn take_part(&mut self, most: usize, expected: &mut Expected, env: &Env<'_>) -> Progress {
        let bytes = self.unread.pop_front().unwrap_or_default();
        let Some(frame) = Frame::all(&bytes).next() else { return Progress::UnderWay };
        let part = Multipart::read(frame).ok().filter(|_| frame.kind() == Kind::MULTIPART_REPLY);
        env.effort.spend(effort::LISTED);
        if self.awaited.contains(&frame.xid()) {
            let flows = part
                .filter(|part| part.kind == multipart_type::FLOW)
                .and_then(|part| part.flow_entries().ok());
            let Some(flows) = flows else { return Progress::Unreadable };
            for entry in flows.iter().skip(self.taken).take(most) {
                let Ok(stats) = FlowStats::read(entry) else { return Progress::Unreadable };
                env.effort.spend(effort::LISTED);
                self.note_rule(stats, expected, env.now);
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
            _ => {}
        }
    }

    fn note_rule(&mut self, stats: FlowStats, expected: &mut Expected, now: Time) {
        let (FlowStats { rule, duration: age, packets, .. }, listing) = (stats, &mut self.listing);
        self.weight += weight::of_rule(&rule);
        if rule.cookie == COOKIE {
            listing.our_packets = listing.our_packets.wrapping_add(packets);
            return listing.ours.push(rule);
        }
        let key = RuleKey::of(&Arc::new(rule));
        let is_as_sent = |sent: &Rule| lists_instructions(&sent.instructions, &key.instructions);
        let terms = |rule: &Rule| (rule.cookie, rule.idle_timeout, rule.hard_timeout);
        let is_resync = listing.purpose == Purpose::Resync;
        let sent = match expected.records_mut().note_listed(&key, listing.number, is_as_sent) {
            Some(record) if record.is_listed() && (!is_resync || terms(record.rule()) == terms(&key)) => {
                Arc::clone(record.rule())
            }
            Some(record) if !is_resync => return listing.altered.push((Arc::clone(record.rule()), key.0)),
            _ => {
                listing.extra.insert(key, Usage { age, packets });
                return;
            }
        };
        let subject = Subject::Rule(key.clone());
        // If the controller has replaced the rule meanwhile, this counter may be that of the earlier one.
        let trend = if listing.unsettled.contains(&subject) {
            Trend::Unknown
        } else {
            let packets = Some(packets).filter(|&packets| packets != FlowStats::NOT_COUNTED);
            expected.records_mut().note_count(
                &key,
                packets,
                self.last_read,
                listing.purpose.lists_everything(),
            )
        };
        let faults = expected.faults();
        if faults.held(&subject).is_none() && (trend == Trend::Rose || !faults.is_open(&subject)) {
            let evidence = if trend == Trend::Rose { Evidence::Counter } else { Evidence::Readback };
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
        Listing { groups: self.groups.all(), meters: self.meters.all(), ports, ..self.listing }
    }
}
