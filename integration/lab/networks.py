"""Five networks as users run them: Faucet or Ryu on default settings, with hosts that ping each other."""

from collections.abc import Sequence
from dataclasses import dataclass

from .fabric import Link
from .faucet import ROUTER_MAC, Config, Faucet
from .hosts import Host
from .pings import Pair
from .ryu import LEARNING_SWITCH, start_ryu
from .sandbox import Lab

_TRUNK: list[Link] = [((1, 9), (2, 9))]
_VLANS = ["office", "guest"]


@dataclass(frozen=True)
class Layout:
    controller: str
    links: Sequence[Link]
    hosts: Sequence[Host]
    pairs: Sequence[Pair]
    routed: bool = False

    def faucet_config(self) -> Config:
        vlans: Config = {_VLANS[host.subnet]: {"vid": 100 * (host.subnet + 1)} for host in self.hosts}
        dps: Config = {}
        for host in self.hosts:
            dpid, port = host.at
            dp = dps.setdefault(f"s{dpid}", {"dp_id": dpid, "hardware": "Open vSwitch", "interfaces": {}})
            dp["interfaces"][port] = {"native_vlan": _VLANS[host.subnet]}
        for near, far in [*self.links, *((b, a) for a, b in self.links)]:
            stack = {"stack": {"dp": f"s{far[0]}", "port": far[1]}}
            dps[f"s{near[0]}"]["interfaces"][near[1]] = stack if self.routed else {"tagged_vlans": list(vlans)}
        if not self.routed:
            return {"vlans": vlans, "dps": dps}
        dps["s1"]["stack"] = {"priority": 1}
        for subnet, name in enumerate(_VLANS):
            vlans[name].update(faucet_vips=[f"10.0.{subnet}.254/24", f"fc00:{subnet}::254/64"], faucet_mac=ROUTER_MAC)
        for dp in dps.values():
            # A packet that one switch has routed reaches the other with the router's address as its source.
            dp["drop_spoofed_faucet_mac"] = False
        return {"vlans": vlans, "dps": dps, "routers": {"core": {"vlans": _VLANS}}}

    def start_controller(self, lab: Lab) -> Faucet | None:
        """Returns the controller if it is Faucet."""
        if self.controller == "faucet":
            return Faucet(lab, self.faucet_config())
        start_ryu(lab, LEARNING_SWITCH)
        return None


def _one_switch(controller: str) -> Layout:
    """Hosts 2 and 3 each hear from two others. Under Ryu, that is two rules at one rate to one port."""
    h1, h2, h3, h4 = hosts = [Host(number, (1, number)) for number in (1, 2, 3, 4)]
    return Layout(controller, [], hosts, [Pair(h1, h2), Pair(h2, h3), Pair(h3, h4)])


def _two_switches(controller: str) -> Layout:
    """Each end of the trunk gets the traffic of two rules at one rate. Host 6 is silent."""
    h1, h2, h3, h4, h5, _ = hosts = [Host(n + 1, (n // 3 + 1, n % 3 + 1)) for n in range(6)]
    return Layout(controller, _TRUNK, hosts, [Pair(h1, h4), Pair(h2, h5), Pair(h3, h1)])


def _stack() -> Layout:
    """One pair is routed by IPv4, one by IPv6, and one is switched. All cross the stack link. Two hosts are silent."""
    h1, h2, h3, h4, h5, _ = hosts = [Host(n + 1, (n // 3 + 1, n % 3 + 1), n % 2, ipv6=True) for n in range(6)]
    hosts.append(Host(7, (1, 4), ipv6=True))
    return Layout("faucet", _TRUNK, hosts, [Pair(h1, h4), Pair(h2, h5, ipv6=True), Pair(h3, h5)], routed=True)


LAYOUTS = {
    "faucet-one": _one_switch("faucet"),
    "faucet-trunk": _two_switches("faucet"),
    "faucet-stack": _stack(),
    "ryu-one": _one_switch("ryu"),
    "ryu-two": _two_switches("ryu"),
}
