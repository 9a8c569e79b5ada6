//! What a switch says of itself, in its description and its table features.

use super::Multipart;
use super::cursor::Cursor;

/// The switch's own text. Bytes that are not UTF-8 are replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub maker: String,
    pub hardware: String,
    pub software: String,
}

impl Description {
    pub fn read(part: Multipart<'_>) -> Option<Self> {
        const TEXT_LEN: usize = 256;
        let mut texts = part.body.chunks_exact(TEXT_LEN).map(|text| {
            String::from_utf8_lossy(text.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
        });
        Some(Description { maker: texts.next()?, hardware: texts.next()?, software: texts.next()? })
    }
}

/// The most rules that table 0 holds, if this part of a reply of table features has that table.
pub fn first_table_size(part: Multipart<'_>) -> Option<u32> {
    const LEAST: usize = 64;
    let mut from = Cursor::new(part.body, 0);
    loop {
        let mut table = from.sized(0, LEAST).ok()?;
        if table.skip(2).ok()?.u8().ok()? == 0 {
            return table.skip(57).ok()?.u32().ok();
        }
    }
}
