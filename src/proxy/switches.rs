//! Which channels belong to which switch, and running each switch's verification.
//!
//! This is the only way in to a [`Verifier`]. A verifier reads the world through an [`Env`] and changes it only
//! through an [`Outbox`], which is carried out here once the call has returned. So if it panics, the channels and
//! the topology are as they were, and the switch falls back to plain relaying.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::abilities::Abilities;
use super::channel::{Channel, Own, Side};
use super::drift::Reference;
use super::event::Event;
use super::ids::{ChannelId, End};
use super::io::{Io, Timer};
use super::ledger::Account;
use super::marker::Owner;
use super::pasts::Pasts;
use super::planner::{Job, Report, Work};
use super::recollection::{Recollection, Unsaved};
use super::settings::Settings;
use super::status::{Status, SwitchStatus};
use super::survey;
use super::time::{PerTurn, Time, secs};
use super::topology::{self, Arrival, Topology};
use super::unverified::{self, Lapse, NO_WRITER};
use super::verify::{Effort, Env, Load, Origin, Outbox, Output, Passing, Setback, Verifier};
use crate::model::{Command, Dpid, PortNo, TableId};
use crate::wire::{Features, Message, PortDesc, PortReason, Role};

/// How long a switch is left unverified after a setback that may pass. It doubles with each in a row, this many
/// times at most, and so does the time that the switch gets to list its rules.
const RETRY: Time = secs(30);
const RETRY_DOUBLINGS: u32 = 5;
/// A connection may end during a read-back by chance, but hardly this many in a row.
const HANG_UPS: u8 = 2;

/// When to try verifying a switch again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Retry {
    /// As soon as it has a channel that may write to it.
    WhenWritable,
    At(Time),
    /// Not until it has connected afresh.
    Never,
}

/// | From | When | To |
/// |---|---|---|
/// | `Unverified` | Its [`Retry`] allows, and a channel may write to it | `Verified` |
/// | `Verified` | A [`Setback`], no channel may write, or another channel takes over its dpid | `Unverified` |
enum State {
    Verified {
        verifier: Box<Verifier>,
        /// Its part of the total load, as of its last call.
        load: Load,
        effort: PerTurn,
    },
    Unverified {
        why: String,
        retry: Retry,
    },
}

/// A switch that is connected.
struct Switch {
    /// The channels that share its shadow, oldest first.
    channels: Vec<ChannelId>,
    /// Older channels with the same dpid on the same listener. They may be another switch's.
    displaced: Vec<ChannelId>,
    /// Whether one of those has answered since, so that two switches have this dpid and neither has the other's past.
    has_twin: bool,
    state: State,
    /// How many times in a row its tables could not be read.
    failed_reads: u32,
    lapse: Lapse,
}

pub struct Switches {
    settings: Settings,
    switches: BTreeMap<Dpid, Switch>,
    pasts: Pasts,
    topology: Topology,
    references: BTreeMap<Dpid, Arc<Reference>>,
    /// Of all verified switches together.
    load: Load,
    /// Empty between calls, and kept only to spare an allocation in each.
    outputs: Vec<Output>,
}

impl Switches {
    pub fn new(settings: Settings) -> Self {
        Switches {
            pasts: Pasts::new(settings.reconnect.forget_after),
            topology: Topology::new(&settings),
            settings,
            switches: BTreeMap::new(),
            references: BTreeMap::new(),
            load: Load::default(),
            outputs: Vec::new(),
        }
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn pasts(&self) -> &Pasts {
        &self.pasts
    }

    pub fn verifier(&self, dpid: Dpid) -> Option<&Verifier> {
        match &self.switches.get(&dpid)?.state {
            State::Verified { verifier, .. } => Some(verifier),
            State::Unverified { .. } => None,
        }
    }

    pub fn status(&self, io: &Io, now: Time) -> Status {
        let status = |(&dpid, switch): (&Dpid, &Switch)| SwitchStatus {
            dpid,
            connections: switch.channels.len(),
            colour: self.topology.colour(dpid),
            abilities: Abilities {
                lag: self.topology.lag(dpid),
                links: self.topology.link_abilities(dpid),
                ..io.memories.abilities(dpid).clone()
            },
            ..match &switch.state {
                State::Verified { verifier, .. } => verifier.status(now),
                State::Unverified { why, .. } => {
                    SwitchStatus { unverified: Some(why.clone()), ..Default::default() }
                }
            }
        };
        let with_concerns = |(dpid, switch): (&Dpid, &Switch)| {
            let mut status = status((dpid, switch));
            let silences = switch.channels.iter().filter_map(|&id| io.channel(id)?.silence());
            status.concerns.splice(..0, switch.lapse.concern().into_iter().chain(silences).cloned());
            status.faults.extend(self.pasts.faults(*dpid));
            status
        };
        let mut switches: Vec<_> =
            self.switches.iter().map(with_concerns).chain(self.pasts.statuses(now)).collect();
        switches.sort_by_key(|status| status.dpid);
        Status { switches, links: self.topology.links(), unverified_connections: unverified::connections(io) }
    }

    /// Whether a channel's changes go into the shadow of a verified switch.
    pub fn is_shadowed(&self, dpid: Dpid, id: ChannelId) -> bool {
        let is_verified = |switch: &Switch| matches!(switch.state, State::Verified { .. });
        self.switches.get(&dpid).is_some_and(|switch| is_verified(switch) && switch.channels.contains(&id))
    }

    /// The switch into whose shadow a channel's changes go.
    pub fn shadowed_dpid(&self, id: ChannelId, io: &Io) -> Option<Dpid> {
        io.channel(id)?.dpid().filter(|&dpid| self.is_shadowed(dpid, id))
    }

    /// The switch that a channel leads to, whether or not it is verified, unless a newer channel has taken its dpid.
    pub fn attached_dpid(&self, id: ChannelId, io: &Io) -> Option<Dpid> {
        io.channel(id)?
            .dpid()
            .filter(|dpid| self.switches.get(dpid).is_some_and(|switch| switch.channels.contains(&id)))
    }

    pub fn only_observes(&self) -> bool {
        self.settings.observe_only
    }

    /// Calls a switch's verifier, and carries out what it asks for. `None` means that it is not verified, or no
    /// longer.
    pub fn consult<T>(
        &mut self,
        dpid: Dpid,
        io: &mut Io,
        call: impl FnOnce(&mut Verifier, &Env<'_>, &mut Outbox<'_>) -> T,
    ) -> Option<T> {
        let State::Verified { verifier, load, effort } = &mut self.switches.get_mut(&dpid)?.state else {
            return None;
        };
        let result = catch_unwind(AssertUnwindSafe(|| {
            let (turn, spent) = (io.turn(), effort.get(io.turn()));
            let env = Env {
                dpid,
                now: io.now(),
                turn,
                settings: &self.settings,
                links: &self.topology,
                abilities: io.memories.abilities(dpid),
                demands: &io.demands,
                connection: io.active(dpid).and_then(|id| Some((id, io.channel(id)?.session()).into())),
                load: self.load,
                is_still: io.is_still(),
                restraint: io.updating.restraint(io.now()),
                effort: Effort::new(spent),
            };
            let mut out =
                Outbox::new(&env, &mut io.markers, &mut io.serials, &mut io.ledgers, &mut self.outputs);
            let result = call(verifier, &env, &mut out);
            verifier.route(&env, &mut out);
            let setback = out.finish();
            effort.add(turn, env.effort.spent() - spent);
            self.load.replace(std::mem::replace(load, verifier.load()), *load);
            if verifier.shadow().is_some() {
                self.pasts.hand_over(dpid);
            }
            for output in self.outputs.drain(..) {
                carry_out(output, dpid, &mut self.topology, io);
            }
            setback.map_or(Ok(result), Err)
        }));
        result.unwrap_or(Err(Setback::Panic)).inspect_err(|&setback| self.give_up(dpid, setback, io)).ok()
    }

    /// Gives a switch's verifier some input, and a turn afterwards.
    pub fn tell(
        &mut self,
        dpid: Dpid,
        io: &mut Io,
        call: impl FnOnce(&mut Verifier, &Env<'_>, &mut Outbox<'_>),
    ) {
        if self.consult(dpid, io, call).is_some() {
            io.wake_now(Timer::Switch(dpid));
        }
    }

    /// Calls the topology on behalf of a verified switch, which is given up on if that panics.
    fn consult_topology<T>(
        &mut self,
        dpid: Dpid,
        io: &mut Io,
        call: impl FnOnce(&mut Topology, &mut Io) -> T,
    ) -> Option<T> {
        self.verifier(dpid)?;
        let result = catch_unwind(AssertUnwindSafe(|| call(&mut self.topology, io)));
        result.inspect_err(|_| self.give_up(dpid, Setback::Panic, io)).ok()
    }

    /// Gives the topology some input about a switch, and that switch's verifier a turn afterwards.
    pub fn tell_topology(&mut self, dpid: Dpid, io: &mut Io, call: impl FnOnce(&mut Topology, &mut Io)) {
        if self.consult_topology(dpid, io, call).is_some() {
            io.wake_now(Timer::Switch(dpid));
        }
    }

    fn give_up(&mut self, dpid: Dpid, setback: Setback, io: &mut Io) {
        self.outputs.clear();
        let message = format!("{setback}; the switch is relayed unverified and its barriers are not held");
        if let Some(switch) = self.switches.get_mut(&dpid) {
            switch.lapse.raise(dpid, setback.code(), message, io);
        }
        let (active, had_loaded) =
            (io.active(dpid), self.verifier(dpid).is_some_and(|verifier| verifier.shadow().is_some()));
        let retry = match self.switches.get_mut(&dpid).filter(|_| setback == Setback::Unreadable) {
            Some(Switch { failed_reads, .. }) => {
                let doublings = if had_loaded { 0 } else { *failed_reads };
                *failed_reads = (doublings + 1).min(RETRY_DOUBLINGS);
                Retry::At(io.now() + RETRY * (1 << doublings))
            }
            None => Retry::Never,
        };
        self.stop_verifying(dpid, setback.to_string(), retry, io);
        if retry == Retry::Never {
            self.pasts.discard(dpid, io);
        }
        active.into_iter().for_each(|id| topology::remove_leftovers(id, io));
    }

    fn stop_verifying(&mut self, dpid: Dpid, why: String, retry: Retry, io: &mut Io) {
        let Some(switch) = self.switches.get_mut(&dpid) else { return };
        if let State::Verified { mut verifier, load, .. } =
            std::mem::replace(&mut switch.state, State::Unverified { why, retry })
        {
            self.load.replace(load, Load::default());
            // After a panic, even asking for its concerns may panic.
            let concerns = catch_unwind(AssertUnwindSafe(|| verifier.status(io.now()).concerns));
            for concern in concerns.unwrap_or_default() {
                io.log(concern.ended(dpid, "the switch is no longer being verified"));
            }
            match catch_unwind(AssertUnwindSafe(|| verifier.recollect(io.now(), &io.demands))) {
                Ok(Some((past, changes))) => self.pasts.keep(dpid, past, changes),
                Ok(None) => {}
                Err(_) => self.pasts.unsave(dpid),
            }
            if switch.has_twin {
                self.pasts.discard(dpid, io);
            }
            let id = verifier.id();
            io.push_job(Job { verifier: id, work: Work::Forget });
            io.push_job(Job { verifier: id, work: Work::Free(verifier) });
            self.topology.remove(dpid, io);
            io.markers.retire_all(dpid);
            io.set_active(dpid, None);
        }
        switch.channels.iter().for_each(|&id| io.wake_now(Timer::Channel(id)));
        if let Retry::At(at) = retry {
            io.wake_later(Timer::Switch(dpid), at);
        }
    }

    /// Joins a channel to the switch that it has turned out to lead to.
    pub fn attach(&mut self, id: ChannelId, features: Features, io: &mut Io) {
        let Some(channel) = io.channel_mut(id) else { return };
        if channel.dpid().is_some() || !channel.phase().is_relaying() {
            return;
        }
        channel.session_mut().set_features(features);
        io.clear_about_channel(id, "it has now answered");
        let dpid = features.dpid;
        let switch = self.switches.entry(dpid).or_insert_with(|| {
            io.log(Event::SwitchConnected(dpid));
            io.note_arrival(dpid);
            self.pasts.arrive(dpid);
            let state = State::Unverified { why: String::new(), retry: Retry::WhenWritable };
            Switch {
                channels: Vec::new(),
                displaced: Vec::new(),
                has_twin: false,
                state,
                failed_reads: 0,
                lapse: Lapse::default(),
            }
        });
        let twin = switch.channels.iter().position(|&other| are_twins(id, other, io));
        switch.channels.push(id);
        if let Some(twin) = twin {
            let older = switch.channels.remove(twin);
            switch.displaced.push(older);
            let message = "a second connection has this dpid: the switch has reconnected, or two switches share it; \
                           both are relayed, and the newer is verified";
            io.raise_about_channel("duplicate_dpid", older, message);
            io.channel_mut(older)
                .into_iter()
                .for_each(|it| _ = it.send_own(Own::Twin, &Message::BarrierRequest));
            self.stop_verifying(dpid, String::new(), Retry::WhenWritable, io);
        }
        self.choose_active(dpid, io);
        io.wake_now(Timer::Channel(id));
    }

    /// A channel whose dpid a newer one has taken has answered. The newer one is then no reconnection of that switch.
    pub fn note_twin(&mut self, id: ChannelId, io: &mut Io) {
        let Some(dpid) = io.channel(id).and_then(Channel::dpid) else { return };
        if let Some(switch) = self.switches.get_mut(&dpid).filter(|switch| switch.displaced.contains(&id)) {
            switch.has_twin = true;
            let _ = self.accept(dpid, io);
        }
    }

    /// A change has been passed on that no shadow follows.
    pub fn note_unseen_change(&mut self, dpid: Dpid, io: &mut Io) {
        io.note_change();
        match self.verifier(dpid) {
            Some(_) => self.tell(dpid, io, |verifier, _, _| verifier.lose_track()),
            None => self.pasts.discard(dpid, io),
        }
    }

    /// A switch has ended the connection that carries our messages. If it keeps doing so during its first read-back,
    /// that read-back is taken to be too long for it.
    pub fn note_hang_up(&mut self, dpid: Dpid, io: &mut Io) {
        let is_suspect = self.consult(dpid, io, Verifier::switch_hung_up) == Some(true);
        let Some(memory) = io.memories.get_mut(dpid) else { return };
        memory.hang_ups = if is_suspect { memory.hang_ups.saturating_add(1) } else { 0 };
        if memory.hang_ups >= HANG_UPS {
            self.consult(dpid, io, Verifier::listing_overflowed);
        }
    }

    pub fn detach(&mut self, id: ChannelId, io: &mut Io) {
        let Some(dpid) = io.channel(id).and_then(Channel::dpid) else { return };
        let Some(switch) = self.switches.get_mut(&dpid) else { return };
        switch.displaced.retain(|&other| other != id);
        let Some(at) = switch.channels.iter().position(|&other| other == id) else { return };
        switch.channels.remove(at);
        if let Some(heir) = switch.displaced.iter().rposition(|&other| are_twins(id, other, io)) {
            io.clear_about_channel(switch.displaced[heir], "the newer connection has closed");
            switch.channels.push(switch.displaced.remove(heir));
            self.stop_verifying(dpid, String::new(), Retry::WhenWritable, io);
        } else if switch.channels.is_empty() {
            self.stop_verifying(dpid, String::new(), Retry::Never, io);
            if let Some(mut switch) = self.switches.remove(&dpid) {
                switch.lapse.clear(dpid, "it has disconnected", io);
            }
            io.cancel(Timer::Switch(dpid));
            io.note_departure(dpid);
            io.log(Event::SwitchDisconnected(dpid));
            return self.pasts.depart(dpid, io);
        }
        self.tell(dpid, io, |verifier, _, _| verifier.channel_closed(id));
        self.choose_active(dpid, io);
    }

    pub fn set_role(&mut self, id: ChannelId, role: Role, io: &mut Io) {
        let Some(channel) = io.channel_quietly(id) else { return };
        channel.session_mut().set_role(role);
        let Some(dpid) = channel.dpid() else { return };
        let channels = self.switches.get(&dpid).into_iter().flat_map(|switch| &switch.channels);
        for &other in channels.filter(|&&other| other != id && role == Role::MASTER) {
            io.channel_quietly(other).into_iter().for_each(|other| other.session_mut().yield_mastership());
        }
        self.choose_active(dpid, io);
    }

    /// Picks the channel for our own messages, and starts or stops verification to suit.
    pub fn choose_active(&mut self, dpid: Dpid, io: &mut Io) {
        let Some(switch) = self.switches.get_mut(&dpid) else { return };
        let current = io.active(dpid);
        let sessions = switch.channels.iter().filter_map(|&id| Some((id, io.channel(id)?.session())));
        let best = sessions.filter(|(_, session)| session.may_carry_ours() && !io.is_stopping()).min_by_key(
            |&(id, session)| {
                (session.role() == Role::SLAVE, !session.hears_packet_ins(), Some(id) != current)
            },
        );
        let best = best.map(|(id, _)| id);
        let is_given_up = matches!(switch.state, State::Unverified { retry: Retry::Never, .. });
        switch.lapse.set_unwritable(dpid, best.is_none() && !is_given_up && !io.is_stopping(), io);
        match (best, &switch.state) {
            (_, State::Unverified { retry: Retry::Never, .. }) => {}
            (None, _) => self.stop_verifying(dpid, NO_WRITER.into(), Retry::WhenWritable, io),
            (Some(_), &State::Unverified { retry: Retry::At(at), .. }) if io.now() < at => {}
            (Some(id), State::Unverified { .. }) => {
                let reference = self.references.get(&dpid).cloned();
                let verifier = Box::new(Verifier::new(
                    io.serials.verifier(dpid),
                    reference,
                    self.pasts.get(dpid).cloned(),
                    switch.failed_reads,
                    io.now(),
                ));
                let load = verifier.load();
                self.load.replace(Load::default(), load);
                switch.state = State::Verified { verifier, load, effort: PerTurn::default() };
                io.set_active(dpid, Some(id));
                survey::ask(dpid, io);
                // The tables are asked for at once, ahead of the controller's first changes.
                self.tend(dpid, io);
            }
            (Some(id), State::Verified { .. }) if Some(id) != current => {
                io.set_active(dpid, Some(id));
                self.tell(dpid, io, Verifier::change_channel);
            }
            (Some(_), State::Verified { .. }) => {}
        }
        if survey::note_connection(dpid, io) {
            self.tell_topology(dpid, io, |topology, io| _ = topology.install(dpid, io));
        }
    }

    /// Runs a switch's timer.
    pub fn tend(&mut self, dpid: Dpid, io: &mut Io) {
        let next = self.consult(dpid, io, Verifier::tend).flatten();
        io.wake_later(Timer::Switch(dpid), next);
        let Some(switch) = self.switches.get_mut(&dpid) else { return self.pasts.tend(dpid, io) };
        let is_verified =
            matches!(&switch.state, State::Verified { verifier, .. } if verifier.shadow().is_some());
        switch.lapse.tend(dpid, is_verified, io);
        if switch.lapse.is_run_by_others(io.now()) {
            self.pasts.discard(dpid, io);
        }
        for &id in &switch.channels {
            if io.channel(id).is_some_and(Channel::is_waiting) {
                io.wake_now(Timer::Channel(id));
            }
        }
        match switch.state {
            State::Unverified { retry: Retry::At(at), .. } if io.now() >= at => self.choose_active(dpid, io),
            State::Unverified { retry: Retry::At(at), .. } => io.wake_later(Timer::Switch(dpid), at),
            _ => {}
        }
    }

    /// Runs the timer of a switch's links and catch rules.
    pub fn tend_node(&mut self, dpid: Dpid, io: &mut Io) {
        let next = self.consult_topology(dpid, io, |topology, io| topology.tend(dpid, io)).flatten();
        io.wake_later(Timer::Node(dpid), next);
    }

    pub fn handle_report(&mut self, report: Report, io: &mut Io) {
        let dpid = report.dpid();
        // Reports come in runs, and one later turn for the switch does for them all.
        if self.consult(dpid, io, |verifier, env, out| verifier.take_report(report, env, out)).is_some() {
            io.wake(Timer::Switch(dpid), io.now());
        }
    }

    pub fn set_reference(&mut self, dpid: Dpid, reference: Option<Arc<Reference>>, io: &mut Io) {
        match &reference {
            Some(reference) => self.references.insert(dpid, Arc::clone(reference)),
            None => self.references.remove(&dpid),
        };
        self.tell(dpid, io, |verifier, env, out| verifier.set_reference(reference, env, out));
    }

    /// Until when a request has to wait: for a probe on its way in, which it could otherwise send astray, or for our
    /// rules to make room.
    #[inline]
    pub fn hold(&mut self, dpid: Dpid, request: &Passing<'_>, io: &mut Io) -> Option<Time> {
        let until = if self.verifier(dpid)?.may_hold(io.now()) || io.memories.abilities(dpid).room.is_some() {
            self.consult(dpid, io, |verifier, env, out| {
                verifier.hold(request, std::slice::from_ref(request), env, out)
            })?
        } else {
            None
        };
        if request.may_take_our_rules_unseen() { until.max(self.brace(dpid, io)) } else { until }
    }

    /// The same for the commit of a bundle with these changes. If it takes our rules, its own new rules are in force
    /// before ours can be put back, and would send a neighbour's probe anywhere.
    pub fn hold_bundle(
        &mut self,
        dpid: Dpid,
        commit: &Passing<'_>,
        changes: &[Passing<'_>],
        io: &mut Io,
    ) -> Option<Time> {
        let until = self.consult(dpid, io, |verifier, env, out| verifier.hold(commit, changes, env, out))?;
        let takes_ours = |change: &Passing<'_>| {
            change.may_take_our_rules_unseen()
                || change.near_our_rules().is_some_and(|request| self.topology.is_taken_by(dpid, request, io))
        };
        if changes.iter().any(takes_ours) { until.max(self.brace(dpid, io)) } else { until }
    }

    fn brace(&mut self, dpid: Dpid, io: &mut Io) -> Option<Time> {
        self.consult_topology(dpid, io, |topology, io| topology.brace(dpid, io))?
    }

    /// Gets our rules out of the way of a request that is about to be passed on.
    #[inline]
    pub fn make_way(&mut self, dpid: Dpid, request: &Passing<'_>, io: &mut Io) {
        if let Some(request) = request.near_our_rules() {
            self.consult_topology(dpid, io, |topology, io| topology.make_way(dpid, request, io));
        }
    }

    /// What to send in a request's place, if anything.
    #[inline]
    pub fn stand_in(&mut self, dpid: Dpid, request: &Passing<'_>, io: &mut Io) -> Option<Message> {
        if !self.settings.barriers.postpone_drops {
            return None;
        }
        self.consult(dpid, io, |verifier, env, out| verifier.postpone_drop(request, env, out))?
            .map(Message::FlowMod)
    }

    /// Takes a request that has been passed on. Only what concerns our own rules is seen to at once.
    pub fn submit(&mut self, dpid: Dpid, origin: Origin, request: Passing<'_>, io: &mut Io) {
        io.note_change();
        let mut is_unclear = false;
        if let Some(request) = request.near_our_rules() {
            self.consult_topology(dpid, io, |topology, io| topology.after_flow_mod(dpid, request, io));
            // A switch that keeps no cookies may ignore one in a filter, or find no rule that has it.
            is_unclear = request.command != Command::Add
                && request.cookie_mask != 0
                && io.memories.abilities(dpid).loses_cookies();
        }
        self.tell(dpid, io, |verifier, env, out| verifier.submit(origin, request, is_unclear, env, out));
    }

    pub fn port_status(&mut self, dpid: Dpid, reason: PortReason, port: PortDesc, io: &mut Io) {
        self.consult_topology(dpid, io, |topology, io| topology.port_status(dpid, reason, &port, io));
        self.tell(dpid, io, |verifier, _, _| verifier.port_status(reason, port));
    }

    /// Takes a frame of ours that has come back, to whoever is waiting for it.
    pub fn arrival(&mut self, arrival: Arrival, io: &mut Io) {
        match io.markers.owner(arrival.marker.token) {
            Some(Owner::Switch(dpid)) => {
                self.tell(dpid, io, |verifier, env, out| verifier.arrival(arrival, env, out))
            }
            Some(Owner::Port(from)) => {
                self.tell_topology(from.dpid, io, |topology, io| topology.arrival(from, &arrival, io))
            }
            None => {}
        }
    }
}

/// What outlasts a connection. It is with a switch's verifier once that has read the tables, and else in `pasts`.
impl Switches {
    pub fn accept(&mut self, dpid: Dpid, io: &mut Io) -> Result<&'static str, &'static str> {
        if self.pasts.is_gone(dpid) {
            self.pasts.forget(dpid, io);
            return Ok("it is disconnected, and has been forgotten");
        }
        match self.switches.get(&dpid).ok_or("no such switch is known")?.state {
            State::Verified { .. } => self.tell(dpid, io, Verifier::accept_switch),
            State::Unverified { .. } => self.pasts.discard(dpid, io),
        }
        Ok("the rules that it lists are now taken as intended")
    }

    pub fn repair(&mut self, dpid: Dpid, io: &mut Io) -> Result<&'static str, &'static str> {
        if self.settings.observe_only {
            return Err("a repair changes it, which observe-only mode forbids");
        }
        self.loaded_verifier(dpid).ok_or("it is not connected, or is not being verified")?;
        self.tell(dpid, io, |verifier, env, _| verifier.repair_once(env));
        Ok("what it has lost of the controller's rules is being sent again")
    }

    pub fn start_saving(&mut self) {
        self.pasts.start_saving();
    }

    pub fn load(&mut self, dpid: Dpid, past: Recollection, io: &mut Io) {
        self.pasts.load(dpid, past, io);
    }

    fn loaded_verifier(&mut self, dpid: Dpid) -> Option<&mut Verifier> {
        let State::Verified { verifier, .. } = &mut self.switches.get_mut(&dpid)?.state else { return None };
        verifier.shadow().is_some().then_some(verifier)
    }

    pub fn take_unsaved(&mut self, after: Option<Dpid>) -> Option<Unsaved> {
        let after = after.map_or(Bound::Unbounded, Bound::Excluded);
        let past = self.pasts.next_unsaved(after);
        let sooner = self.switches.range((after, past.map_or(Bound::Unbounded, Bound::Excluded)));
        let mut sooner = sooner.map(|(&dpid, _)| dpid);
        match sooner.find(|&dpid| self.verifier(dpid).is_some_and(Verifier::has_unsaved)) {
            Some(dpid) => Some(self.loaded_verifier(dpid)?.take_unsaved(dpid)),
            None => self.pasts.take_unsaved(past?),
        }
    }

    pub fn save_again(&mut self, dpid: Dpid) {
        match self.loaded_verifier(dpid) {
            Some(verifier) => verifier.save_again(),
            None => self.pasts.save_again(dpid),
        }
    }
}

/// Whether two channels with one dpid are both main connections to the same listener, which no switch opens.
fn are_twins(a: ChannelId, b: ChannelId, io: &Io) -> bool {
    let listener =
        |id| io.channel(id).filter(|channel| !channel.session().is_auxiliary()).map(Channel::listener);
    listener(a).is_some() && listener(a) == listener(b)
}

fn carry_out(output: Output, dpid: Dpid, topology: &mut Topology, io: &mut Io) {
    let now = io.now();
    match output {
        Output::Send(purpose, message) => _ = io.send(dpid, purpose, &message),
        Output::Ask(xid, message) => {
            if let Some(channel) = io.active(dpid).and_then(|id| io.channel_mut(id)) {
                message.encode(xid, channel.output(Side::Switch));
            }
        }
        Output::Frame { from, in_port, to, frame, is_probe } => {
            // A probe's way through the tables is charged by whoever predicted it. Any other frame is caught at once.
            match (topology.peer(End { dpid: from, port: to }), is_probe) {
                (Some(at), true) => {
                    io.ledgers.charge(at.dpid, &Account::Received(at.port), 1, frame.len(), now)
                }
                (Some(at), false) => io.ledgers.charge_caught(at, 1, frame.len(), now),
                (None, false) if to == PortNo::TABLE => {
                    io.ledgers.charge(from, &Account::Matched(TableId(0)), 1, frame.len(), now)
                }
                (None, _) => {}
            }
            io.send_frame(from, in_port, to, frame);
        }
        Output::Learn(lesson) => io.memories.learn(dpid, lesson),
        Output::Amend(id, seq, message) => {
            if let Some(channel) = io.channel_mut(id) {
                channel.send_own(Own::Mend, &message);
                channel.note_change(seq, now);
                io.wake_now(Timer::Channel(id));
            }
        }
        Output::ToController(id, xid, message) => {
            if let Some(channel) = io.channel_mut(id) {
                message.encode(xid, channel.output(Side::Controller));
            }
        }
        Output::AwaitSwitch(id, seq, position) => {
            io.channel_quietly(id).into_iter().for_each(|channel| channel.await_change(seq, position));
        }
        Output::Links(request) => topology.apply(dpid, request, io),
        Output::Job(job) => io.push_job(job),
        Output::Log(event) => io.log(event),
        Output::WakeNow => io.wake_now(Timer::Switch(dpid)),
        Output::Wake(at) => io.wake_later(Timer::Switch(dpid), at),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Xid;
    use crate::proxy::Proxy;
    use crate::wire::{Frame, Hello};

    #[test]
    fn a_panic_in_verification_leaves_the_switch_relayed() {
        let (mut proxy, now) = (Proxy::new(Settings::default(), [0; 16]), Time::ZERO);
        let id = proxy.open(0, now);
        let say = |proxy: &mut Proxy, from: Side, message: Message, xid| {
            proxy.take_output(id, from.other(), &mut Vec::new());
            proxy.handle_bytes(id, from, &message.to_bytes(xid), now);
            let mut output = Vec::new();
            proxy.take_output(id, from.other(), &mut output);
            Frame::all(&output).next().map(|frame| (Message::decode(frame).unwrap(), frame.xid())).unwrap()
        };
        say(&mut proxy, Side::Switch, Message::Hello(Hello::ONLY_1_3), Xid(1));
        say(&mut proxy, Side::Controller, Message::Hello(Hello::ONLY_1_3), Xid(1));
        let (_, xid) = say(&mut proxy, Side::Controller, Message::FeaturesRequest, Xid(2));
        say(
            &mut proxy,
            Side::Switch,
            Message::FeaturesReply(Features { dpid: Dpid(7), ..Features::default() }),
            xid,
        );

        assert_eq!(proxy.switches.consult(Dpid(7), &mut proxy.io, |_, _, _| panic!("a bug")), None::<()>);

        let events: Vec<Event> = std::iter::from_fn(|| proxy.poll_event()).collect();
        assert!(
            matches!(events[..], [Event::SwitchConnected(_), Event::Warning { code: "panic", .. }]),
            "{events:?}"
        );
        assert!(proxy.status(now).switches[0].unverified.is_some());
        let (request, xid) = say(&mut proxy, Side::Controller, Message::BarrierRequest, Xid(9));
        assert_eq!(request, Message::BarrierRequest);
        assert_eq!(
            say(&mut proxy, Side::Switch, Message::BarrierReply, xid),
            (Message::BarrierReply, Xid(9))
        );
    }
}
