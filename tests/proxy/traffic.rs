//! Rules that carry traffic are watched through their counters.
