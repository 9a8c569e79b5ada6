//! The error for a file that cannot be read, in any format.

use std::fmt;

/// Why a file cannot be read. It prints as `source:line: cause`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Error {
    pub name: String,
    pub line: Option<usize>,
    pub cause: String,
}

impl Error {
    pub fn new(name: &str, line: Option<usize>, cause: impl fmt::Display) -> Self {
        Error { name: name.into(), line, cause: cause.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.name, self.cause),
            None => write!(f, "{}: {}", self.name, self.cause),
        }
    }
}
