//! The state directory, which keeps what each switch was told across restarts.
//!
//! | Part | Its job |
//! |---|---|
//! | This file | The thread that saves. It asks the relay for what has changed, so a slow disk only makes it ask less often. |
//! | `directory` | Which files there are, which may be written, and whether each is up to date. |
//! | `text`, `batches` | What a switch's file says. The framing that makes a write whole or void. |
//! | `spelling`, `fault`, `clock` | Rules, groups, meters and packets. Open faults. Times. |

mod batches;
mod clock;
mod directory;
mod fault;
mod spelling;
#[cfg(test)]
mod tests;
mod text;

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::handle::Handle;
use super::notice::Notice;
use super::relay::Relay;
use crate::proxy::recollection::Unsaved;
use crate::proxy::{Event, Proxy};
use clock::Clock;
pub(super) use directory::Directory;

/// The pause between two rounds of saving, and between two tries of what could not be saved.
const PAUSE: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(3);
/// The codes of the warnings about files that could not be read, and about those that cannot be written.
const UNREAD: &str = "state_unread";
const UNSAVED: &str = "state_unsaved";

/// The relay's end of the thread.
pub(super) struct Saver(Sender<Vec<Unsaved>>);

impl Saver {
    /// Hands over what is left, once the relay has closed every connection.
    pub fn finish(self, proxy: &mut Proxy) {
        let _ = self.0.send(std::iter::from_fn(|| proxy.take_unsaved(None)).collect());
    }
}

/// Gives the proxy what was saved, and starts the thread. `ended` is dropped when that ends.
pub(super) fn start(
    mut directory: Directory,
    relay: &mut Relay,
    handle: Handle,
    ended: oneshot::Sender<()>,
) -> io::Result<Saver> {
    let (epoch, most) = (relay.epoch.into_std(), relay.limits.rules as usize);
    relay.proxy.start_saving();
    let unread =
        directory.load(Clock::since(epoch), most, |dpid, past| relay.proxy.load(dpid, past, epoch.elapsed()));
    unread.into_iter().for_each(|message| relay.notifier.warn(UNREAD, message));
    let (to_saver, last) = channel();
    std::thread::Builder::new().name("state".into()).spawn(move || {
        keep_saving(directory, epoch, &handle, &last);
        drop((handle, ended));
    })?;
    Ok(Saver(to_saver))
}

fn keep_saving(mut directory: Directory, epoch: Instant, handle: &Handle, last: &Receiver<Vec<Unsaved>>) {
    let (mut reported, mut retried) = (false, Instant::now());
    loop {
        report(&directory, &mut reported, handle);
        match last.recv_timeout(PAUSE) {
            Ok(unsaved) => {
                unsaved.into_iter().for_each(|unsaved| directory.save(unsaved, Clock::since(epoch)));
                directory.close();
                return report(&directory, &mut reported, handle);
            }
            // The relay has failed, so the files stay marked as they would after a crash.
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {}
        }
        if retried.elapsed() >= RETRY {
            let behind = directory.behind();
            handle.tell(move |relay| behind.into_iter().for_each(|dpid| relay.proxy.save_again(dpid)));
            retried = Instant::now();
        }
        let mut after = None;
        while let Some(unsaved) = handle.wait_for(move |relay| relay.proxy.take_unsaved(after)).flatten() {
            after = Some(unsaved.dpid());
            directory.save(unsaved, Clock::since(epoch));
        }
        directory.update_index();
    }
}

/// Warns once when saving begins to fail, and says when it has caught up.
fn report(directory: &Directory, reported: &mut bool, handle: &Handle) {
    let problem = directory.problem();
    if std::mem::replace(reported, problem.is_some()) == problem.is_some() {
        return;
    }
    match &problem {
        Some(problem) => {
            handle.notifier.warn(UNSAVED, format!("{problem}; relaying goes on, and saving is tried again"))
        }
        None => {
            let message = "the state directory is up to date again".into();
            handle.notifier.send(Notice::Event(Event::WarningCleared { code: UNSAVED, dpid: None, message }));
        }
    }
    handle.tell(move |relay| relay.state_problem = problem);
}
