"""As much of the OpenFlow 1.3 wire format as the controller and the shim need. Open vSwitch encodes the rest."""

import asyncio
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import BinaryIO


class Type(IntEnum):
    HELLO = 0
    ERROR = 1
    ECHO_REQUEST = 2
    ECHO_REPLY = 3
    EXPERIMENTER = 4
    FEATURES_REQUEST = 5
    FEATURES_REPLY = 6
    PACKET_IN = 10
    FLOW_REMOVED = 11
    PORT_STATUS = 12
    FLOW_MOD = 14
    GROUP_MOD = 15
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    ROLE_REQUEST = 24
    METER_MOD = 29


class Multipart(IntEnum):
    FLOW = 1
    AGGREGATE = 2
    TABLE = 3
    PORT = 4
    GROUP = 6
    GROUP_DESC = 7


class Command(IntEnum):
    ADD = 0
    MODIFY = 1
    MODIFY_STRICT = 2
    DELETE = 3
    DELETE_STRICT = 4


HEADER = struct.Struct("!BBHI")
# Both a FlowMod and an entry in flow statistics have their match here.
_MATCH = 48
_BUNDLE_CONTROL = b"ONF\0" + (2300).to_bytes(4)
_BUNDLE_ADD = b"ONF\0" + (2301).to_bytes(4)

RuleKey = tuple[int, int, frozenset[bytes]]


def message(kind: Type, body: bytes = b"", xid: int = 0) -> bytes:
    return HEADER.pack(4, kind, HEADER.size + len(body), xid) + body


def read_message(stream: BinaryIO) -> bytes:
    """Returns nothing at the end of the stream."""
    header = stream.read(HEADER.size)
    return header and header + stream.read(length_of(header) - HEADER.size)


async def next_message(reader: asyncio.StreamReader) -> bytes:
    header = await reader.readexactly(HEADER.size)
    return header + await reader.readexactly(length_of(header) - HEADER.size)


def length_of(header: bytes) -> int:
    return int.from_bytes(header[2:4])


def xid_of(msg: bytes) -> int:
    return int.from_bytes(msg[4:8])


def with_xid(msg: bytes, xid: int) -> bytes:
    if msg[1] == Type.EXPERIMENTER and msg[8:16] == _BUNDLE_ADD:
        msg = msg[:24] + with_xid(msg[24:], xid)
    return msg[:4] + xid.to_bytes(4) + msg[8:]


def bundle(changes: list[bytes]) -> list[bytes]:
    """Opens, fills and commits an atomic bundle, in the ONF's extension to 1.3."""
    start, commit = (_BUNDLE_CONTROL + struct.pack("!IHH", 1, step, 3) for step in (0, 4))
    adds = [_BUNDLE_ADD + struct.pack("!I2xH", 1, 3) + change for change in changes]
    return [message(Type.EXPERIMENTER, body) for body in (start, *adds, commit)]


def multipart_kind(msg: bytes) -> int:
    return int.from_bytes(msg[8:10])


def has_more(msg: bytes) -> bool:
    return msg[1] == Type.MULTIPART_REPLY and bool(msg[11] & 1)


def request_all(kind: Multipart) -> bytes:
    """A flow or aggregate request for every rule of every table."""
    return message(Type.MULTIPART_REQUEST, struct.pack("!H6xB3xII20xHH4x", kind, 0xFF, 0xFFFFFFFF, 0xFFFFFFFF, 1, 4))


def flow_entries(reply: bytes) -> Iterator[bytes]:
    at = 16
    while at < len(reply):
        end = at + int.from_bytes(reply[at : at + 2])
        yield reply[at:end]
        at = end


def _fields(record: bytes) -> Iterator[bytes]:
    at, end = _MATCH + 4, _MATCH + length_of(record[_MATCH:])
    while at < end:
        yield record[at : at + 4 + record[at + 3]]
        at += 4 + record[at + 3]


def match_of(record: bytes) -> dict[int, tuple[int, int]]:
    """The value and mask of each field, so that one match compares equal however it was encoded."""
    match = {}
    for field in _fields(record):
        masked = field[2] & 1
        size = field[3] // 2 if masked else field[3]
        mask = int.from_bytes(field[4 + size :] if masked else b"\xff" * size)
        if mask:
            match[int.from_bytes(field[:3]) >> 1] = int.from_bytes(field[4 : 4 + size]) & mask, mask
    return match


def split_instructions(record: bytes) -> tuple[bytes, bytes]:
    """A FlowMod or an entry in flow statistics up to its instructions, and its instructions."""
    end = _MATCH + (length_of(record[_MATCH:]) + 7) // 8 * 8
    return record[:end], record[end:]


def flow_mod(command: Command, entry: bytes, priority: int, instructions: bytes, hard_timeout: int = 0) -> bytes:
    """A change with the table, cookie and match of an entry in flow statistics."""
    # No buffer, any port, any group and no flags.
    rest = b"\xff" * 12 + bytes(4)
    head = entry[24:32] + struct.pack("!8xBB2xHH", entry[2], command, hard_timeout, priority) + rest
    return message(Type.FLOW_MOD, head + split_instructions(entry)[0][_MATCH:] + instructions)


def entry_key(entry: bytes) -> RuleKey:
    return entry[2], int.from_bytes(entry[12:14]), frozenset(_fields(entry))


def change_key(change: bytes) -> RuleKey | None:
    """The one rule that a change touches, if it is an add or a strict command."""
    if change[1] != Type.FLOW_MOD or change[25] not in (0, 2, 4) or change[24] == 0xFF:
        return None
    return change[24], int.from_bytes(change[30:32]), frozenset(_fields(change))
