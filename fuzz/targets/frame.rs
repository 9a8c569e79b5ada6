//! Any stream divides into frames, and a message that decodes means the same once it is encoded again.

#![no_main]

use flowproof::formats::ofctl::rule_text;
use flowproof::wire::{ErrorMsg, FlowModHead, Frame, MAX_LEN, Message, PacketIn, Reply};

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    for frame in Frame::all(stream) {
        let _ = (frame.experimenter(), PacketIn::peek(frame), ErrorMsg::request_offset(frame));
        let head = FlowModHead::peek(frame);
        let Ok(message) = Message::decode(frame) else { continue };
        // What the relay sees at a glance is what is there.
        if let Message::PacketIn(packet) = &message {
            assert_eq!(PacketIn::peek(frame), Ok((packet.reason, packet.cookie, &packet.data[..])));
            let is_short = usize::from(packet.total_len) > packet.data.len();
            assert_eq!(PacketIn::is_cut_short(frame, &packet.data), is_short);
        }
        if let Message::FlowMod(request) = &message {
            assert!(!rule_text(&request.rule).contains('\n'));
            let (command, table, priority) = (request.command, request.rule.table, request.rule.priority);
            assert_eq!(head, Some(FlowModHead { command, table, priority }));
        }
        // Padding that the sender left out can take a message past what its length field holds.
        let fits = frame.bytes().len() < MAX_LEN / 2;
        // A port's name is decoded for display, with stand-ins for bytes that are not UTF-8.
        let names_ports = matches!(
            message,
            Message::PortStatus { .. } | Message::MultipartReply { reply: Reply::PortDesc(_), .. }
        );
        if fits && !names_ports {
            let bytes = message.to_bytes(frame.xid());
            assert_eq!(Message::decode(Frame::first(&bytes).unwrap().unwrap()).unwrap(), message);
        }
    }
});
