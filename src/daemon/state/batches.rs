//! The framing of every file: a line with the version, and then batches of lines. Each batch ends with its checksum, so
//! one that a crash has cut short is void, and a damaged one is known.

use std::hash::Hasher;
use std::io::{self, BufRead, Read, Write};

use siphasher::sip::SipHasher13;

const NAME: &str = "flowproof state ";
const VERSION: u32 = 1;
/// Well above the text of the largest rule or group that OpenFlow can carry.
const LINE_BYTES: u64 = 4 << 20;

pub fn write_head(out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{NAME}{VERSION}")
}

pub fn write_batch(out: &mut impl Write, lines: impl Iterator<Item = String>) -> io::Result<()> {
    let mut sum = SipHasher13::new();
    for mut line in lines {
        line.push('\n');
        sum.write(line.as_bytes());
        out.write_all(line.as_bytes())?;
    }
    writeln!(out, "end {:016x}", sum.finish())
}

/// Gives each whole batch to `take`, with each of its lines, of which it has at `most` so many, put through `parse`.
/// Returns whether the file ends with a whole batch.
pub fn read<T>(
    mut from: impl BufRead,
    most: usize,
    mut parse: impl FnMut(&str) -> Result<T, String>,
    mut take: impl FnMut(Vec<T>) -> Result<(), String>,
) -> Result<bool, String> {
    let (mut line, mut batch, mut sum, mut has_any) = (Vec::new(), Vec::new(), SipHasher13::new(), false);
    for number in 1u64.. {
        let at_line = |cause: String| format!("line {number}: {cause}");
        line.clear();
        (&mut from).take(LINE_BYTES).read_until(b'\n', &mut line).map_err(|cause| cause.to_string())?;
        let Some(text) = line.strip_suffix(b"\n") else {
            match line.len() as u64 {
                LINE_BYTES => return Err(at_line("it is too long".into())),
                _ => break,
            }
        };
        let text = str::from_utf8(text).map_err(|_| at_line("it is not text".into()))?;
        if number == 1 {
            check_head(text)?;
        } else if let Some(written) = text.strip_prefix("end ") {
            if written != format!("{:016x}", std::mem::take(&mut sum).finish()) {
                return Err(at_line("the lines before it do not match this checksum".into()));
            }
            take(std::mem::take(&mut batch)).map_err(at_line)?;
            has_any = true;
        } else if batch.len() < most {
            sum.write(&line);
            batch.push(parse(text).map_err(at_line)?);
        } else {
            return Err(at_line("it is past the limit on rules".into()));
        }
    }
    // The first batch is never appended, so no crash can cut it short.
    if has_any { Ok(batch.is_empty() && line.is_empty()) } else { Err("it is cut short".into()) }
}

fn check_head(line: &str) -> Result<(), String> {
    match line.strip_prefix(NAME).and_then(|version| version.parse::<u32>().ok()) {
        Some(VERSION) => Ok(()),
        Some(version) if version > VERSION => {
            Err(format!("it is of version {version}, from a newer flowproof"))
        }
        _ => Err(format!("it does not begin with \"{NAME}{VERSION}\"")),
    }
}
