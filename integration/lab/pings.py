"""Pings that run until they are stopped, and what has become of them."""

import re
from dataclasses import dataclass

from .hosts import Host, HostNetwork
from .sandbox import Lab

# Pings a second between each pair.
RATE = 5.0


@dataclass(frozen=True)
class Pair:
    source: Host
    target: Host
    ipv6: bool = False

    def __str__(self) -> str:
        return f"{self.source.name}-{self.target.name}"


class Ping:
    """Times are those of time.time(), which is also the clock of flowproof's log."""

    def __init__(self, lab: Lab, network: HostNetwork, pair: Pair, rate: float = RATE) -> None:
        # -D stamps each line, and -O adds a line for a request that has no reply when the next is due.
        argv = ["ping", "-nDO", f"-i{1 / rate:g}", pair.target.addresses[pair.ipv6]]
        self._process = lab.start(f"ping-{pair}", *network.inside(pair.source), *argv)

    def _count(self, what: str, since: float) -> int:
        stamps = re.findall(rf"^\[([\d.]+)\] {what}", self._process.log.read_text(), re.MULTILINE)
        return sum(float(stamp) > since for stamp in stamps)

    def answered(self, since: float = 0) -> int:
        return self._count(r"\d+ bytes from", since)

    def unanswered(self, since: float = 0) -> int:
        return self._count("no answer yet", since)

    def stop(self) -> None:
        self._process.kill()
