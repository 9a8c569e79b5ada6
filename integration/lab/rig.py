"""Connects a network's switches to their controller."""

from collections.abc import Sequence

from .controller import Controller
from .fabric import TRIANGLE, End, Fabric
from .hosts import HostNetwork
from .proxy import PROXY_PORT, Proxy
from .sandbox import CONTROLLER_PORT, Lab
from .shim import Shim
from .tunnel import Tunnel
from .veth import VethFabric

# For tests of what a barrier waits for, so that a busy machine does not release it at its deadline.
PATIENT_BARRIERS = "[barriers]\ndeadline_ms = 20000\nmax_hold_ms = 60000\n"


def connect(network: Fabric | VethFabric | HostNetwork | Tunnel, proxy: Proxy | None, shim: Shim | None = None) -> None:
    """The path is: switch, shim if it is one of the shim's, proxy if there is one, controller."""
    upstream = PROXY_PORT if proxy else CONTROLLER_PORT
    ports = shim.start(upstream) if shim else {}
    for dpid, bridge in network.bridges.items():
        bridge.connect(ports.get(dpid, upstream))
    if proxy:
        proxy.wait_links(network.links)


def triangle(lab: Lab, hosts: Sequence[End] = ((1, 1),)) -> tuple[Fabric, Controller, Proxy]:
    """Three switches behind flowproof, with their links found and no rules."""
    fabric, controller = Fabric(lab, TRIANGLE, hosts), Controller(lab)
    proxy = Proxy(lab, config=PATIENT_BARRIERS)
    connect(fabric, proxy)
    return fabric, controller, proxy
