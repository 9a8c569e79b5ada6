"""Times how long learned rules with a short idle timeout outlast their traffic."""

import time
from dataclasses import dataclass

from .faucet import Faucet
from .hosts import HostNetwork
from .networks import Layout
from .paths import Rule, trace_paths
from .pings import Ping
from .proxy import Proxy
from .rig import connect
from .ryu import start_ryu
from .sandbox import INTEGRATION, Lab, wait_for

_RYU_IDLE_TIMEOUT = 3
# Faucet allows nothing lower. Its idle timeouts come to about 17 s.
_FAUCET_TIMEOUTS = {
    "timeout": 15,
    "arp_neighbor_timeout": 5,
    "nd_neighbor_timeout": 5,
    "learn_jitter": 1,
    "cache_update_guard_time": 2,
}
# In seconds. The first is longer than Ryu's timeout, and the second makes pings stop at different points between
# two read-backs.
_BUSY, _STAGGER = 4.0, 0.7


@dataclass(frozen=True)
class Expiry:
    idle_timeout: int
    # Seconds from the end of the rule's traffic to its going.
    silence: float

    @property
    def overdue(self) -> float:
        return self.silence - self.idle_timeout


def _start_controller(lab: Lab, layout: Layout) -> None:
    if layout.controller == "faucet":
        config = layout.faucet_config()
        for dp in config["dps"].values():
            dp.update(_FAUCET_TIMEOUTS)
        Faucet(lab, config)
    else:
        start_ryu(lab, INTEGRATION / "apps/learning_switch.py", env={"LEARNED_IDLE_TIMEOUT": str(_RYU_IDLE_TIMEOUT)})


def time_expiry(lab: Lab, layout: Layout, proxied: bool) -> dict[Rule, Expiry]:
    """Covers each rule with an idle timeout on the pings' path."""
    network = HostNetwork(lab, layout.links, layout.hosts)
    # The hosts then send nothing once their pings stop.
    network.mininet.staticArp()
    _start_controller(lab, layout)
    proxy = Proxy(lab) if proxied else None
    connect(network, proxy)
    pings = {pair: Ping(lab, network, pair) for pair in layout.pairs}
    paths = wait_for("rules for every ping", lambda: trace_paths(network, pings), pause=0.2)

    def idle_timeouts() -> dict[Rule, int]:
        flows = [(dpid, flow) for dpid, bridge in network.bridges.items() for flow in bridge.flows()]
        rules = {Rule(dpid, flow.table, flow.priority, flow.match): flow.idle_timeout for dpid, flow in flows}
        return {rule: timeout for rule, timeout in rules.items() if timeout and rule in paths}

    timeouts, stopped = idle_timeouts(), {}
    time.sleep(_BUSY - _STAGGER)
    for pair, ping in pings.items():
        time.sleep(_STAGGER)
        ping.stop()
        stopped[pair] = time.monotonic()
    gone: dict[Rule, Expiry] = {}

    def all_gone() -> bool:
        for rule in timeouts.keys() - idle_timeouts().keys() - gone.keys():
            last = max(stopped[passage.pair] for passage in paths[rule])
            gone[rule] = Expiry(timeouts[rule], time.monotonic() - last)
        return len(gone) == len(timeouts)

    wait_for("the learned rules to expire", all_gone, limit=max(timeouts.values()) + 30, pause=0.1)
    if proxy:
        before = proxy.readbacks()
        wait_for("read-backs", lambda: proxy.has_read_since(before, 2))
        assert not (faults := proxy.events("fault")), f"expiry was taken for a fault: {faults}"
    return dict(sorted(gone.items()))
