//! The addresses in recent PacketIns. A rule that names one of them is taken for the controller's answer to that packet.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::time::{Time, secs};
use crate::model::{Field, Rule, ethertype};
use crate::wire::{Frame, PacketIn};

/// Each address has one place, and takes it from any other.
const PLACES: usize = 4096;
/// How long a controller may take to answer.
const REACTION: Time = secs(2);
/// Only this many PacketIns of one run are looked at, so that a flood of them is relayed no slower.
const OF_A_RUN: usize = 16;
const ADDRESSES: [Field; 6] =
    [Field::EthSrc, Field::EthDst, Field::Ipv4Src, Field::Ipv4Dst, Field::Ipv6Src, Field::Ipv6Dst];

pub struct Demands {
    seen: Box<[(u128, Time)]>,
    /// Nothing that is sent after this answers any of them.
    until: Time,
}

impl Default for Demands {
    fn default() -> Self {
        Demands { seen: vec![(0, Time::ZERO); PLACES].into(), until: Time::ZERO }
    }
}

fn place(address: u128) -> usize {
    FxBuildHasher.hash_one(address) as usize % PLACES
}

fn number(packet: &[u8], at: usize, length: usize) -> Option<u128> {
    Some(packet.get(at..at + length)?.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)))
}

impl Demands {
    /// Takes some PacketIns that the controller is being sent.
    pub fn note_run(&mut self, stream: &[u8], now: Time) {
        for (_, _, packet) in Frame::all(stream).take(OF_A_RUN).filter_map(|frame| PacketIn::peek(frame).ok())
        {
            self.note(packet, now);
        }
    }

    pub fn note(&mut self, packet: &[u8], now: Time) {
        let start = if number(packet, 12, 2) == Some(ethertype::VLAN.into()) { 18 } else { 14 };
        let beyond: &[(usize, usize)] = match number(packet, start - 2, 2).map(|kind| kind as u16) {
            Some(ethertype::IPV4) => &[(12, 4), (16, 4)],
            Some(ethertype::ARP) => &[(14, 4), (24, 4)],
            Some(ethertype::IPV6) => &[(8, 16), (24, 16)],
            _ => &[],
        };
        // Rules for group addresses are part of a controller's set-up, whatever packets are about.
        let stations =
            [0, 6].into_iter().filter_map(|at| number(packet, at, 6)).filter(|mac| mac >> 40 & 1 == 0);
        let hosts = beyond.iter().filter_map(|&(at, length)| number(packet, start + at, length));
        self.until = now + REACTION;
        stations.chain(hosts).for_each(|address| self.seen[place(address)] = (address, self.until));
    }

    pub fn are_answered_by(&self, rule: &Rule, sent: Time) -> bool {
        let is_recent = |address| {
            let (seen, until) = self.seen[place(address)];
            seen == address && sent < until
        };
        sent < self.until
            && ADDRESSES.into_iter().filter_map(|field| rule.matches.exact(field)).any(is_recent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ofctl::parse_rule;
    use crate::model::Header;
    use crate::packet;

    #[test]
    fn a_rule_answers_a_packet_if_it_soon_names_one_of_its_own_addresses() {
        let sent = parse_rule(
            "ip,dl_vlan=5,dl_src=0a:00:00:00:00:01,dl_dst=ff:ff:ff:ff:ff:ff,nw_src=10.0.0.1,actions=drop",
        );
        let (mut header, mut demands) = (Header::default(), Demands::default());
        sent.unwrap().matches.impose(&mut header);
        let frame = packet::build(&header, &[]).unwrap();
        (0..=frame.len()).for_each(|length| demands.note(&frame[..length], secs(10)));
        let answers = |text: &str, at| {
            demands.are_answered_by(&parse_rule(&format!("{text},actions=drop")).unwrap(), secs(at))
        };
        assert!(answers("dl_dst=0a:00:00:00:00:01", 11) && answers("ip,nw_dst=10.0.0.1", 11));
        assert!(!answers("dl_dst=0a:00:00:00:00:01", 13) && !answers("ip,nw_dst=10.0.0.0/24", 11));
        assert!(!answers("dl_dst=0a:00:00:00:00:02", 11) && !answers("dl_dst=ff:ff:ff:ff:ff:ff", 11));
    }
}
