use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::{batches, text};
use crate::formats::ofctl::{parse_group, parse_meter, parse_rule};
use crate::model::{Action, Dpid, Field, Header, Instructions, Opaque, PortNo, Rule};
use crate::probe::Sighting;
use crate::proxy::recollection::{
    Absence, Entry, Item, Lineage, Note, Recollection, ShownBy, Source, Summary,
};
use crate::proxy::{Evidence, Fault, FaultKind, Subject};

const DPID: Dpid = Dpid(7);
const CLOCK: Clock = Clock { proxy: secs(100), wall: secs(1_800_000_000) };

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn rule(text: &str) -> Arc<Rule> {
    Arc::new(parse_rule(text).unwrap())
}

fn held(rule: &Arc<Rule>) -> Entry {
    Entry::Held(Item::Rule(Arc::clone(rule)), Note::default())
}

fn file(batches: &[(&[Entry], &Summary)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    batches::write_head(&mut bytes).unwrap();
    for (entries, summary) in batches {
        batches::write_batch(&mut bytes, text::lines(DPID, entries, summary, CLOCK)).unwrap();
    }
    bytes
}

fn read(bytes: &[u8]) -> Result<Recollection, String> {
    text::read(bytes, DPID, 1000, CLOCK)
}

#[test]
fn all_that_is_written_reads_back_the_same() {
    let resubmit = hex::decode("ffff001000002320000efff805000000").unwrap();
    let instructions = Instructions::applying([Action::Opaque(Opaque::Wire(resubmit.into()))]);
    let extended =
        Arc::new(Rule { instructions: instructions.into(), ..Rule::clone(&rule("table=1,actions=drop")) });
    // A switch may take a match that lacks a prerequisite, which the text refuses.
    let mut odd = Rule::clone(&rule("table=2,actions=drop"));
    odd.matches.set(Field::TcpDst, 80, u128::MAX);
    let timed = rule("cookie=0x5,idle_timeout=30,hard_timeout=60,send_flow_rem,ip,actions=meter:1,group:2");
    let lineage = Lineage { source: Source::OnDemand, is_doubted: true };
    let found = Note { lineage: Lineage::FOUND, ..Note::default() };
    let entries = [
        Entry::Held(Item::Meter(parse_meter("meter=1 pktps bands=type=drop rate=5").unwrap().into()), found),
        Entry::Held(
            Item::Group(parse_group("group_id=2,type=select,bucket=output:1").unwrap().into()),
            Note::default(),
        ),
        Entry::Held(
            Item::Rule(Arc::clone(&timed)),
            Note { lineage, hard_end: secs(150), idle_end: secs(110) },
        ),
        held(&extended),
        held(&Arc::new(odd)),
    ];
    let frame = Header::default().with(Field::EthSrc, 0x0246_5052_0000u64).with(Field::EthType, 0x88b5u16);
    let fault = Fault {
        dpid: DPID,
        kind: FaultKind::Priority,
        rule: Arc::clone(&timed),
        other: Some(Arc::clone(&extended)),
        group: None,
        meter: None,
        part: Some("a \"part\"\nend 0".into()),
        count: None,
        evidence: Evidence::Wire,
        expected: "this".into(),
        seen: "that".into(),
        since: secs(40),
    };
    let seen = vec![Sighting { port: PortNo::CONTROLLER, header: frame.clone() }];
    let summary = Summary {
        faults: vec![(fault, ShownBy::Probe(Box::new(frame.arriving_on(PortNo(3))), seen))],
        in_flight: vec![Subject::of(&extended), entries.iter().map(subject).next().unwrap()],
        may_be_outdated: false,
        absence: Some(Absence { at: CLOCK.proxy, length: secs(5000) }),
    };
    let past = read(&file(&[(&entries, &summary)])).unwrap();
    assert_eq!((past.entries().collect::<Vec<_>>(), past.summary), (entries.into(), summary));
}

fn subject(entry: &Entry) -> Subject {
    match entry {
        Entry::Held(item, _) => item.subject(),
        Entry::Gone(subject) => subject.clone(),
    }
}

/// Its first batch has one rule, and its second replaces that with two others. Also where the first ends.
fn two_batches() -> (Vec<u8>, usize) {
    let ([one, two, three], summary) =
        (["arp", "ip", "ipv6"].map(|it| rule(&format!("{it},actions=output:1"))), Summary::default());
    let (first, second) = ([held(&one)], [Entry::Gone(Subject::of(&one)), held(&two), held(&three)]);
    (file(&[(&first, &summary), (&second, &summary)]), file(&[(&first, &summary)]).len())
}

#[test]
fn a_file_that_ends_anywhere_gives_its_whole_batches_and_no_more() {
    let (bytes, first) = two_batches();
    for length in 0..=bytes.len() {
        let wanted = match length {
            _ if length < first => None,
            _ if length < bytes.len() => Some((1, length > first)),
            _ => Some((2, false)),
        };
        let got = read(&bytes[..length]).ok().map(|past| (past.rules().len(), past.summary.may_be_outdated));
        assert_eq!(got, wanted, "cut at {length}");
    }
}

#[test]
fn no_changed_byte_goes_unnoticed() {
    let (bytes, _) = two_batches();
    for (at, flip) in (0..bytes.len()).flat_map(|at| [1, 0x20, 0x80].map(|flip| (at, flip))) {
        let mut damaged = bytes.clone();
        damaged[at] ^= flip;
        assert!(read(&damaged).ok().is_none_or(|past| past.summary.may_be_outdated), "byte {at} ^ {flip}");
    }
}

#[test]
fn an_error_says_where_and_why() {
    let text = String::from_utf8(two_batches().0).unwrap();
    let error = |from: &str, to: &str| read(text.replacen(from, to, 1).as_bytes()).unwrap_err();
    assert_eq!(error("state 1", "state 2"), "it is of version 2, from a newer flowproof");
    assert_eq!(error("output:1", "output:2"), "line 4: the lines before it do not match this checksum");
    assert_eq!(error("07", "08"), "line 2: it is of another switch");
    assert_eq!(error("arp", &"x".repeat(5 << 20)), "line 3: it is too long");
}

#[test]
fn timeouts_run_on_while_no_process_does() {
    let timed = rule("hard_timeout=60,actions=drop");
    let entries =
        [Entry::Held(Item::Rule(Arc::clone(&timed)), Note { hard_end: secs(150), ..Note::default() })];
    let bytes = file(&[(&entries, &Summary::default())]);
    let left_at = |wall| {
        let past = text::read(&bytes[..], DPID, 1000, Clock { proxy: secs(0), wall }).unwrap();
        past.note(&Subject::of(&timed)).hard_end.as_secs()
    };
    assert_eq!(
        [CLOCK.wall + secs(20), CLOCK.wall + secs(90), CLOCK.wall - secs(900)].map(left_at),
        [30, 0, 60]
    );
}
