//! Meters and groups that a switch loses or changes.

use flowproof::model::{Band, GroupId, GroupMod, Meter, MeterId, MeterMod, Rule, Xid};
use flowproof::proxy::FaultKind;
use flowproof::wire::Message;

use crate::checks::honest;
use crate::testbed::{Testbed, add_group, rule, secs};

fn meter(id: u32, rate: u32) -> Meter {
    Meter { id: MeterId(id), flags: Meter::PACKETS_PER_SECOND, bands: vec![Band::Drop { rate, burst: 0 }] }
}

pub fn add_meter(id: u32, rate: u32) -> Message {
    Message::MeterMod(MeterMod::Add(meter(id, rate)))
}

/// Switch 0 has three rules that use meter 1, and three that use group 1.
fn loaded(repair: bool) -> (Testbed, Vec<Rule>) {
    let mut bed = Testbed::ring_with(honest(), |settings| settings.repair = repair);
    bed.controller(0).send(&add_meter(1, 1000));
    bed.controller(0).send(&add_group("group_id=1,type=indirect,bucket=output:2"));
    let actions = ["meter:1,output:2", "group:1"];
    let rules: Vec<Rule> =
        (0..6).map(|n| rule(&format!("ip,nw_dst=10.0.0.{n},actions={}", actions[n / 3]))).collect();
    bed.install(0, &rules);
    bed.run(secs(5));
    (bed, rules)
}

fn behind_its_back(bed: &mut Testbed, message: &Message) {
    let connection = bed.switch(0).connect(0);
    bed.switch(0).receive(connection, &Message::Hello(flowproof::wire::Hello::ONLY_1_3).to_bytes(Xid(1)));
    bed.switch(0).receive(connection, &message.to_bytes(Xid(2)));
    bed.switch(0).disconnect(connection);
}

fn mishaps() -> [(Message, FaultKind, &'static str); 3] {
    [
        (Message::MeterMod(MeterMod::Delete(MeterId(1))), FaultKind::Missing, "that meter, nor the 3 rules"),
        (Message::GroupMod(GroupMod::Delete(GroupId(1))), FaultKind::Missing, "that group, nor the 3 rules"),
        (Message::MeterMod(MeterMod::Modify(meter(1, 900))), FaultKind::Action, "rate=900"),
    ]
}

#[test]
fn a_lost_meter_or_group_is_one_fault_in_place_of_its_rules() {
    for (mishap, kind, words) in mishaps() {
        let (mut bed, _) = loaded(false);
        behind_its_back(&mut bed, &mishap);
        bed.run(secs(30));
        let faults = bed.faults();
        assert!(
            faults.len() == 1 && faults[0].kind == kind && faults[0].seen.contains(words),
            "{}",
            bed.log()
        );
        let is_group = matches!(mishap, Message::GroupMod(_));
        assert_eq!(
            (faults[0].group, faults[0].meter),
            (is_group.then_some(GroupId(1)), (!is_group).then_some(MeterId(1)))
        );
        assert_eq!(bed.cleared(), 0);
    }
}

#[test]
fn a_repair_puts_it_back_before_its_rules() {
    for (mishap, ..) in mishaps() {
        let (mut bed, rules) = loaded(true);
        behind_its_back(&mut bed, &mishap);
        bed.run(secs(10));
        assert_eq!(
            (bed.faults().len(), bed.cleared(), bed.status(0).counters.repairs),
            (1, 1, 1),
            "{}",
            bed.log()
        );
        assert!(rules.iter().all(|rule| bed.forwards(0, rule)));
        assert_eq!(bed.switch(0).listed().meter(MeterId(1)).map(|it| (**it).clone()), Some(meter(1, 1000)));
    }
}

#[test]
fn the_controllers_own_changes_to_a_meter_are_no_fault_and_end_one() {
    let (mut bed, _) = loaded(false);
    for rate in 1..200 {
        bed.controller(0).send(&Message::MeterMod(MeterMod::Modify(meter(1, rate))));
        bed.run(secs(1) / 20);
    }
    bed.assert_quiet();
    let delete = Message::MeterMod(MeterMod::Delete(MeterId(1)));
    bed.run(secs(3));
    behind_its_back(&mut bed, &delete);
    bed.run(secs(5));
    bed.controller(0).send(&delete);
    bed.run(secs(5));
    assert_eq!((bed.faults().len(), bed.cleared()), (1, 1), "{}", bed.log());
}
