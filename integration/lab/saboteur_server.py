"""Stands between Open vSwitch and flowproof, breaks a rule on order, and lists the rule as if nothing had happened.

A rule is either masked, by a hidden rule just above it with the same match, or altered, by a change to its own
instructions. It stays broken if the controller sends it again. Unlike the shim, this has no second bridge: listings
are the real bridge's own, edited. So busy rules outlive their idle timeouts, and counters are as late as they really
are. Port statistics, and all else that does not name a rule, pass through untouched.

An order is a line of JSON with a `dpid`. With `change`, a FlowMod in hex that names the rule and has the wrong
instructions, and `masked`, it breaks a rule. Without them, it heals that rule.
"""

import argparse
import asyncio
import json
import math
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from . import openflow as of
from .openflow import Command, Multipart, Type
from .priorities import is_hidden, spread, unspread

_OWN_XID = 0x5AB07E00
_NAMES_ONE_RULE = (Command.ADD, Command.MODIFY_STRICT, Command.DELETE_STRICT)
_REMOVED_BY_HARD_TIMEOUT, _REMOVED_BY_DELETE = 1, 2

# A table, a priority in the bridge, and a match.
Place = tuple[int, int, frozenset[tuple[int, tuple[int, int]]]]


def _place_of_entry(entry: bytes) -> Place:
    return entry[2], int.from_bytes(entry[12:14]), frozenset(of.match_of(entry).items())


def _place_of_change(change: bytes) -> Place:
    return change[24], int.from_bytes(change[30:32]), frozenset(of.match_of(change).items())


def _overlap(one: Place, other: Place) -> bool:
    fields = dict(other[2])
    return one[:2] == other[:2] and not any(
        (value ^ fields[field][0]) & mask & fields[field][1] for field, (value, mask) in one[2] if field in fields
    )


def _with_priority(record: bytes, at: int, convert: Callable[[int], int]) -> bytes:
    return record[:at] + convert(int.from_bytes(record[at : at + 2])).to_bytes(2) + record[at + 2 :]


def _resized(msg: bytes) -> bytes:
    return msg[:2] + len(msg).to_bytes(2) + msg[4:]


class Refused(Exception):
    pass


@dataclass
class Damage:
    # The rule as the bridge listed it when it was healthy.
    entry: bytes
    masked: bool
    right: bytes
    wrong: bytes
    healing: bool = False
    resent: int = 0

    @property
    def place(self) -> Place:
        return _place_of_entry(self.entry)

    def change(self, command: Command, instructions: bytes = b"", hard_timeout: int = 0) -> bytes:
        """A change to the hidden rule if there is one, and otherwise to the rule itself."""
        return of.flow_mod(command, self.entry, self.place[1] + self.masked, instructions, hard_timeout)


class Switch:
    def __init__(self, upstream: int) -> None:
        self._upstream = upstream
        self._bridge: asyncio.StreamWriter | None = None
        self._answers: asyncio.Queue[bytes] = asyncio.Queue()
        self._damage: Damage | None = None
        # Open vSwitch restarts a hard timeout when a rule is modified, so altered rules are ended on time from here.
        self._endings: dict[Place, asyncio.TimerHandle] = {}
        self._ended_at = 0.0
        # The entries so far of each listing that stands in for a request for aggregate statistics, by xid.
        self._sums: dict[int, list[bytes]] = {}

    def _send(self, msg: bytes) -> None:
        if not self._bridge:
            raise Refused("the switch is not connected")
        self._bridge.write(of.with_xid(msg, _OWN_XID))

    async def _ask(self, *messages: bytes) -> list[bytes]:
        """Returns once the bridge has dealt with the messages."""
        while not self._answers.empty():
            self._answers.get_nowait()
        for msg in (*messages, of.message(Type.BARRIER_REQUEST)):
            self._send(msg)
        answers = []
        while (answer := await self._answers.get())[1] != Type.BARRIER_REPLY:
            answers.append(answer)
        assert all(answer[1] != Type.ERROR for answer in answers), f"the bridge refused: {answers}"
        return answers

    def _end_after(self, damage: Damage, seconds: float) -> None:
        def end() -> None:
            self._ended_at = time.monotonic()
            self._send(damage.change(Command.DELETE_STRICT))

        self._cancel_ending(damage.place)
        self._endings[damage.place] = asyncio.get_running_loop().call_later(seconds, end)

    def _cancel_ending(self, place: Place) -> None:
        if ending := self._endings.pop(place, None):
            ending.cancel()

    async def damage(self, change: bytes, masked: bool) -> None:
        assert not self._damage, "a rule is broken already"
        place = _place_of_change(_with_priority(change, 30, spread))
        listing = await self._ask(of.request_all(Multipart.FLOW))
        entries = {_place_of_entry(entry): entry for part in listing for entry in of.flow_entries(part)}
        if not (entry := entries.pop(place, None)):
            raise Refused("the switch has no such rule")
        if masked and not is_hidden(place[1] + 1):
            raise Refused("there is no room above its priority")
        if masked and any(_overlap(place, other) for other in entries):
            raise Refused("a hidden rule would take packets of another rule of the same priority")
        damage = self._damage = Damage(entry, masked, of.split_instructions(entry)[1], of.split_instructions(change)[1])
        seconds, nanoseconds, hard_timeout = struct.unpack_from("!II4xH", entry, 4)
        left = hard_timeout - seconds - nanoseconds / 1e9
        if masked:
            await self._ask(damage.change(Command.ADD, damage.wrong, hard_timeout and max(1, math.ceil(left))))
            return
        if hard_timeout:
            self._end_after(damage, left)
        await self._ask(damage.change(Command.MODIFY_STRICT, damage.wrong))

    async def heal(self) -> int:
        damage = self._damage
        assert damage, "no rule is broken"
        # Listings that the bridge has already made are edited until it has answered this change.
        damage.healing = True
        if damage.masked:
            await self._ask(damage.change(Command.DELETE_STRICT))
        else:
            await self._ask(damage.change(Command.MODIFY_STRICT, damage.right))
        self._damage = None
        return damage.resent

    def _keep_broken(self, damage: Damage, change: bytes) -> bytes:
        """What to send in place of the controller's change to the broken rule."""
        command, hard_timeout = change[25], int.from_bytes(change[28:30])
        head, instructions = of.split_instructions(change)
        if command == Command.DELETE_STRICT:
            if damage.masked:
                self._send(damage.change(Command.DELETE_STRICT))
            return change
        damage.resent += 1
        damage.right = instructions
        if damage.masked:
            if command == Command.ADD:
                self._send(damage.change(Command.ADD, damage.wrong, hard_timeout))
            return change
        if command == Command.ADD and hard_timeout:
            self._end_after(damage, hard_timeout)
        return _resized(head + damage.wrong)

    def _to_bridge(self, msg: bytes) -> bytes:
        if msg[1] == Type.MULTIPART_REQUEST and of.multipart_kind(msg) == Multipart.AGGREGATE:
            # The bridge's own sum would include the hidden rule.
            self._sums[of.xid_of(msg)] = []
            return msg[:8] + Multipart.FLOW.to_bytes(2) + msg[10:]
        if msg[1] != Type.FLOW_MOD or msg[25] not in _NAMES_ONE_RULE:
            return msg
        msg = _with_priority(msg, 30, spread)
        place, damage = _place_of_change(msg), self._damage
        if msg[25] == Command.ADD:
            self._cancel_ending(place)
        return self._keep_broken(damage, msg) if damage and not damage.healing and place == damage.place else msg

    def _disguised(self, entry: bytes) -> bytes:
        damage = self._damage
        if damage and not damage.masked and _place_of_entry(entry) == damage.place:
            entry = of.split_instructions(entry)[0] + damage.right
        return len(entry).to_bytes(2) + _with_priority(entry, 12, unspread)[2:]

    def _listing(self, part: bytes) -> bytes:
        shown = [self._disguised(e) for e in of.flow_entries(part) if not is_hidden(int.from_bytes(e[12:14]))]
        xid = of.xid_of(part)
        if xid not in self._sums:
            return _resized(part[:16] + b"".join(shown))
        self._sums[xid] += shown
        if of.has_more(part):
            return b""
        counts = [struct.unpack_from("!QQ", entry, 32) for entry in self._sums.pop(xid)]
        sums = sum(packets for packets, _ in counts), sum(octets for _, octets in counts), len(counts)
        return of.message(Type.MULTIPART_REPLY, struct.pack("!H6xQQI4x", Multipart.AGGREGATE, *sums), xid)

    def _table_statistics(self, part: bytes) -> bytes:
        edited, damage = bytearray(part), self._damage
        for at in range(16, len(part), 24):
            if damage and damage.masked and part[at] == damage.place[0]:
                struct.pack_into("!I", edited, at + 4, max(0, int.from_bytes(part[at + 4 : at + 8]) - 1))
        return bytes(edited)

    def _from_bridge(self, msg: bytes) -> bytes:
        if of.xid_of(msg) == _OWN_XID:
            self._answers.put_nowait(msg)
            return b""
        if msg[1] == Type.MULTIPART_REPLY and of.multipart_kind(msg) == Multipart.FLOW:
            return self._listing(msg)
        if msg[1] == Type.MULTIPART_REPLY and of.multipart_kind(msg) == Multipart.TABLE:
            return self._table_statistics(msg)
        if msg[1] == Type.FLOW_REMOVED:
            if msg[18] == _REMOVED_BY_DELETE and time.monotonic() < self._ended_at + 0.1:
                msg = msg[:18] + bytes([_REMOVED_BY_HARD_TIMEOUT]) + msg[19:]
            return _with_priority(msg, 16, unspread)
        if msg[1] == Type.ERROR and len(msg) >= 44 and msg[13] == Type.FLOW_MOD and msg[37] in _NAMES_ONE_RULE:
            return _with_priority(msg, 42, unspread)
        return msg

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def pump(source: asyncio.StreamReader, edit: Callable[[bytes], bytes], to: asyncio.StreamWriter) -> None:
            while True:
                to.write(edit(await of.next_message(source)))

        writers = [writer]
        try:
            requests, upstream = await asyncio.open_connection("127.0.0.1", self._upstream)
            writers.append(upstream)
            self._bridge = writer
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(pump(reader, self._from_bridge, upstream))
                tasks.create_task(pump(requests, self._to_bridge, writer))
        except* (OSError, asyncio.IncompleteReadError):
            pass  # One side has closed, so the other is closed too.
        finally:
            if self._bridge is writer:
                self._bridge = None
            for stream in writers:
                stream.close()


async def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--upstream", type=int, required=True, metavar="PORT")
    parser.add_argument("--orders", required=True, metavar="SOCKET")
    parser.add_argument("--switch", type=int, nargs=2, action="append", required=True, metavar=("DPID", "PORT"))
    options = parser.parse_args()
    switches = {dpid: Switch(options.upstream) for dpid, _ in options.switch}

    async def obey(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        order = json.loads(await reader.readline())
        switch, answer = switches[order["dpid"]], dict[str, object](resent=0)
        try:
            if "change" in order:
                await switch.damage(bytes.fromhex(order["change"]), order["masked"])
            else:
                answer["resent"] = await switch.heal()
            writer.write(json.dumps(answer).encode() + b"\n")
        except Refused as reason:
            writer.write(json.dumps({"refused": str(reason)}).encode() + b"\n")
        finally:
            writer.close()

    await asyncio.start_unix_server(obey, options.orders)
    for dpid, port in options.switch:
        await asyncio.start_server(switches[dpid].relay, "127.0.0.1", port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
