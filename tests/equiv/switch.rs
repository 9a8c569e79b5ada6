//! Witnesses and flat tables on Open vSwitch.

use flowproof::equiv::{Difference, Limits, Verdict, compare, flatten};
use flowproof::model::{Action, Field, Header, PortNo, Rule};

use crate::ovs::{Copies, Ovs};
use crate::random::{Generator, seeds};
use crate::read;

/// Checks that the switch, given each text in turn, does with each witness what its trace says.
pub fn confirm(ovs: &mut Ovs, texts: &[String; 2], differences: &[Difference]) {
    let seen = [0, 1].map(|side| {
        ovs.load(&texts[side]);
        let send = |difference: &Difference| {
            let port = difference.witness.in_port();
            let copies = ovs.trace(port, &difference.frame);
            let expected = ovs.expected(port, &[&difference.a, &difference.b][side].outcome);
            assert!(expected.contains(&copies), "{copies:?}\n{difference:?}\n{:.1500}", texts[side]);
            copies
        };
        differences.iter().map(send).collect::<Vec<Copies>>()
    });
    for ((a, b), difference) in seen[0].iter().zip(&seen[1]).zip(differences) {
        assert_ne!(a, b, "{difference:?}");
    }
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn open_vswitch_confirms_the_witnesses_of_random_pairs() {
    let mut ovs = Ovs::start((1..=7).map(PortNo));
    let mut confirmed = 0;
    for seed in seeds(45) {
        let texts = Generator::new(seed, true).pair();
        if let Verdict::Different { mut differences, .. } =
            compare(&read(&texts[0]), &read(&texts[1]), &Limits::default())
        {
            // It also tells the controller of a TTL that has run out, and runs the action set all the same.
            let lives = |packet: &Header| !packet.has(Field::IpTtl) || packet.get(Field::IpTtl) > 7;
            differences.retain(|difference| within_two_tags(difference) && lives(&difference.witness));
            confirm(&mut ovs, &texts, &differences);
            confirmed += differences.len();
        }
    }
    assert!(confirmed > 20, "{confirmed}");
}

/// Open vSwitch follows no more than two VLAN tags.
fn within_two_tags(difference: &Difference) -> bool {
    let tags = Field::VLAN_STACK.iter().filter(|tag| difference.witness.get(tag[0]) != 0).count();
    [&difference.a, &difference.b].iter().all(|trace| {
        let actions = trace.path.iter().flat_map(|rule| rule.instructions.actions());
        tags + actions.filter(|action| matches!(action, Action::PushVlan(_))).count() <= 2
    })
}

#[test]
#[cfg_attr(not(ovs), ignore = "needs FLOWPROOF_OVS=1")]
fn open_vswitch_accepts_flat_tables() {
    let ovs = Ovs::start([]);
    let rulesets = seeds(20).map(|seed| read(&Generator::new(seed, true).pair()[0]));
    let shallow = |rule: &Rule| {
        let pushes =
            rule.instructions.actions().filter(|action| matches!(action, Action::PushVlan(_))).count();
        pushes + usize::from(rule.matches.get(Field::VlanVid).is_some_and(|(vid, _)| vid != 0)) <= 2
    };
    let flat = rulesets.filter_map(|ruleset| flatten(&ruleset, &Limits::default()).ok());
    let loaded = flat.filter(|flat| flat.rules().all(|rule| shallow(rule))).map(|flat| {
        ovs.load(&flowproof::formats::ofctl::ruleset_text(&flat));
        assert_eq!(ovs.ofctl("dump-flows", &[]).matches("actions=").count(), flat.len());
    });
    assert!(loaded.count() > 7);
}
