//! Reading the counters in a message, and changing them where they lie.
//!
//! Each function goes through the entries of one part of a reply, as far as they are well formed, and has its
//! caller change their counters.

use super::{HEADER_LEN, MULTIPART_LEN, Request, multipart_type};
use crate::model::{GroupId, PortNo, TableId};

/// A counter that the switch does not keep is `u64::MAX`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + N].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn read(entry: &[u8], [packets, bytes]: [usize; 2]) -> Count {
    Count { packets: number::<8>(entry, packets), bytes: number::<8>(entry, bytes) }
}

fn write(entry: &mut [u8], [packets, bytes]: [usize; 2], count: Count) {
    entry[packets..packets + 8].copy_from_slice(&count.packets.to_be_bytes());
    entry[bytes..bytes + 8].copy_from_slice(&count.bytes.to_be_bytes());
}

fn change(entry: &mut [u8], at: [usize; 2], change: impl FnOnce(Count) -> Count) {
    if entry.len() >= at[1] + 8 {
        let count = change(read(entry, at));
        write(entry, at, count);
    }
}

fn body(reply: &mut [u8]) -> &mut [u8] {
    reply.get_mut(MULTIPART_LEN..).unwrap_or_default()
}

/// Of one entry of a flow reply.
pub fn set_flow(entry: &mut [u8], count: Count) {
    change(entry, [32, 40], |_| count);
}

pub fn set_flow_removed(message: &mut [u8], count: Count) {
    change(message, [HEADER_LEN + 24, HEADER_LEN + 32], |_| count);
}

/// Also lowers the number of rules by `rules`.
pub fn aggregate(reply: &mut [u8], rules: u32, shown: impl FnOnce(Count) -> Count) {
    if let Some(entry) = body(reply).first_chunk_mut::<20>() {
        change(entry, [0, 8], shown);
        let flows = (number::<4>(entry, 16) as u32).saturating_sub(rules);
        entry[16..].copy_from_slice(&flows.to_be_bytes());
    }
}

/// `shown` is given each table's lookups and matches.
pub fn tables(reply: &mut [u8], mut shown: impl FnMut(TableId, (u64, u64)) -> (u64, u64)) {
    for entry in body(reply).chunks_exact_mut(24) {
        let (lookups, matched) = shown(TableId(entry[0]), (number::<8>(entry, 8), number::<8>(entry, 16)));
        entry[8..16].copy_from_slice(&lookups.to_be_bytes());
        entry[16..].copy_from_slice(&matched.to_be_bytes());
    }
}

/// One port's entry in a statistics reply: its length, and where it has what was received and what was sent.
const PORT_LEN: usize = 112;
const PORT_PLACES: [[usize; 2]; 2] = [[8, 24], [16, 32]];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PortCounts {
    pub port: PortNo,
    pub received: Count,
    pub sent: Count,
    /// The packets that it was to send and has dropped, as far as the switch counts those.
    pub unsent: u64,
}

pub(crate) fn port_request() -> Request {
    let body = [PortNo::ANY.0.to_be_bytes(), [0; 4]].concat();
    Request::Other { kind: multipart_type::PORT, more: false, body }
}

/// The entries in the body of a reply to [`port_request`].
pub(crate) fn read_ports(body: &[u8]) -> Vec<PortCounts> {
    const TX_DROPPED: usize = 48;
    const TX_ERRORS: usize = 64;
    let port = |entry: &[u8]| {
        let [received, sent] = PORT_PLACES.map(|at| read(entry, at));
        let kept = [TX_DROPPED, TX_ERRORS].map(|at| number::<8>(entry, at)).into_iter();
        let unsent = kept.filter(|&count| count != u64::MAX).fold(0, u64::saturating_add);
        PortCounts { port: PortNo(number::<4>(entry, 0) as u32), received, sent, unsent }
    };
    body.chunks_exact(PORT_LEN).map(port).collect()
}

/// `shown` is given what each port has received, and what it has sent.
pub fn ports(reply: &mut [u8], mut shown: impl FnMut(PortNo, [Count; 2]) -> [Count; 2]) {
    for entry in body(reply).chunks_exact_mut(PORT_LEN) {
        let counts = shown(PortNo(number::<4>(entry, 0) as u32), PORT_PLACES.map(|at| read(entry, at)));
        PORT_PLACES.into_iter().zip(counts).for_each(|(at, count)| write(entry, at, count));
    }
}

/// `show` is given each group's counters, followed by those of its buckets.
pub fn groups(reply: &mut [u8], mut show: impl FnMut(GroupId, &mut [Count])) {
    const BUCKETS: usize = 40;
    let mut rest = body(reply);
    while rest.len() >= BUCKETS {
        let len = number::<2>(rest, 0) as usize;
        let Some((entry, after)) = rest.split_at_mut_checked(len).filter(|_| len >= BUCKETS) else { return };
        let starts = [16].into_iter().chain((BUCKETS..=len - 16).step_by(16));
        let places: Vec<[usize; 2]> = starts.map(|at| [at, at + 8]).collect();
        let mut counts: Vec<Count> = places.iter().map(|&at| read(entry, at)).collect();
        show(GroupId(number::<4>(entry, 4) as u32), &mut counts);
        places.into_iter().zip(counts).for_each(|(at, count)| write(entry, at, count));
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_of_any_length_and_content_causes_no_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in 0..300 {
            let mut reply: Vec<u8> = (0..len).map(|at| if at % 2 == 0 { 0 } else { rng.u8(..100) }).collect();
            set_flow(&mut reply, Count::default());
            set_flow_removed(&mut reply.clone(), Count::default());
            groups(&mut reply, |_, counts| counts[0].packets = 1);
            aggregate(&mut reply, 1, |count| count);
            tables(&mut reply, |_, counts| counts);
            ports(&mut reply, |_, counts| counts);
            assert_eq!((reply.len(), read_ports(&reply).len()), (len, len / PORT_LEN));
        }
    }
}
