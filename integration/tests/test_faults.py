"""Faults made behind Faucet's back, on its routing switch. Each must give one alert, and the right one."""

from dataclasses import replace

import pytest

from lab.fabric import LINE
from lab.faucet import ROUTER_MAC, Faucet, config_for, hosts_for
from lab.hosts import HostNetwork
from lab.ovs import Flow
from lab.proxy import PROBED, Proxy, alert
from lab.rig import PATIENT_BARRIERS, connect
from lab.sandbox import wait_equal, wait_for
from lab.shim import Shim

FEATURES = {"acls", "routing"}
TABLES = range(8)
# Each overlaps the other only in part. If one lay inside the other, no packet could tell a swap from a loss.
DIVERSIONS = [
    {"rule": {"dl_type": 0x800, "nw_proto": 6, "tcp_dst": 80, "actions": {"output": {"port": 2}}}},
    {"rule": {"dl_type": 0x800, "ipv4_dst": "10.9.0.0/16", "actions": {"output": {"port": 3}}}},
]


class Drill:
    def __init__(self, lab, hidden, repair):
        self.network, config = HostNetwork(lab, LINE, hosts_for(FEATURES)), config_for(FEATURES)
        config["acls"]["diverted"] = DIVERSIONS + config["acls"]["edge"]
        config["dps"]["s2"]["interfaces"][1]["acls_in"] = ["diverted"]
        self.faucet, self.bridge, self.repair = Faucet(lab, config), self.network.bridges[2], repair
        # Frequent read-backs keep the test short.
        self.proxy = Proxy(lab, *["--repair"] * repair, config=PATIENT_BARRIERS + "[probes]\nreadback_ms = 400")
        connect(self.network, self.proxy, Shim(lab, [2]) if hidden else None)
        self.network.ping_all(routed=True)
        self.proxy.assert_quiet()
        self.alerts = []

    def fixed_rules(self):
        """Not those for hosts, which Faucet may send again of its own accord."""
        return {flow for flow in self.bridge.flows() if not flow.hard_timeout and "02:00:00:00:00:" not in str(flow)}

    def probed(self, flow):
        """Whether a probe would miss the rule. One that outputs to hosts can be so, and still not be proved."""
        place = (flow.table, flow.priority, flow.match)
        [rule] = [rule for rule in self.proxy.rules(2) if (rule["table"], rule["priority"], rule["match"]) == place]
        return rule["evidence"] in PROBED or "its probe shows that packets meet it" in (rule["reason"] or "")

    def run(self, kind, remove, add):
        """Swaps some rules for others at one instant, and returns the one fault that is logged."""
        healthy, known = self.fixed_rules(), len(self.proxy.events("fault"))
        self.bridge.change(*(f"delete_strict {flow.place}" for flow in remove), *map(str, add))
        fault = wait_for(f"a {kind} fault for {remove or add}", lambda: self.proxy.events("fault")[known:])[0]
        suspects = {(flow.table, flow.priority, flow.match): flow for flow in remove or add}
        named = suspects.get((fault["table"], fault["priority"], fault["match"]))
        assert named, f"{remove} became {add}, but: {fault['message']}"
        self.alerts.append(alert(2, kind, named))
        if not self.repair or kind == "unexpected":
            self.proxy.assert_quiet(self.alerts)
            self.bridge.change(*(f"delete_strict {flow.place}" for flow in add), *map(str, remove))
        self.alerts.append(alert(2, kind, named, "fault_cleared"))
        self.proxy.wait_alerts(self.alerts)
        wait_equal("rules that differ", lambda: self.fixed_rules() ^ healthy, set())
        return fault


@pytest.mark.timeout(900)
@pytest.mark.parametrize("repair", [False, True], ids=["by_hand", "repair"])
@pytest.mark.parametrize("hidden", [False, True], ids=["listed", "hidden"])
def test_each_fault_gives_one_right_alert(lab, hidden, repair):
    drill = Drill(lab, hidden, repair)
    rules = sorted(drill.fixed_rules(), key=lambda flow: (flow.table, flow.priority, flow.match))
    assert {flow.table for flow in rules} == set(TABLES)
    for table in TABLES:
        # The lowest rules that forward are those that most other rules' probes pass through.
        victims = [flow for flow in rules if flow.table == table and flow.actions != "drop"]
        if hidden:
            wait_for(f"a probed rule in table {table}", lambda victims=victims: any(map(drill.probed, victims)))
            victims = list(filter(drill.probed, victims))
        for victim in victims if lab.long else victims[:1]:
            fault = drill.run("missing", [victim], [])
            assert not hidden or fault["evidence"] in PROBED

    upper, lower = drill.bridge.flow(0, "tp_dst=80"), drill.bridge.flow(0, "10.9.0.0/16")
    wait_for("probes of the diversions", lambda: drill.probed(upper) and drill.probed(lower))
    swapped = [replace(upper, priority=lower.priority), replace(lower, priority=upper.priority)]
    fault = drill.run("priority", [upper, lower], swapped)
    assert (lower if fault["match"] == upper.match else upper).match in fault["other"]

    drill.run("action", [lower], [replace(lower, actions="output:2")])
    if not hidden:
        drill.run("unexpected", [], [Flow(6, 9000, "dl_dst=02:00:00:00:66:66", "output:3")])

    drill.network.ping_all(routed=True)
    drill.proxy.assert_quiet(drill.alerts)
    assert drill.faucet.learned() - {ROUTER_MAC} == {host.mac for host in drill.network.hosts}
