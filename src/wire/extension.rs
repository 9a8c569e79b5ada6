//! The numbers of the experimenter messages that matter to a proxy.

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
