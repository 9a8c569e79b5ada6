//! What the daemon has to say, and the queue that carries it away from the relay.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::mpsc;

use super::address::Address;
use crate::model::Dpid;
use crate::proxy::Event;

/// Room for every rule of a large switch to fail at once.
const QUEUE: usize = 1 << 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Listening {
        address: SocketAddr,
        controller: Address,
    },
    HttpListening(SocketAddr),
    /// Anything from the proxy but its warnings.
    Event(Event),
    /// `code` is a stable name for scripts. `peer` is the address of the switch concerned.
    Warning {
        code: &'static str,
        dpid: Option<Dpid>,
        peer: Option<SocketAddr>,
        message: String,
    },
    /// A controller that could not be reached has been.
    ControllerReachable(Address),
    ReferenceReloaded {
        dpid: Dpid,
        rules: usize,
    },
    TlsReloaded,
    /// The user with this id has had a switch accepted or repaired.
    Requested {
        request: &'static str,
        dpid: Dpid,
        user: u32,
    },
    Stopping,
}

/// Sends without ever waiting. What finds the queue full is counted and dropped.
#[derive(Clone)]
pub(super) struct Notifier {
    queue: mpsc::Sender<Notice>,
    dropped: Arc<AtomicU64>,
}

impl Notifier {
    pub fn new() -> (Self, mpsc::Receiver<Notice>) {
        let (queue, notices) = mpsc::channel(QUEUE);
        (Notifier { queue, dropped: Arc::default() }, notices)
    }

    pub fn send(&self, notice: Notice) {
        if let Err(mpsc::error::TrySendError::Full(_)) = self.queue.try_send(notice) {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn warn(&self, code: &'static str, message: String) {
        self.send(Notice::Warning { code, dpid: None, peer: None, message });
    }

    /// The number of notices dropped so far.
    pub fn dropped(&self) -> &Arc<AtomicU64> {
        &self.dropped
    }
}
