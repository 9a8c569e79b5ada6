//! Both ends of one channel, on plain threads and blocking sockets.
//!
//! The switch's end is a tap. It counts and times the benchmark's own messages, and passes all else to an
//! embedded switch, so the channel under load is really being monitored.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, mpsc};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::{Duration, Instant};

use flowproof::formats::ofctl::parse_match;
use flowproof::model::{PortNo, TableId, Xid};
use flowproof::sim::LiveNetwork;
use flowproof::wire::{Frame, Hello, Kind, Message, PacketIn, PacketInReason, PacketOut, set_xid};

use crate::process::until;

/// The benchmark's packets have 128 bytes, and end with one of these and a time.
const FLOOD: &[u8] = b"a flood.";
const PING: &[u8] = b"a ping..";

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    PacketIn,
    PacketOut,
}

impl Load {
    fn message(self, mark: &[u8], sent: Duration) -> Vec<u8> {
        static CONTEXT: LazyLock<flowproof::model::Match> =
            LazyLock::new(|| parse_match("in_port=1").unwrap());
        let data = [
            &[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0][..],
            &[0; 98],
            mark,
            &(sent.as_nanos() as u64).to_be_bytes(),
        ]
        .concat();
        let message = match self {
            Load::PacketOut => Message::PacketOut(PacketOut::new(PortNo(1), PortNo(2), data)),
            Load::PacketIn => {
                let (reason, table, context) = (PacketInReason::ACTION, TableId(0), CONTEXT.clone());
                Message::PacketIn(PacketIn {
                    buffer_id: u32::MAX,
                    total_len: 128,
                    reason,
                    table,
                    cookie: 0,
                    context,
                    data,
                })
            }
        };
        message.to_bytes(Xid(0))
    }
}

fn mark_of(frame: Frame<'_>) -> Option<(&[u8], Duration)> {
    let (rest, time) = frame.bytes().split_last_chunk()?;
    Some((rest.last_chunk::<8>()?, Duration::from_nanos(u64::from_be_bytes(*time))))
}

/// Writes whole messages to a socket, from any thread.
#[derive(Clone)]
pub struct Writer(Arc<Mutex<TcpStream>>);

impl Writer {
    /// A large lot goes in pieces, so that other threads' messages can go between them.
    pub fn write(&self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let size = match bytes.len() {
                size @ ..=0x20000 => size,
                _ => Frame::all(&bytes[..0x10000]).map(|frame| frame.bytes().len()).sum(),
            };
            // At the end of a round the relay is gone.
            let _ = self.0.lock().unwrap().write_all(&bytes[..size]);
            bytes = &bytes[size..];
        }
    }
}

fn writer(socket: &TcpStream) -> Writer {
    socket.set_nodelay(true).unwrap();
    Writer(Arc::new(Mutex::new(socket.try_clone().unwrap())))
}

/// On a new thread, hands over the whole messages of each read. `each` returns how many bytes it has used.
fn read_on(socket: &TcpStream, mut each: impl FnMut(&[u8]) -> usize + Send + 'static) {
    let mut socket = socket.try_clone().unwrap();
    spawn(move || {
        let (mut buffer, mut filled) = (vec![0; 1 << 18], 0);
        while let Ok(size @ 1..) = socket.read(&mut buffer[filled..]) {
            let used = each(&buffer[..filled + size]);
            buffer.copy_within(used..filled + size, 0);
            filled = filled + size - used;
        }
    });
}

#[derive(Default)]
pub struct Seen {
    pub flow_mods: AtomicUsize,
    last_flow_mod: Mutex<Duration>,
    flooded: AtomicUsize,
    last_flooded: Mutex<Duration>,
    /// While set, each answered ping is followed by another.
    rallying: AtomicBool,
    trips: Mutex<Vec<f64>>,
    greeted: AtomicBool,
}

fn tally(count: usize, total: &AtomicUsize, last: &Mutex<Duration>) {
    if count > 0 {
        *last.lock().unwrap() = EPOCH.elapsed();
        total.fetch_add(count, SeqCst);
    }
}

pub struct Channel {
    pub controller: Writer,
    switch: Writer,
    seen: Arc<Seen>,
    sockets: [TcpStream; 3],
}

impl std::ops::Deref for Channel {
    type Target = Seen;

    fn deref(&self) -> &Seen {
        &self.seen
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

impl Channel {
    pub async fn open(
        network: &LiveNetwork,
        switch: usize,
        relay: SocketAddr,
        controller: &TcpListener,
    ) -> Channel {
        let tap = TcpListener::bind("127.0.0.1:0").unwrap();
        network.connect(switch, tap.local_addr().unwrap()).await.unwrap();
        let to_relay = until("the relay", async || TcpStream::connect(relay).ok()).await;
        let sockets = [controller.accept().unwrap().0, to_relay, tap.accept().unwrap().0];
        let channel = Channel {
            controller: writer(&sockets[0]),
            switch: writer(&sockets[1]),
            seen: Arc::default(),
            sockets,
        };
        channel.controller.write(&Message::Hello(Hello::ONLY_1_3).to_bytes(Xid(1)));
        channel.run_controller();
        channel.run_tap();
        until("the handshake", async || channel.greeted.load(SeqCst).then_some(())).await;
        channel
    }

    fn run_controller(&self) {
        let (out, seen) = (self.controller.clone(), Arc::clone(&self.seen));
        read_on(&self.sockets[0], move |bytes| {
            let (mut used, mut flooded) = (0, 0);
            for frame in Frame::all(bytes) {
                used += frame.bytes().len();
                match (frame.kind(), mark_of(frame)) {
                    (Kind::PACKET_IN, Some((FLOOD, _))) => flooded += 1,
                    (Kind::PACKET_IN, Some((PING, sent))) => out.write(&Load::PacketOut.message(PING, sent)),
                    (Kind::HELLO, _) => out.write(&Message::FeaturesRequest.to_bytes(Xid(2))),
                    (Kind::FEATURES_REPLY, _) => seen.greeted.store(true, SeqCst),
                    _ => {}
                }
            }
            tally(flooded, &seen.flooded, &seen.last_flooded);
            used
        });
    }

    fn run_tap(&self) {
        let out = self.switch.clone();
        read_on(&self.sockets[2], move |bytes| {
            let used = Frame::all(bytes).map(|frame| frame.bytes().len()).sum();
            out.write(&bytes[..used]);
            used
        });
        // A queue with no bound, so that the embedded switch's own pace is no part of any figure.
        let ((to_switch, queue), embedded) = (mpsc::channel::<Vec<u8>>(), writer(&self.sockets[2]));
        spawn(move || queue.iter().for_each(|bytes| embedded.write(&bytes)));

        let (out, seen) = (self.switch.clone(), Arc::clone(&self.seen));
        read_on(&self.sockets[1], move |bytes| {
            let (mut used, mut flooded, mut flow_mods, mut others) = (0, 0, 0, Vec::new());
            for frame in Frame::all(bytes) {
                used += frame.bytes().len();
                match (frame.kind(), mark_of(frame)) {
                    (Kind::PACKET_OUT, Some((FLOOD, _))) => flooded += 1,
                    (Kind::PACKET_OUT, Some((PING, sent))) => {
                        seen.trips.lock().unwrap().push((EPOCH.elapsed() - sent).as_secs_f64());
                        if seen.rallying.load(SeqCst) {
                            out.write(&Load::PacketIn.message(PING, EPOCH.elapsed()));
                        }
                    }
                    (kind, _) => {
                        flow_mods +=
                            usize::from(kind == Kind::FLOW_MOD && !frame.body().starts_with(b"flowprof"));
                        others.extend_from_slice(frame.bytes());
                    }
                }
            }
            tally(flooded, &seen.flooded, &seen.last_flooded);
            tally(flow_mods, &seen.flow_mods, &seen.last_flow_mod);
            if !others.is_empty() {
                let _ = to_switch.send(others);
            }
            used
        });
    }

    pub fn last_flow_mod(&self) -> Instant {
        *EPOCH + *self.last_flow_mod.lock().unwrap()
    }

    /// The seconds from each PacketIn to its PacketOut, with one in flight at a time.
    pub async fn ping_pong(&self, length: Duration) -> Vec<f64> {
        self.rallying.store(true, SeqCst);
        self.switch.write(&Load::PacketIn.message(PING, EPOCH.elapsed()));
        tokio::time::sleep(length).await;
        self.rallying.store(false, SeqCst);
        std::mem::take(&mut self.trips.lock().unwrap())
    }

    /// Sends as fast as the relay takes. Returns how many were sent, and how long until the last arrived.
    pub async fn flood(&self, load: Load, batch: usize, length: Duration) -> (usize, Duration) {
        let out = if load == Load::PacketIn { &self.switch } else { &self.controller }.clone();
        let (mut bytes, start) = (load.message(FLOOD, Duration::ZERO).repeat(batch), EPOCH.elapsed());
        self.flooded.store(0, SeqCst);
        let sending = tokio::task::spawn_blocking(move || {
            let (mut sent, size) = (0, bytes.len() / batch);
            while EPOCH.elapsed() < start + length {
                // A controller numbers its PacketOuts, and a switch sends PacketIns as xid 0.
                if load == Load::PacketOut {
                    bytes
                        .chunks_mut(size)
                        .zip(sent..)
                        .for_each(|(message, xid)| set_xid(message, Xid(xid as u32)));
                }
                out.write(&bytes);
                sent += batch;
            }
            sent
        });
        let sent = sending.await.unwrap();
        until("the flood to drain", async || (self.flooded.load(SeqCst) == sent).then_some(())).await;
        (sent, *self.last_flooded.lock().unwrap() - start)
    }

    /// Starts to send a ping each millisecond.
    pub fn start_pacing(&self) -> Pacer {
        let (out, running) = (self.switch.clone(), Arc::new(AtomicBool::new(true)));
        let go_on = Arc::clone(&running);
        let thread = spawn(move || {
            let mut sent = 0;
            while go_on.load(SeqCst) {
                out.write(&Load::PacketIn.message(PING, EPOCH.elapsed()));
                sent += 1;
                sleep(Duration::from_millis(1));
            }
            sent
        });
        Pacer { running, thread, seen: Arc::clone(&self.seen) }
    }
}

pub struct Pacer {
    running: Arc<AtomicBool>,
    thread: JoinHandle<usize>,
    seen: Arc<Seen>,
}

impl Pacer {
    pub fn stop(&self) {
        self.running.store(false, SeqCst);
    }

    /// Waits for every ping to be answered, and returns their times in seconds.
    pub async fn trips(self) -> Vec<f64> {
        let sent = self.thread.join().unwrap();
        until("the last pings", async || {
            Some(self.seen.trips.lock().unwrap().clone()).filter(|all| all.len() == sent)
        })
        .await
    }
}
