//! The concerns about what is only relayed: a whole switch, or a connection that belongs to none.

use super::channel::{Channel, Phase};
use super::concern::Concern;
use super::ids::ChannelId;
use super::io::{Io, Timer};
use super::status::ConnectionStatus;
use super::time::{Time, secs};
use crate::model::Dpid;
use crate::wire::VERSION;

/// How long a switch may be without a channel that can write to it before that is a concern. A handover between
/// controllers passes through this state.
const HANDOVER: Time = secs(5);
pub const NO_WRITER: &str = "no connection through flowproof may write to it, so its changes cannot be seen";

/// Why one switch is only relayed. That lasts through further tries, until its tables have been read.
#[derive(Default)]
pub struct Lapse {
    concern: Option<Concern>,
    /// Set while no channel may write to it.
    unwritable_since: Option<Time>,
}

impl Lapse {
    pub fn concern(&self) -> Option<&Concern> {
        self.concern.as_ref()
    }

    /// Logs a concern, unless the switch has it already.
    pub fn raise(&mut self, dpid: Dpid, code: &'static str, message: String, io: &mut Io) {
        if self.concern.as_ref().is_none_or(|concern| concern.code != code) {
            self.clear(dpid, "there is now another cause", io);
            let raised = self.concern.insert(Concern::new(code, message, io.now())).raised(dpid);
            io.log(raised);
        }
    }

    pub fn clear(&mut self, dpid: Dpid, why: &str, io: &mut Io) {
        self.concern.take().into_iter().for_each(|concern| io.log(concern.ended(dpid, why)));
    }

    pub fn set_unwritable(&mut self, dpid: Dpid, is_unwritable: bool, io: &mut Io) {
        self.unwritable_since = is_unwritable.then(|| self.unwritable_since.unwrap_or(io.now()));
        self.tend(dpid, false, io);
    }

    /// Whether it has had no channel that may write for so long that some other controller must be in charge.
    pub fn is_run_by_others(&self, now: Time) -> bool {
        self.unwritable_since.is_some_and(|since| now >= since + HANDOVER)
    }

    /// Raises or ends the concern, on the switch's timer.
    #[inline]
    pub fn tend(&mut self, dpid: Dpid, is_verified: bool, io: &mut Io) {
        match self.unwritable_since.map(|since| since + HANDOVER) {
            None if is_verified => self.clear(dpid, "it is being verified", io),
            None => {}
            Some(due) if io.now() < due => io.wake_later(Timer::Switch(dpid), due),
            Some(_) => {
                self.raise(dpid, "no_writer", format!("{NO_WRITER}; the switch is relayed unverified"), io)
            }
        }
    }
}

/// Oldest first.
pub fn connections(io: &Io) -> Vec<ConnectionStatus> {
    let status = |(id, channel): (ChannelId, &Channel)| {
        let version = if let Phase::Foreign { version } = channel.phase() { version } else { VERSION };
        let concern = channel.concern().filter(|_| !channel.is_closing())?.clone();
        Some(ConnectionStatus { channel: id, dpid: channel.seen_dpid(), version, concern })
    };
    let mut all: Vec<_> = io.channels().filter_map(status).collect();
    all.sort_unstable_by_key(|status| status.channel);
    all
}
