//! Reads a ruleset file: takes its bytes, recognises their format and calls that format's reader.

use std::io::Read;
use std::path::Path;

use super::document::Document;
use super::encoding::decode;
use super::error::Error;
use super::ports::PortNames;
use super::{ofctl, ryu};

/// The size of the largest file that is read.
pub const MAX_BYTES: u64 = 512 << 20;

/// Reads a ruleset in any supported format, which is recognised by its content.
pub fn read(name: &str, bytes: &[u8]) -> Result<Document, Error> {
    read_with_ports(name, bytes, PortNames::default())
}

/// Like [`read`], where another file has already named some ports.
pub fn read_with_ports(name: &str, bytes: &[u8], ports: PortNames) -> Result<Document, Error> {
    let text = decode(bytes).map_err(|cause| Error::new(name, None, cause))?;
    let mut document = Document { name: name.into(), ports, ..Document::default() };
    match ryu::start(&text) {
        Some(start) => ryu::read(&text, start, &mut document)?,
        None => ofctl::read(&text, &mut document)?,
    }
    document.drop_duplicates();
    Ok(document)
}

/// The bytes of a file, or of standard input for `-`, up to [`MAX_BYTES`].
pub fn read_file(path: &Path) -> std::io::Result<Vec<u8>> {
    let too_large = || std::io::Error::other(format!("larger than the limit of {} MiB", MAX_BYTES >> 20));
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        std::io::stdin().lock().take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    } else {
        let file = std::fs::File::open(path)?;
        match file.metadata()?.len() {
            size if size > MAX_BYTES => return Err(too_large()),
            size => bytes.reserve_exact(size as usize),
        }
        file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    }
    if bytes.len() as u64 > MAX_BYTES { Err(too_large()) } else { Ok(bytes) }
}
