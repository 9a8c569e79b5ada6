//! Reads the configuration file, keys and certificates.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::formats::Error;

/// Real files are far smaller. The limit keeps a wrong path, such as a device's, from using up the memory.
const MAX_BYTES: u64 = 4 << 20;

/// An error about a file as a whole, with no line number.
pub(super) fn bad_file(path: &Path, cause: impl Display) -> Error {
    Error::new(&path.display().to_string(), None, cause)
}

pub(super) fn read_small(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(size) if size as u64 <= MAX_BYTES => Ok(bytes),
        Ok(_) => Err(bad_file(path, format!("larger than the limit of {} MiB", MAX_BYTES >> 20))),
        Err(cause) => Err(bad_file(path, cause)),
    }
}
