//! Traffic, and the judgements that many tests share.

use flowproof::model::{Field, Header, PortNo, Rule, ethertype};
use flowproof::packet;
use flowproof::proxy::{Event, Evidence, Fault, FaultKind};
use flowproof::sim::{self, Make, Profile, SwitchId, Visibility};
use flowproof::wire::extension::NICIRA;
use flowproof::wire::{Message, Reply, Request};

use crate::testbed::{Testbed, secs};

pub const HOST: PortNo = PortNo(1);
pub const NEXT: PortNo = PortNo(2);
pub const PREVIOUS: PortNo = PortNo(3);
const TRAFFIC: &[u8] = b"real traffic";

/// Switch 0 has this profile, and the other two are honest.
pub fn triangle(first: Profile) -> [Profile; 3] {
    [first, Profile::honest(), Profile::honest()]
}

/// The same for a switch with habits.
pub fn among_honest(first: Make) -> [Make; 3] {
    [first, Make::honest(), Make::honest()]
}

pub fn honest() -> [Profile; 3] {
    triangle(Profile::honest())
}

/// A host's frame that matches a rule.
pub fn traffic(rule: &Rule) -> Vec<u8> {
    let mut header = Header::default()
        .with(Field::EthSrc, 0x0a00_0000_0001u64)
        .with(Field::EthDst, 0x0a00_0000_0002u64)
        .with(Field::EthType, ethertype::IPV4)
        .with(Field::IpProto, 17u8)
        .with(Field::IpTtl, 64u8);
    rule.matches.impose(&mut header);
    packet::build(&header, TRAFFIC).unwrap()
}

pub fn is_traffic(frame: &[u8]) -> bool {
    packet::parse(frame).is_some_and(|(_, payload)| payload.starts_with(TRAFFIC))
}

impl Testbed {
    /// The frames that hosts got, other than real traffic and link-local LLDP.
    pub fn leaked(&self) -> Vec<Header> {
        let frames =
            self.network.hosts().flat_map(|(_, host)| &host.received).filter(|(_, frame)| !is_traffic(frame));
        let headers = frames.map(|(_, frame)| packet::parse(frame).unwrap().0);
        let discovery =
            |h: &Header| (h.get(Field::EthDst), h.get(Field::EthType)) == (0x0180_c200_000e, 0x88cc);
        headers.filter(|header| !discovery(header)).collect()
    }

    /// How much real traffic a switch's host has had.
    pub fn delivered(&mut self, switch: SwitchId) -> u64 {
        let host = self.network.host_mut((switch, HOST)).unwrap();
        host.received.iter().filter(|(_, frame)| is_traffic(frame)).count() as u64
    }

    /// No controller has had a PacketIn that no host caused, or a reply under an xid that it never used.
    #[track_caller]
    pub fn assert_invisible(&mut self) {
        for session in 0..self.sessions.len() {
            for received in &self.controller(session).inbox {
                let foreign = match &received.message {
                    Message::PacketIn(packet) => !is_traffic(&packet.data),
                    Message::Experimenter { experimenter: NICIRA, kind: 17 | 30, data } => {
                        !data.windows(TRAFFIC.len()).any(|bytes| bytes == TRAFFIC)
                    }
                    Message::FlowRemoved(removed) => removed.rule.cookie == flowproof::proxy::COOKIE,
                    _ => received.xid.0 > 1 << 24,
                };
                assert!(!foreign, "session {session} got {received:?}");
            }
        }
    }

    /// No fault, no unconfirmed barrier, no panic, and nothing of the proxy's at a host or a controller.
    #[track_caller]
    pub fn assert_quiet(&mut self) {
        let alarms = self.faults().len() + self.unconfirmed();
        assert!(alarms == 0 && !self.warnings().contains(&"panic"), "false alarm:\n{}", self.log());
        assert_eq!(self.leaked().first(), None, "a probe reached a host");
        self.assert_invisible();
    }

    /// Runs for long enough that a second alert would come, and returns the only one.
    #[track_caller]
    pub fn expect_fault(&mut self, switch: SwitchId, kind: FaultKind, rule: &Rule) -> Fault {
        self.run(secs(8));
        let faults = self.faults();
        let names = |fault: &Fault| {
            fault.rule.same_entry(rule) || fault.other.iter().any(|other| other.same_entry(rule))
        };
        let right = |fault: &Fault| (fault.dpid, fault.kind) == (self.dpid(switch), kind) && names(fault);
        assert!(
            faults.len() == 1 && right(&faults[0]),
            "wanted one {kind} fault for {rule:?}:\n{}",
            self.log()
        );
        self.assert_invisible();
        faults[0].clone()
    }

    /// Has a switch lose a rule and go on listing it, and expects that as the only fault so far.
    #[track_caller]
    pub fn assert_finds_loss(&mut self, switch: SwitchId, rule: &Rule) {
        self.inject(switch, sim::Fault::Lose(rule.clone()), Visibility::Hidden);
        self.expect_fault(switch, FaultKind::Missing, rule);
    }

    /// Each of these rules has been proved from a neighbour within the last two seconds.
    #[track_caller]
    pub fn assert_proved(&mut self, switch: SwitchId, rules: &[Rule]) {
        for rule in rules {
            let status = self.rule_status(switch, rule);
            assert!(
                status.evidence == Evidence::Wire && status.age < Some(secs(2)),
                "{status:?}\n{}",
                self.log()
            );
        }
    }

    /// The rules in a switch that are not the proxy's own.
    pub fn controllers_rules(&self, switch: SwitchId) -> usize {
        self.network.switch(switch).listed().len() - self.catch_rules(switch).len()
    }

    pub fn warned(&self, code: &str) -> usize {
        self.warnings().into_iter().filter(|&other| other == code).count()
    }

    pub fn cleared(&self) -> usize {
        self.count(|event| matches!(event, Event::FaultCleared(_)))
    }

    pub fn links_down(&self) -> usize {
        self.count(|event| matches!(event, Event::LinkDown(..)))
    }

    pub fn links_up(&self) -> usize {
        self.count(|event| matches!(event, Event::LinkUp(..)))
    }

    /// The parts of the reply to a multipart request, up to the one that says that no more follow.
    pub fn statistics(&mut self, session: usize, request: Request) -> Vec<Reply> {
        let xid = self.controller(session).send(&Message::MultipartRequest(request));
        let mut parts = Vec::new();
        loop {
            let Message::MultipartReply { reply, more } = self.answer(session, xid) else {
                panic!("not a multipart reply")
            };
            parts.push(reply);
            if !more {
                self.barrier(session);
                assert_eq!(self.controller(session).reply(xid), None, "a part came after the last");
                return parts;
            }
        }
    }

    /// The shadow holds just what the switch lists, apart from the proxy's own rules.
    #[track_caller]
    pub fn assert_shadowed(&mut self, switch: SwitchId) {
        let (dpid, ours) = (self.dpid(switch), self.catch_rules(switch));
        let mut listed: Vec<_> = self.switch(switch).listed().sorted().into_iter().cloned().collect();
        listed.retain(|rule| !ours.contains(rule));
        // Once an unlisted table-miss rule may have idled out, nothing can show that packets have kept it alive.
        let lists_table_miss = self.switch(switch).habits.lists_table_miss;
        let is_unknowable = |rule: &Rule| {
            !lists_table_miss && rule.priority == 0 && rule.matches.is_any() && rule.idle_timeout != 0
        };
        listed.retain(|rule| {
            !is_unknowable(rule) || self.proxy().shadow(dpid).is_some_and(|shadow| shadow.get(rule).is_some())
        });
        let shadow: Vec<_> =
            self.proxy().shadow(dpid).expect("no shadow").sorted().into_iter().cloned().collect();
        let only = |these: &[_], those: &[_]| -> Vec<_> {
            these.iter().filter(|rule| !those.contains(*rule)).map(std::sync::Arc::<Rule>::clone).collect()
        };
        assert!(
            shadow == listed,
            "only in the shadow: {:?}\nonly listed: {:?}",
            only(&shadow, &listed),
            only(&listed, &shadow)
        );
    }
}
