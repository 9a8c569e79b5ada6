"""Keeps a healthy network busy with all that could be mistaken for a fault."""

import itertools
import random
import socket
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from .faucet import ROUTER_MAC, Faucet, deny_tcp
from .hosts import Host, HostNetwork
from .networks import Layout
from .pings import Pair, Ping
from .proxy import Proxy
from .rig import connect
from .sandbox import Lab, run

_DISCARD_PORT = 9
# As fractions of the soak. The long gap between cold reloads lets learned rules reach their timeouts.
_WARM_RELOADS = (0.1, 0.3, 0.5, 0.7)
_COLD_RELOADS = (0.2, 0.9)


def _family(pair: Pair) -> int:
    return socket.AF_INET6 if pair.ipv6 else socket.AF_INET


class Soak:
    def __init__(self, lab: Lab, layout: Layout, seed: int = 1) -> None:
        self._lab, self._layout, self._random = lab, layout, random.Random(seed)
        self.network = HostNetwork(lab, layout.links, layout.hosts)
        self._faucet, self._config = layout.start_controller(lab), layout.faucet_config()
        self.proxy = Proxy(lab, steady_links=False)
        connect(self.network, self.proxy)
        self.network.ping_all(layout.routed)
        # What has been done, and how much of the traffic got through.
        self.counts: Counter[str] = Counter()
        self._pings: dict[Pair, Ping] = {}
        self._absent: Host | None = None
        self._macs = [ROUTER_MAC]

    def _pair(self) -> Pair:
        source, target = self._random.sample(self._layout.hosts, 2)
        return Pair(source, target, source.ipv6 and self._random.random() < 0.5)

    def _start_ping(self) -> None:
        if (pair := self._pair()) not in self._pings:
            self._pings[pair] = Ping(self._lab, self.network, pair, self._random.choice([1, 5, 5, 20, 100]))
            self.counts["pings started"] += 1

    def _stop_pings(self, keep: int | None = None) -> None:
        while len(self._pings) > (keep := self._random.randrange(4) if keep is None else keep):
            ping = self._pings.pop(self._random.choice(list(self._pings)))
            ping.stop()
            self.counts["ping replies"] += ping.answered()

    def _flood_udp(self) -> None:
        """As fast as they can be sent, which overflows the switch's queues. The receiver may be away."""
        pair, count = self._pair(), self._random.choice([50, 500, 3000])
        with self.network.open_socket(pair.source, _family(pair), socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            for _ in range(count):
                with suppress(OSError):
                    sender.sendto(bytes(100), (pair.target.addresses[pair.ipv6], _DISCARD_PORT))
                    self.counts["UDP packets sent"] += 1

    def _send_tcp(self) -> None:
        pair, size = self._pair(), self._random.choice([10_000, 200_000, 1_000_000])

        def receive(listener: socket.socket) -> None:
            with suppress(OSError), listener.accept()[0] as peer:
                peer.settimeout(1)
                while data := peer.recv(1 << 16):
                    self.counts["TCP bytes received"] += len(data)

        with (
            self.network.open_socket(pair.target, _family(pair), socket.SOCK_STREAM) as listener,
            ThreadPoolExecutor(1) as receiver,
            self.network.open_socket(pair.source, _family(pair), socket.SOCK_STREAM) as sender,
        ):
            listener.settimeout(1)
            listener.listen()
            received = receiver.submit(receive, listener)
            sender.settimeout(1)
            with suppress(OSError):
                sender.connect((pair.target.addresses[pair.ipv6], listener.getsockname()[1]))
                sender.sendall(bytes(size))
        received.result()

    def _leave_or_return(self) -> None:
        if self._absent:
            self.network.set_port(self._absent.at, "up")
            self._absent = None
        else:
            self._absent = self._random.choice(self._layout.hosts)
            self.network.set_port(self._absent.at, "down")
            self.counts["links taken down"] += 1

    def _set_mac(self, host: Host, mac: str) -> None:
        run(*self.network.inside(host), "ip", "link", "set", f"{host.name}-eth0", "address", mac)

    def _replace_host(self) -> None:
        """The old address falls silent, and its rules are left to expire."""
        self._macs.append("02:00:00:01:" + len(self._macs).to_bytes(2).hex(":"))
        self._set_mac(self._random.choice(self._layout.hosts), self._macs[-1])
        self.counts["new MAC addresses"] += 1

    def _reload_warm(self, faucet: Faucet) -> None:
        """Changes a port's ACL. The first time, that adds a table, and Faucet starts the switch cold."""
        allow = {"rule": {"actions": {"allow": 1}}}
        self._config["acls"] = {"edge": [deny_tcp(self._random.randrange(20, 1000)), allow]}
        self._config["dps"]["s1"]["interfaces"][1]["acls_in"] = ["edge"]
        faucet.reload(self._config)

    def _reload_cold(self, faucet: Faucet) -> None:
        for dp in self._config["dps"].values():
            dp["priority_offset"] = 1 - dp.get("priority_offset", 0)
        faucet.reload(self._config)

    def run(self, seconds: float) -> None:
        """Ends with every host back, and able to reach every other."""
        deck: list[Callable[[], None]] = [self._start_ping] * 3 + [self._stop_pings, self._flood_udp] * 2
        deck += [self._send_tcp, self._leave_or_return, self._leave_or_return, self._replace_host]
        reloads = [(at, self._reload_warm) for at in _WARM_RELOADS] + [(at, self._reload_cold) for at in _COLD_RELOADS]
        reloads.sort(key=lambda reload: reload[0])
        began = time.monotonic()
        for step in itertools.chain.from_iterable(self._random.sample(deck, len(deck)) for _ in itertools.count()):
            done = (time.monotonic() - began) / seconds
            while self._faucet and reloads and reloads[0][0] <= done:
                reloads.pop(0)[1](self._faucet)
            if done >= 1:
                break
            step()
            # Mostly short, with now and then a lull of several read-backs.
            time.sleep(min(self._random.expovariate(1 / 0.4) * self._random.choice([1, 1, 1, 5]), seconds / 20))
        self._stop_pings(keep=0)
        if self._absent:
            self._leave_or_return()
        for host in self._layout.hosts:
            self._set_mac(host, host.mac)
            run(*self.network.inside(host), "ip", "neighbour", "flush", "all")
        self.network.ping_all(self._layout.routed)
        if self._faucet:
            for kind in ("warm", "cold"):
                self.counts[f"{kind} reloads"] = int(self._faucet.total(f"faucet_config_reload_{kind}_total"))

    def leaked_frames(self) -> list[str]:
        return self.network.foreign_frames(*self._macs)
