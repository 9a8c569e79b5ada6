//! Every public module, type, function and constant of the first release's library. It only has to compile.

#![allow(unused_imports, deprecated)]

mod root {
    use flowproof::main;
}

mod cli {
    use flowproof::cli::{self, Failure, main, note, report};
}

mod cli_input {
    use flowproof::cli::input::{self, Input, blame, bytes, name, warn_if_empty};
}

mod daemon {
    use flowproof::daemon::{
        self, Address, Config, ControllerTls, Daemon, Error, LogFormat, Notice, Overrides, ReferenceFile,
        Route, SwitchTls, TlsFiles, describe, one_line, serve,
    };
}

mod daemon_http {
    use flowproof::daemon::http::{self};
}

mod daemon_http_api {
    use flowproof::daemon::http::api::{
        self, Controller, Drift, Evidence, Fault, Flow, Link, Status, Switch,
    };
}

mod daemon_http_client {
    use flowproof::daemon::http::client::{self, get};
}

mod equiv {
    use flowproof::equiv::{
        self, Class, Difference, Doubt, Limits, Listing, Side, Traffic, Unflattenable, Verdict, by_outcome,
        compare, flatten, outcome_text, packet_text,
    };
}

mod fit {
    use flowproof::fit::{
        self, Checker, Class, Ending, Fit, NoFit, Obstacle, Options, Stage, Standing, compress, fit,
    };
}

mod formats {
    use flowproof::formats::{
        self, Document, Entry, Error, MAX_BYTES, PortNames, decode, read, read_file, read_with_ports,
    };
}

mod formats_ofctl {
    use flowproof::formats::ofctl::{
        self, actions_text, group_text, instructions_text, match_text, meter_text, parse_group, parse_match,
        parse_rule, rule_text, ruleset_text, value_text,
    };
}

mod formats_ttp {
    use flowproof::formats::ttp::{
        self, ActionSlot, FieldSlot, FlowType, Form, GroupType, InstructionSlot, Masks, Pattern, Slot,
        TableType, Values, read, with_argument,
    };
}

mod model {
    use flowproof::model::{
        self, Action, Band, Bucket, Change, Command, Dpid, Field, Filter, FlowMod, Group, GroupId, GroupKind,
        GroupMod, Header, Instructions, Match, Meter, MeterId, MeterMod, Notation, Opaque, PortNo,
        Prerequisite, Refusal, Rule, RuleKey, Ruleset, Table, TableId, VLAN_PRESENT, WORDS, Word, Xid,
    };
}

mod model_ethertype {
    use flowproof::model::ethertype::{
        self, ARP, IPV4, IPV6, LLDP, MPLS, MPLS_MULTICAST, NONE, PBB, SERVICE_VLAN, VLAN,
    };
}

mod model_flow_flags {
    use flowproof::model::flow_flags::{
        self, CHECK_OVERLAP, NO_BYTE_COUNTS, NO_PACKET_COUNTS, RESET_COUNTS, SEND_FLOW_REM,
    };
}

mod model_ip_proto {
    use flowproof::model::ip_proto::{self, ICMP, ICMPV6, SCTP, TCP, UDP};
}

mod packet {
    use flowproof::packet::{self, Error, PcapWriter, build, parse, unbuildable, visible};
}

mod pipeline {
    use flowproof::pipeline::{
        self, Condition, Effect, Emit, Oracle, Overlay, Rewrite, State, Tables, Trace, Unmodelled, Value,
        alternatives, apply_actions, branches, concrete, impossible, run, trace,
    };
}

mod probe {
    use flowproof::probe::{
        self, Analysis, Engine, Entry, Leak, NoProbe, Plan, Port, Proof, Question, Relation, Sighting, Site,
        Verdict, View, is_inert, swap,
    };
}

mod proxy {
    use flowproof::proxy::{
        self, Barriers, COOKIE, ChannelId, Counters, Drift, EXPERIMENTER, End, Event, Evidence, Fault,
        FaultKind, Histogram, Ignore, Job, Limits, Link, LinkStatus, OnDeadline, Planner, Probes, Proxy,
        Reference, Report, Rounds, RuleStatus, Settings, Side, Status, SwitchStatus, Tags, colour_graph,
    };
}

mod sim {
    use flowproof::sim::{
        self, Barriers, Connection, Controller, Counts, End, Fault, Host, Link, LiveController, LiveNetwork,
        Network, Output, Profile, Received, Switch, SwitchId, Visibility, Written, sample,
    };
}

mod wire {
    use flowproof::wire::{
        self, Aggregate, AsyncConfig, Error, ErrorMsg, Features, FlowModHead, FlowRemoved, FlowStats, Frame,
        HEADER_LEN, Hello, Kind, MAX_LEN, MULTIPART_LEN, Message, Multipart, PacketIn, PacketInReason,
        PacketOut, PortDesc, PortReason, RemovedReason, Reply, Request, Role, TableStats, VERSION, set_xid,
    };
}

mod wire_error_type {
    use flowproof::wire::error_type::{
        self, BAD_ACTION, BAD_INSTRUCTION, BAD_MATCH, BAD_REQUEST, EXPERIMENTER, FLOW_MOD_FAILED,
        GROUP_MOD_FAILED, HELLO_FAILED, METER_MOD_FAILED, ROLE_REQUEST_FAILED,
    };
}

mod wire_extension {
    use flowproof::wire::extension::{
        self, BUNDLE_ADD, BUNDLE_COMMIT, BUNDLE_CONTROL, BUNDLE_DISCARD, BUNDLED, NICIRA, NICIRA_ROLE,
        NICIRA_ROLE_REPLY, ONF, ROLE_STATUS,
    };
}

mod wire_multipart_type {
    use flowproof::wire::multipart_type::{
        self, AGGREGATE, DESC, FLOW, GROUP_DESC, METER_CONFIG, PORT_DESC, TABLE, TABLE_FEATURES,
    };
}
