"""Mininet networks, with real hosts on Open vSwitch's userspace datapath."""

import os
import re
import socket
import subprocess
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import permutations
from typing import Any
from unittest.mock import patch

from mininet.net import Mininet

from .fabric import End, Link, is_discovery
from .ovs import Bridge, OpenVSwitch
from .sandbox import Lab, join_network_of, run, wait_equal
from .segment import Segment

# The place of a host that is on the shared segment, and not on a switch's port.
ON_SEGMENT: End = (0, 0)

_PROBE_MARKER = bytes.fromhex("f10b5052")
_ETH_P_ALL = 3
_SO_RCVBUFFORCE = 33


@dataclass(frozen=True)
class Host:
    number: int
    at: End
    subnet: int = 0
    ipv6: bool = False

    @property
    def name(self) -> str:
        return f"h{self.number}"

    @property
    def mac(self) -> str:
        return f"02:00:00:00:00:{self.number:02x}"

    @property
    def addresses(self) -> list[str]:
        return [f"10.0.{self.subnet}.{self.number}", f"fc00:{self.subnet}::{self.number}"][: 1 + self.ipv6]


class HostNetwork:
    """Each subnet's router, if there is one, is expected at host number 254."""

    def __init__(self, lab: Lab, links: Sequence[Link], hosts: Sequence[Host], segment: Sequence[End] = ()) -> None:
        """The ports in `segment` share a Linux bridge."""
        self.ovs = OpenVSwitch(lab, dummy=False)
        self.links = links
        self.hosts = hosts
        places = [host.at for host in hosts if host.at != ON_SEGMENT]
        dpids = {dpid for ends in [*links, segment, places] for dpid, _ in ends}
        self.bridges = {dpid: Bridge(self.ovs, dpid) for dpid in sorted(dpids)}
        lab.enter_context(patch.dict(os.environ, self.ovs.env))
        # Mininet's own start-up would change limits for the whole machine.
        Mininet.inited = True
        self.mininet: Any = Mininet(controller=None)
        lab.callback(self._stop)
        for dpid in self.bridges:
            self.mininet.addSwitch(f"s{dpid}", datapath="user", protocols="OpenFlow13", failMode="secure")
        for near, far in links:
            self.mininet.addLink(f"s{near[0]}", f"s{far[0]}", near[1], far[1])
        for host in hosts:
            self.mininet.addHost(host.name, mac=host.mac, ip=f"{host.addresses[0]}/24")
            if host.at != ON_SEGMENT:
                self.mininet.addLink(host.name, f"s{host.at[0]}", 0, host.at[1])
        if segment:
            self.segment = self._share(segment, [host for host in hosts if host.at == ON_SEGMENT])
        self.mininet.start()
        self._seen: list[tuple[Host, bytes, datetime]] = []
        self._taps = {host: self._set_up(lab, host) for host in hosts}

    def _share(self, ends: Sequence[End], hosts: Sequence[Host]) -> Segment:
        """Puts a port of each node on a bridge, whose own port is named after the node."""
        outside = self.mininet.addHost("outside", inNamespace=False, ip=None)

        def plug(name: str, port: int) -> str:
            self.mininet.addLink(name, outside, port, intfName2=f"segment-{name}")
            return f"segment-{name}"

        return Segment([plug(f"s{dpid}", port) for dpid, port in ends], [plug(host.name, 0) for host in hosts])

    def _stop(self) -> None:
        for node in self.mininet.values():
            node.terminate()

    def _set_up(self, lab: Lab, host: Host) -> socket.socket:
        node, interface = self.mininet[host.name], f"{host.name}-eth0"
        # The userspace datapath does not finish checksums that a host leaves to its interface.
        node.cmd(f"ethtool -K {interface} tx off; ip route add default via 10.0.{host.subnet}.254")
        node.cmd(f"echo {int(not host.ipv6)} > /proc/sys/net/ipv6/conf/{interface}/disable_ipv6")
        if host.ipv6:
            node.cmd(f"ip address add {host.addresses[1]}/64 dev {interface} nodad")
            node.cmd(f"ip -6 route add default via fc00:{host.subnet}::254")
        tap = lab.enter_context(self.open_socket(host, socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL)))
        # Or a flood would fill the capture's buffer, and a probe could go unseen.
        tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 25)
        tap.bind((interface, 0))
        threading.Thread(target=self._listen, args=[host, tap], daemon=True).start()
        return tap

    def _listen(self, host: Host, tap: socket.socket) -> None:
        while tap.fileno() >= 0:
            try:
                self._seen.append((host, tap.recv(2048), datetime.now(UTC)))
            except OSError:
                continue  # Reported once each time the interface goes down.

    def open_socket(self, host: Host, family: int, kind: int, protocol: int = 0) -> socket.socket:
        """A socket in the host's network namespace."""
        with ThreadPoolExecutor(1, initializer=join_network_of, initargs=(self.mininet[host.name].pid,)) as visitor:
            return visitor.submit(socket.socket, family, kind, protocol).result()

    def inside(self, host: Host) -> list[str]:
        """The words that run a command in the host's network namespace."""
        return ["nsenter", f"--net=/proc/{self.mininet[host.name].pid}/ns/net"]

    def send(self, host: Host, frame: bytes) -> None:
        self._taps[host].send(frame)

    def forget_frames(self) -> None:
        self._seen.clear()

    def foreign_frames(self, *also_from: str) -> list[str]:
        """What hosts got that is marked as a probe or is from an unknown address, less link discovery."""
        assert self._seen, "the hosts' captures are empty"
        known = {host.mac for host in self.hosts} | set(also_from)
        return [
            f"{host.name} at {when:%T.%f}: {frame.hex()}"
            for host, frame, when in self._seen
            if not is_discovery(frame) and (_PROBE_MARKER in frame or frame[6:12].hex(":") not in known)
        ]

    def _unreachable(self, routed: bool) -> list[str]:
        pings = {
            f"{source.name} to {address}": self.mininet[source.name].popen(
                ["ping", "-c1", "-W1", address], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            for source, target in permutations(self.hosts, 2)
            if routed or source.subnet == target.subnet
            for address in target.addresses
        }
        return [pair for pair, ping in pings.items() if ping.wait()]

    def ping_all(self, routed: bool = False) -> None:
        """Waits for a round in which each host reaches all in its subnet, or with `routed` all others."""
        nothing: list[str] = []
        wait_equal("failed pings", lambda: self._unreachable(routed), nothing, limit=90)

    def lost_pings(self, count: int) -> dict[str, int]:
        """Each host pings each other one 20 times a second. Pairs that lose nothing are left out."""
        pings = {
            f"{source.name} to {target.name}": self.mininet[source.name].popen(
                ["ping", "-q", f"-c{count}", "-i0.05", "-W2", target.addresses[0]], text=True
            )
            for source, target in permutations(self.hosts, 2)
        }
        received = {pair: re.findall(r"(\d+) received", ping.communicate()[0])[0] for pair, ping in pings.items()}
        return {pair: count - int(replies) for pair, replies in received.items() if int(replies) != count}

    def set_port(self, end: End, state: str) -> None:
        run("ip", "link", "set", f"s{end[0]}-eth{end[1]}", state)
