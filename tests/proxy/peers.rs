//! Peers that speak another version, send nonsense, or stop reading.

use flowproof::model::{PortNo, TableId, Xid};
use flowproof::proxy::{COOKIE, ChannelId, Event, Evidence, Proxy, Settings, Side};
use flowproof::wire::{ErrorMsg, Features, Frame, Hello, Message, PacketIn, PacketInReason, PacketOut};

use crate::checks::honest;
use crate::testbed::{Testbed, ms, routes, secs};

const SIDES: [Side; 2] = [Side::Switch, Side::Controller];

/// One channel, with the test playing both peers.
struct Wire<'a> {
    proxy: &'a mut Proxy,
    channel: ChannelId,
}

impl<'a> Wire<'a> {
    fn open(proxy: &'a mut Proxy) -> Self {
        Wire { channel: proxy.open(0, ms(0)), proxy }
    }

    /// Past the handshake, with a switch whose dpid is 0x77.
    fn greeted(proxy: &'a mut Proxy) -> Self {
        let mut wire = Wire::open(proxy);
        SIDES
            .into_iter()
            .for_each(|side| _ = wire.say(side, &Message::Hello(Hello::ONLY_1_3).to_bytes(Xid(0))));
        let request = wire.say(Side::Controller, &Message::FeaturesRequest.to_bytes(Xid(1)));
        let reply =
            Message::FeaturesReply(Features { dpid: flowproof::model::Dpid(0x77), ..Features::default() });
        wire.say(Side::Switch, &reply.to_bytes(Frame::all(&request).next().unwrap().xid()));
        wire
    }

    /// Sends bytes from one side, and returns what the other gets.
    fn say(&mut self, from: Side, bytes: &[u8]) -> Vec<u8> {
        self.proxy.handle_bytes(self.channel, from, bytes, ms(0));
        let mut output = Vec::new();
        self.proxy.take_output(self.channel, from.other(), &mut output);
        output
    }

    /// The same, as the daemon does it, with some room before the bytes.
    fn say_in_place(&mut self, from: Side, bytes: &[u8], room: usize) -> Vec<u8> {
        let mut buffer = [&vec![0; room], bytes].concat();
        let ready = self.proxy.handle_bytes_in_place(self.channel, from, &mut buffer, room, ms(0));
        [ready, &self.say(from, &[])].concat()
    }

    /// Lets some seconds pass, and returns the warnings so far.
    fn warnings_after(&mut self, seconds: u64) -> Vec<&'static str> {
        (0..=seconds * 10).for_each(|tenth| self.proxy.handle_timeout(ms(tenth * 100)));
        let events = std::iter::from_fn(|| self.proxy.poll_event());
        events
            .filter_map(|event| if let Event::Warning { code, .. } = event { Some(code) } else { None })
            .collect()
    }
}

fn proxy(force_1_3: bool) -> Proxy {
    Proxy::new(Settings { force_1_3, ..Settings::default() }, [7; 16])
}

fn hello(version: u8, bitmap: Option<u32>) -> Vec<u8> {
    Message::Hello(Hello { version, bitmap }).to_bytes(Xid(9))
}

#[test]
fn another_version_is_relayed_untouched_with_one_warning() {
    for (version, bitmap) in [(1, None), (5, None), (6, Some(0b111_0010))] {
        let mut proxy = proxy(false);
        let mut wire = Wire::open(&mut proxy);
        for bytes in [hello(version, bitmap), vec![version, 14, 0, 9, 1, 2, 3, 4, 5]] {
            SIDES.into_iter().for_each(|side| assert_eq!(wire.say(side, &bytes), bytes));
        }
        assert_eq!(wire.warnings_after(30), ["other_version"]);
        assert_eq!(wire.say(Side::Controller, &[]), [0u8; 0], "the proxy spoke to the switch");
    }
}

#[test]
fn peers_that_offer_more_are_verified_if_they_settle_on_1_3_or_are_held_to_it() {
    for (force, switch, controller) in [
        (false, hello(6, Some(0b111_0000)), hello(4, None)),
        (false, hello(5, None), hello(4, Some(0b1_0000))),
        (false, hello(6, Some(0b101_0000)), hello(5, Some(0b11_0000))),
        (true, hello(6, Some(0b111_0000)), hello(6, Some(0b111_0000))),
        (true, hello(5, None), hello(6, None)),
    ] {
        let mut proxy = proxy(force);
        let mut wire = Wire::open(&mut proxy);
        let passed = [wire.say(Side::Switch, &switch), wire.say(Side::Controller, &controller)];
        assert!(force || passed == [switch.clone(), controller.clone()]);
        let read = |bytes: &[u8]| Hello::read(Frame::all(bytes).next().unwrap());
        assert_eq!(
            [read(&controller).negotiate(read(&passed[0])), read(&switch).negotiate(read(&passed[1]))],
            [4, 4]
        );
        assert_eq!(wire.warnings_after(0), [""; 0]);
    }
}

#[test]
fn a_stream_that_cannot_be_followed_is_closed_with_a_warning() {
    for side in SIDES {
        for (greeted, bytes) in [
            (true, &[4, 2, 0, 7, 0, 0, 0, 0][..]),
            (false, b"GET / HTTP/1.1\r\n"),
            (false, b"\x16\x03\x01\x02\x00"),
        ] {
            let mut proxy = proxy(false);
            let mut wire = if greeted { Wire::greeted(&mut proxy) } else { Wire::open(&mut proxy) };
            wire.say(side, bytes);
            assert_eq!(wire.warnings_after(1), ["bad_stream"]);
            assert!(wire.proxy.is_closing(wire.channel));
        }
    }
}

#[test]
fn a_peer_that_never_says_hello_is_closed() {
    for talker in SIDES {
        let mut proxy = proxy(false);
        let mut wire = Wire::open(&mut proxy);
        wire.say(talker, &hello(4, None));
        assert_eq!(wire.warnings_after(9), [""; 0]);
        assert_eq!(wire.warnings_after(11), ["handshake_timeout"]);
        assert!(wire.proxy.is_closing(wire.channel));
    }
}

#[test]
fn a_peer_that_never_reads_stops_the_other_from_being_read() {
    for from in SIDES {
        let mut proxy = proxy(false);
        let Wire { proxy, channel } = Wire::greeted(&mut proxy);
        let (echo, mut sent) = (Message::EchoRequest(vec![0; 60_000]).to_bytes(Xid(1)), 0);
        while proxy.wants_input(channel, from) {
            proxy.handle_bytes(channel, from, &echo, ms(0));
            sent += echo.len();
            assert!(sent < 4 << 20);
        }
        let mut waiting = Vec::new();
        proxy.take_output(channel, from.other(), &mut waiting);
        assert!(waiting.len() >= sent && proxy.wants_input(channel, from));
    }
}

#[test]
fn garbage_in_whole_messages_harms_neither_the_proxy_nor_another_switch() {
    let (mut bed, rules) = (Testbed::ring(honest()), routes(0..20, 2));
    bed.install(0, &rules);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let now = bed.now();
        let Wire { proxy, channel } = Wire::greeted(bed.proxy());
        for _ in 0..50 {
            let body: Vec<u8> =
                (0..rng.usize(..120)).map(|_| if rng.bool() { 0 } else { rng.u8(..) }).collect();
            let message = Message::Other { kind: flowproof::wire::Kind(rng.u8(..31)), body };
            proxy.handle_bytes(channel, SIDES[rng.usize(..2)], &message.to_bytes(Xid(rng.u32(..8))), now);
        }
        bed.run(ms(10));
        bed.proxy().handle_close(channel, Side::Switch, now);
        bed.proxy().remove(channel, now);
    }
    bed.run(secs(1));
    assert!(bed.faults().is_empty() && !bed.warnings().contains(&"panic"), "{}", bed.log());
    assert!(bed.install(0, &routes(0..20, 3)) < ms(20));
    assert_eq!(bed.evidence(0, &rules[0]), Evidence::Wire);
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn every_recorded_message_is_passed_on_as_it_came() {
    let root = crate::corpus::required();
    let samples = crate::corpus::files(&root.join("of13"), "packet");
    let mut passed = 0;
    for path in samples.into_iter().chain(crate::corpus::files(&root.join("faucet-wire"), "bin")) {
        let (name, bytes) = (path.to_string_lossy(), std::fs::read(&path).unwrap());
        let from_wrong_side =
            |side| name.ends_with(if side == Side::Switch { "to-switch.bin" } else { "to-controller.bin" });
        for side in SIDES.into_iter().filter(|&side| !from_wrong_side(side)) {
            // Each on a fresh channel, since no switch is there to answer a barrier that would hold the next.
            for frame in Frame::all(&bytes) {
                let mut proxy = Proxy::new(Default::default(), [0; 16]);
                let output = Wire::greeted(&mut proxy).say(side, frame.bytes());
                let mut copies = Frame::all(&output).filter(|copy| copy.kind() == frame.kind());
                let is_adapted = matches!(
                    Message::decode(frame),
                    Ok(Message::SetAsync(_)
                        | Message::MultipartRequest(flowproof::wire::Request::Aggregate(_)))
                );
                assert!(copies.any(|copy| is_adapted || copy.body() == frame.body()), "{name} from {side:?}");
                let panicked = |event| matches!(event, Event::Warning { code: "panic", .. });
                assert!(!std::iter::from_fn(|| proxy.poll_event()).any(panicked), "{name}");
                passed += 1;
            }
        }
    }
    assert!(passed > 1000, "{passed}");
}

#[test]
fn runs_of_packets_pass_whole_and_in_order_whatever_lies_among_them() {
    const MAGIC: [u8; 4] = [0xf1, 0x0b, 0x50, 0x52];
    let (mut proxy, mut rng) = (proxy(false), fastrand::Rng::with_seed(1));
    let mut wire = Wire::greeted(&mut proxy);
    for from in SIDES {
        wire.say(from, &[]);
        let mut sent = Vec::new();
        for number in 0..3000 {
            let mut data = vec![7; if rng.u8(..200) == 0 { 20_000 } else { rng.usize(60..200) }];
            // A host may send what looks like a marker.
            if rng.u8(..50) == 0 {
                data[30..34].copy_from_slice(&MAGIC);
            }
            let message = match from {
                _ if rng.u8(..100) == 0 => Message::EchoRequest(data),
                Side::Controller => Message::PacketOut(PacketOut::new(PortNo(1), PortNo(2), data)),
                Side::Switch => Message::PacketIn(PacketIn {
                    buffer_id: u32::MAX,
                    total_len: data.len() as u16 + u16::from(rng.u8(..50) == 0),
                    reason: PacketInReason::ACTION,
                    table: TableId(0),
                    cookie: if rng.u8(..50) == 0 { COOKIE } else { 0 },
                    context: Default::default(),
                    data,
                }),
            };
            sent.push((message, Xid(7 * number)));
        }
        let stream: Vec<u8> = sent.iter().flat_map(|(message, xid)| message.to_bytes(*xid)).collect();
        let (mut rest, mut got) = (&stream[..], Vec::new());
        while !rest.is_empty() {
            let most = rng.choice([3, 300, 30_000]).unwrap();
            let chunk = rest.split_off(..rng.usize(1..=most.min(rest.len()))).unwrap();
            got.extend(match rng.choice([None, Some(0), Some(100), Some(1 << 16)]).unwrap() {
                Some(room) => wire.say_in_place(from, chunk, room),
                None => wire.say(from, chunk),
            });
        }
        sent.retain(|(message, _)| !matches!(message, Message::PacketIn(packet) if packet.cookie == COOKIE));
        assert!(
            Frame::all(&got)
                .map(|frame| Message::decode(frame).unwrap())
                .eq(sent.iter().map(|it| it.0.clone()))
        );

        // An error shows that each has kept its own xid.
        for (frame, (_, xid)) in Frame::all(&got).zip(sent).filter(|_| from == Side::Controller) {
            let error = Message::Error(ErrorMsg { kind: 2, code: 4, data: Vec::new() });
            assert_eq!(wire.say(Side::Switch, &error.to_bytes(frame.xid())), error.to_bytes(xid));
        }
    }
}
