//! The operator's requests, which change things and so do not go through the HTTP server.
//!
//! Each listener has a Unix socket in Linux's abstract namespace, named after its address. That needs no file and no
//! setting. The kernel says who calls, and only root and the daemon's own user are answered. A request is one line, such as
//! `accept 1`, and so is its answer, which begins with `ok` or `error`.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use super::address::Address;
use super::notice::Notice;
use super::relay::{Relay, Shared};
use crate::model::Dpid;

/// The longest line, and how long either end has to send it.
const LINE_BYTES: u64 = 1024;
const PATIENCE: Duration = Duration::from_secs(5);
/// The pause after a caller is refused or cannot be accepted, so that no other user can keep the relay busy.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Accept,
    Repair,
}

impl Request {
    pub fn name(self) -> &'static str {
        match self {
            Request::Accept => "accept",
            Request::Repair => "repair",
        }
    }
}

fn socket_name(listen: SocketAddr) -> String {
    format!("\0flowproof/{listen}")
}

async fn read_line(socket: &mut UnixStream) -> io::Result<String> {
    let mut line = String::new();
    timeout(PATIENCE, BufReader::new(socket.take(LINE_BYTES)).read_line(&mut line)).await??;
    Ok(line)
}

/// Answers the requests for one route's address, one at a time.
pub(super) async fn serve(relay: Shared, route: usize) {
    let listen = relay.borrow().routes[route].address;
    let listener = match UnixListener::bind(socket_name(listen)) {
        Ok(listener) => listener,
        Err(cause) => {
            let message =
                format!("`flowproof accept` and `flowproof repair` will not work for {listen}: {cause}");
            return relay.borrow().notifier.warn("no_control", message);
        }
    };
    loop {
        let served = async { answer(listener.accept().await?.0, &relay).await };
        if served.await.is_err() {
            sleep(PAUSE).await;
        }
    }
}

async fn answer(mut socket: UnixStream, relay: &Shared) -> io::Result<()> {
    let user = socket.peer_cred()?.uid();
    if user != 0 && user != rustix::process::geteuid().as_raw() {
        socket.write_all(b"error only root and the user that runs flowproof may ask this\n").await?;
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let line = read_line(&mut socket).await?;
    let answer = match carry_out(line.trim(), user, &mut relay.borrow_mut()) {
        Ok(words) => format!("ok {words}\n"),
        Err(words) => format!("error {words}\n"),
    };
    socket.write_all(answer.as_bytes()).await
}

fn carry_out(line: &str, user: u32, relay: &mut Relay) -> Result<String, String> {
    let (word, dpid) = line.split_once(' ').unwrap_or((line, ""));
    let request = [Request::Accept, Request::Repair].into_iter().find(|it| it.name() == word);
    let (request, dpid) =
        (request.ok_or("this flowproof does not know that request")?, dpid.parse::<Dpid>()?);
    let now = relay.now();
    let words = match request {
        Request::Accept => relay.proxy.accept(dpid, now),
        Request::Repair => relay.proxy.repair(dpid, now),
    };
    let words = words.map_err(|why| format!("switch {dpid}: {why}"))?;
    relay.notifier.send(Notice::Requested { request: request.name(), dpid, user });
    relay.settle(None);
    Ok(format!("switch {dpid}: {words}"))
}

/// Asks the daemon that takes switches at `listen`, and returns its answer or what went wrong.
pub fn ask(listen: &Address, request: Request, dpid: Dpid) -> Result<String, String> {
    let failed = |cause: io::Error| format!("cannot ask the flowproof that listens on {listen}: {cause}");
    let mut addresses: Vec<_> = listen.as_str().to_socket_addrs().map_err(failed)?.collect();
    let ports = addresses.first().map(SocketAddr::port);
    addresses.extend(ports.into_iter().flat_map(|port| {
        [SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)), (Ipv6Addr::UNSPECIFIED, port).into()]
    }));
    let exchange = async {
        for address in addresses {
            if let Ok(mut socket) = UnixStream::connect(socket_name(address)).await {
                // A caller that is refused has its answer already, whether or not this arrives.
                let _ = socket.write_all(format!("{} {dpid}\n", request.name()).as_bytes()).await;
                return read_line(&mut socket).await;
            }
        }
        Err(io::Error::other("there is none on this machine; give the address that it has for --listen"))
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
    match runtime.block_on(exchange).map_err(failed)?.trim_end().split_once(' ') {
        Some(("ok", words)) => Ok(words.into()),
        Some(("error", words)) => Err(words.into()),
        _ => Err(failed(io::Error::other("it gave no answer"))),
    }
}
