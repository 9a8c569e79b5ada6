"""Two Open vSwitches, each with a host, joined by VXLAN over a dummy link."""

from .fabric import Link, Tap
from .ovs import Bridge, OpenVSwitch
from .sandbox import Lab

HOST_PORT, TUNNEL_PORT = 1, 2
_UNDERLAY = 100


class Tunnel:
    def __init__(self, lab: Lab, key: int) -> None:
        self.links: list[Link] = [((1, TUNNEL_PORT), (2, TUNNEL_PORT))]
        self.bridges: dict[int, Bridge] = {}
        self.taps: dict[int, Tap] = {}
        cable = lab.new_path("cable")
        for dpid, peer, plug in [(1, 2, "pstream=punix"), (2, 1, "stream=unix")]:
            ovs = OpenVSwitch(lab, tunnels=True)
            host, underlay = ovs.directory / "host", f"s{_UNDERLAY}"
            bridges = ovs.add_dummy_bridges(
                {dpid: {HOST_PORT: f"options:pstream=punix:{host}"}, _UNDERLAY: {1: f"options:{plug}:{cable}"}}
            )
            ovs.vsctl("set", "bridge", underlay, f"other_config:hwaddr=02:00:00:00:64:0{dpid}")
            bridges[_UNDERLAY].change("actions=NORMAL")
            ovs.appctl("netdev-dummy/ip4addr", underlay, f"192.0.2.{dpid}/24")
            ovs.appctl("ovs/route/add", "192.0.2.0/24", underlay)
            ovs.appctl("tnl/neigh/set", underlay, f"192.0.2.{peer}", f"02:00:00:00:64:0{peer}")
            settings = f"type=vxlan ofport_request={TUNNEL_PORT} options:remote_ip=192.0.2.{peer} options:key={key}"
            ovs.vsctl("add-port", f"s{dpid}", "vxlan", "--", "set", "interface", "vxlan", *settings.split())
            self.bridges[dpid], self.taps[dpid] = bridges[dpid], Tap(lab, host)
