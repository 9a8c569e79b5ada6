//! Starts and stops the daemon's threads.

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::address::Address;
use super::config::Config;
use super::error::Error;
use super::handle::Handle;
use super::notice::{Notice, Notifier};
use super::relay::Relay;
use super::route_state::RouteState;
use super::state::Directory;
use super::{http, relay_thread};
use crate::proxy::{Proxy, Status};

/// How long an exit waits for the last of the state to be saved.
const SAVE_LIMIT: Duration = Duration::from_secs(5);

/// A running daemon, on threads of its own. Dropping it starts a clean exit; [`Daemon::stop`] waits for one.
pub struct Daemon {
    addresses: Vec<SocketAddr>,
    http: Option<SocketAddr>,
    handle: Handle,
    /// Ends when nothing is left to save.
    saved: oneshot::Receiver<()>,
}

impl Daemon {
    /// Reads the files that `config` names, binds its addresses and starts to relay. The receiver gets all
    /// that the log would say, and may be dropped.
    pub fn start(config: &Config) -> Result<(Daemon, mpsc::Receiver<Notice>), Error> {
        let (tls, references) = (config.load_tls()?, config.load_references()?);
        let (is_saving, saved) = oneshot::channel();
        let directory =
            config.state_dir.as_deref().map(Directory::open).transpose()?.map(|it| (it, is_saving));
        let listeners: Vec<_> =
            config.routes.iter().map(|route| bind(&route.listen)).collect::<Result<_, _>>()?;
        let addresses: Vec<_> =
            listeners.iter().map(|socket| socket.local_addr()).collect::<Result<_, _>>()?;
        let http_listener = config.http.as_ref().map(bind).transpose()?;
        let http = http_listener.as_ref().map(|socket| socket.local_addr()).transpose()?;

        let (notifier, notices) = Notifier::new();
        let mut routes = Vec::new();
        for ((route, tls), &address) in config.routes.iter().zip(tls).zip(&addresses) {
            notifier.send(Notice::Listening { address, controller: route.controller.clone() });
            routes.push(RouteState::new(address, route.controller.clone(), tls));
        }
        http.into_iter().for_each(|address| notifier.send(Notice::HttpListening(address)));

        let handle =
            relay_thread::spawn(config.settings.clone(), routes, listeners, references, directory, notifier)?;
        let daemon = Daemon { addresses, http, handle, saved };
        if let Some(socket) = http_listener {
            http::spawn(socket, daemon.handle.clone(), config.settings.observe_only)?;
        }
        Ok((daemon, notices))
    }

    /// Where switches connect, for each of the configuration's routes.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http
    }

    pub(super) fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Calls `look` with the proxy and the time on its clock. Nothing is relayed meanwhile, so it must be quick.
    pub async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Proxy, Duration) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.handle.ask(|relay| look(&relay.proxy, relay.now())).await
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.inspect(|proxy, now| proxy.status(now)).await
    }

    /// Removes the catch rules and closes every connection, and saves the state. It waits a few seconds at most.
    pub async fn stop(mut self) {
        self.handle.tell(Relay::shut_down);
        self.handle.ended().await;
        if self.saved.try_recv() == Err(oneshot::error::TryRecvError::Empty) {
            let _ = tokio::time::timeout(SAVE_LIMIT, &mut self.saved).await;
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.handle.tell(Relay::shut_down);
    }
}

fn bind(address: &Address) -> Result<TcpListener, Error> {
    address.bind().map_err(|cause| Error::Listen { address: address.clone(), cause })
}
