"""Makes Open vSwitch behave like a switch whose control plane and data plane disagree.

Each switch gets a ledger: a second bridge, with no links, that plays its control plane. A change goes to the ledger
at once, and to the real bridge after a delay. Errors and listings come from the ledger, with the real bridge's
counters, and barriers do not wait for delayed changes. So a rule is acknowledged and listed before it forwards, and
whatever is done to the real bridge behind the shim's back is never listed. Everything else passes through.

No traffic reaches a ledger, so it is wrong about a rule that outlives its idle timeout.

For each change, a line on standard output gives the dpid, the time at which the change was handed to the real bridge
(before which it cannot have been live) and the message from its cookie on, in hex.
"""

import argparse
import asyncio
import heapq
import itertools
import random
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from . import openflow as of
from .openflow import Multipart, Type

_CHANGES = (Type.FLOW_MOD, Type.GROUP_MOD, Type.METER_MOD)
_LISTINGS = tuple(Multipart)

Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


def _with_counters(listed: list[bytes], real: list[bytes]) -> list[bytes]:
    if listed[0][1] != Type.MULTIPART_REPLY or real[0][1] != Type.MULTIPART_REPLY:
        return listed
    if of.multipart_kind(listed[0]) == Multipart.AGGREGATE:
        return [listed[0][:16] + real[0][16:32] + listed[0][32:]]
    if of.multipart_kind(listed[0]) != Multipart.FLOW:
        return listed
    counters = {of.entry_key(entry): entry[32:48] for part in real for entry in of.flow_entries(part)}

    def counted(entry: bytes) -> bytes:
        return entry[:32] + counters.get(of.entry_key(entry), bytes(16)) + entry[48:]

    return [part[:16] + b"".join(map(counted, of.flow_entries(part))) for part in listed]


class Peer:
    """The real bridge or the ledger. It is asked one thing at a time."""

    def __init__(self, stream: Stream, otherwise: Callable[[bytes], None]) -> None:
        self._reader, self.writer = stream
        self._otherwise = otherwise
        self._request = b""
        self._parts: asyncio.Queue[bytes] = asyncio.Queue()

    def _answers(self, msg: bytes) -> bool:
        request = self._request
        if msg[4:8] != request[4:8]:
            return False
        if msg[1] == Type.ERROR:
            return msg[12:22] == request[:10]
        return msg[1] == request[1] + 1 and msg[8:10] == request[8:10]

    async def listen(self) -> None:
        while True:
            msg = await of.next_message(self._reader)
            (self._parts.put_nowait if self._answers(msg) else self._otherwise)(msg)

    async def ask(self, request: bytes) -> list[bytes]:
        self._request = request
        self.writer.write(request)
        parts = [await self._parts.get()]
        while of.has_more(parts[-1]):
            parts.append(await self._parts.get())
        self._request = b""
        return parts


class Session:
    def __init__(self, options: argparse.Namespace, dpid: int, real: Stream, ledger: Stream, upstream: Stream) -> None:
        self._options = options
        self._dpid = dpid
        self._real = Peer(real, self._from_real)
        self._ledger = Peer(ledger, self._from_ledger)
        self._requests, self._upstream = upstream
        self._random = random.Random(dpid)
        self._serials = itertools.count()
        self._delayed: list[tuple[float, int, bytes]] = []
        # When the last change to each rule is due, and under None the last that may touch any rule.
        self._due: dict[of.RuleKey | None, float] = {}
        self._last_due = 0.0

    def _from_real(self, msg: bytes) -> None:
        if msg[1] != Type.ERROR or msg[13] not in _CHANGES:
            self._upstream.write(msg)

    def _from_ledger(self, msg: bytes) -> None:
        if msg[1] == Type.ECHO_REQUEST:
            self._ledger.writer.write(of.message(Type.ECHO_REPLY, msg[8:], of.xid_of(msg)))
        elif msg[1] == Type.ERROR:
            self._upstream.write(msg)

    def _delay(self, change: bytes) -> None:
        # Changes that may touch the same rule keep their order, so that the bridge ends up like its ledger.
        key = of.change_key(change) if self._options.reorder else None
        earliest = max(self._due.get(key, 0), self._due.get(None, 0)) if key else self._last_due
        due = max(earliest, time.monotonic() + self._random.uniform(*self._options.delay))
        self._due[key], self._last_due = due, max(due, self._last_due)
        heapq.heappush(self._delayed, (due, next(self._serials), change))
        self._apply(time.monotonic())
        asyncio.get_running_loop().call_at(due, self._apply, due)

    def _apply(self, until: float) -> None:
        while self._delayed and self._delayed[0][0] <= until and not self._real.writer.is_closing():
            change = heapq.heappop(self._delayed)[2]
            print(self._dpid, time.monotonic(), change[8:].hex(), flush=True)
            self._real.writer.write(change)

    async def _serve(self) -> None:
        while True:
            msg = await of.next_message(self._requests)
            if msg[1] in _CHANGES:
                self._ledger.writer.write(msg)
                self._delay(msg)
            elif msg[1] == Type.BARRIER_REQUEST or (
                msg[1] == Type.MULTIPART_REQUEST and of.multipart_kind(msg) in _LISTINGS
            ):
                listed, real = await asyncio.gather(self._ledger.ask(msg), self._real.ask(msg))
                self._upstream.write(b"".join(_with_counters(listed, real)))
            else:
                self._real.writer.write(msg)

    async def run(self) -> None:
        self._ledger.writer.write(of.message(Type.HELLO))
        async with asyncio.TaskGroup() as tasks:
            for work in (self._real.listen(), self._ledger.listen(), self._serve()):
                tasks.create_task(work)


async def _accept(
    options: argparse.Namespace, dpid: int, path: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    streams = [(reader, writer)]
    try:
        streams.append(await asyncio.open_unix_connection(path))
        streams.append(await asyncio.open_connection("127.0.0.1", options.upstream))
        await Session(options, dpid, *streams).run()
    except* (OSError, asyncio.IncompleteReadError):
        pass  # One side has closed, so the others are closed too.
    finally:
        for _, stream in streams:
            stream.close()


async def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--upstream", type=int, required=True, metavar="PORT")
    parser.add_argument("--delay", type=float, nargs=2, required=True, metavar="SECONDS")
    parser.add_argument("--reorder", action="store_true")
    parser.add_argument("--switch", nargs=3, action="append", required=True, metavar=("DPID", "PORT", "LEDGER"))
    options = parser.parse_args()
    for dpid, port, ledger in options.switch:
        await asyncio.start_server(partial(_accept, options, int(dpid), ledger), "127.0.0.1", int(port))
    await asyncio.Event().wait()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
