//! Meters and groups are read back.
