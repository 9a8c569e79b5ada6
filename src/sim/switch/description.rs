//! What a switch says of itself: its description and its table features.

use bytes::BufMut;

use crate::sim::Habits;

/// How many tables a switch has.
pub(super) const TABLES: u8 = 254;
/// The size that Open vSwitch gives for a table with no limit.
const UNLIMITED: usize = 1_000_000;

fn put_text(out: &mut Vec<u8>, text: &str, width: usize) {
    out.extend(text.bytes().chain(std::iter::repeat(0)).take(width));
}

/// An `ofp_desc`: maker, hardware, software, serial number and datapath.
pub(super) fn description(habits: &Habits) -> Vec<u8> {
    let mut texts = if habits.open_vswitch {
        ["Nicira, Inc.", "Open vSwitch", "3.1.0", "None", "None"]
    } else {
        ["flowproof", "embedded switch", "", "", ""]
    };
    texts[0] = habits.maker.as_deref().unwrap_or(texts[0]);
    let mut out = Vec::new();
    texts.into_iter().zip([256, 256, 256, 32, 256]).for_each(|(text, width)| put_text(&mut out, text, width));
    out
}

/// An `ofp_table_features` for each table. Its only property is the list of instructions.
pub(super) fn table_features(habits: &Habits, capacity: usize) -> Vec<Vec<u8>> {
    let entry = |table: u8| {
        let own = if table == 0 { habits.first_table_capacity } else { usize::MAX };
        let mut out = vec![0, 96, table, 0, 0, 0, 0, 0];
        put_text(&mut out, &format!("table{table}"), 32);
        // The metadata bits that it matches and writes, then its configuration.
        out.put_bytes(0xff, 16);
        out.put_u32(0);
        out.put_u32(own.min(capacity).min(UNLIMITED) as u32);
        out.put_slice(&[0, 0, 0, 28]);
        (1..=6).for_each(|instruction| out.put_slice(&[0, instruction, 0, 4]));
        out.put_u32(0);
        out
    };
    (0..TABLES).map(entry).collect()
}
