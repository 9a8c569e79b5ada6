//! The public fields, variants, methods and constants of the first release's types. It only has to compile.
//!
//! A method with type parameters cannot be named without a call, so those are not here.

#![allow(deprecated)]

/// Names the members of each type: `fields`, then `variants`, then `items`, which are methods and constants.
macro_rules! members {
    ($($type:ty { $(fields $($field:tt),+;)? $(variants $($variant:ident),+;)? $(items $($item:ident),+;)? })*) => {$(
        const _: () = {
            type It = $type;
            let _ = |_it: &It| {
                $($(let _ = &_it.$field;)+)?
                $($(let _ = matches!(_it, It::$variant { .. });)+)?
                $($(let _ = It::$item;)+)?
            };
        };
    )*};
}

use flowproof::{cli, daemon, equiv, fit, formats, model, packet, pipeline, probe, proxy, sim, wire};

members! {
    cli::input::Input { fields groups; items load; }
    daemon::Address { items loopback, as_str, is_any_port; }
    daemon::Config {
        fields routes, http, log_format, references, settings;
        items read, parse, check, check_files;
    }
    daemon::ControllerTls { fields certificate, key, ca, name; }
    daemon::Daemon { items start, addresses, http_address, status, stop; }
    daemon::Error { variants File, Listen, Start, Stopped; }
    daemon::LogFormat { variants Text, Json; }
    daemon::Notice {
        variants Listening, HttpListening, Event, Warning, ControllerReachable, ReferenceReloaded,
            TlsReloaded, Stopping;
    }
    daemon::Overrides { fields listen, controller, http; }
    daemon::ReferenceFile { fields dpid, file, ignore_tables, ignore_cookies, ignore_timeouts; }
    daemon::Route { fields listen, controller, tls; items new; }
    daemon::SwitchTls { fields certificate, key, ca; }
    daemon::TlsFiles { fields switch, controller; }
    daemon::http::api::Controller { fields listen, controller, connections, problem; }
    daemon::http::api::Drift { fields in_port, packet, expected, seen; }
    daemon::http::api::Evidence { fields wire, pipeline, counter, readback, none; }
    daemon::http::api::Fault { fields kind, flow, evidence, summary, expected, seen, other, group, age; }
    daemon::http::api::Flow { fields table, priority, matches, actions, cookie, idle_timeout, hard_timeout; }
    daemon::http::api::Link { fields dpid, port, peer_dpid, peer_port, up; }
    daemon::http::api::Status { fields version, uptime, observe_only, controllers, switches, links; }
    daemon::http::api::Switch {
        fields dpid, rules, evidence, faults, drift, connections, unverified, unconfirmed, colour, sweep_age,
            probe_rate, probes_sent, probes_seen, probes_lost, readbacks;
    }
    equiv::Class { fields outcome, traffic; }
    equiv::Difference { fields witness, frame, traffic, whole, a, b; }
    equiv::Doubt { variants Unmodelled, Overlap, Unconfirmed, Limit; items rules; }
    equiv::Limits { fields nodes, steps, differences; }
    equiv::Side { variants A, B; }
    equiv::Traffic { fields number, matches, except; }
    equiv::Unflattenable { variants Unknown, Hidden, LateMeter, Priorities, Actions; items rules; }
    equiv::Verdict { variants Equivalent, Different, Unknown; }
    fit::Checker<'static> { items new, standing; }
    fit::Class { fields representative, members; }
    fit::Ending { variants Exhausted, TimedOut, TooLarge, Unproved; }
    fit::Fit { fields ruleset, portable; }
    fit::NoFit { variants Unflattenable, Stopped; }
    fit::Obstacle { fields rules, cause, examples; }
    fit::Options<'static> { fields time_limit, limits, progress; }
    fit::Stage { variants Flattening, Compressed, Whole, Pruning; }
    fit::Standing { variants BuiltIn, Accepted, Refused; }
    formats::Document { fields name, rules, replaced, groups, meters, ports; items ruleset, line_of; }
    formats::Entry { fields line, rule; }
    formats::Error { fields name, line, cause; }
    formats::PortNames { items define, number, merge, unresolved, name, restore; }
    formats::ttp::ActionSlot { variants Like, Group; items allows; }
    formats::ttp::FieldSlot { fields field, masks, values, constant; items allows; }
    formats::ttp::FlowType { fields name, priorities, matches, instructions; }
    formats::ttp::GroupType { fields name, kind, buckets; }
    formats::ttp::InstructionSlot { variants Meter, Apply, Clear, Write, Metadata, Goto; }
    formats::ttp::Masks { variants Only, Prefix, Any; }
    formats::ttp::Pattern { fields tables, groups, built_in, notes; }
    formats::ttp::Slot<Vec<u8>> { fields takes, required, repeats; }
    formats::ttp::TableType { fields name, flow_types; }
    formats::ttp::Values { fields 0; items allow, only, first; }
    model::Action {
        variants Output, CopyTtlOut, CopyTtlIn, SetMplsTtl, DecMplsTtl, PushVlan, PopVlan, PushMpls, PopMpls,
            SetQueue, Group, SetNwTtl, DecNwTtl, SetField, PushPbb, PopPbb, Opaque;
        items output;
    }
    model::Band { variants Drop, DscpRemark, Opaque; }
    model::Bucket { fields weight, watch_port, watch_group, actions; }
    model::Change { variants Rule, Group, Meter; items added, removed, reversed; }
    model::Command { variants Add, Modify, ModifyStrict, Delete, DeleteStrict; }
    model::Dpid { fields 0; }
    model::Field {
        variants InPort, InPhyPort, Metadata, EthDst, EthSrc, EthType, VlanVid, VlanPcp, IpDscp, IpEcn,
            IpProto, Ipv4Src, Ipv4Dst, TcpSrc, TcpDst, UdpSrc, UdpDst, SctpSrc, SctpDst, Icmpv4Type,
            Icmpv4Code, ArpOp, ArpSpa, ArpTpa, ArpSha, ArpTha, Ipv6Src, Ipv6Dst, Ipv6Flabel, Icmpv6Type,
            Icmpv6Code, Ipv6NdTarget, Ipv6NdSll, Ipv6NdTll, MplsLabel, MplsTc, MplsBos, PbbIsid, TunnelId,
            Ipv6Exthdr, IpTtl, VlanStag, Vlan2Vid, Vlan2Pcp, Vlan2Stag, Vlan3Vid, Vlan3Pcp, Vlan3Stag,
            Vlan4Vid, Vlan4Pcp, Vlan4Stag, MplsTtl, Mpls2Label, Mpls2Tc, Mpls2Bos, Mpls2Ttl, Mpls3Label,
            Mpls3Tc, Mpls3Bos, Mpls3Ttl, Mpls4Label, Mpls4Tc, Mpls4Bos, Mpls4Ttl, MplsPayload, PbbPcp, PbbDst,
            PbbSrc, PbbType, PbbVlanVid, PbbVlanPcp, PbbVlanStag;
        items ALL, MATCHABLE, VLAN_STACK, MPLS_STACK, from_oxm, oxm, name, bits, wire_bytes, full_mask,
            maskable, notation, prerequisite, prerequisites, place;
    }
    model::Filter {
        fields table, matches, strict_priority, cookie, cookie_mask, out_port, out_group;
        items takes;
    }
    model::FlowMod {
        fields command, rule, cookie_mask, out_port, out_group, buffer_id;
        items NO_BUFFER, new, filter;
    }
    model::Group { fields id, kind, buckets; }
    model::GroupId { fields 0; items ALL, ANY; }
    model::GroupKind { variants All, Select, Indirect, FastFailover, Other; }
    model::GroupMod { variants Add, Modify, Delete; }
    model::Header { fields 0; items get, set, in_port, arriving_on, frame_only, layers, has, normalise; }
    model::Instructions {
        fields meter, apply, clear, write, metadata, goto, opaque;
        items actions, outputs_to, uses_group, opaque_parts;
    }
    model::Match {
        items any, with_masked, set, set_bits, word, words, get, exact, fields, opaque, push_opaque,
            modelled_part, is_any, matches, impose, overlaps, covers, intersect, guarantees,
            unmet_prerequisite;
    }
    model::Meter { fields id, flags, bands; items PACKETS_PER_SECOND; }
    model::MeterId { fields 0; items CONTROLLER, ALL; }
    model::MeterMod { variants Add, Modify, Delete; }
    model::Notation { variants Decimal, Hex, Port, Mac, Ipv4, Ipv6; }
    model::Opaque { variants Wire, Text; }
    model::PortNo {
        fields 0;
        items MAX, IN_PORT, TABLE, NORMAL, FLOOD, ALL, CONTROLLER, LOCAL, ANY, RESERVED, is_physical;
    }
    model::Prerequisite { fields field, mask, values; }
    model::Refusal { variants Overlap, BadTable, GroupExists, UnknownGroup, MeterExists, UnknownMeter; }
    model::Rule {
        fields table, priority, matches, instructions, cookie, idle_timeout, hard_timeout, flags;
        items DEFAULT_PRIORITY, same_entry, precedence, has_timeout, is_modelled;
    }
    model::RuleKey { fields 0; items of; }
    model::Ruleset {
        items len, is_empty, table, tables, rules, sorted, groups, group, meters, meter, get, remove, select,
            apply, flow_mod, group_mod, meter_mod;
    }
    model::Table { items len, is_empty, iter, sorted, get, insert, remove, lookup, overlapping; }
    model::TableId { fields 0; items ALL; }
    model::Word { fields index, value, mask; }
    model::Xid { fields 0; }
    packet::Error { variants Field, TooLong; }
    packet::PcapWriter<Vec<u8>> { items new, write, finish; }
    pipeline::Condition { fields within, without; }
    pipeline::Effect<Vec<u8>> { variants Emit, Select, Failover, Unknown; }
    pipeline::Emit<Vec<u8>> { fields port, packet, queue, meters; }
    pipeline::Overlay<'static> { fields base, changes, live; }
    pipeline::Rewrite { items edits, get, set, apply, pull_back; }
    pipeline::State { fields packet, metadata, action_set, queue, meters; items pull_back, step, execute; }
    pipeline::Trace { fields path, missed, outcome; }
    pipeline::Unmodelled {
        variants Opaque, SetField, Output, MissingGroup, GroupKind, GroupLimit, StackDepth, BackwardGoto;
    }
    pipeline::Value { variants Const, Input; items of; }
    probe::Analysis {
        items DEFAULT_BUDGET, new, with_budget, rules, apply, set_port, refresh, verdict, ask, relations;
    }
    probe::Engine { items live, rules, set_site, apply, next_stale, plan, ask; }
    probe::Entry { variants Wire, Table; }
    probe::Leak { variants Never, OnFault, Always; }
    probe::NoProbe {
        variants Shadowed, NeverReached, SameOutcome, Chance, Unseen, Leak, NoCarrier, NoPort, IdleTimeout,
            Avoided, Tie, Disputed, Unmodelled, OutOfBudget;
    }
    probe::Plan { fields probe, counter, order; }
    probe::Port { fields live, inject, catch; }
    probe::Proof { variants Arrival, Silence; }
    probe::Question { fields rival, avoid, may_refresh; }
    probe::Relation { fields lower, probe, depends; }
    probe::Sighting { fields port, header; }
    probe::Site { fields ports, tags, caught, leak; items port, is_tagged, entry, shows, view, permits; }
    probe::Verdict {
        variants Distinguishable, Reachable, Unreachable, Unsupported;
        items probe, reason, status;
    }
    probe::View { fields forms, leaks, metered; items may_show, proof_against; }
    proxy::Barriers {
        fields deadline, max_hold, on_deadline, enforce_order, probe_rate, answer_early, settle, await_cache,
            acknowledge_rules, postpone_drops;
    }
    proxy::ChannelId { fields 0; }
    proxy::Counters {
        fields probes_sent, probes_seen, probes_lost, readbacks, faults, repairs, barriers_unconfirmed,
            barrier_delay;
    }
    proxy::Drift { fields dpid, in_port, packet, expected, seen; }
    proxy::End { fields dpid, port; }
    proxy::Event {
        variants SwitchConnected, SwitchDisconnected, LinkUp, LinkDown, Fault, FaultCleared, Repair,
            BarrierUnconfirmed, Drift, DriftCleared, Warning;
    }
    proxy::Evidence { variants None, Readback, Counter, Pipeline, Wire; items ALL, name; }
    proxy::Fault { fields dpid, kind, rule, other, group, evidence, expected, seen, since; }
    proxy::FaultKind { variants Missing, Priority, Action, Unexpected; items ALL, name; }
    proxy::Histogram { fields counts, sum; items BOUNDS; }
    proxy::Ignore { fields tables, cookies, with_timeout; }
    proxy::Job { items is_slow; }
    proxy::Limits { fields connections, handshake, rules, pending_barriers, held_bytes; }
    proxy::Link { fields 0, 1; }
    proxy::LinkStatus { fields ends, up; }
    proxy::OnDeadline { variants Release, Error, Hold; }
    proxy::Planner { items handle_job, poll_report, poll_report_pausing; }
    proxy::Probes { fields rate, total_rate, min_sweep, readback, leak, rounds; }
    proxy::Proxy {
        items new, open, handle_bytes, handle_bytes_in_place, handle_close, handle_report, handle_timeout,
            handle_next_timer, set_reference, shut_down, remove, poll_channel, take_output, wants_input,
            is_closing, poll_event, poll_job, poll_timeout, channel_count, status, rules, shadow;
    }
    proxy::Reference { fields rules, ignore; }
    proxy::Rounds { variants Aggressive, Conservative; }
    proxy::RuleStatus { fields rule, evidence, age, reason, faulty; }
    proxy::Settings { fields observe_only, repair, force_1_3, links, probes, barriers, tags, limits; }
    proxy::Side { variants Switch, Controller; items other; }
    proxy::Status { fields switches, links; }
    proxy::SwitchStatus {
        fields dpid, connections, unverified, colour, rules, evidence, faults, drift, unconfirmed, sweep_age,
            probe_rate, counters;
    }
    proxy::Tags { fields mac, ethertype, ipv4, ipv6, dscp, pcp; }
    sim::Barriers { variants Honest, Early, Batched, Never; }
    sim::Controller {
        fields inbox;
        items new, dpid, send, send_as, flow_mod, add, barrier, reply, take_output, receive;
    }
    sim::Counts { fields flow_mods, packet_outs, packet_ins, packet_ins_dropped, errors; }
    sim::Fault { variants Lose, Swap, Rewire, Stray; }
    sim::Host { fields received, sent; }
    sim::Link { fields delay, loss; }
    sim::LiveController { items accept, answer, barrier; }
    sim::LiveNetwork { items start, connect; }
    sim::Network {
        items new, now, add_switch, add_switch_as, add_link, add_host, switches, switch, switch_mut,
            links_mut, link_mut, set_carrier, hosts, host_mut, stream, deadline, advance, poll;
    }
    sim::Output { variants Control, Closed, Frame; }
    sim::Profile {
        fields barriers, lag, reorders, software_table, counter_lag, counts, expiry_lag, capacity,
            top_priority, packet_in_rate, hello;
        items honest, early, reordering, batching, mute, caching;
    }
    sim::Received { fields at, xid, message; }
    sim::Switch {
        fields profile;
        items arrive, new, dpid, counts, listed, forwarding, is_settled, stats, inject, jam, heal, reboot,
            set_port, connect, disconnect, receive, deadline, advance, poll;
    }
    sim::Visibility { variants Listed, Hidden; }
    wire::Aggregate { fields packets, bytes, flows; }
    wire::AsyncConfig { fields packet_in, port_status, flow_removed; items wants_packet_in, wants; }
    wire::Error { fields offset, problem; }
    wire::ErrorMsg { fields kind, code, data; items IS_SLAVE, about, request_offset; }
    wire::Features { fields dpid, buffers, tables, auxiliary_id, capabilities; }
    wire::FlowModHead { fields table, command, priority; items peek; }
    wire::FlowRemoved { fields rule, reason, duration, packets, bytes; }
    wire::FlowStats { fields rule, duration, packets, bytes; items peek, read; }
    wire::Frame<'static> { items first, all, bytes, version, kind, xid, body, experimenter; }
    wire::Hello { fields version, bitmap; items ONLY_1_3, read, offers, negotiate; }
    wire::Kind {
        fields 0;
        items HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, EXPERIMENTER, FEATURES_REQUEST, FEATURES_REPLY,
            GET_CONFIG_REQUEST, GET_CONFIG_REPLY, SET_CONFIG, PACKET_IN, FLOW_REMOVED, PORT_STATUS,
            PACKET_OUT, FLOW_MOD, GROUP_MOD, PORT_MOD, TABLE_MOD, MULTIPART_REQUEST, MULTIPART_REPLY,
            BARRIER_REQUEST, BARRIER_REPLY, ROLE_REQUEST, ROLE_REPLY, GET_ASYNC_REQUEST, GET_ASYNC_REPLY,
            SET_ASYNC, METER_MOD;
    }
    wire::Message {
        variants Hello, Error, EchoRequest, EchoReply, Experimenter, FeaturesRequest, FeaturesReply,
            GetConfigRequest, GetConfigReply, SetConfig, PacketIn, FlowRemoved, PortStatus, PacketOut,
            FlowMod, GroupMod, PortMod, MultipartRequest, MultipartReply, BarrierRequest, BarrierReply,
            RoleRequest, RoleReply, GetAsyncRequest, GetAsyncReply, SetAsync, MeterMod, Other;
        items decode, kind, encode, to_bytes;
    }
    wire::Multipart<'static> { fields kind, more, body; items read, flow_entries; }
    wire::PacketIn {
        fields buffer_id, total_len, reason, table, cookie, context, data;
        items peek, is_cut_short, in_port;
    }
    wire::PacketInReason { fields 0; items NO_MATCH, ACTION, INVALID_TTL; }
    wire::PacketOut { fields buffer_id, in_port, actions, data; items new; }
    wire::PortDesc {
        fields number, address, name, config, state, abilities;
        items CONFIG_DOWN, CONFIG_NO_RECEIVE, CONFIG_NO_FORWARD, CONFIG_NO_PACKET_IN, STATE_LINK_DOWN,
            STATE_BLOCKED, STATE_LIVE, is_up;
    }
    wire::PortReason { fields 0; items ADD, DELETE, MODIFY; }
    wire::RemovedReason { fields 0; items IDLE_TIMEOUT, HARD_TIMEOUT, DELETE, GROUP_DELETE; }
    wire::Reply {
        variants Flow, Aggregate, Table, GroupDesc, MeterConfig, PortDesc, Other;
        items encode_parts;
    }
    wire::Request { variants Flow, Aggregate, Table, GroupDesc, MeterConfig, PortDesc, Other; }
    wire::Role { fields 0; items NO_CHANGE, EQUAL, MASTER, SLAVE; }
    wire::TableStats { fields table, active, lookups, matched; }
}
