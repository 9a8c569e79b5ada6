//! The read-only HTTP interface: the page, the JSON behind it, metrics and health.
//!
//! It runs on its own thread. The relay is asked only for copies, which are filtered and formatted here.

mod abilities;
pub mod api;
pub mod client;
mod concerns;
mod findings;
mod metrics;
mod routes;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::handle::Handle;

/// Clients at once. More wait their turn, so that they cannot use up the sockets that switches need.
pub(super) const CONNECTIONS: usize = 128;
/// How long a client has to send its request, and to be done altogether.
const REQUEST_LIMIT: Duration = Duration::from_secs(5);
const CLIENT_LIMIT: Duration = Duration::from_secs(60);
/// The pause after a failure to accept, such as a lack of open files, which would otherwise repeat at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Starts the thread, which ends when the relay does.
pub(super) fn spawn(socket: std::net::TcpListener, handle: Handle, observe_only: bool) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = {
        let _inside = runtime.enter();
        TcpListener::from_std(socket)?
    };
    let router = routes::router(handle.clone(), observe_only);
    let serve = async move {
        tokio::select! {
            () = accept(listener, router) => {}
            () = handle.ended() => {}
        }
    };
    std::thread::Builder::new().name("http".into()).spawn(move || runtime.block_on(serve)).map(drop)
}

async fn accept(listener: TcpListener, router: axum::Router) {
    let places = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(REQUEST_LIMIT)
            .keep_alive(false)
            .half_close(true)
            .serve_connection(TokioIo::new(socket), TowerToHyperService::new(router.clone()));
        tokio::spawn(async move {
            // A client's failure is its own affair.
            let _ = timeout(CLIENT_LIMIT, connection).await;
            drop(place);
        });
    }
}
