//! Switches whose table 0 matches and sets only some fields, as Faucet's table features make it.

use flowproof::model::Field::{self, *};
use flowproof::model::{Rule, TableId};
use flowproof::proxy::{Assurance, Evidence};
use flowproof::sim::{Make, Profile};

use crate::testbed::{Testbed, ms, routes, rule, secs};

/// The fields that each can match, and set. The first is Faucet's VLAN table, and the next two are port ACLs.
pub const TABLES: [(&[Field], &[Field]); 4] = [
    (&[InPort, EthDst, EthType, VlanVid], &[VlanVid]),
    (&[InPort, EthType, IpProto, Ipv4Dst], &[EthDst]),
    (&[InPort, EthSrc, EthDst], &[]),
    (&[InPort, EthDst, EthType, VlanVid], &[EthDst]),
];

pub fn fixed(make: impl Into<Make>, (matched, set): (&[Field], &[Field])) -> Make {
    make.into().with(|habits| habits.first_table_fields = Some((matched.into(), set.into())))
}

fn in_table_1(rules: impl IntoIterator<Item = Rule>) -> Vec<Rule> {
    let moved = rules.into_iter().map(|rule| Rule { table: TableId(1), ..rule });
    moved.chain([rule("priority=1,actions=goto_table:1")]).collect()
}

fn stations(port: u32) -> Vec<Rule> {
    in_table_1((1..6).map(|n| rule(&format!("dl_dst=0a:00:00:00:{port:02}:0{n},actions=output:{port}"))))
}

#[test]
fn links_are_found_and_no_reply_is_early_whichever_fields_the_tables_take() {
    for (table, is_mixed) in TABLES.into_iter().flat_map(|table| [(table, false), (table, true)]) {
        let other = if is_mixed { Make::honest() } else { fixed(Make::honest(), table) };
        let mut bed = Testbed::ring([fixed(Profile::early(), table), other.clone(), other]);
        bed.run(secs(3));
        assert_eq!(bed.links_up(), 3, "{table:?}\n{}", bed.log());
        for rules in [stations(2), stations(1)] {
            assert!(bed.install(0, &rules) < ms(900), "{table:?}");
            assert!(rules.iter().all(|rule| bed.forwards(0, rule)), "{table:?}");
        }
        assert_eq!(bed.status(0).counters.barriers[Assurance::Switch as usize], 0, "{table:?}");
        bed.run(secs(70));
        assert_eq!(bed.evidence(0, &stations(2)[0]), Evidence::Wire, "{table:?}");
        assert!(
            bed.warnings().iter().all(|&code| code == "catch_refused") && bed.links_down() == 0,
            "{}",
            bed.log()
        );
        bed.assert_finds_loss(0, &stations(2)[0]);
    }
}

#[test]
fn routes_are_proved_by_a_tag_in_the_destination_and_hosts_see_only_link_local_lldp() {
    let mut bed = Testbed::ring(vec![fixed(Profile::reordering(), TABLES[0]); 3]);
    bed.run(secs(3));
    let rules = in_table_1(routes(0..5, 2));
    bed.install(0, &rules);
    assert!(rules.iter().all(|rule| bed.forwards(0, rule)) && bed.evidence(0, &rules[0]) == Evidence::Wire);
    bed.run(secs(10));
    assert!(bed.leaked().iter().all(|it| (it.get(EthDst), it.get(EthType)) == (0x0180_c200_0009, 0x88cc)));
    bed.assert_invisible();
    assert_eq!(bed.faults().len() + bed.unconfirmed(), 0, "{}", bed.log());
}

#[test]
fn one_such_switch_slows_no_barrier() {
    let mut bed = Testbed::ring([fixed(Make::honest(), TABLES[0]), Make::honest(), Make::honest()]);
    for (switch, port) in [(0, 2), (0, 1), (1, 3), (2, 1)] {
        assert!(bed.install(switch, &stations(port)) < ms(20), "{switch} {port}");
    }
}

#[test]
fn a_table_that_takes_no_sentinel_has_its_barriers_warned_of() {
    let mut bed = Testbed::ring([fixed(Profile::early(), (&[InPort], &[])), Make::honest(), Make::honest()]);
    bed.run(secs(3));
    bed.install(0, &stations(1));
    assert_eq!([bed.warned("catch_refused"), bed.warned("barriers_unproved")], [1, 1], "{}", bed.log());
}
