"""Rules that fail for part of their packets, or take too many, while Open vSwitch lists them as they were sent."""

from dataclasses import replace

from lab.controller import Controller
from lab.fabric import Fabric
from lab.ovs import Flow
from lab.proxy import Proxy, alert
from lab.rig import PATIENT_BARRIERS, connect
from lab.sandbox import wait_for
from lab.shim import Shim

ROUTE = Flow(0, 100, "ip,nw_dst=10.2.0.0/24", "output:1")
BENEATH = Flow(0, 10, "ip,nw_dst=10.2.0.0/16", "output:2")
# What the switch holds in place of the route, and what flowproof is to say.
FAULTS = [
    ([replace(ROUTE, match="ip,nw_dst=10.2.0.0/25")], "missing", "fails for nw_dst=10.2.0.128/25"),
    ([replace(ROUTE, match="ip,nw_dst=10.2.0.0/23")], "action", "also takes nw_dst=10.2.1.0/24"),
    ([ROUTE, Flow(0, 101, "ip,in_port=3,nw_dst=10.2.0.0/24", "drop")], "action", "fails from port 3"),
    ([ROUTE, Flow(0, 101, "udp,nw_dst=10.2.0.0/24", "drop")], "action", "fails for udp"),
]


def test_each_partial_fault_is_one_alert_that_says_which_part(lab):
    fabric = Fabric(lab, [((1, port), (port + 1, 1)) for port in (1, 2, 3)], [(1, 9)])
    controller, proxy = Controller(lab), Proxy(lab, config=PATIENT_BARRIERS)
    connect(fabric, proxy, Shim(lab, [1]))
    controller[1].install(str(ROUTE), str(BENEATH))

    def near_misses_tried():
        facets = (proxy.rules(1)[0]["coverage"] or {"facets": []})["facets"]
        return {"kind": "near_misses", "name": "ipv4_dst", "tried": 24, "untried": 0, "cannot": 0} in facets

    wait_for("a near miss for each bit of the prefix", near_misses_tried)
    proxy.assert_quiet()

    alerts = []
    for held, kind, part in FAULTS:
        fabric.bridges[1].change(f"delete_strict {ROUTE.place}", *map(str, held))
        alerts.append(alert(1, kind, ROUTE))
        proxy.wait_alerts(alerts)
        assert proxy.events("fault")[-1]["part"] == proxy.switches()[1]["faults"][0]["part"] == part
        proxy.assert_quiet(alerts)
        fabric.bridges[1].change(*(f"delete_strict {flow.place}" for flow in held), str(ROUTE))
        alerts.append(alert(1, kind, ROUTE, "fault_cleared"))
        proxy.wait_alerts(alerts)
    proxy.assert_quiet(alerts)
    assert controller.unasked() == []
    assert fabric.frames_at_hosts() == []
