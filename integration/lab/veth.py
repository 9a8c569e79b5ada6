"""Networks on Open vSwitch's userspace datapath, whose veth links are eight times as quick as the dummy datapath's."""

from collections.abc import Sequence

from .fabric import End, Link
from .ovs import OpenVSwitch
from .sandbox import Lab, run


class VethFabric:
    def __init__(self, lab: Lab, links: Sequence[Link], hosts: Sequence[End] = ()) -> None:
        """The far end of each host port is up, and answers nothing."""
        self.ovs = OpenVSwitch(lab, dummy=False)
        self.links = links
        pairs = [(_name(near), _name(far)) for near, far in links] + [(_name(end), f"h{_name(end)}") for end in hosts]
        script = "".join(f"link add {a} type veth peer name {b}\nlink set {a} up\nlink set {b} up\n" for a, b in pairs)
        run("ip", "-batch", "-", stdin=script)
        ports: dict[int, dict[int, str]] = {}
        for dpid, port in sorted([*hosts, *(end for link in links for end in link)]):
            ports.setdefault(dpid, {})[port] = ""
        self.bridges = self.ovs.add_bridges(ports, "netdev", "system")


def _name(end: End) -> str:
    return f"s{end[0]}-eth{end[1]}"
