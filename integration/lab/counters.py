"""The counters that a controller can ask a switch for."""

import struct
from collections.abc import Iterator

from .controller import Channel
from .openflow import Multipart, Type, flow_entries, message, request_all
from .sandbox import PATIENCE

_ALL_GROUPS, _ANY_PORT = 0xFFFFFFFC, 0xFFFFFFFF


def _request(kind: Multipart, body: bytes = b"") -> bytes:
    return message(Type.MULTIPART_REQUEST, struct.pack("!H6x", kind) + body)


def _fixed_entries(parts: list[bytes], size: int) -> Iterator[bytes]:
    return (part[at : at + size] for part in parts for at in range(16, len(part), size))


def read_counters(channel: Channel) -> dict[str, tuple[int, ...]]:
    """Packets and bytes, by a name such as "rule 7", where 7 is its cookie. A table has lookups and matches."""

    def ask(request: bytes) -> list[bytes]:
        return channel.ask(request).result(PATIENCE).parts

    counters = {"aggregate": struct.unpack_from("!QQ", ask(request_all(Multipart.AGGREGATE))[0], 16)}
    for part in ask(request_all(Multipart.FLOW)):
        for entry in flow_entries(part):
            counters[f"rule {int.from_bytes(entry[24:32])}"] = struct.unpack_from("!QQ", entry, 32)
    for entry in _fixed_entries(ask(_request(Multipart.TABLE)), 24):
        counters[f"table {entry[0]}"] = struct.unpack_from("!QQ", entry, 8)
    for part in ask(_request(Multipart.GROUP, struct.pack("!I4x", _ALL_GROUPS))):
        # A group's entry begins with its length, as a rule's does.
        for entry in flow_entries(part):
            group = f"group {int.from_bytes(entry[4:8])}"
            counters[group] = struct.unpack_from("!QQ", entry, 16)
            for number, bucket in enumerate(struct.iter_unpack("!QQ", entry[40:])):
                counters[f"{group} bucket {number}"] = bucket
    for entry in _fixed_entries(ask(_request(Multipart.PORT, struct.pack("!I4x", _ANY_PORT))), 112):
        port, packets_in, packets_out, bytes_in, bytes_out = struct.unpack_from("!I4x4Q", entry)
        counters[f"port {port} in"], counters[f"port {port} out"] = (packets_in, bytes_in), (packets_out, bytes_out)
    return counters
