//! Where a diagnosis, or one step of it, stands.

use crate::proxy::time::Time;

pub enum Progress<T> {
    /// For its queries and measurements, or for a read-back that begins after `read_after`.
    Waiting {
        until: Time,
        read_after: Option<Time>,
    },
    /// The symptom has gone or been explained, or its probe can no longer be sent.
    Dropped,
    Done(T),
}
