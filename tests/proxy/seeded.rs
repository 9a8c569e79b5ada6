//! Random networks and updates. `FLOWPROOF_SEEDS` chooses the runs, as a count or as `FIRST..END`.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use flowproof::formats::ofctl::rule_text;
use flowproof::model::{Command, Field, FlowMod, Header, PortNo, Rule, Ruleset, TableId, ethertype};
use flowproof::pipeline::run;
use flowproof::proxy::{FaultKind, Rounds, Settings};
use flowproof::sim::{Fault, Make, Network, Profile, Visibility};
use flowproof::wire::Message;

use crate::checks::{HOST, traffic};
use crate::first_table::{TABLES, fixed};
use crate::ordering::{revising, stale_flows};
use crate::testbed::{Testbed, ms, rule, secs};
use crate::variety::Variety;

/// Runs every seed, and then names all that failed.
pub fn for_seeds(quick: u64, test: fn(u64, &mut Rng)) {
    let chosen = std::env::var("FLOWPROOF_SEEDS").unwrap_or(quick.to_string());
    let (first, end) = chosen.split_once("..").unwrap_or(("0", &chosen));
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let fails =
        |&seed: &u64| catch_unwind(AssertUnwindSafe(|| test(seed, &mut Rng::with_seed(seed)))).is_err();
    let failed: Vec<u64> = seeds.filter(fails).collect();
    assert!(failed.is_empty(), "{} seeds failed: {failed:?}", failed.len());
}

/// A ring of two to four whose switch 0 has this profile, with random delays and this loss on its links. It is not
/// yet connected.
fn ring(seed: u64, rng: &mut Rng, first: impl Into<Make>, loss: f64, settings: Settings) -> Testbed {
    let others = [Profile::honest(), Profile::early(), Profile::reordering()];
    let others: Vec<_> = (0..rng.usize(1..4)).map(|_| Make::from(others[rng.usize(..3)].clone())).collect();
    let mut bed =
        Testbed::new(seed, Network::ring_of(seed, [first.into()].into_iter().chain(others)), Some(settings));
    bed.latency = ms(0)..=ms(rng.u64(1..8));
    bed.planning = ms(0)..=ms(rng.u64(..5));
    for link in bed.network.links_mut() {
        (link.delay, link.loss) = (ms(0)..=ms(rng.u64(..3)), loss);
    }
    bed
}

fn settled(bed: Testbed) -> Testbed {
    let mut bed = bed.started();
    bed.run(secs(2));
    bed
}

/// A request about a few heavily overlapping rules. Those of one priority never overlap.
fn random_change(rng: &mut Rng, actions: &[&str]) -> FlowMod {
    let (source_bits, target_bits) = (rng.u8(..2), rng.u8(..4));
    let matches = format!(
        "ip,nw_src=10.1.0.{}/{},nw_dst=10.0.0.{}/{}",
        rng.u8(..2),
        31 + source_bits,
        rng.u8(..8),
        29 + target_bits
    );
    let priority = 10 + [3, 0, 5, 1, 7, 2, 4, 6][usize::from(source_bits * 4 + target_bits)];
    let rule =
        rule(&format!("priority={priority},{matches},actions={}", actions[rng.usize(..actions.len())]));
    let others = [Command::Modify, Command::ModifyStrict, Command::Delete, Command::DeleteStrict];
    FlowMod::new(if rng.u8(..5) < 3 { Command::Add } else { others[rng.usize(..4)] }, rule)
}

/// A packet that two rulesets treat differently.
fn difference(one: &Ruleset, other: &Ruleset) -> Option<Header> {
    let packet = |n: u32| {
        let header = Header::default().with(Field::EthType, ethertype::IPV4).with(Field::IpTtl, 64u8);
        header
            .with(Field::Ipv4Src, 0x0a01_0000 + n / 8)
            .with(Field::Ipv4Dst, 0x0a00_0000 + n % 8)
            .arriving_on(PortNo(4))
    };
    (0..16).map(packet).find(|packet| run(one, packet) != run(other, packet))
}

/// Sends batches with barriers, some without waiting. At each reply, every packet must go as the batch says. On Open
/// vSwitch it may go as a later batch does, and at the last reply no cached flow may be stale.
fn update(seed: u64, rng: &mut Rng, make: Make, actions: &[&str]) {
    let (loss, has_cache) = ([0.0, 0.02, 0.1][rng.usize(..3)], make.habits.revision_time.is_some());
    let table = TableId(make.habits.first_table_fields.is_some().into());
    let mut bed = settled(ring(seed, rng, make, loss, Settings::default()));
    let mut history = VecDeque::new();
    if has_cache {
        let flow = |n| rule(&format!("ip,nw_src=10.1.0.{},nw_dst=10.0.0.{},actions=drop", n / 8, n % 8));
        bed.network.stream((0, HOST), (0..16).map(|n| traffic(&flow(n))).collect(), ms(5));
        bed.run(secs(3));
    }
    let (mut told, mut awaited) = (Ruleset::default(), VecDeque::new());
    if table != TableId(0) {
        told.insert(rule("actions=goto_table:1"));
        bed.install(0, [&rule("actions=goto_table:1")]);
    }
    for batch in (0..8).rev() {
        for _ in 0..rng.usize(1..8) {
            let mut request = random_change(rng, actions);
            request.rule.table = table;
            told.flow_mod(&request).unwrap();
            history.extend(has_cache.then(|| (awaited.len(), told.clone())));
            bed.controller(0).send(&Message::FlowMod(request));
            if awaited.is_empty() && rng.u8(..4) == 0 {
                bed.run(ms(rng.u64(..100)));
            }
        }
        awaited.push_back((bed.controller(0).barrier(), told.clone()));
        if batch > 0 && rng.u8(..3) == 0 {
            continue;
        }
        for (answered, (xid, expected)) in std::mem::take(&mut awaited).into_iter().enumerate() {
            assert_eq!(bed.answer(0, xid), Message::BarrierReply, "seed {seed}");
            let forwarding = bed.network.switch(0).forwarding();
            let is_ahead =
                history.iter().any(|(batch, it)| *batch > answered && difference(it, forwarding).is_none());
            let wrong = difference(&expected, forwarding).filter(|_| !is_ahead);
            assert_eq!(
                wrong,
                None,
                "seed {seed}: an early reply to {xid} at {:.4?}\n{}",
                bed.now(),
                bed.log()
            );
        }
        history.clear();
        assert_eq!(stale_flows(&bed), 0, "seed {seed}: at {:.4?}\n{}", bed.now(), bed.log());
        let relapsed = bed.run_until(ms(rng.u64(..2) * 300), |bed| {
            difference(&told, bed.network.switch(0).forwarding()).is_some()
        });
        assert!(!relapsed, "seed {seed}: a change landed after its barrier, at {:.4?}", bed.now());
    }
    bed.run(secs(1));
    assert!(bed.faults().is_empty() && bed.unconfirmed() == 0, "seed {seed}\n{}", bed.log());
    bed.assert_invisible();
}

#[test]
fn no_reply_is_early_on_a_switch_that_reorders() {
    for_seeds(40, |seed, rng| {
        let profile = if rng.u8(..4) == 0 { Profile::caching() } else { Profile::reordering() };
        update(
            seed,
            rng,
            profile.into(),
            &["output:2", "output:3", "mod_nw_tos:8,output:2", "output:2,output:3", "drop"],
        );
    });
}

#[test]
fn no_reply_is_early_on_a_switch_that_keeps_order_even_for_rules_to_hosts() {
    for_seeds(40, |seed, rng| {
        let profile = Profile {
            counts: rng.bool(),
            ..if rng.u8(..4) == 0 { Profile::batching() } else { Profile::early() }
        };
        update(
            seed,
            rng,
            profile.into(),
            &["output:1", "output:2", "output:3", "mod_nw_tos:8,output:1", "drop"],
        );
    });
}

#[test]
fn no_reply_is_early_on_a_switch_with_a_flow_cache_or_a_fixed_first_table() {
    for_seeds(40, |seed, rng| {
        let make = match rng.u8(..4) {
            0 => fixed(Profile::early(), TABLES[rng.usize(..TABLES.len())]),
            1 => Make { profile: Profile::early(), ..revising(ms(rng.u64(..5))) },
            _ => revising(ms([0, 3, 20, 60][rng.usize(..4)])),
        };
        update(seed, rng, make, &["output:1", "output:2", "output:3", "mod_nw_tos:8,output:2", "drop"]);
    });
}

/// Three nested rules for one block of addresses, highest first, each with its own outcome.
fn nest(block: usize) -> [Rule; 3] {
    [(32, "mod_nw_tos:8,output:2"), (28, "output:3"), (24, "output:2")].map(|(length, actions)| {
        rule(&format!("priority={length},ip,nw_dst=10.0.{block}.0/{length},actions={actions}"))
    })
}

/// Two rules above a nest that overlap in part.
fn crossing(block: usize) -> [Rule; 2] {
    [(41, "tp_src", 2), (40, "tp_dst", 3)].map(|(priority, field, port)| {
        rule(&format!(
            "priority={priority},udp,nw_dst=10.0.{block}.0/24,{field}=7,actions=mod_nw_tos:32,output:{port}"
        ))
    })
}

/// Adds and deletes rules above the nests, and lets some expire, for this many milliseconds.
fn churn(bed: &mut Testbed, rng: &mut Rng, blocks: usize, millis: u64) {
    let end = bed.now() + ms(millis);
    while bed.now() < end {
        let timeout = ["", "", "hard_timeout=1,", "idle_timeout=1,"][rng.usize(..4)];
        let matches = format!("tcp,tp_dst={},nw_dst=10.0.{}.0/24", rng.u8(1..4), rng.usize(..blocks));
        let actions = ["output:2", "output:3", "drop"][rng.usize(..3)];
        let command =
            [Command::Add, Command::Add, Command::ModifyStrict, Command::DeleteStrict][rng.usize(..4)];
        let session = if rng.u8(..4) == 0 { 1 } else { 0 };
        bed.controller(session)
            .flow_mod(command, &rule(&format!("priority=99,{timeout}{matches},actions={actions}")));
        if rng.u8(..20) == 0 {
            bed.controller(session).barrier();
        }
        bed.run(ms(rng.u64(..60)));
    }
}

#[test]
fn under_loss_and_churn_every_fault_is_found_and_nothing_else() {
    const BLOCKS: usize = 8;
    for_seeds(12, |seed, rng| {
        let mut settings = Settings::default();
        settings.probes.rounds = if rng.bool() { Rounds::Aggressive } else { Rounds::Conservative };
        let profile = [Profile::honest(), Profile::early(), Profile::reordering(), Profile::caching()]
            [rng.usize(..4)]
        .clone();
        let (mut bed, mut variety) = (ring(seed, rng, profile, 0.05, settings), Variety::new(seed));
        variety.vary_switches(&mut bed);
        // Switch 0's links stay cables. Its rules send to nothing else, and a hidden fault in a rule that no probe
        // may follow cannot be seen.
        (1..bed.network.switches().len() - 1).for_each(|switch| variety.vary_link(&mut bed, switch));
        let mut bed = settled(bed);
        variety.vary_sessions(&mut bed);
        bed.install(0, &(0..BLOCKS).flat_map(nest).chain((0..BLOCKS).flat_map(crossing)).collect::<Vec<_>>());
        churn(&mut bed, rng, BLOCKS, 4000);
        assert!(bed.faults().is_empty(), "seed {seed}: a false alarm\n{variety}{}", bed.log());

        let (mut wanted, mut story) = (Vec::new(), String::new());
        for block in rng.choose_multiple(0..BLOCKS, 3) {
            let (rules, level) = (nest(block), rng.usize(..2));
            let (one, beneath) = (rules[level].clone(), rules[level + 1].clone());
            let rewired =
                Rule::clone(&rule("ip,actions=mod_nw_tos:16,output:3")).instructions.as_ref().clone();
            let mut visibility = if rng.bool() { Visibility::Hidden } else { Visibility::Listed };
            let faults = match rng.u8(..6) {
                0 => vec![(Fault::Lose(one.clone()), FaultKind::Missing, one)],
                1 => vec![(Fault::Rewire(one.clone(), rewired), FaultKind::Action, one)],
                2 => {
                    let [upper, lower] = crossing(block);
                    vec![(Fault::Swap(upper.clone(), lower), FaultKind::Priority, upper)]
                }
                3 => [one, beneath].map(|lost| (Fault::Lose(lost.clone()), FaultKind::Missing, lost)).into(),
                4 => rules.map(|lost| (Fault::Lose(lost.clone()), FaultKind::Missing, lost)).into(),
                _ => {
                    visibility = Visibility::Listed;
                    let stray = rule(&format!("priority=50,icmp,nw_dst=10.0.{block}.0/24,actions=output:3"));
                    vec![(Fault::Stray(stray.clone()), FaultKind::Unexpected, stray)]
                }
            };
            for (fault, kind, named) in faults {
                story +=
                    &format!("{:.4?} injected {visibility:?} {kind} [{}]\n", bed.now(), rule_text(&named));
                bed.inject(0, fault, visibility);
                wanted.push((kind, named));
            }
            let pause = rng.u64(..2) * 500;
            churn(&mut bed, rng, BLOCKS, pause);
        }
        // Probing backs off under loss, so a sweep may take a while. Then a false alarm gets its chance.
        for _ in 0..40 {
            if bed.faults().len() < wanted.len() {
                churn(&mut bed, rng, BLOCKS, 1000);
            }
        }
        churn(&mut bed, rng, BLOCKS, 3000);

        let raised = bed.faults();
        let found = |(kind, named): &(FaultKind, Rule)| {
            raised.iter().any(|fault| {
                fault.kind == *kind
                    && fault.other.iter().chain([&fault.rule]).any(|rule| rule.same_entry(named))
            })
        };
        let is_right = raised.len() == wanted.len() && wanted.iter().all(found) && bed.cleared() == 0;
        assert!(is_right, "seed {seed}\n{variety}{story}{}", bed.log());
        bed.assert_invisible();
    });
}
