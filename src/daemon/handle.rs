//! How other threads reach the relay: they queue a closure, which the relay thread runs.

use tokio::sync::{mpsc, oneshot};

use super::error::Error;
use super::notice::Notifier;
use super::relay::Relay;

pub(super) type Command = Box<dyn FnOnce(&mut Relay) + Send>;

#[derive(Clone)]
pub(super) struct Handle {
    commands: mpsc::UnboundedSender<Command>,
    pub notifier: Notifier,
}

impl Handle {
    pub fn new(commands: mpsc::UnboundedSender<Command>, notifier: Notifier) -> Self {
        Handle { commands, notifier }
    }

    /// Has the relay do something in its next turn, if it is still running.
    pub fn tell(&self, act: impl FnOnce(&mut Relay) + Send + 'static) {
        let _ = self.commands.send(Box::new(act));
    }

    /// Has the relay run `look` in its next turn, and waits for the result.
    pub async fn ask<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Relay) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.tell(move |relay| drop(reply.send(look(relay))));
        answer.await.map_err(|_| Error::Stopped)
    }

    /// The same for a thread with no runtime, which may change things. There is no result if the relay has stopped.
    pub fn wait_for<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Relay) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.tell(move |relay| drop(reply.send(act(relay))));
        answer.blocking_recv().ok()
    }

    /// Waits until the relay thread has closed its sockets and ended.
    pub async fn ended(&self) {
        self.commands.closed().await;
    }
}
