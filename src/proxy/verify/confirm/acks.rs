//! Acknowledging each of the controller's changes in an experimenter message, for those that ask.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::model::Xid;
use crate::proxy::event::Evidence;
use crate::proxy::ids::{ChannelId, Seq};
use crate::proxy::tags::EXPERIMENTER;
use crate::proxy::verify::expected::{Expected, PendingId};
use crate::proxy::verify::outbox::{Outbox, Output};
use crate::wire::Message;

const RULE_ACKNOWLEDGED: u32 = 1;
/// Past this many waiting, the oldest is answered as unconfirmed.
const WAITING: usize = 1 << 18;

struct Ack {
    channel: ChannelId,
    xid: Xid,
    /// How many pending changes it waits for.
    pending: usize,
    /// The weakest evidence among its changes so far, and whether all were confirmed.
    evidence: Option<Evidence>,
    is_confirmed: bool,
}

#[derive(Default)]
pub struct Acks {
    waiting: BTreeMap<Seq, Ack>,
    /// The requests that wait for each pending change.
    requests: FxHashMap<PendingId, Vec<Seq>>,
    /// Those that may have no pending change left.
    finished: Vec<Seq>,
}

impl Acks {
    pub fn expect(&mut self, seq: Seq, channel: ChannelId, xid: Xid) {
        self.waiting.insert(seq, Ack { channel, xid, pending: 0, evidence: None, is_confirmed: true });
        self.finished.push(seq);
    }

    /// Has a request's acknowledgement, if it is to get one, wait for a pending change.
    pub fn wait_for(&mut self, seq: Seq, id: PendingId) {
        if let Some(ack) = self.waiting.get_mut(&seq) {
            ack.pending += 1;
            self.requests.entry(id).or_default().push(seq);
        }
    }

    /// The switch has answered a request with an error, which says all that there is to say.
    pub fn cancel(&mut self, seq: Seq) {
        self.waiting.remove(&seq);
    }

    /// A pending change has ended, with its evidence if it was confirmed.
    pub fn settle(&mut self, id: PendingId, evidence: Option<Evidence>) {
        for seq in self.requests.remove(&id).into_iter().flatten() {
            let Some(ack) = self.waiting.get_mut(&seq) else { continue };
            ack.pending -= 1;
            ack.is_confirmed &= evidence.is_some();
            ack.evidence = ack.evidence.into_iter().chain([evidence.unwrap_or_default()]).min();
            self.finished.extend((ack.pending == 0).then_some(seq));
        }
    }

    /// Sends those that are complete. One without a probe behind it waits until no error can come.
    pub fn send(&mut self, expected: &Expected, out: &mut Outbox<'_>) {
        let mut send = |ack: Ack| {
            let data =
                vec![ack.is_confirmed.into(), ack.evidence.unwrap_or_default() as u8, 0, 0, 0, 0, 0, 0];
            let message = Message::Experimenter { experimenter: EXPERIMENTER, kind: RULE_ACKNOWLEDGED, data };
            out.push(Output::ToController(ack.channel, ack.xid, message));
        };
        self.finished.retain(|seq| {
            let Some(ack) = self.waiting.get(seq).filter(|ack| ack.pending == 0) else { return false };
            let waits = !expected.is_acked(*seq) && ack.evidence < Some(Evidence::Pipeline);
            if !waits {
                self.waiting.remove(seq).into_iter().for_each(&mut send);
            }
            waits
        });
        while self.waiting.len() > WAITING
            && let Some((_, ack)) = self.waiting.pop_first()
        {
            send(Ack { is_confirmed: false, evidence: None, ..ack });
        }
    }
}
