//! Moves one channel's bytes between its two sockets and the proxy.
//!
//! Output is taken from the proxy only when the last lot has been written, and a socket is read only while
//! the proxy wants its input. So a peer that does not read holds up its own channel, and costs no memory.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::task::yield_now;
use tokio::time::timeout;

use super::relay::{HALF_TURN, Relay, Served, Shared, TURN};
use super::stream::Stream;
use super::tls;
use crate::proxy::{ChannelId, Side};

/// The bounds on one read. Between them it is sized to take a turn, at the pace of the last: a probe costs
/// the proxy a hundred times what another PacketIn does.
const LEAST_READ: usize = 4 << 10;
const MOST_READ: usize = 128 << 10;
/// How many times larger a read may be than the last, so that a run of cheap messages cannot lead straight to a
/// huge read of costly ones.
const MOST_GROWTH: f32 = 8.0;
/// The room before a read, for the start of a message that the last one split.
const HEADROOM: usize = 16 << 10;
pub(super) const BUFFER: usize = HEADROOM + MOST_READ;
/// The most rounds of reading and writing in a turn.
const ROUNDS: usize = 4;
/// An output buffer that a burst has grown past this is given back.
const KEPT_CAPACITY: usize = 2 * MOST_READ;
/// How long a closing peer has to take its last bytes, and then to close its own end.
const FLUSH_LIMIT: Duration = Duration::from_secs(5);
const LINGER_LIMIT: Duration = Duration::from_millis(500);

struct Socket {
    side: Side,
    stream: Stream,
    read_size: usize,
    output: Vec<u8>,
    written: usize,
    /// TLS may hold bytes that it has accepted.
    unflushed: bool,
    write_failed: bool,
    /// The proxy has been told that this side is closed.
    ended: bool,
}

impl Socket {
    fn new(side: Side, stream: Stream) -> Self {
        Socket {
            side,
            stream,
            read_size: LEAST_READ,
            output: Vec::new(),
            written: 0,
            unflushed: false,
            write_failed: false,
            ended: false,
        }
    }

    /// Reads once, if the proxy wants it. Returns the time that the proxy took, or `None` if nothing happened.
    fn read(
        &mut self,
        other: &mut Socket,
        relay: &mut Relay,
        channel: ChannelId,
        cx: &mut Context<'_>,
    ) -> Option<Duration> {
        if self.ended {
            return None;
        }
        let mut buffer = ReadBuf::new(&mut relay.buffer[HEADROOM..][..self.read_size]);
        // After a failed write, what the peer sent before it left is still passed on if there is room.
        let read = match relay.proxy.wants_input(channel, self.side) {
            true => Pin::new(&mut self.stream).poll_read(cx, &mut buffer),
            false => Poll::Pending,
        };
        let size = buffer.filled().len();
        match read {
            Poll::Ready(Ok(())) if size > 0 => {
                let start = relay.now();
                let buffer = &mut relay.buffer[..HEADROOM + size];
                let ready = if other.output.is_empty() {
                    relay.proxy.handle_bytes_in_place(channel, self.side, buffer, HEADROOM, start)
                } else {
                    relay.proxy.handle_bytes(channel, self.side, &buffer[HEADROOM..], start);
                    &[]
                };
                let took = relay.epoch.elapsed() - start;
                if let Err(cause) = other.write_through(ready, cx) {
                    other.fail(relay, channel, &cause);
                }
                // A short read that took no time says nothing against long ones.
                if took > TURN || size == self.read_size {
                    let growth = TURN.div_duration_f32(took).min(MOST_GROWTH);
                    self.read_size = ((size as f32 * growth) as usize).clamp(LEAST_READ, MOST_READ);
                }
                return Some(took);
            }
            Poll::Pending if !self.write_failed => return None,
            Poll::Ready(Err(cause)) => self.report(relay, channel, &cause),
            _ => {}
        }
        self.ended = true;
        relay.proxy.handle_close(channel, self.side, relay.now());
        Some(Duration::ZERO)
    }

    /// In TLS 1.3, a server that refuses our certificate says so only after the handshake.
    fn report(&self, relay: &mut Relay, channel: ChannelId, cause: &io::Error) {
        let Some(peer) = relay.channels.get(&channel).map(|served| served.peer) else { return };
        let side = if self.side == Side::Switch { "switch" } else { "controller" };
        match cause.kind() {
            io::ErrorKind::InvalidData => {
                relay.complain(
                    "tls_failed",
                    peer,
                    format!("TLS with the {side} failed: {}", tls::explain(cause)),
                );
            }
            io::ErrorKind::TimedOut => {
                relay.complain("peer_dead", peer, format!("the {side} has vanished or stopped reading"));
            }
            _ => {}
        }
    }

    fn fail(&mut self, relay: &mut Relay, channel: ChannelId, cause: &io::Error) {
        self.report(relay, channel, cause);
        (self.write_failed, self.unflushed) = (true, false);
    }

    /// Writes bytes that have nothing waiting ahead of them, and keeps what the socket will not take.
    fn write_through(&mut self, mut bytes: &[u8], cx: &mut Context<'_>) -> io::Result<()> {
        if bytes.is_empty() || self.write_failed {
            return Ok(());
        }
        if let Poll::Ready(size) = Pin::new(&mut self.stream).poll_write(cx, bytes)? {
            (bytes, self.unflushed) = (&bytes[size..], true);
        }
        self.output.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes what the socket will take. Returns whether another round may get further.
    fn write(&mut self, relay: &mut Relay, channel: ChannelId, cx: &mut Context<'_>) -> bool {
        let was_idle = self.output.is_empty();
        if was_idle {
            relay.proxy.take_output(channel, self.side, &mut self.output);
        }
        match self.poll_write_out(cx) {
            Poll::Pending => return was_idle && !self.output.is_empty(),
            Poll::Ready(Ok(())) => {}
            Poll::Ready(Err(cause)) => self.fail(relay, channel, &cause),
        }
        let finished = !self.output.is_empty();
        self.written = 0;
        self.output.clear();
        self.output.shrink_to(KEPT_CAPACITY);
        finished
    }

    fn poll_write_out(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.output.len() && !self.write_failed {
            match std::task::ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output[self.written..]))?
            {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                size => (self.written, self.unflushed) = (self.written + size, true),
            }
        }
        if self.unflushed {
            std::task::ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Writes what is left, and closes. Closing with input unread would reset the connection and could
    /// destroy those last bytes, so input is read and discarded until the peer closes too.
    async fn close(self) {
        let (mut reader, mut writer) = tokio::io::split(self.stream);
        let mut sink = tokio::io::sink();
        let mut discarding = std::pin::pin!(tokio::io::copy(&mut reader, &mut sink));
        let mut flushing = std::pin::pin!(timeout(FLUSH_LIMIT, async {
            writer.write_all(&self.output[self.written..]).await?;
            writer.shutdown().await
        }));
        tokio::select! {
            _ = &mut flushing => drop(timeout(LINGER_LIMIT, discarding).await),
            _ = &mut discarding => drop(flushing.await),
        }
    }
}

/// A channel that is open in the proxy. It is removed however its task ends.
struct Open<'a> {
    relay: &'a Shared,
    channel: ChannelId,
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        let relay = &mut *self.relay.borrow_mut();
        relay.proxy.remove(self.channel, relay.now());
        relay.settle(Some(self.channel));
        relay.channels.remove(&self.channel);
    }
}

enum Turn {
    /// There is more to do, once the other tasks have had their turns.
    Spent,
    Closing,
}

impl Open<'_> {
    fn turn(&self, sockets: &mut [Socket; 2], cx: &mut Context<'_>) -> Poll<Turn> {
        let (relay, channel) = (&mut *self.relay.borrow_mut(), self.channel);
        let (mut spent, mut turn) = (Duration::ZERO, Poll::Ready(Turn::Spent));
        for _ in 0..ROUNDS {
            let mut moved = false;
            let [switch, controller] = &mut *sockets;
            let reads =
                [switch.read(controller, relay, channel, cx), controller.read(switch, relay, channel, cx)];
            for took in reads.into_iter().flatten() {
                (spent, moved) = (spent + took, true);
            }
            for socket in sockets.iter_mut() {
                moved |= socket.write(relay, channel, cx);
            }
            if !moved {
                turn = Poll::Pending;
            }
            if !moved || spent >= HALF_TURN {
                break;
            }
        }
        relay.settle(Some(channel));
        if !relay.proxy.is_closing(channel) {
            return turn;
        }
        for socket in sockets {
            let mut last = Vec::new();
            relay.proxy.take_output(channel, socket.side, &mut last);
            socket.output.append(&mut last);
        }
        Poll::Ready(Turn::Closing)
    }
}

/// Relays between a switch and its controller until the proxy closes the channel.
pub(super) async fn carry(relay: &Shared, route: usize, peer: SocketAddr, [switch, controller]: [Stream; 2]) {
    let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let open = {
        let inner = &mut *relay.borrow_mut();
        let channel = inner.proxy.open(route, inner.now());
        inner.channels.insert(channel, Served { waker, peer });
        Open { relay, channel }
    };
    let mut sockets = [Socket::new(Side::Switch, switch), Socket::new(Side::Controller, controller)];
    while let Turn::Spent = poll_fn(|cx| open.turn(&mut sockets, cx)).await {
        yield_now().await;
    }
    drop(open);
    let [switch, controller] = sockets;
    Box::pin(async { tokio::join!(switch.close(), controller.close()) }).await;
}
