"""Finds the rules that pings pass through, by following them from switch to switch with Open vSwitch's tracer."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from .faucet import ROUTER_MAC
from .hosts import Host, HostNetwork
from .pings import Pair

_RULE = re.compile(r"^ *(\d+)\. (?:(\S+), )?priority (\d+).*\n((?:    .*\n)*)", re.MULTILINE)


@dataclass(frozen=True, order=True)
class Rule:
    """A rule as its controller knows it."""

    dpid: int
    table: int
    priority: int
    match: str

    def __str__(self) -> str:
        return f"s{self.dpid} table={self.table} priority={self.priority} {self.match}".strip()


@dataclass(frozen=True)
class Passage:
    """A pair's requests or replies on their way through one rule, and the ports by which they cross its switch."""

    pair: Pair
    actions: tuple[str, ...]
    in_port: int
    out_port: int


Paths = dict[Rule, list[Passage]]


def _echo(source: Host, target: Host, ipv6: bool, reply: bool) -> str:
    ethernet = f"dl_src={source.mac},dl_dst={target.mac if source.subnet == target.subnet else ROUTER_MAC},nw_ttl=64"
    if ipv6:
        return f"icmp6,{ethernet},ipv6_src={source.addresses[1]},ipv6_dst={target.addresses[1]},icmp_type={128 + reply}"
    return f"icmp,{ethernet},nw_src={source.addresses[0]},nw_dst={target.addresses[0]},icmp_type={0 if reply else 8}"


def trace_paths(
    network: HostNetwork, pairs: Iterable[Pair], priority_of: Callable[[int], int] = lambda priority: priority
) -> Paths | None:
    """Gives nothing while any ping is still flooded or dropped, or its source is still to be learned.

    `priority_of` turns a priority in the bridge into the one that the controller gave.
    """
    far_ends = {near: far for link in network.links for near, far in (link, link[::-1])}
    paths: Paths = {}

    def follow(pair: Pair, source: Host, target: Host) -> bool:
        (dpid, in_port), packet = source.at, _echo(source, target, pair.ipv6, reply=source == pair.target)
        for _ in network.bridges:
            # The tracer prints ICMPv6's fields under names that it does not read.
            flow = packet.replace("icmp_", "icmpv6_") if pair.ipv6 else packet
            trace = network.ovs.appctl("ofproto/trace", f"s{dpid}", f"in_port={in_port},{flow}")
            outputs = re.findall(r"^    output:(\d+)$", trace, re.MULTILINE)
            # In a stack, packets that another switch has routed may pass Faucet's learning rule for minutes.
            learning = "CONTROLLER" in trace and f"dl_src={ROUTER_MAC}" not in packet
            if len(outputs) != 1 or learning:
                return False
            end = dpid, int(outputs[0])
            for table, match, priority, actions in _RULE.findall(trace):
                rule = Rule(dpid, int(table), priority_of(int(priority)), match)
                paths.setdefault(rule, []).append(Passage(pair, tuple(actions.split()), in_port, end[1]))
            if end not in far_ends:
                return end == target.at
            dpid, in_port = far_ends[end]
            if (final := re.findall("Final flow: (.*)", trace)[0]) != "unchanged":
                packet = re.sub(r"(in_port|vlan_tci1)=\w+,", "", final)
        return False

    arrived = all(follow(pair, pair.source, pair.target) and follow(pair, pair.target, pair.source) for pair in pairs)
    return dict(sorted(paths.items())) if arrived else None
