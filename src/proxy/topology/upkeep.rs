//! Nodes coming and going, their colours, and keeping their catch rules in place.

use std::collections::BTreeSet;

use super::colour::colour_graph;
use super::layout::{Layout, Refused};
use super::timing::MOST_READMITTED;
use super::{Node, Room, Topology};
use crate::formats::ofctl::rule_text;
use crate::model::{
    Command, Dpid, Field, Filter, FlowMod, Header, Match, PortNo, Rule, TableId, ethertype, flow_flags,
};
use crate::proxy::channel::Own;
use crate::proxy::ids::End;
use crate::proxy::io::{Io, Timer};
use crate::proxy::ledger::Account;
use crate::proxy::tags::{CATCH_PRIORITY, Carrier, EXPERIMENTAL_ETHERTYPE, Stamp};
use crate::proxy::time::{Time, earliest};
use crate::wire::{ErrorMsg, Frame, Message, error_type};

/// Past this many colours, the whole graph is coloured afresh, and not just the new link's end.
const FEW_COLOURS: u8 = 6;
/// The most rules at the catch priority that are told apart. More count as one that matches everything.
const COLLIDING: usize = 64;

impl Topology {
    /// Adds a switch whose tables have been read, and were found to hold these rules of ours.
    pub(super) fn add(&mut self, dpid: Dpid, leftovers: &[Rule], room: Room, io: &mut Io) {
        let abilities = io.memories.abilities(dpid);
        let mut node = Node::new(Layout::new(
            abilities.has_flow_cache(),
            self.carriers,
            self.postpone_drops,
            &self.tags,
        ));
        node.marks_live_ports = abilities.reports_liveness == Some(true);
        node.presence.set_room(room);
        io.memories.take_leftovers(dpid);
        if !leftovers.is_empty() {
            node.catch.remove(dpid, leftovers, io);
            io.send(dpid, Own::Catch, &Message::BarrierRequest);
        }
        self.nodes.insert(dpid, node);
        self.install(dpid, io);
        self.stir(dpid, io);
    }

    /// Forgets a switch. The rules that it holds are remembered as its leftovers, and its links as dormant.
    pub fn remove(&mut self, dpid: Dpid, io: &mut Io) {
        for port in self.nodes.get(&dpid).map_or_else(Vec::new, |node| node.ports.keys().copied().collect()) {
            self.put_to_sleep(End { dpid, port }, io);
        }
        if let (Some(node), Some(memory)) = (self.nodes.remove(&dpid), io.memories.get_mut(dpid)) {
            memory.leftovers = node.catch.installed().to_vec();
        }
        io.cancel(Timer::Node(dpid));
    }

    /// Runs a node's timers, and returns the time of the next.
    pub fn tend(&mut self, dpid: Dpid, io: &mut Io) -> Option<Time> {
        earliest([self.install(dpid, io), self.check_links(dpid, io)])
    }

    /// Brings a switch's rules of ours into line with its links, its room and its connection.
    pub fn install(&mut self, dpid: Dpid, io: &mut Io) -> Option<Time> {
        let (now, ports) = (io.now(), &self.nodes.get(&dpid)?.ports);
        let neighbours = ports.iter().filter(|(_, state)| !state.is_shared());
        let neighbours: Vec<_> =
            neighbours.filter_map(|(&port, state)| Some((port, self.colour(state.peer?.dpid)))).collect();
        let node = self.nodes.get_mut(&dpid)?;
        let (was_live, held) = (node.is_live(), node.catch.installed().len());
        if node.presence.unbrace(now) && node.presence.holds_rules(false, now) && node.catch.forget(|_| true)
        {
            io.send(dpid, Own::Catch, &Message::BarrierRequest);
        }
        if io.memories.abilities(dpid).loses_cookies() {
            node.layout.make_exact();
        }
        node.presence.set_deaf(io.memories.abilities(dpid).hears_packet_ins == Some(false));
        let has_turned = node.presence.review(!neighbours.is_empty(), now);
        let lingers = node.layout.follow(self.carriers, node.colour, neighbours.into_iter(), now);
        let next = earliest([lingers, node.install(dpid, &self.tags, io)]);
        let (is_live, has_changed) = (node.is_live(), node.catch.installed().len() != held);
        if has_turned || !was_live && is_live {
            self.check_inbound(dpid, has_turned, io);
        }
        if has_turned || has_changed {
            self.stir(dpid, io);
        }
        io.wake_later(Timer::Node(dpid), next);
        next
    }

    /// Stops probes from relying on a switch's catch rules, before a request that may take them unseen. The rules are
    /// sent again afterwards. Returns when the request may go.
    pub fn brace(&mut self, dpid: Dpid, io: &mut Io) -> Option<Time> {
        let node = self.nodes.get_mut(&dpid)?;
        node.presence.brace(io.now());
        node.layout.forget_refusals();
        self.install(dpid, io);
        self.nodes.get(&dpid)?.presence.drained_at()
    }

    /// Whether a request would delete or modify any rule of ours.
    pub fn is_taken_by(&self, dpid: Dpid, request: &FlowMod, io: &Io) -> bool {
        let ours = self.nodes.get(&dpid).map_or(&[][..], |node| node.catch.installed());
        request.command != Command::Add && {
            let filter = filter_as_read(dpid, request, io);
            ours.iter().any(|rule| filter.takes(rule))
        }
    }

    /// Gives a switch back a frame that is not ours, and that a rule of ours took by chance. The rule is first
    /// narrowed, so that the frame then meets the controller's rules as it would have.
    pub fn readmit(&mut self, at: End, header: &Header, frame: &[u8], io: &mut Io) {
        let Some(node) = self.nodes.get_mut(&at.dpid) else { return };
        if node.layout.exclude(header, &self.tags) {
            node.readmitted = 0;
            self.install(at.dpid, io);
            self.stir(at.dpid, io);
        }
        if let Some(node) = self.nodes.get_mut(&at.dpid).filter(|node| node.readmitted < MOST_READMITTED) {
            node.readmitted += 1;
            io.ledgers.charge(at.dpid, &Account::Matched(TableId(0)), 1, frame.len(), io.now());
            io.send_frame(at.dpid, at.port, PortNo::TABLE, frame.to_vec());
        }
    }

    pub fn catch_answer(&mut self, dpid: Dpid, frame: Frame<'_>, io: &mut Io) {
        let Some(node) = self.nodes.get_mut(&dpid) else { return };
        io.wake_now(Timer::Node(dpid));
        let Some((rule, error)) = node.catch.answer(frame) else { return };
        let refused =
            if is_about_form(&error) { node.layout.refuse(&rule, &self.tags) } else { Refused::ForGood };
        if refused == Refused::Replaced {
            node.ports.values_mut().for_each(|port| port.check_soon(io.now()));
        } else {
            node.catch.do_without(dpid, rule, &error, io);
        }
        if refused == Refused::Carrier(Carrier::Mac) && self.spare_carriers != 0 {
            self.carriers |= std::mem::take(&mut self.spare_carriers);
            self.nodes.keys().copied().collect::<Vec<_>>().into_iter().for_each(|dpid| self.stir(dpid, io));
        }
        self.install(dpid, io);
        self.stir(dpid, io);
        self.check_inbound(dpid, true, io);
    }

    /// Notes how far a switch's data plane has been seen to lag behind its answers.
    pub(super) fn set_lag(&mut self, dpid: Dpid, lag: Time, io: &mut Io) {
        if self.nodes.get_mut(&dpid).is_some_and(|node| node.lag.replace(lag).is_none()) {
            io.wake_now(Timer::Switch(dpid));
            io.wake_now(Timer::Node(dpid));
        }
    }

    /// Sends again those of a switch's catch rules that `gone` picks.
    fn restore(&mut self, dpid: Dpid, gone: impl Fn(&Rule) -> bool, io: &mut Io) {
        if self.nodes.get_mut(&dpid).is_some_and(|node| node.catch.forget(gone)) {
            // Without it, the switch could take our additions first and the deletion after.
            io.send(dpid, Own::Catch, &Message::BarrierRequest);
            self.install(dpid, io);
            self.check_inbound(dpid, true, io);
        }
    }

    /// Sends all of a switch's catch rules again, since they may not be there.
    pub(super) fn refresh(&mut self, dpid: Dpid, io: &mut Io) {
        self.restore(dpid, |_| true, io);
    }

    /// Takes out what would make the switch refuse a controller's rule for overlapping ours.
    pub fn make_way(&mut self, dpid: Dpid, request: &FlowMod, io: &mut Io) {
        let rule = &request.rule;
        if request.command == Command::Add
            && rule.flags & flow_flags::CHECK_OVERLAP != 0
            && rule.table == TableId(0)
            && let Some(node) = self.nodes.get_mut(&dpid)
        {
            let in_the_way =
                |ours: &&Rule| ours.priority == rule.priority && ours.matches.overlaps(&rule.matches);
            let doomed: Vec<Rule> = node.catch.installed().iter().filter(in_the_way).cloned().collect();
            if node.catch.remove(dpid, &doomed, io) {
                io.send(dpid, Own::Catch, &Message::BarrierRequest);
                self.check_inbound(dpid, true, io);
                io.wake_now(Timer::Node(dpid));
            }
        }
    }

    /// Puts back the catch rules that a controller's FlowMod has just deleted or modified, and keeps probes
    /// clear of a rule that it has added beside them.
    pub fn after_flow_mod(&mut self, dpid: Dpid, request: &FlowMod, io: &mut Io) {
        if request.command == Command::Add {
            self.note_collision(dpid, &request.rule, true, io);
        } else if matches!(request.rule.table, TableId(0) | TableId::ALL) {
            let filter = filter_as_read(dpid, request, io);
            self.restore(dpid, |rule| filter.takes(rule), io);
        }
    }

    /// Compares our rules with those that the switch listed when asked at `asked`.
    pub(super) fn reconcile(&mut self, dpid: Dpid, listed: &[Rule], asked: Time, io: &mut Io) {
        let Some(node) = self.nodes.get_mut(&dpid).filter(|node| !node.catch.has_changed_since(asked)) else {
            return;
        };
        let strays: Vec<Rule> =
            listed.iter().filter(|rule| !node.catch.has(&rule.matches)).cloned().collect();
        node.catch.remove(dpid, &strays, io);
        let shape =
            |rule: &Rule| rule.instructions.apply.iter().map(std::mem::discriminant).collect::<Vec<_>>();
        self.restore(
            dpid,
            |ours| !listed.iter().any(|rule| rule.same_entry(ours) && shape(rule) == shape(ours)),
            io,
        );
    }

    pub(super) fn set_room(&mut self, dpid: Dpid, room: Room, io: &mut Io) {
        if let Some(node) = self.nodes.get_mut(&dpid) {
            node.presence.set_room(room);
            self.install(dpid, io);
            self.stir(dpid, io);
        }
    }

    pub(super) fn set_sentinel(&mut self, dpid: Dpid, serial: u32, io: &mut Io) {
        if let Some(node) = self.nodes.get_mut(&dpid) {
            node.layout.set_sentinel(serial);
            self.install(dpid, io);
        }
    }

    /// A switch's kind of sentinel, with the EtherType of a frame that is sure to meet it. Where there is a choice that is
    /// LLDP, which is harmless should it stray, unless the controller takes LLDP at the same priority.
    pub fn sentinel(&self, dpid: Dpid) -> Option<(Stamp, u16)> {
        let node = self.nodes.get(&dpid).filter(|node| !node.presence.is_withdrawn())?;
        let (stamp, rule) = node.layout.stamp().zip(node.layout.sentinel(&self.tags))?;
        let kinds = match stamp {
            Stamp::Source => [ethertype::LLDP, EXPERIMENTAL_ETHERTYPE],
            Stamp::Type | Stamp::Destination => [self.tags.sentinel_type(); 2],
        };
        let is_clear = |&kind: &u16| {
            let frame = self.tags.sentinel_match(Stamp::Source, 0).with(Field::EthType, kind);
            let frame = frame.with(Field::VlanVid, 0u8);
            let is_discovery = kind == ethertype::LLDP && node.layout.discovery(&self.tags).overlaps(&frame);
            !is_discovery && !node.colliding.iter().any(|theirs| theirs.overlaps(&frame))
        };
        Some((stamp, kinds.into_iter().filter(|_| node.catch.has(&rule.matches)).find(is_clear)?))
    }

    /// Whether a controller's rule collides with what we reserve: the catch priority, or the value of a tag.
    pub fn minds(&self, rule: &Rule) -> bool {
        rule.priority == CATCH_PRIORITY || self.tags.used_by(rule) & self.carriers != 0
    }

    /// Looks at a controller's rule, as it is added or removed, for collisions with what we reserve.
    pub(super) fn note_rule(&mut self, dpid: Dpid, rule: &Rule, added: bool, io: &mut Io) {
        let used = if added { self.tags.used_by(rule) & self.carriers } else { 0 };
        if let Some(carrier) = Carrier::among(used).next() {
            self.carriers &= !used;
            let message = format!(
                "the rule {} uses a value of {} that is reserved for probes, so that field no longer carries tags \
                 and some rules may get weaker evidence; choose other values under [tags]",
                rule_text(rule),
                carrier.field()
            );
            io.warn("tag_collision", dpid, message);
            for dpid in self.nodes.keys().copied().collect::<Vec<_>>() {
                self.stir(dpid, io);
            }
        }
        self.note_collision(dpid, rule, added, io);
    }

    fn note_collision(&mut self, dpid: Dpid, rule: &Rule, added: bool, io: &mut Io) {
        let at_the_top = rule.table == TableId(0) && rule.priority == CATCH_PRIORITY;
        let Some(node) = self.nodes.get_mut(&dpid).filter(|_| at_the_top) else { return };
        if !added {
            return node.colliding.retain(|theirs| *theirs != rule.matches);
        } else if node.colliding.contains(&rule.matches) {
            return;
        }
        // With the same match it has replaced a rule of ours, which must then never be deleted.
        node.catch.forget(|ours| ours.same_entry(rule));
        // Controllers commonly take their own LLDP at this priority, and no probe looks like that.
        let is_lldp = |matches: &Match| matches.exact(Field::EthType) == Some(ethertype::LLDP.into());
        if !is_lldp(&rule.matches) && node.colliding.iter().all(is_lldp) {
            let message = format!(
                "the rule {} has the priority of the catch rules; probes that it could take are not sent, \
                 so rules on neighbouring switches may get weaker evidence",
                rule_text(rule)
            );
            io.warn("priority_collision", dpid, message);
        }
        node.colliding.truncate(COLLIDING);
        node.colliding.push(if node.colliding.len() < COLLIDING {
            rule.matches.clone()
        } else {
            Default::default()
        });
        self.check_inbound(dpid, false, io);
    }

    fn neighbours(&self, dpid: Dpid) -> BTreeSet<Dpid> {
        let ports = self.nodes.get(&dpid).into_iter().flat_map(|node| node.ports.values());
        ports.filter_map(|port| Some(port.peer?.dpid)).collect()
    }

    /// Gives the ends of a new link different colours, and each the rules to catch the other's probes.
    pub(super) fn colour_link(&mut self, a: Dpid, b: Dpid, io: &mut Io) {
        if self.colour(a) == self.colour(b) {
            let free = |dpid| {
                let taken: BTreeSet<u8> =
                    self.neighbours(dpid).into_iter().map(|other| self.colour(other)).collect();
                (
                    (0..u8::MAX).find(|colour| !taken.contains(colour)).unwrap_or(u8::MAX),
                    self.neighbours(dpid).len(),
                    dpid,
                )
            };
            let (colour, _, dpid) = free(a).min(free(b));
            let most = self.nodes.values().map(|node| node.colour).max().unwrap_or_default();
            let colours = if colour < FEW_COLOURS || colour <= most {
                vec![(dpid, colour)]
            } else {
                self.colour_afresh()
            };
            self.recolour(&colours, io);
        }
        self.catch_neighbours(a, io);
        self.catch_neighbours(b, io);
    }

    fn colour_afresh(&self) -> Vec<(Dpid, u8)> {
        let dpids: Vec<Dpid> = self.nodes.keys().copied().collect();
        let edges = |&dpid: &Dpid| {
            self.neighbours(dpid).iter().filter_map(|other| dpids.binary_search(other).ok()).collect()
        };
        let colours = colour_graph(&dpids.iter().map(edges).collect::<Vec<_>>());
        dpids
            .iter()
            .zip(colours)
            .map(|(&dpid, colour)| (dpid, colour.try_into().unwrap_or(u8::MAX)))
            .collect()
    }

    fn recolour(&mut self, colours: &[(Dpid, u8)], io: &mut Io) {
        let mut affected = BTreeSet::new();
        for &(dpid, colour) in colours {
            let Some(node) = self.nodes.get_mut(&dpid).filter(|node| node.colour != colour) else { continue };
            node.colour = colour;
            node.ports.values_mut().for_each(|port| port.recheck(io.now()));
            affected.extend(self.neighbours(dpid).into_iter().chain([dpid]));
        }
        affected.into_iter().for_each(|dpid| self.catch_neighbours(dpid, io));
    }

    fn catch_neighbours(&mut self, dpid: Dpid, io: &mut Io) {
        self.install(dpid, io);
        self.stir(dpid, io);
    }
}

/// Whether an error says that the table cannot hold a rule of that form, and not that it is full or not ours to change.
fn is_about_form(error: &ErrorMsg) -> bool {
    matches!(error.kind, error_type::BAD_MATCH | error_type::BAD_ACTION | error_type::BAD_INSTRUCTION)
        || (error.kind, error.code) == (error_type::FLOW_MOD_FAILED, 0)
}

/// A request's filter, at its widest on this switch. One that keeps no cookies may ignore a cookie.
fn filter_as_read(dpid: Dpid, request: &FlowMod, io: &Io) -> Filter {
    let cookie_mask = if io.memories.abilities(dpid).loses_cookies() { 0 } else { request.cookie_mask };
    Filter { cookie_mask, ..request.filter() }
}
