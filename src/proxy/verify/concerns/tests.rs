use std::sync::Arc;

use super::timing::{GRACE, NAMED, REFUSAL_GRACE, REFUSAL_LIFE};
use super::*;
use crate::formats::ofctl::parse_group;
use crate::model::{Command, Field, Instructions, Match, PortNo, Rule, TableId};
use crate::proxy::event::Event;
use crate::proxy::time::{ms, secs};
use crate::proxy::verify::effort::A_TURN;
use crate::proxy::verify::expected::Fact;
use crate::proxy::verify::fixture::{CHANNEL, Fixture, route, rule};

/// A switch whose ports 1 and 2 work, 3 and 4 have no link, and 5 does not forward.
struct Rig {
    fixture: Fixture,
    expected: Expected,
    concerns: Concerns,
    /// The most effort that any turn has taken.
    longest_turn: usize,
}

fn port(number: u32, config: u32, state: u32) -> PortDesc {
    PortDesc { number: PortNo(number), config, state, ..PortDesc::default() }
}

impl Rig {
    fn holding(rules: &[Arc<Rule>]) -> Rig {
        let (fixture, expected) = Fixture::holding(&rules.iter().collect::<Vec<_>>());
        let (mut concerns, live, down) =
            (Concerns::default(), PortDesc::STATE_LIVE, PortDesc::STATE_LINK_DOWN);
        let stopped = port(5, PortDesc::CONFIG_NO_FORWARD, live);
        concerns.note_ports(Some(&[
            port(1, 0, live),
            port(2, 0, live),
            port(3, 0, down),
            port(4, 0, down),
            stopped,
        ]));
        Rig { fixture, expected, concerns, longest_turn: 0 }
    }

    /// With rules and groups in ovs-ofctl's words.
    fn of(lines: &[&str]) -> Rig {
        let (groups, rules): (Vec<&str>, Vec<&str>) =
            lines.iter().partition(|line| line.starts_with("group_id"));
        let mut rig = Rig::holding(&rules.into_iter().map(rule).collect::<Vec<_>>());
        for group in groups {
            let change = Change::Group { before: None, after: Some(Arc::new(parse_group(group).unwrap())) };
            rig.expected.accept(Fact::Change(change), rig.fixture.now);
        }
        rig
    }

    /// Lets time pass, and returns the messages of the concerns that are then open.
    fn run(&mut self, time: Time) -> Vec<String> {
        let end = self.fixture.now + time;
        loop {
            let (next, spent) = self
                .fixture
                .call(|env, out| (self.concerns.tend(&mut self.expected, env, out), env.effort.spent()));
            self.longest_turn = self.longest_turn.max(spent);
            self.fixture.now = next.unwrap_or(end).min(end);
            if next.is_none_or(|next| next > end) {
                return self.concerns.list().into_iter().map(|concern| concern.message).collect();
            }
        }
    }

    /// How many concerns have been raised, and how many ended, since the last call.
    fn logged(&mut self) -> (usize, usize) {
        let events = self.fixture.take_events();
        let raised = events.iter().filter(|event| matches!(event, Event::Warning { .. })).count();
        (raised, events.len() - raised)
    }

    fn accept(&mut self, command: Command, rule: &Rule) {
        let (seq, changes) = self.fixture.request(command, rule, &mut self.expected);
        changes.iter().for_each(|changed| self.concerns.note_change(&changed.change));
        self.expected.acknowledge(CHANNEL, seq);
    }

    /// Has the switch refuse a request that is in the shadow.
    fn refuse(&mut self, seq: Seq) {
        let error = ErrorMsg { kind: 5, code: 1, data: Vec::new() };
        self.fixture.call(|env, _| self.concerns.note_refusal(seq, &error, &mut self.expected, env));
        self.expected.refuse(seq, self.fixture.now);
    }

    fn send_refused(&mut self, command: Command, rule: &Rule) {
        let (seq, _) = self.fixture.request(command, rule, &mut self.expected);
        self.refuse(seq);
        self.expected.acknowledge(CHANNEL, seq);
    }
}

fn concerns_of(lines: &[&str]) -> Vec<String> {
    Rig::of(lines).run(2 * GRACE)
}

#[track_caller]
fn assert_one(lines: &[&str], words: &str) {
    let found = concerns_of(lines);
    assert!(matches!(&found[..], [message] if message.contains(words)), "{lines:?} gave {found:?}");
}

#[test]
fn rules_for_an_unplugged_station_count_only_once_it_has_turned_up_elsewhere() {
    let to_station = "in_port=1,dl_dst=02:00:00:00:00:03,actions=output:3";
    let from = |port| format!("in_port={port},dl_src=02:00:00:00:00:03,actions=output:1");
    assert_one(&[to_station], "port 3");
    assert_eq!(concerns_of(&[to_station, &from(3)]), [""; 0]);
    assert_one(&[to_station, &from(3), &from(2)], "port 3");
}

#[test]
fn a_rule_with_no_way_out_is_put_down_to_its_port() {
    assert_one(&["actions=output:3"], "1 rule outputs only to port 3, which has no link: [table=0,");
    assert_one(&["actions=output:5"], "port 5, which is set not to forward");
    assert_one(&["actions=output:9"], "port 9, which the switch does not have");
    assert_one(&["ip,actions=dec_ttl,output:3", "arp,actions=output:3"], "2 rules output only to port 3");
    assert_one(&["actions=output:4,output:3"], "port 3, which has no link, and to other ports");
    assert_one(&["actions=write_actions(output:3),goto_table:1"], "port 3");
    assert_one(&["dl_dst=02:00:00:00:00:01,actions=output:3"], "port 3");
    assert_one(
        &["priority=2,dl_dst=ff:ff:ff:ff:ff:ff,actions=output:3", "priority=1,ip,actions=output:3"],
        "1 rule",
    );
    let chained =
        ["group_id=1,type=indirect,bucket=group:2", "group_id=2,type=all,bucket=output:3,bucket=output:4"];
    assert_one(&[chained[0], chained[1], "actions=group:1"], "port 3");
    for buckets in [
        "watch_port:3,output:3,bucket=watch_port:4,output:4",
        "watch_port:1,output:3,bucket=watch_port:2,output:2",
    ] {
        assert_one(&[&format!("group_id=1,type=ff,bucket={buckets}"), "actions=group:1"], "port 3");
    }
}

#[test]
fn a_rule_with_any_way_out_or_no_traffic_is_no_concern() {
    for lines in [
        &["actions=drop"][..],
        &["actions=output:3,output:2"],
        &["actions=output:3,CONTROLLER"],
        &["actions=FLOOD"],
        &["actions=LOCAL"],
        &["actions=output:3,goto_table:1"],
        &["actions=output:3,resubmit(,1)"],
        &["in_port=4,actions=output:3"],
        &["actions=group:7"],
        &["dl_dst=33:33:00:00:00:00/ff:ff:00:00:00:00,actions=output:3"],
        &[
            "priority=2,in_port=1,dl_dst=ff:ff:ff:ff:ff:ff,actions=output:3",
            "priority=1,in_port=1,actions=output:3",
        ],
        &["group_id=1,type=ff,bucket=watch_port:3,output:3,bucket=watch_port:2,output:2", "actions=group:1"],
        &["group_id=1,type=select,bucket=output:3,bucket=output:2", "actions=group:1"],
        &["group_id=1,type=all,bucket=output:3,bucket=group:1", "actions=group:1"],
    ] {
        assert_eq!(concerns_of(lines), [""; 0], "{lines:?}");
    }
}

#[test]
fn a_dead_port_counts_only_once_it_has_lasted_without_a_break() {
    let mut rig = Rig::of(&["actions=output:3"]);
    for _ in 0..3 {
        assert!(rig.run(GRACE - ms(100)).is_empty());
        rig.concerns.note_port(PortReason::MODIFY, &port(3, 0, 0));
        rig.concerns.note_port(PortReason::MODIFY, &port(3, 0, PortDesc::STATE_LINK_DOWN));
    }
    assert_eq!((rig.run(secs(60)).len(), rig.logged()), (1, (1, 0)));
    rig.accept(Command::Add, &route(1, "output:3"));
    assert!(rig.run(secs(60))[0].starts_with("2 rules") && rig.logged() == (0, 0));
    rig.concerns.note_port(PortReason::MODIFY, &port(3, 0, 0));
    assert_eq!((rig.run(secs(1)).len(), rig.logged()), (0, (0, 1)));
}

#[test]
fn rules_of_one_priority_that_some_packet_tells_apart_are_tied() {
    let tied = "overlap and act differently";
    assert_one(&["in_port=1,actions=output:2", "tcp,tp_dst=23,actions=drop"], tied);
    assert_one(&["ip,nw_src=10.0.0.1,actions=output:1", "ip,nw_dst=10.0.0.2,actions=drop"], tied);
    assert_one(&["ip,actions=goto_table:1", "tcp,actions=drop", "table=1,actions=output:2"], tied);
    assert_one(&["actions=goto_table:1", "table=1,ip,actions=output:2", "table=1,tcp,actions=drop"], tied);
    let partly_covered = [
        "priority=1,ip,actions=output:2",
        "priority=1,tcp,actions=drop",
        "priority=2,tcp,tp_dst=0/0x8000,actions=drop",
    ];
    assert_one(&partly_covered, tied);
}

#[test]
fn an_overlap_that_no_packet_can_show_is_no_concern() {
    let (wide, narrow) = ("priority=1,ip,actions=output:2", "priority=1,tcp,actions=drop");
    for lines in [
        &[wide, "priority=2,tcp,actions=drop"][..],
        &[wide, "priority=1,arp,actions=drop"],
        // They act alike.
        &["ip,actions=output:1,output:2", "tcp,actions=output:2,output:1"],
        &["ip,actions=output:2", "ip,nw_dst=10.0.0.1,actions=set_field:10.0.0.1->nw_dst,output:2"],
        &["ip,actions=output:2", "in_port=2,actions=drop"],
        &["ip,actions=goto_table:1", "tcp,actions=drop"],
        // Higher rules take all that they share.
        &[wide, narrow, "priority=2,tcp,actions=output:1"],
        &[wide, narrow, "priority=2,tcp,tp_dst=0/1,actions=drop", "priority=3,tcp,tp_dst=1/1,actions=drop"],
        // No such packet exists, or gets that far.
        &[wide, "priority=1,in_port=9,actions=drop"],
        &[wide, "priority=1,metadata=1,actions=drop"],
        &["vlan_vid=0/0x1000,actions=output:2", "vlan_vid=1/1,actions=drop"],
        &["table=1,ip,actions=output:2", "table=1,tcp,actions=drop"],
        // What is not modelled may keep them apart.
        &["ip,reg0=1,actions=output:2", "tcp,reg0=2,actions=drop"],
    ] {
        assert_eq!(concerns_of(lines), [""; 0], "{lines:?}");
    }
}

#[test]
fn a_tie_begins_when_its_cover_goes_and_ends_with_either_rule() {
    let lines =
        ["priority=1,ip,actions=output:2", "priority=1,tcp,actions=drop", "priority=2,tcp,actions=drop"];
    let mut rig = Rig::of(&lines);
    assert!(rig.run(secs(60)).is_empty());
    rig.accept(Command::DeleteStrict, &rule(lines[2]));
    assert_eq!((rig.run(secs(60)).len(), rig.logged()), (1, (1, 0)));
    rig.accept(Command::DeleteStrict, &rule(lines[0]));
    assert_eq!((rig.run(secs(2)).len(), rig.logged()), (0, (0, 1)));
}

#[test]
fn a_review_of_many_rules_that_all_overlap_takes_short_turns_and_names_few() {
    let rules = (0..200_000u32).map(|n| {
        let matches = Match::any().with([Field::EthSrc, Field::EthDst][n as usize % 2], n);
        let action = crate::model::Action::output(PortNo(100 + n));
        Arc::new(Rule::new(TableId(0), 1, matches, Instructions::applying([action])))
    });
    let mut rig = Rig::holding(&rules.collect::<Vec<_>>());
    assert_eq!((rig.run(secs(30)).len(), rig.logged()), (NAMED + 2, (NAMED + 2, 0)));
    assert!(rig.longest_turn < 2 * A_TURN, "{}", rig.longest_turn);
}

#[test]
fn a_refusal_lasts_until_its_entry_is_accepted_or_deleted_or_it_is_old() {
    let (wanted, everything) = (route(1, "output:2"), Rule { table: TableId::ALL, ..Rule::default() });
    for ending in [Some((Command::Add, &*wanted)), Some((Command::Delete, &everything)), None] {
        let mut rig = Rig::of(&[]);
        for _ in 0..3 {
            rig.send_refused(Command::Add, &wanted);
            rig.accept(Command::Add, &route(2, "output:2"));
            rig.accept(Command::ModifyStrict, &wanted);
            let said = "the switch refused to add the rule [table=0,priority=9,ip,nw_dst=10.0.0.1 actions=output:2]: \
                        the table is full (error type 5, code 1)";
            assert_eq!(rig.run(REFUSAL_LIFE - secs(1)), [said]);
        }
        ending.into_iter().for_each(|(command, rule)| rig.accept(command, rule));
        let wait = if ending.is_some() { ms(0) } else { secs(1) };
        assert_eq!((rig.run(wait).len(), rig.logged()), (0, (1, 1)));
    }
}

#[test]
fn a_refusal_that_changes_nothing_or_is_soon_put_right_is_no_concern() {
    let (held, wanted) = (route(1, "output:2"), route(2, "output:2"));
    let mut rig = Rig::holding(std::slice::from_ref(&held));
    rig.send_refused(Command::Add, &held);
    rig.send_refused(Command::Delete, &Rule { table: TableId(9), ..Rule::default() });
    // The deletion is on its way before the error comes.
    let (seq, _) = rig.fixture.request(Command::Add, &wanted, &mut rig.expected);
    let (last, _) = rig.fixture.request(Command::DeleteStrict, &wanted, &mut rig.expected);
    rig.refuse(seq);
    rig.expected.acknowledge(CHANNEL, last);
    assert_eq!((rig.run(secs(60)).len(), rig.logged()), (0, (0, 0)));

    rig.send_refused(Command::DeleteStrict, &held);
    assert!(rig.run(REFUSAL_GRACE)[0].contains("refused to delete the rule"));
}

#[test]
fn a_flood_of_refusals_is_summed_up() {
    let mut rig = Rig::of(&[]);
    for priority in 0..5000 {
        rig.send_refused(Command::Add, &Rule { priority, ..Rule::clone(&route(1, "output:2")) });
        rig.run(ms(1));
    }
    let open = rig.run(REFUSAL_GRACE);
    assert_eq!(open[NAMED..], [format!("the switch refused {} more changes", 5000 - NAMED)]);
    assert!(rig.run(REFUSAL_LIFE).is_empty());
    let (raised, ended) = rig.logged();
    assert!(raised == ended && raised <= 2 * NAMED + 1, "{raised} and {ended}");
}
