//! Our share of a switch's PacketIn meter.

use super::timing::{LEAST_METER_RATE, METER_BURST_SECONDS, METER_SHARE};
use crate::proxy::bucket::Bucket;
use crate::proxy::time::Time;

/// A switch and all its neighbours draw on it, since their probes all come back through that switch.
#[derive(Clone, Debug, Default)]
pub struct Allowance {
    /// Our PacketIns a second.
    rate: f64,
    bucket: Bucket,
}

impl Allowance {
    /// `meter` is all that the switch lets through, a second.
    pub fn set_meter(&mut self, meter: f64) {
        self.rate = (meter * METER_SHARE).max(LEAST_METER_RATE);
    }

    /// When there will be room for `wanted` more PacketIns.
    pub fn ready_at(&mut self, wanted: f64, now: Time) -> Time {
        self.bucket.ready_at(now, wanted, self.rate, self.rate * METER_BURST_SECONDS)
    }

    pub fn spend(&mut self, packet_ins: f64) {
        self.bucket.take(packet_ins);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::time::{ms, secs};

    #[test]
    fn a_quarter_of_the_meter_is_ours_and_little_of_it_can_be_saved_up() {
        let mut allowance = Allowance::default();
        allowance.set_meter(64.0);
        assert_eq!(allowance.ready_at(4.0, secs(100)), secs(100));
        allowance.spend(4.0);
        assert_eq!(allowance.ready_at(2.0, secs(100)), secs(100) + ms(125));
    }
}
