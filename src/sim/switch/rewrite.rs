//! The frame that leaves a switch after its header has been rewritten.

use crate::model::{Field, Header};
use crate::packet;

/// The ICMPv6 types after whose first eight bytes more header fields follow.
const NEIGHBOUR_DISCOVERY: [u128; 2] = [135, 136];

/// A frame with the header `after`, made from one that had the header `before`.
///
/// A switch that sets an ICMPv6 type moves no bytes. So where an echo request becomes a neighbour solicitation,
/// its payload is from then on read as the target and the options.
pub(super) fn rewrite(before: &Header, after: &Header, payload: &[u8]) -> Option<Vec<u8>> {
    let after = packet::visible(after);
    let [old, new] = [before, &after].map(|header| header.get(Field::Icmpv6Type));

    if NEIGHBOUR_DISCOVERY.contains(&old) || !NEIGHBOUR_DISCOVERY.contains(&new) {
        return packet::build(&after, payload).ok();
    }
    let mut frame = packet::build(&after.with(Field::Icmpv6Type, old), payload).ok()?;
    let start = frame.len() - payload.len() - 8;
    let message = &mut frame[start..];
    // The checksum is brought up to date as in RFC 1624.
    let checksum = u16::from_be_bytes([message[2], message[3]]);
    let sum = [!checksum, !((old as u16) << 8), (new as u16) << 8].into_iter().fold(0u16, |sum, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    });
    message[0] = new as u8;
    message[2..4].copy_from_slice(&(!sum).to_be_bytes());
    Some(frame)
}
