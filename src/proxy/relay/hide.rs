//! Keeping our settings and xids out of the controller's sight.

use crate::proxy::channel::{Channel, Purpose, Sent, Side};
use crate::wire::nicira::Setting;
use crate::wire::patch::{self, AsyncReasons};
use crate::wire::{Frame, Message, PacketInReason, multipart_type, set_xid};

/// What we need of the asynchronous messages: our catch rules' PacketIns, and every change to a port.
const OUR_REASONS: AsyncReasons =
    AsyncReasons { packet_in: 1 << PacketInReason::ACTION.0, port_status: 0b111 };

/// An error as it would have been without us: with its own xid, and the request that it quotes as that was sent.
pub fn restored_error(frame: Frame<'_>, sent: Sent) -> Vec<u8> {
    let mut error = frame.bytes().to_vec();
    set_xid(&mut error, sent.original);
    let quoted = patch::quoted_request(&mut error, frame);
    patch::replace_quoted_xid(quoted, frame.xid(), sent.original);
    if sent.purpose == Purpose::Aggregate {
        patch::set_multipart_type(quoted, multipart_type::AGGREGATE);
    }
    error
}

/// Passes on one of Nicira's settings. To its asynchronous configuration we add as to the standard one.
pub fn pass_setting(channel: &mut Channel, frame: Frame<'_>, setting: Setting) {
    let (_, copy) = channel.forward_request(frame, Purpose::Setting);
    if let Setting::Async { places, .. } = setting {
        OUR_REASONS.add_at(copy, places);
    }
    channel.session_mut().apply(setting);
}

/// Sets the controller's asynchronous configuration, plus what we need. The relay filters out the rest.
pub fn pass_set_async(channel: &mut Channel, frame: Frame<'_>) {
    let (_, copy) = channel.forward_request(frame, Purpose::Plain);
    if let Ok(Message::SetAsync(wanted)) = Message::decode(frame) {
        OUR_REASONS.add_to(copy);
        channel.session_mut().set_wanted(wanted);
    }
}

/// Asks for the asynchronous configuration, noting what we have added to it so that the reply can leave it out.
pub fn pass_get_async(channel: &mut Channel, frame: Frame<'_>) {
    let wanted = channel.session().wanted();
    let added = AsyncReasons {
        packet_in: OUR_REASONS.packet_in & !wanted.packet_in[0] as u8,
        port_status: OUR_REASONS.port_status & !wanted.port_status[0] as u8,
    };
    channel.forward_request(frame, Purpose::GetAsync(added));
}

pub fn pass_async_reply(channel: &mut Channel, frame: Frame<'_>, sent: Sent) {
    let copy = channel.forward(Side::Controller, frame.bytes(), sent.original);
    if let Purpose::GetAsync(added) = sent.purpose {
        added.remove_from(copy);
    }
}
