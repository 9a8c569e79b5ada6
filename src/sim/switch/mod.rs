//! An OpenFlow 1.3 switch with no sockets and no clock.
//!
//! Feed it with [`Switch::receive`] and [`Switch::arrive`], move its time on with [`Switch::advance`], and
//! drain [`Switch::poll`]. It has no packet buffers, and `NORMAL` floods.

mod cache;
mod counters;
mod description;
mod forward;
mod groups;
mod listing;
mod nicira;
mod requests;
mod revisions;
mod rewrite;
mod statistics;
mod tables;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub use tables::{Fault, Visibility};

use self::cache::StaleDrops;
use self::counters::Counters;
use self::forward::{Stage, TokenBucket};
use self::listing::SlowListing;
use self::nicira::Nicira;
use self::revisions::FlowCache;
use self::tables::Tables;
use super::{Habits, Profile};
use crate::model::{Dpid, Group, Match, MeterId, PortNo, Rule, RuleKey, Ruleset, Xid, flow_flags};
use crate::wire::{AsyncConfig, FlowRemoved, FlowStats, Frame, Message, PortDesc, PortReason, Role};

/// One of a switch's control connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Connection(u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Control(Connection, Vec<u8>),
    /// The switch has closed this connection.
    Closed(Connection),
    Frame(PortNo, Vec<u8>),
}

/// What a switch has been through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub flow_mods: u64,
    pub packet_outs: u64,
    pub packet_ins: u64,
    /// PacketIns lost to the controller meter or the switch's own limit.
    pub packet_ins_dropped: u64,
    pub errors: u64,
}

/// The costly things that a switch has been made to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Burden {
    /// FlowMods that delete, other than strictly.
    pub loose_deletes: u64,
    /// The rules in all listings together.
    pub listed_rules: u64,
    /// Rules that were evicted to make room.
    pub evictions: u64,
}

struct Session {
    auxiliary_id: u8,
    role: Role,
    asynchronous: AsyncConfig,
    nicira: Nicira,
    miss_send_len: u16,
    greeted: bool,
    unread: Vec<u8>,
    /// Barrier replies, each with the time at which it is due.
    owed: VecDeque<(Duration, Xid)>,
    /// The requests in the open bundle.
    bundle: Vec<u8>,
}

pub struct Switch {
    pub profile: Profile,
    pub habits: Habits,
    dpid: Dpid,
    now: Duration,
    rng: fastrand::Rng,
    ports: BTreeMap<PortNo, PortDesc>,
    /// The ports that fast failover avoids even while they are up.
    not_live: BTreeSet<PortNo>,
    tables: Tables,
    stale_drops: StaleDrops,
    counted_drops: StaleDrops,
    flow_cache: FlowCache<Vec<Stage>>,
    counters: Counters,
    listing: SlowListing,
    /// The state of each meter. `None` is the switch's own limit on PacketIns.
    buckets: BTreeMap<Option<MeterId>, TokenBucket>,
    sessions: BTreeMap<Connection, Session>,
    connections_made: u32,
    generation: Option<u64>,
    fragment_flags: u16,
    counts: Counts,
    burden: Burden,
    output: VecDeque<Output>,
}

impl Switch {
    pub fn new(dpid: Dpid, profile: Profile, seed: u64) -> Self {
        Switch {
            profile,
            habits: Habits::default(),
            dpid,
            now: Duration::ZERO,
            rng: fastrand::Rng::with_seed(seed),
            ports: BTreeMap::new(),
            not_live: BTreeSet::new(),
            tables: Tables::default(),
            stale_drops: StaleDrops::default(),
            counted_drops: StaleDrops::default(),
            flow_cache: FlowCache::default(),
            counters: Counters::default(),
            listing: SlowListing::default(),
            buckets: BTreeMap::new(),
            sessions: BTreeMap::new(),
            connections_made: 0,
            generation: None,
            fragment_flags: 0,
            counts: Counts::default(),
            burden: Burden::default(),
            output: VecDeque::new(),
        }
    }

    pub fn dpid(&self) -> Dpid {
        self.dpid
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn burden(&self) -> Burden {
        self.burden
    }

    /// The rules that the switch admits to.
    pub fn listed(&self) -> &Ruleset {
        &self.tables.listed
    }

    /// The rules that packets really meet.
    pub fn forwarding(&self) -> &Ruleset {
        &self.tables.forwarding
    }

    /// Whether no change is still on its way to the data plane.
    pub fn is_settled(&self) -> bool {
        self.tables.settles_at().is_none()
    }

    /// A listed rule's age and counters.
    pub fn stats(&self, rule: &Rule) -> Option<FlowStats> {
        Some(self.tables.stats(self.listed().get(rule)?, self.now))
    }

    /// The cookie that a listed rule was added with, even if the switch keeps none.
    pub fn cookie_given(&self, rule: &Rule) -> Option<u64> {
        Some(self.tables.cookie_given(self.listed().get(rule)?))
    }

    /// Leaves a stale drop in the flow cache. Frames from ports that should hit this rule are dropped, until none
    /// has come for ten seconds. Returns false, and does nothing, if the switch has no flow cache.
    #[must_use]
    pub fn cache_drop(&mut self, rule: &Rule) -> bool {
        if self.habits.flow_cache {
            self.stale_drops.insert(RuleKey::of(&Arc::new(rule.clone())), self.now);
        }
        self.habits.flow_cache
    }

    /// The same, but the rules go on counting the frames that are dropped.
    pub fn cache_counted_drop(&mut self, rule: &Rule) {
        self.counted_drops.insert(RuleKey::of(&Arc::new(rule.clone())), self.now);
    }

    /// Breaks the switch. Returns false, and does nothing, if a rule to be harmed is not forwarding.
    #[must_use]
    pub fn inject(&mut self, fault: &Fault, visibility: Visibility) -> bool {
        self.note_change();
        self.tables.inject(fault, visibility, self.now, &self.profile)
    }

    /// Gives a rule another match, while it is listed and counted as before. Returns whether that could be done.
    pub fn corrupt(&mut self, rule: &Rule, matches: Match) -> bool {
        self.note_change();
        self.tables.corrupt(rule, matches)
    }

    /// Changes a group, while it is listed as before.
    pub fn corrupt_group(&mut self, group: Group) {
        self.note_change();
        self.tables.forwarding.insert_group(group);
    }

    /// From now on, changes to this rule's entry are listed but never reach the data plane.
    pub fn jam(&mut self, rule: &Rule) {
        self.tables.jammed.insert(RuleKey::of(&Arc::new(rule.clone())));
    }

    /// Undoes every hidden fault and jam.
    pub fn heal(&mut self) {
        self.note_change();
        self.tables.heal();
        (self.stale_drops, self.counted_drops) = Default::default();
    }

    /// Closes every connection and forgets every rule.
    pub fn reboot(&mut self) {
        self.output.extend(std::mem::take(&mut self.sessions).into_keys().map(Output::Closed));
        (self.tables, self.stale_drops, self.counters, self.listing, self.generation) = Default::default();
        (self.counted_drops, self.flow_cache) = Default::default();
    }

    /// Adds a port, or changes whether it has a carrier.
    pub fn set_port(&mut self, number: PortNo, carrier: bool) {
        let reason = if self.ports.contains_key(&number) { PortReason::MODIFY } else { PortReason::ADD };
        let ([.., high, low], [.., port_high, port_low]) =
            (self.dpid.0.to_be_bytes(), number.0.to_be_bytes());
        let port = self.ports.entry(number).or_insert_with(|| PortDesc {
            number,
            address: [0x02, 0x51, high, low, port_high, port_low],
            name: format!("eth{number}"),
            ..PortDesc::default()
        });
        port.state = match carrier {
            true if self.habits.reports_liveness && !self.not_live.contains(&number) => PortDesc::STATE_LIVE,
            true => 0,
            false => PortDesc::STATE_LINK_DOWN,
        };
        let port = port.clone();
        self.announce_port(reason, port);
    }

    /// Gives the verdict of BFD, CFM or LACP on a port. One that is not live stays up and carries frames, but
    /// buckets that watch it are passed over.
    pub fn set_live(&mut self, number: PortNo, live: bool) {
        let changed = if live { self.not_live.remove(&number) } else { self.not_live.insert(number) };
        if let Some(port) = self.ports.get(&number).filter(|_| changed && self.habits.reports_liveness) {
            self.set_port(number, port.state & PortDesc::STATE_LINK_DOWN == 0);
        }
    }

    /// Opens a connection and says hello. A main connection has the auxiliary id zero.
    pub fn connect(&mut self, auxiliary_id: u8) -> Connection {
        self.connections_made += 1;
        let connection = Connection(self.connections_made);
        let session = Session {
            auxiliary_id,
            role: Role::EQUAL,
            asynchronous: AsyncConfig::default(),
            nicira: Nicira::default(),
            miss_send_len: 128,
            greeted: false,
            unread: Vec::new(),
            owed: VecDeque::new(),
            bundle: Vec::new(),
        };
        self.sessions.insert(connection, session);
        self.send(connection, Xid(0), &Message::Hello(self.profile.hello));
        connection
    }

    /// Takes note that the peer has gone. The rules stay.
    pub fn disconnect(&mut self, connection: Connection) {
        self.sessions.remove(&connection);
    }

    /// Takes bytes from a connection, divided in any way.
    pub fn receive(&mut self, connection: Connection, bytes: &[u8]) {
        let Some(session) = self.sessions.get_mut(&connection) else { return };
        let mut unread = std::mem::take(&mut session.unread);
        unread.extend_from_slice(bytes);
        let mut used = 0;
        while self.is_reading(connection) {
            match Frame::first(&unread[used..]) {
                Ok(Some(frame)) => {
                    used += frame.bytes().len();
                    self.serve(connection, frame);
                }
                Ok(None) => break,
                Err(_) => self.close(connection),
            }
        }
        if let Some(session) = self.sessions.get_mut(&connection) {
            session.unread = unread.split_off(used);
        }
    }

    fn is_reading(&self, connection: Connection) -> bool {
        let waits = self.profile.barriers == super::Barriers::Honest;
        self.listing.deadline().is_none()
            && self.sessions.get(&connection).is_some_and(|session| !waits || session.owed.is_empty())
    }

    /// When [`Switch::advance`] next has work to do.
    pub fn deadline(&self) -> Option<Duration> {
        let replies =
            self.sessions.values().filter_map(|session| session.owed.front()).map(|&(when, _)| when);
        replies
            .chain(self.tables.deadline())
            .chain(self.listing.deadline())
            .chain(self.flow_cache.deadline())
            .min()
    }

    pub fn advance(&mut self, now: Duration) {
        self.now = self.now.max(now);
        if self.habits.revision_time.is_some() && self.tables.deadline().is_some_and(|at| at <= self.now) {
            self.note_change();
        }
        for removed in self.tables.advance(self.now, &self.profile) {
            self.announce_removal(removed);
        }
        self.counters.advance(self.now);
        self.revise_cache();
        while let Some((connection, message)) = self.listing.poll(self.now) {
            if self.sessions.contains_key(&connection) {
                self.write(connection, |out| out.extend(message));
            }
            // The others go first, so that one connection's listings cannot starve them.
            let others: Vec<_> = self.sessions.keys().copied().filter(|&other| other != connection).collect();
            others.into_iter().chain([connection]).for_each(|waiting| self.receive(waiting, &[]));
        }
        while let Some((&connection, session)) = self
            .sessions
            .iter_mut()
            .find(|(_, session)| session.owed.front().is_some_and(|&(when, _)| when <= now))
            && let Some((_, xid)) = session.owed.pop_front()
        {
            self.send(connection, xid, &Message::BarrierReply);
            self.receive(connection, &[]);
        }
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.output.pop_front()
    }

    fn close(&mut self, connection: Connection) {
        self.disconnect(connection);
        self.output.push_back(Output::Closed(connection));
    }

    /// Writes to a connection, adding to the last write if that went there too.
    fn write(&mut self, connection: Connection, write: impl FnOnce(&mut Vec<u8>)) {
        match self.output.back_mut() {
            Some(Output::Control(last, bytes)) if *last == connection => write(bytes),
            _ => {
                let mut bytes = Vec::new();
                write(&mut bytes);
                self.output.push_back(Output::Control(connection, bytes));
            }
        }
    }

    fn send(&mut self, connection: Connection, xid: Xid, message: &Message) {
        self.write(connection, |out| message.encode(xid, out));
    }

    /// Sends an asynchronous message on each main connection whose masks let it through, in that connection's form.
    fn announce(
        &mut self,
        masks: fn(&AsyncConfig) -> [u32; 2],
        reason: u8,
        message: impl Fn(&Session) -> Option<Message>,
    ) {
        let listens = |session: &Session| {
            session.greeted
                && session.auxiliary_id == 0
                && AsyncConfig::wants(masks(&session.asynchronous), session.role, reason)
        };
        let listeners = self.sessions.iter().filter(|(_, session)| listens(session));
        let messages: Vec<_> = listeners.filter_map(|(&id, session)| Some((id, message(session)?))).collect();
        messages.into_iter().for_each(|(connection, message)| self.send(connection, Xid(0), &message));
    }

    fn announce_port(&mut self, reason: PortReason, port: PortDesc) {
        self.announce(
            |config| config.port_status,
            reason.0,
            |_| Some(Message::PortStatus { reason, port: port.clone() }),
        );
    }

    fn announce_removal(&mut self, removed: FlowRemoved) {
        if removed.rule.flags & flow_flags::SEND_FLOW_REM != 0 {
            self.announce(
                |config| config.flow_removed,
                removed.reason.0,
                |_| Some(Message::FlowRemoved(removed.clone())),
            );
        }
    }
}
