"""Packets that stock Open vSwitch still forwards by the old rule after the barrier's reply."""

import queue
import statistics
import time
from dataclasses import dataclass
from functools import partial

from .controller import Controller
from .experiments import route
from .fabric import TRIANGLE, Fabric, udp_frame
from .ofctl import flow_mods
from .proxy import Proxy
from .rig import connect
from .sandbox import PATIENCE, Lab

CONDITIONS = ["alone", "after_another_change", "10000_cached_flows"]
CACHED = 10_000
# A dummy link holds 64 frames.
BURST = 20


@dataclass
class Trials:
    # For each trial with a stale packet, how long after the reply the last was sent.
    stale_for: list[float]
    replies: list[float]

    def __str__(self) -> str:
        return (
            f"{len(self.stale_for)} of {len(self.replies)} trials stale, for at most "
            f"{max(self.stale_for, default=0) * 1000:.1f} ms; "
            f"reply after a median of {statistics.median(self.replies) * 1000:.1f} ms"
        )


class Fork:
    """Switch 1 sends one flow to a host on switch 2 or to one on switch 3. If it is lone, both hosts are its own."""

    def __init__(self, lab: Lab, config: str | None, is_lone: bool) -> None:
        hosts = [(1, 12), (1, 13)] if is_lone else [(2, 1), (3, 1)]
        self.fabric, controller = Fabric(lab, [] if is_lone else TRIANGLE, [(1, 1), *hosts]), Controller(lab)
        self.proxy = None if config is None else Proxy(lab, config=config)
        connect(self.fabric, self.proxy)
        self._arrivals: queue.SimpleQueue[int] = queue.SimpleQueue()
        for number, host in enumerate(hosts):
            self.fabric.taps[host].on_frame = partial(self._arrived, number)
            if not is_lone:
                controller[host[0]].install(str(route(1, "output:1")))
        self.channel, self._filled = controller[1], 0.0
        # Matching one address makes every other address a cache entry of its own.
        self.channel.install(str(route(1, "output:12")), "priority=200,dl_dst=02:00:ff:ff:ff:ff actions=output:13")

    def _arrived(self, host: int, _frame: bytes) -> None:
        self._arrivals.put(host)

    def destination(self) -> int:
        self.fabric.taps[1, 1].send([udp_frame(1)])
        return self._arrivals.get(timeout=PATIENCE)

    def cached(self) -> int:
        return int(self.fabric.ovs.appctl("dpctl/show").split("flows:")[1].split()[0])

    def fill_cache(self) -> None:
        """Open vSwitch drops a flow that has been idle for 10 s, so this precedes every trial."""
        if self.cached() < CACHED or time.monotonic() > self._filled + 5:
            self._filled = time.monotonic()
            for first in range(0, CACHED, BURST):
                self.fabric.taps[1, 1].send(udp_frame(1, station=station) for station in range(first, first + BURST))
                for _ in range(BURST):
                    self._arrivals.get(timeout=PATIENCE)
        assert self.cached() >= CACHED, "the machine is too busy for Open vSwitch to keep its cache"


def trials(lab: Lab, config: str | None, condition: str, count: int, is_lone: bool = False) -> Trials:
    """With no `config` there is no proxy."""
    fork, stale_for, replies = Fork(lab, config, is_lone), [], []
    turns = flow_mods(f"modify_strict {route(1, '').place} actions=output:{port}" for port in (13, 12))
    others = flow_mods(str(route(100 + trial, "output:12")) for trial in range(count))
    for trial in range(count):
        if condition == "10000_cached_flows":
            fork.fill_cache()
        old = fork.destination()
        time.sleep(0.15)  # Until the revalidators are at rest.
        if condition == "after_another_change":
            fork.channel.send([others[trial]])
            time.sleep(0.001)
        reply = fork.channel.commit([turns[trial % 2]])
        replies.append(reply.answered - reply.asked)
        # One packet at a time, so each was sent after the reply. The time is until the last stale one was sent.
        last_stale = None
        while sent := time.monotonic():
            if fork.destination() != old:
                break
            assert sent < reply.answered + PATIENCE, "the change never took effect"
            last_stale = sent - reply.answered
        stale_for += [] if last_stale is None else [last_stale]
    assert fork.proxy is None or fork.proxy.alerts() == []
    return Trials(stale_for, replies)
