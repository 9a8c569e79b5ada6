//! An error's type and code in words.

use std::fmt;

use super::extension::{NICIRA, ONF};
use super::{ErrorMsg, Kind, error_type};

/// Why a switch refused a request. It prints as a phrase, followed by the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Reason {
    kind: u16,
    code: u16,
    experimenter: Option<u32>,
}

/// Each of OpenFlow 1.3's error types in the order of their numbers, with the same for its codes.
#[rustfmt::skip]
const TYPES: [(&str, &[&str]); 14] = [
    ("the hello failed", &["there is no common version", "the hello is not permitted"]),
    ("the request is bad", &[
        "the version is not supported",
        "the message type is not supported",
        "the multipart type is not supported",
        "the experimenter is not supported",
        "the experimenter's message type is not supported",
        "the request is not permitted",
        "the request has the wrong length",
        "its packet buffer has been used already",
        "its packet buffer does not exist",
        "the table does not exist",
        "the controller is a slave",
        "the port is invalid",
        "the packet is invalid",
        "the multipart request is too long",
    ]),
    ("an action is bad", &[
        "an action's type is not known",
        "an action has the wrong length",
        "an action's experimenter is not known",
        "an experimenter's action is not known",
        "an output port is invalid",
        "an action's argument is invalid",
        "an action is not permitted",
        "there are too many actions",
        "a queue is invalid",
        "it uses a group that is invalid or does not exist",
        "an action does not suit the match, or lacks a prerequisite",
        "the actions' order is not supported",
        "an action uses a tag or encapsulation that is not supported",
        "a field cannot be set",
        "a set-field action has the wrong length",
        "a set-field action has an invalid value",
    ]),
    ("an instruction is bad", &[
        "an instruction is not known",
        "the switch or the table does not support an instruction",
        "the table to go to is invalid",
        "the metadata value is not supported",
        "the metadata mask is not supported",
        "an instruction's experimenter is not known",
        "an experimenter's instruction is not known",
        "an instruction has the wrong length",
        "an instruction is not permitted",
    ]),
    ("the match is bad", &[
        "the type of match is not supported",
        "the match has the wrong length",
        "the match uses a tag or encapsulation that is not supported",
        "the mask on an Ethernet address is not supported",
        "the mask on a network address is not supported",
        "the table does not support this combination of fields, or a value has bits outside its mask",
        "a field in the match is not supported",
        "a value in the match is not supported",
        "a mask in the match is not supported",
        "a field in the match lacks its prerequisite",
        "a field is in the match twice",
        "the match is not permitted",
    ]),
    ("the FlowMod failed", &[
        "it gives no reason",
        "the table is full",
        "the table does not exist",
        "it overlaps a rule of the same priority, and asked for that to be checked",
        "the FlowMod is not permitted",
        "a timeout is not supported",
        "the FlowMod's command is not supported",
        "the FlowMod's flags are not supported",
    ]),
    ("the GroupMod failed", &[
        "the group exists already",
        "the group is invalid",
        "unequal weights are not supported",
        "the group table is full",
        "there is no room for so many buckets",
        "groups cannot forward to groups",
        "a bucket cannot watch that port or group",
        "the group would cause a loop",
        "the group does not exist",
        "another group forwards to it",
        "the group's type is not supported",
        "the GroupMod's command is not supported",
        "a bucket is invalid",
        "a watched port or group is invalid",
        "the GroupMod is not permitted",
    ]),
    ("the PortMod failed", &[
        "the port does not exist",
        "the hardware address is not the port's",
        "the port's configuration is invalid",
        "the features to advertise are invalid",
        "the PortMod is not permitted",
    ]),
    ("the TableMod failed", &[
        "the table does not exist",
        "the table's configuration is invalid",
        "the TableMod is not permitted",
    ]),
    ("the queue request failed", &[
        "the port is invalid",
        "the queue does not exist",
        "the queue request is not permitted",
    ]),
    ("the switch's configuration failed", &[
        "the configuration's flags are invalid",
        "the length for table misses is invalid",
        "the configuration is not permitted",
    ]),
    ("the role request failed", &[
        "the generation id is stale",
        "roles are not supported",
        "the role is invalid",
    ]),
    ("the MeterMod failed", &[
        "it gives no reason",
        "the meter exists already",
        "the meter is invalid or does not exist",
        "the meter does not exist",
        "the MeterMod's command is not supported",
        "the meter's flags are not supported",
        "the rate is not supported",
        "the burst size is not supported",
        "a band is not supported",
        "a band's value is not supported",
        "there is no room for another meter",
        "there is no room for so many bands",
    ]),
    ("the table features failed", &[
        "the table does not exist",
        "the metadata mask is invalid",
        "a property's type is not known",
        "a property has the wrong length",
        "a property's value is not supported",
        "the table features request is not permitted",
    ]),
];

/// The same for the ONF's errors about bundles, from this code on.
const FIRST_BUNDLE_CODE: u16 = 2300;
const BUNDLE_CODES: [&str; 16] = [
    "it gives no reason",
    "the bundle is not permitted",
    "the bundle does not exist",
    "the bundle exists already",
    "the bundle is closed",
    "there are too many bundles",
    "the bundle's control message is not supported",
    "the bundle's flags are not supported or not consistent",
    "a message in the bundle has the wrong length",
    "a message in the bundle has the wrong xid",
    "a message is not supported in a bundle",
    "messages in the bundle conflict",
    "the bundle has too many messages",
    "a message in the bundle failed",
    "the bundle took too long",
    "another bundle is in progress",
];

impl Reason {
    pub fn of(error: &ErrorMsg) -> Self {
        let id = error.data.first_chunk().filter(|_| error.kind == error_type::EXPERIMENTER);
        Reason { kind: error.kind, code: error.code, experimenter: id.map(|&id| u32::from_be_bytes(id)) }
    }

    fn words(self) -> Option<&'static str> {
        if self.experimenter == Some(ONF) {
            return BUNDLE_CODES.get(usize::from(self.code.checked_sub(FIRST_BUNDLE_CODE)?)).copied();
        }
        let (general, codes) = TYPES.get(usize::from(self.kind))?;
        Some(codes.get(usize::from(self.code)).unwrap_or(general))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers = match self.experimenter {
            Some(id) => format!("error {} of experimenter {id:#x}", self.code),
            None => format!("error type {}, code {}", self.kind, self.code),
        };
        match self.words() {
            Some(words) => write!(f, "{words} ({numbers})"),
            None => f.write_str(&numbers),
        }
    }
}

impl ErrorMsg {
    /// What sort of request it quotes, if that is one for a rule, a group or a meter.
    pub(crate) fn quoted_change(&self) -> Option<&'static str> {
        const NICIRA_FLOW_MOD: u32 = 13;
        let quoted = self.data.get(if self.kind == error_type::EXPERIMENTER { 4 } else { 0 }..)?;
        let word = |at: usize| Some(u32::from_be_bytes(*quoted.get(at..)?.first_chunk()?));
        match Kind(*quoted.get(1)?) {
            Kind::FLOW_MOD => Some("a FlowMod"),
            Kind::GROUP_MOD => Some("a GroupMod"),
            Kind::METER_MOD => Some("a MeterMod"),
            Kind::EXPERIMENTER if (word(8)?, word(12)?) == (NICIRA, NICIRA_FLOW_MOD) => {
                Some("a Nicira FlowMod")
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn said(kind: u16, code: u16, data: &[u8]) -> String {
        Reason::of(&ErrorMsg { kind, code, data: data.to_vec() }).to_string()
    }

    #[test]
    fn every_type_has_as_many_codes_as_openflow_1_3_gives_it() {
        assert_eq!(TYPES.map(|(_, codes)| codes.len()), [2, 14, 16, 9, 12, 8, 15, 5, 3, 3, 3, 3, 12, 6]);
    }

    #[test]
    fn what_is_not_known_is_given_by_number() {
        assert_eq!(said(5, 1, &[]), "the table is full (error type 5, code 1)");
        assert_eq!(said(5, 99, &[]), "the FlowMod failed (error type 5, code 99)");
        assert_eq!(said(77, 1, &[]), "error type 77, code 1");
        assert_eq!(said(0xffff, 3, &[0, 0, 0x23, 0x20]), "error 3 of experimenter 0x2320");
        assert_eq!(said(0xffff, 3, &[0]), "error type 65535, code 3");
        assert!(said(0xffff, 2313, b"ONF\0").starts_with("a message in the bundle failed"));
    }
}
