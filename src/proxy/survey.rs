//! Asking a switch what it is, and recording what that and its connection say of its abilities.

use super::abilities::Abilities;
use super::channel::Own;
use super::io::Io;
use crate::model::Dpid;
use crate::wire::description::Description;
use crate::wire::{Frame, Kind, Message, Multipart, Request, multipart_type};

/// The switch answers this before its first read-back, so the answer is known when our rules go in.
pub fn ask(dpid: Dpid, io: &mut Io) {
    let request = Request::Other { kind: multipart_type::DESC, more: false, body: Vec::new() };
    io.send(dpid, Own::Survey, &Message::MultipartRequest(request));
}

pub fn take_answer(dpid: Dpid, frame: Frame<'_>, io: &mut Io) {
    let part = Multipart::read(frame)
        .ok()
        .filter(|part| frame.kind() == Kind::MULTIPART_REPLY && part.kind == multipart_type::DESC);
    if let Some(description) = part.and_then(Description::read) {
        io.memories.learn(dpid, |known| note(&description, known));
    }
}

/// Records what the connection that carries our messages is sent. Returns whether our rules have to come or go for it.
pub fn note_connection(dpid: Dpid, io: &mut Io) -> bool {
    let Some(session) = io.active(dpid).and_then(|id| io.channel(id)).map(|channel| channel.session()) else {
        return false;
    };
    let (format, hears) = (session.packet_in_format(), session.hears_packet_ins());
    let has_changed = hears != io.memories.abilities(dpid).hears_packet_ins.unwrap_or(true);
    io.memories.learn(dpid, |known| (known.packet_in_format, known.hears_packet_ins) = (format, Some(hears)));
    if has_changed && !hears {
        let message = "the controller has given its connection an id, so probes would go to other connections; \
                       the catch rules are taken out, and rules are only read back";
        io.warn("no_packet_ins", dpid, message);
    }
    has_changed
}

fn note(Description { maker, hardware, software }: &Description, known: &mut Abilities) {
    let words: Vec<&str> = [maker, hardware, software]
        .map(|text| text.trim())
        .into_iter()
        .filter(|text| !text.is_empty())
        .collect();
    let text = words.join(" ");
    // Another device, or other firmware, may have other abilities.
    if known.description.as_ref().is_some_and(|old| *old != text) {
        let (packet_in_format, hears_packet_ins) = (known.packet_in_format, known.hears_packet_ins);
        *known = Abilities { packet_in_format, hears_packet_ins, ..Abilities::default() };
    }
    let is_open_vswitch = hardware.contains("Open vSwitch") || maker.starts_with("Nicira");
    (known.description, known.is_open_vswitch) = (Some(text), Some(is_open_vswitch));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(hardware: &str, software: &str, known: &mut Abilities) {
        note(&Description { maker: "A".into(), hardware: hardware.into(), software: software.into() }, known);
    }

    #[test]
    fn what_was_learned_stands_until_the_description_changes() {
        let mut known = Abilities::default();
        described("Open vSwitch", "2.10.1", &mut known);
        assert_eq!(known.is_open_vswitch, Some(true));
        known.room = Some(9);
        described("Open vSwitch", "2.10.1", &mut known);
        assert_eq!(known.room, Some(9));
        described("Open vSwitch", "2.7.0", &mut known);
        assert_eq!(known.room, None);
        described("2920", "16.2", &mut known);
        assert_eq!((known.is_open_vswitch, known.description.as_deref()), (Some(false), Some("A 2920 16.2")));
    }
}
