//! Changing one part of a message where it lies, so that the rest is passed on byte for byte.
//!
//! Each function leaves a message that is too short as it is.

use super::extension::BUNDLED;
use super::{ErrorMsg, Frame, HEADER_LEN, Kind, MULTIPART_LEN, set_xid};
use crate::model::{TableId, Xid};

const KIND: usize = 1;
const LENGTH: std::ops::Range<usize> = 2..4;
const XID: std::ops::Range<usize> = 4..HEADER_LEN;
/// The lowest byte of the masks for a master or an equal, in `SET_ASYNC` and `GET_ASYNC_REPLY`.
const PACKET_IN_MASK: usize = HEADER_LEN + 3;
const PORT_STATUS_MASK: usize = HEADER_LEN + 11;
/// One table's entry in a reply of table statistics, and its count of rules.
const TABLE_STATS_LEN: usize = 24;
const ACTIVE_COUNT: usize = 4;

pub fn set_multipart_type(message: &mut [u8], kind: u16) {
    if let Some(place) = message.get_mut(HEADER_LEN..HEADER_LEN + 2) {
        place.copy_from_slice(&kind.to_be_bytes());
    }
}

fn replace_xid(message: &mut [u8], old: Xid, new: Xid) {
    if message.get(XID) == Some(&old.0.to_be_bytes()) {
        set_xid(message, new);
    }
}

/// Renumbers the message inside a bundle addition, if it has the xid `old`.
pub fn replace_bundled_xid(addition: &mut [u8], old: Xid, new: Xid) {
    replace_xid(addition.get_mut(BUNDLED..).unwrap_or_default(), old, new);
}

/// The part of `copy`, a copy of the message `error`, that quotes the refused request.
pub fn quoted_request<'a>(copy: &'a mut [u8], error: Frame<'_>) -> &'a mut [u8] {
    copy.get_mut(ErrorMsg::request_offset(error)..).unwrap_or_default()
}

/// Renumbers a quoted request, and a message that is bundled inside it.
pub fn replace_quoted_xid(quoted: &mut [u8], old: Xid, new: Xid) {
    replace_xid(quoted, old, new);
    if quoted.get(KIND) == Some(&Kind::EXPERIMENTER.0) {
        replace_bundled_xid(quoted, old, new);
    }
}

/// Some reasons for asynchronous messages to a master or an equal, a bit for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AsyncReasons {
    pub packet_in: u8,
    pub port_status: u8,
}

impl AsyncReasons {
    pub fn add_to(self, config: &mut [u8]) {
        if config.len() > PORT_STATUS_MASK {
            self.add_at(config, [Some(PACKET_IN_MASK), Some(PORT_STATUS_MASK)]);
        }
    }

    /// The same for a message that has the lowest bytes of the two masks elsewhere, if at all.
    pub fn add_at(self, message: &mut [u8], places: [Option<usize>; 2]) {
        for (place, reasons) in places.into_iter().zip([self.packet_in, self.port_status]) {
            if let Some(mask) = place.and_then(|place| message.get_mut(place)) {
                *mask |= reasons;
            }
        }
    }

    pub fn remove_from(self, config: &mut [u8]) {
        if config.len() > PORT_STATUS_MASK {
            config[PACKET_IN_MASK] &= !self.packet_in;
            config[PORT_STATUS_MASK] &= !self.port_status;
        }
    }
}

/// Lowers one table's count of rules in a reply of table statistics.
pub fn discount_rules(reply: &mut [u8], table: TableId, rules: u32) {
    let entries = reply.get_mut(MULTIPART_LEN..).unwrap_or_default().chunks_exact_mut(TABLE_STATS_LEN);
    for entry in entries.filter(|entry| entry[0] == table.0) {
        if let Some(count) = entry[ACTIVE_COUNT..].first_chunk_mut() {
            *count = u32::from_be_bytes(*count).saturating_sub(rules).to_be_bytes();
        }
    }
}

/// A multipart message like `part`, with only some of its own entries.
pub fn with_entries(part: Frame<'_>, entries: &[u8]) -> Vec<u8> {
    let mut message = part.bytes()[..MULTIPART_LEN.min(part.bytes().len())].to_vec();
    message.extend_from_slice(entries);
    let length = message.len() as u16;
    message[LENGTH].copy_from_slice(&length.to_be_bytes());
    message
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{AsyncConfig, Message, Reply, TableStats};

    fn decode(bytes: &[u8]) -> Message {
        Message::decode(Frame::all(bytes).next().unwrap()).unwrap()
    }

    #[test]
    fn reasons_are_added_and_removed_for_the_master_alone() {
        let none = AsyncConfig { packet_in: [0; 2], port_status: [0; 2], flow_removed: [0; 2] };
        let mut bytes = Message::SetAsync(none).to_bytes(Xid(1));
        let reasons = AsyncReasons { packet_in: 2, port_status: 7 };
        reasons.add_to(&mut bytes);
        let some = AsyncConfig { packet_in: [2, 0], port_status: [7, 0], ..none };
        assert_eq!(decode(&bytes), Message::SetAsync(some));
        reasons.remove_from(&mut bytes);
        assert_eq!(decode(&bytes), Message::SetAsync(none));
    }

    #[test]
    fn only_the_named_table_is_discounted_and_never_below_zero() {
        let reply = |counts: [u32; 2]| {
            let table =
                |id: u8| TableStats { table: TableId(id), active: counts[id as usize], ..Default::default() };
            Message::MultipartReply { reply: Reply::Table(vec![table(0), table(1)]), more: false }
        };
        let mut bytes = reply([5, 5]).to_bytes(Xid(1));
        discount_rules(&mut bytes, TableId(0), 3);
        assert_eq!(decode(&bytes), reply([2, 5]));
        discount_rules(&mut bytes, TableId(0), 3);
        assert_eq!(decode(&bytes), reply([0, 5]));
    }

    #[test]
    fn a_message_that_is_too_short_is_left_alone() {
        let short = [4, Kind::EXPERIMENTER.0, 0, 9, 0, 0, 0, 1, 0];
        let mut bytes = short;
        set_multipart_type(&mut bytes, 7);
        replace_quoted_xid(&mut bytes, Xid(0), Xid(2));
        AsyncReasons { packet_in: 1, port_status: 1 }.add_to(&mut bytes);
        discount_rules(&mut bytes, TableId(0), 1);
        assert_eq!(bytes, short);
    }
}
