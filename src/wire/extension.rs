//! The experimenter messages and actions that matter to a proxy.

use super::{Frame, Role};
use crate::model::{Opaque, TableId};

pub const ONF: u32 = 0x4f4e_4600;
pub const ROLE_STATUS: u32 = 1911;
pub const BUNDLE_CONTROL: u32 = 2300;
pub const BUNDLE_ADD: u32 = 2301;
/// Two of the steps that a bundle control can ask for.
pub const BUNDLE_COMMIT: u8 = 4;
pub const BUNDLE_DISCARD: u8 = 6;
/// Where the message inside a bundle addition starts.
pub const BUNDLED: usize = 24;

pub const NICIRA: u32 = 0x0000_2320;
pub const NICIRA_ROLE: u32 = 10;
pub const NICIRA_ROLE_REPLY: u32 = 11;

/// Whether an experimenter message from a controller is known to leave the tables as they are.
pub(crate) fn leaves_tables_alone(frame: Frame<'_>) -> bool {
    const BUNDLE_STEP: std::ops::Range<usize> = 12..14;
    match frame.experimenter() {
        Some((ONF, BUNDLE_CONTROL)) => frame.body().get(BUNDLE_STEP) != Some(&[0, BUNDLE_COMMIT]),
        Some((ONF, BUNDLE_ADD)) | None => true,
        // Roles, formats, the controller id, asynchronous configuration, flow monitors, TLV tables and resuming.
        Some((NICIRA, NICIRA_ROLE | 12 | 15 | 16 | 19..=21 | 24..=29)) => true,
        Some(_) => false,
    }
}

/// The role that an experimenter message from a switch says the connection now has.
pub(crate) fn announced_role(frame: Frame<'_>) -> Option<Role> {
    let number = frame.cursor().skip(8).ok()?.u32().ok()?;
    match (frame.experimenter()?, number) {
        ((ONF, ROLE_STATUS), _) => Some(Role(number)),
        // Nicira has no number for "no change", so its roles are one lower.
        ((NICIRA, NICIRA_ROLE_REPLY), 0..=2) => Some(Role(number + 1)),
        _ => None,
    }
}

/// A Nicira action's subtype and all of its bytes.
fn nicira_action(part: &Opaque) -> Option<(u16, &[u8])> {
    let Opaque::Wire(bytes) = part else { return None };
    match bytes[..] {
        [_, _, _, _, a, b, c, d, high, low, ..] if u32::from_be_bytes([a, b, c, d]) == NICIRA => {
            Some((u16::from_be_bytes([high, low]), bytes))
        }
        _ => None,
    }
}

/// The table that a `learn` action adds rules to.
pub(crate) fn learns_into(part: &Opaque) -> Option<TableId> {
    const LEARN: [u16; 2] = [16, 45];
    const TABLE: usize = 26;
    let (_, bytes) = nicira_action(part).filter(|(subtype, _)| LEARN.contains(subtype))?;
    bytes.get(TABLE).copied().map(TableId)
}

/// Whether this is `fin_timeout`, which gives its rule a timeout when a TCP connection ends.
pub(crate) fn is_fin_timeout(part: &Opaque) -> bool {
    const FIN_TIMEOUT: u16 = 19;
    nicira_action(part).is_some_and(|(subtype, _)| subtype == FIN_TIMEOUT)
}
