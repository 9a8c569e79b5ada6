//! From a switch's call to a pair of connected sockets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::address::Address;
use super::connection;
use super::notice::Notice;
use super::relay::Shared;
use super::route_state::RouteState;
use super::stream::Stream;
use super::tls;

/// A peer that has vanished, or that takes nothing for this long, is dropped.
const DEAD_AFTER: Duration = Duration::from_secs(60);
/// TCP keepalives start after half of that time, and the last of them goes unanswered just as it runs out.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(DEAD_AFTER.as_secs() / 2);
const KEEPALIVE_RETRIES: u32 = 3;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(KEEPALIVE_IDLE.as_secs() / KEEPALIVE_RETRIES as u64);
/// The pause after a failure to accept, which would otherwise repeat at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// One of the connections that the limit allows.
struct Slot {
    relay: Shared,
    route: usize,
}

impl Slot {
    fn take(shared: &Shared, route: usize, peer: SocketAddr) -> Option<Slot> {
        let relay = &mut *shared.borrow_mut();
        let limit = relay.limits.connections;
        relay.routes[route].accepted += 1;
        if relay.is_stopping() {
            return None;
        }
        if relay.connections() >= limit as usize {
            relay.routes[route].refused += 1;
            relay.complain("connection_limit", peer, format!("refused, since limits.connections is {limit}"));
            return None;
        }
        relay.routes[route].connections += 1;
        Some(Slot { relay: Rc::clone(shared), route })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.relay.borrow_mut().connection_ended(self.route);
    }
}

pub(super) async fn accept(relay: Shared, route: usize, listener: TcpListener) {
    let address = relay.borrow().routes[route].address;
    loop {
        match listener.accept().await {
            Ok((socket, peer)) => {
                let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                if let Some(slot) = Slot::take(&relay, route, peer) {
                    spawn_local(serve(slot, socket, peer));
                }
            }
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                relay.borrow_mut().complain("accept_failed", address, format!("cannot accept: {cause}"));
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn serve(slot: Slot, socket: TcpStream, peer: SocketAddr) {
    // Boxed, so that a connection does not carry the state of two TLS handshakes for the rest of its life.
    match Box::pin(set_up(&slot, socket, peer)).await {
        Some(streams) => connection::carry(&slot.relay, slot.route, peer, streams).await,
        None => slot.relay.borrow_mut().routes[slot.route].refused += 1,
    }
}

/// The switch proves itself first, so a stranger never causes a call to the controller.
async fn set_up(Slot { relay, route }: &Slot, socket: TcpStream, peer: SocketAddr) -> Option<[Stream; 2]> {
    let RouteState { controller, tls, .. } = relay.borrow().routes[*route].clone();
    let limit = relay.borrow().limits.handshake;
    tune(&socket);
    let switch = match within(limit, tls.accept(socket)).await {
        Ok(stream) => stream,
        Err(cause) => {
            relay.borrow_mut().complain("tls_failed", peer, format!("TLS failed: {}", tls::explain(&cause)));
            return None;
        }
    };
    let called = within(limit, async { tls.connect(dial(relay, &controller).await?).await }).await;
    let relay = &mut *relay.borrow_mut();
    let problem = called.as_ref().err().map(tls::explain);
    match (std::mem::replace(&mut relay.routes[*route].problem, problem.clone()), problem) {
        (Some(_), None) => relay.notifier.send(Notice::ControllerReachable(controller)),
        (before, Some(problem)) if before.as_ref() != Some(&problem) => relay.notifier.warn(
            "controller_unreachable",
            format!("cannot reach the controller at {controller}: {problem}; switches are turned away until it answers"),
        ),
        _ => {}
    }
    Some([switch, called.ok().filter(|_| !relay.is_stopping())?])
}

async fn within<T>(limit: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| Err(io::Error::other(format!("no answer in {} ms", limit.as_millis())));
    timeout(limit, step).await.unwrap_or_else(late)
}

/// Tries each of the controller's addresses. A call to one of our own would cause another, without end.
async fn dial(relay: &Shared, controller: &Address) -> io::Result<TcpStream> {
    let candidates: Vec<_> = lookup_host(controller.as_str()).await?.collect();
    let is_ours =
        |&candidate: &SocketAddr| relay.borrow().routes.iter().any(|route| takes(route.address, candidate));
    if candidates.iter().any(is_ours) {
        return Err(io::Error::other("that is flowproof's own address"));
    }
    let socket = TcpStream::connect(&candidates[..]).await?;
    tune(&socket);
    Ok(socket)
}

/// Whether a call from this machine to `called` would reach a listener on `bound`.
fn takes(bound: SocketAddr, called: SocketAddr) -> bool {
    let (host, called_host) = (bound.ip(), called.ip().to_canonical());
    // The system calls one of its own addresses from that same address. Nothing is sent to find out.
    let is_local = || {
        let source =
            UdpSocket::bind((host, 0)).and_then(|socket| socket.connect(called).and(socket.local_addr()));
        called_host.is_loopback() || source.is_ok_and(|source| source.ip().to_canonical() == called_host)
    };
    bound.port() == called.port()
        && match (host.is_unspecified(), called_host.is_unspecified()) {
            (true, _) => {
                (host.is_ipv6() || called_host.is_ipv4()) && (called_host.is_unspecified() || is_local())
            }
            (false, true) => host.is_loopback(),
            (false, false) => host == called_host,
        }
}

/// A socket that refuses an option still relays, so failures are ignored.
fn tune(socket: &TcpStream) {
    let _ = socket.set_nodelay(true);
    let socket = SockRef::from(socket);
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_IDLE).with_interval(KEEPALIVE_INTERVAL);
    let _ = socket.set_tcp_keepalive(&keepalive.with_retries(KEEPALIVE_RETRIES));
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(DEAD_AFTER));
}
