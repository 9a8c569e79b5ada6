//! Healthy switches under everything at once: pipelines, groups, timeouts, traffic, cuts and restarts.

use fastrand::Rng;
use flowproof::formats::ofctl::parse_group;
use flowproof::model::{Command, FlowMod, GroupMod, PortNo, Rule, TableId};
use flowproof::probe::Leak;
use flowproof::proxy::{Evidence, Fault, Settings, Side};
use flowproof::sim::{Network, Profile};
use flowproof::wire::Message;

use crate::checks::{HOST, NEXT, traffic};
use crate::seeded::for_seeds;
use crate::testbed::{Testbed, ms, rule, secs};
use crate::variety::Variety;

const MATCHES: [&str; 12] = [
    "",
    "in_port=1,",
    "ip,",
    "dl_vlan=5,",
    "arp,",
    "in_port=3,ip,",
    "ip,nw_dst=10.0.0.0/8,",
    "dl_dst=0a:00:00:00:00:02,",
    "ipv6,ipv6_dst=fc00::/7,",
    "dl_src=0a:00:00:00:00:01,",
    "udp,tp_dst=53,",
    "in_port=2,dl_vlan=5,tcp,",
];

/// `onward` is the one link that a switch uses, so that real traffic cannot loop.
fn random_request(rng: &mut Rng, onward: &str) -> Message {
    if rng.u8(..10) == 0 {
        let buckets = [
            format!("type=all,bucket=output:1,bucket={onward}"),
            format!("type=select,bucket=weight:1,{onward},bucket=weight:2,CONTROLLER"),
            format!("type=ff,bucket=watch_port:2,{onward},bucket=watch_port:1,output:1"),
            format!("type=indirect,bucket={onward}"),
        ];
        let group = parse_group(&format!("group_id={},{}", rng.u8(1..3), buckets[rng.usize(..4)])).unwrap();
        let requests = [
            GroupMod::Delete(group.id),
            GroupMod::Modify(group.clone()),
            GroupMod::Add(group.clone()),
            GroupMod::Add(group),
        ];
        return Message::GroupMod(rng.choice(requests).unwrap());
    }
    let (table, which) = (rng.u8(..3), rng.usize(..MATCHES.len()));
    let next = format!("goto_table:{}", table + 1);
    let actions = [
        onward.into(),
        format!("mod_dl_src:0e:00:00:00:00:01,{onward}"),
        format!("CONTROLLER:96,{next}"),
        format!("write_actions({onward}),{next}"),
        format!("write_metadata:1,{next}"),
        format!("group:{}", rng.u8(1..3)),
        next,
        "output:1".into(),
        "drop".into(),
    ];
    let timeout = ["idle_timeout=1,", "hard_timeout=2,"].get(rng.usize(..8)).unwrap_or(&"");
    let actions = &actions[rng.usize(..actions.len())];
    let mut rule =
        rule(&format!("table={table},priority={which},{timeout}{}actions={actions}", MATCHES[which]));
    let others = [
        Command::Modify,
        Command::ModifyStrict,
        Command::DeleteStrict,
        Command::DeleteStrict,
        Command::Delete,
    ];
    let command = others.get(rng.usize(..20)).copied().unwrap_or(Command::Add);
    if command == Command::Delete && rng.bool() {
        rule.table = TableId::ALL;
    }
    Message::FlowMod(FlowMod::new(command, rule))
}

/// Sends a switch's table-miss rules again if it does not list them, as a controller does on each connection.
/// Nothing else can tell the proxy of them.
fn repeat_unlisted(bed: &mut Testbed, switch: usize) {
    let held = bed.network.switch(switch);
    let unlisted = |rule: &Rule| !held.habits.lists_table_miss && rule.priority == 0 && rule.matches.is_any();
    let rules: Vec<_> = held.listed().rules().filter(|rule| unlisted(rule)).cloned().collect();
    rules.iter().for_each(|rule| _ = bed.controller(switch).add(rule));
}

fn upset(bed: &mut Testbed, rng: &mut Rng, switch: usize) -> String {
    let (up, what) = (rng.u8(..3) > 0, rng.u8(..8));
    match what {
        0 | 1 => bed.network.set_carrier((switch, NEXT), up),
        2 | 3 => bed.network.link_mut((switch, NEXT)).unwrap().loss = if up { 0.02 } else { 1.0 },
        4 => bed.network.set_carrier((switch, HOST), up),
        5 => bed.hang_up(switch, if up { Side::Switch } else { Side::Controller }),
        6 => bed.switch(switch).reboot(),
        _ => bed.kill_proxy(),
    }
    if what >= 5 {
        bed.run(ms(rng.u64(20..200)));
        let closed: Vec<_> = (0..bed.sessions.len()).filter(|&session| !bed.sessions[session].open).collect();
        closed.iter().for_each(|&session| bed.reconnect(session));
        bed.run(ms(20));
        if what == 6 && up {
            bed.controller(switch)
                .flow_mod(Command::Delete, &Rule { table: TableId::ALL, ..Rule::default() });
        }
        closed.iter().for_each(|&session| repeat_unlisted(bed, session));
    }
    format!("{:.4?} upset {what} at switch {switch}, up {up}\n", bed.now())
}

#[test]
fn healthy_switches_raise_no_alarm_whatever_happens_around_them() {
    for_seeds(10, |seed, rng| {
        let profiles = [
            Profile::honest(),
            Profile::early(),
            Profile::reordering(),
            Profile::caching(),
            Profile::batching(),
        ];
        let profiles: Vec<_> = (0..3).map(|_| profiles[rng.usize(..5)].clone()).collect();
        let mut settings = Settings { repair: rng.bool(), ..Settings::default() };
        settings.probes.leak = [Leak::Never, Leak::OnFault, Leak::Always][rng.usize(..3)];
        let mut bed = Testbed::new(seed, Network::ring(seed, profiles), Some(settings));
        (bed.latency, bed.planning) = (ms(0)..=ms(rng.u64(1..5)), ms(0)..=ms(rng.u64(..10)));
        let mut variety = Variety::new(seed);
        variety.vary_switches(&mut bed);
        (0..3).for_each(|switch| variety.vary_link(&mut bed, switch));
        let (mut bed, mut story) = (bed.started(), String::new());
        variety.vary_sessions(&mut bed);

        for _ in 0..100 {
            let switch = rng.usize(..3);
            for _ in 0..rng.usize(..6) {
                bed.controller(switch)
                    .send(&random_request(rng, if switch == 0 { "output:3" } else { "output:2" }));
            }
            match rng.u8(..20) {
                0..5 => _ = bed.controller(switch).barrier(),
                5..8 => {
                    let frame = traffic(&rule(&format!("{}actions=drop", MATCHES[rng.usize(..8)])));
                    bed.switch(switch).arrive(PortNo(1), &frame);
                }
                8 => story += &upset(&mut bed, rng, switch),
                9 => variety.upset(&mut bed, switch),
                _ => {}
            }
            bed.run(ms(rng.u64(..200)));
        }
        (0..3).for_each(|switch| _ = bed.barrier(switch));
        bed.run(secs(8));
        // A switch that has restarted, and that the controller has not wiped, truly lacks its rules.
        let is_true = |fault: &Fault| {
            fault.count.is_some()
                && story.contains(&format!("upset 6 at switch {}, up false", fault.dpid.0 - 1))
        };
        for dpid in bed.faults().iter().map(|fault| fault.dpid).collect::<Vec<_>>() {
            let now = bed.now();
            assert!(bed.proxy().accept(dpid, now).is_ok());
            bed.run(secs(8));
        }
        assert!(
            bed.faults().iter().all(is_true) && !bed.warnings().contains(&"panic"),
            "seed {seed}\n{variety}{story}{}",
            bed.log()
        );
        bed.assert_invisible();
        for switch in 0..3 {
            bed.assert_shadowed(switch);
            let lists_table_miss = bed.switch(switch).habits.lists_table_miss;
            let is_listed = |rule: &Rule| lists_table_miss || rule.priority > 0 || !rule.matches.is_any();
            let unaccounted = bed
                .rules(switch)
                .into_iter()
                .find(|status| status.evidence == Evidence::None && is_listed(&status.rule));
            assert_eq!(unaccounted.map(|status| Rule::clone(&status.rule)), None, "seed {seed}");
        }
    });
}
