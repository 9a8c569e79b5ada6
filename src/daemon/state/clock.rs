//! The proxy's times as seconds since 1970, and back.

use std::time::{Duration, Instant, SystemTime};

/// One moment on both clocks.
#[derive(Clone, Copy)]
pub struct Clock {
    pub proxy: Duration,
    pub wall: Duration,
}

impl Clock {
    /// Now, for a proxy whose time began at `epoch`.
    pub fn since(epoch: Instant) -> Clock {
        Clock { proxy: epoch.elapsed(), wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() }
    }

    pub fn write(self, time: Duration) -> String {
        self.write_before(time, Duration::ZERO)
    }

    /// The moment that is `length` before one of the proxy's.
    pub fn write_before(self, time: Duration, length: Duration) -> String {
        let wall = self.wall.saturating_add(time).saturating_sub(self.proxy).saturating_sub(length);
        format!("{}.{:03}", wall.as_secs(), wall.subsec_millis())
    }

    /// A moment from before the proxy's time began is read as that beginning.
    pub fn read(self, text: &str) -> Result<Duration, String> {
        Ok(parse(text)?.saturating_add(self.proxy).saturating_sub(self.wall))
    }

    /// How long ago a moment was.
    pub fn read_age(self, text: &str) -> Result<Duration, String> {
        Ok(self.wall.saturating_sub(parse(text)?))
    }
}

fn parse(text: &str) -> Result<Duration, String> {
    let parts = text
        .split_once('.')
        .and_then(|(seconds, millis)| Some((seconds.parse().ok()?, millis.parse::<u16>().ok()?)));
    let time = parts.and_then(|(seconds, millis)| {
        Duration::from_secs(seconds).checked_add(Duration::from_millis(millis.into()))
    });
    time.ok_or_else(|| "a time is not in seconds and thousandths".into())
}
