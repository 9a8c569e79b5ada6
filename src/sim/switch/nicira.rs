//! The Nicira extensions that change what a connection hears.

use bytes::BufMut;

use super::requests::{BAD_LENGTH, Failure};
use crate::model::Field;
use crate::wire::extension::NICIRA;
use crate::wire::{AsyncConfig, Message, PacketIn, error_type};

const SET_PACKET_IN_FORMAT: u32 = 16;
const PACKET_IN: u32 = 17;
const SET_ASYNC_CONFIG: u32 = 19;
const SET_CONTROLLER_ID: u32 = 20;
const PACKET_IN2: u32 = 30;

const BAD_SUBTYPE: Failure = (error_type::BAD_REQUEST, 4);
const BAD_FORMAT: Failure = (error_type::BAD_REQUEST, 5);

#[derive(Clone, Copy, Default)]
enum Format {
    #[default]
    Standard,
    PacketIn,
    PacketIn2,
}

/// What one connection has asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Nicira {
    format: Format,
    controller_id: u16,
}

impl Nicira {
    pub fn handle(&mut self, kind: u32, data: &[u8], asynchronous: &mut AsyncConfig) -> Result<(), Failure> {
        match (kind, data) {
            (SET_PACKET_IN_FORMAT, [0, 0, 0, 0]) => self.format = Format::Standard,
            (SET_PACKET_IN_FORMAT, [0, 0, 0, 1]) => self.format = Format::PacketIn,
            (SET_PACKET_IN_FORMAT, [0, 0, 0, 2]) => self.format = Format::PacketIn2,
            (SET_PACKET_IN_FORMAT, [_, _, _, _]) => return Err(BAD_FORMAT),
            (SET_CONTROLLER_ID, &[0, 0, 0, 0, 0, 0, high, low]) => {
                self.controller_id = u16::from_be_bytes([high, low]);
            }
            (SET_ASYNC_CONFIG, _) if data.len() == 24 => {
                let mask =
                    |at: usize| u32::from_be_bytes([data[at], data[at + 1], data[at + 2], data[at + 3]]);
                let [packet_in, port_status, flow_removed] = [0, 8, 16].map(|at| [mask(at), mask(at + 4)]);
                *asynchronous = AsyncConfig { packet_in, port_status, flow_removed };
            }
            (SET_PACKET_IN_FORMAT | SET_CONTROLLER_ID | SET_ASYNC_CONFIG, _) => return Err(BAD_LENGTH),
            _ => return Err(BAD_SUBTYPE),
        }
        Ok(())
    }

    /// A PacketIn as this connection gets it. An output to `CONTROLLER` is for the controller id zero alone.
    pub fn packet_in(self, packet: &PacketIn) -> Option<Message> {
        let nicira = |kind, data| Message::Experimenter { experimenter: NICIRA, kind, data };
        (self.controller_id == 0).then(|| match self.format {
            Format::Standard => Message::PacketIn(packet.clone()),
            Format::PacketIn => nicira(PACKET_IN, first_format(packet)),
            Format::PacketIn2 => nicira(PACKET_IN2, second_format(packet)),
        })
    }
}

/// A PacketIn's context, given the header of each field's entry. A header's last byte is the value's length.
fn context(packet: &PacketIn, headers: [(Field, u32); 3]) -> Vec<u8> {
    let mut out = Vec::new();
    for (field, header) in headers {
        if let Some(value) = packet.context.exact(field) {
            out.put_u32(header);
            out.put_slice(&value.to_be_bytes()[16 - usize::from(header as u8)..]);
        }
    }
    out
}

fn pad(out: &mut Vec<u8>) {
    out.resize(out.len().next_multiple_of(8), 0);
}

/// An `nx_packet_in`. Its match is in NXM, where a port has 16 bits.
fn first_format(packet: &PacketIn) -> Vec<u8> {
    let headers =
        [(Field::InPort, 0x0000_0002), (Field::TunnelId, 0x0001_2008), (Field::Metadata, 0x8000_0408)];
    let (mut out, context) = (Vec::new(), context(packet, headers));
    out.put_u32(packet.buffer_id);
    out.put_u16(packet.total_len);
    out.put_slice(&[packet.reason.0, packet.table.0]);
    out.put_u64(packet.cookie);
    out.put_u16(context.len() as u16);
    out.put_bytes(0, 6);
    out.put_slice(&context);
    pad(&mut out);
    out.put_u16(0);
    out.put_slice(&packet.data);
    out
}

/// The properties of an `NXT_PACKET_IN2`, numbered as in `nx_packet_in2_prop_type`.
fn second_format(packet: &PacketIn) -> Vec<u8> {
    const PACKET: u16 = 0;
    const FULL_LEN: u16 = 1;
    const TABLE_ID: u16 = 3;
    const COOKIE: u16 = 4;
    const REASON: u16 = 5;
    const METADATA: u16 = 6;
    let mut out = Vec::new();
    let mut property = |kind, value: &[u8]| {
        out.put_u16(kind);
        out.put_u16(4 + value.len() as u16);
        out.put_slice(value);
        pad(&mut out);
    };
    property(PACKET, &packet.data);
    if packet.data.len() != usize::from(packet.total_len) {
        property(FULL_LEN, &u32::from(packet.total_len).to_be_bytes());
    }
    property(TABLE_ID, &[packet.table.0]);
    if packet.cookie != u64::MAX {
        // Four bytes of padding align the value.
        property(COOKIE, &[&[0; 4][..], &packet.cookie.to_be_bytes()].concat());
    }
    property(REASON, &[packet.reason.0]);
    let headers =
        [(Field::InPort, 0x8000_0004), (Field::TunnelId, 0x8000_4c08), (Field::Metadata, 0x8000_0408)];
    property(METADATA, &context(packet, headers));
    out
}
