"""Restarts of the controller, of ovs-vswitchd and of flowproof, in each order."""

import os
import subprocess
from itertools import permutations

import pytest

from lab.controller import Controller
from lab.fabric import LINE
from lab.faucet import Faucet, config_for, hosts_for
from lab.hosts import Host, HostNetwork
from lab.proxy import Proxy
from lab.rig import PATIENT_BARRIERS, connect
from lab.ryu import LEARNING_SWITCH, start_ryu
from lab.sandbox import wait_equal, wait_for

HOSTS = [Host(number, (number, 1)) for number in (1, 2, 3)]
ORDERS = [
    pytest.param(order, id="-".join(order), marks=[pytest.mark.long] * (place > 0))
    for place, order in enumerate(permutations(["flowproof", "vswitchd", "controller"]))
]


class Site:
    """A network, its controller, and a flowproof that repairs and keeps its state."""

    def __init__(self, lab, hosts, start_controller):
        self.lab, self.start_controller, self.state = lab, start_controller, lab.new_path("state")
        self.network, self.controller, self.earlier = HostNetwork(lab, LINE, hosts), start_controller(), []
        self.start_proxy()
        connect(self.network, self.proxy)

    def start_proxy(self):
        options = ["--repair", "--state-dir", self.state]
        self.proxy = Proxy(self.lab, *options, config=PATIENT_BARRIERS, steady_links=False)

    def restart(self, what):
        connections = len(self.proxy.events("switch_connected"))
        if what == "flowproof":
            self.proxy.process.kill()
            self.earlier.append(self.proxy)
            self.start_proxy()
            connections = 0
        elif what == "vswitchd":
            self.network.ovs.crash()
        else:
            self.controller.kill()
            self.controller = self.start_controller()
        wait_for("the switches", lambda: len(self.proxy.events("switch_connected")) >= connections + 3, limit=90)

    def events(self, *names):
        return [event for proxy in [*self.earlier, self.proxy] for event in proxy.events(*names)]

    def lacking(self):
        """What flowproof takes each switch to hold, and it does not."""
        told = {(dpid, *place) for dpid in self.network.bridges for place in self.proxy.evidence(dpid)}
        flows = [(dpid, flow) for dpid, bridge in self.network.bridges.items() for flow in bridge.flows()]
        return told - {(dpid, flow.table, flow.priority, flow.match) for dpid, flow in flows}

    def assert_settles(self):
        wait_equal("rules that are missed", self.lacking, set(), limit=90)
        self.proxy.watch()
        assert [switch["faults"] for switch in self.proxy.switches().values()] == [[], [], []]
        assert self.events("repair", "barrier_unconfirmed") == []


@pytest.mark.parametrize("order", ORDERS)
def test_under_faucet_there_is_no_alarm_and_no_repair(lab, order):
    site = Site(lab, hosts_for(set()), lambda: Faucet(lab, config_for({"acls"})).process)
    site.network.ping_all()
    for what in order:
        site.restart(what)
        site.network.ping_all()
    site.assert_settles()
    assert site.events("fault") == []


@pytest.mark.parametrize("order", ORDERS)
def test_under_ryu_the_learned_rules_are_missed_once_and_not_for_ever(lab, order):
    site = Site(lab, HOSTS, lambda: start_ryu(lab, LEARNING_SWITCH))
    site.network.mininet.staticArp()
    site.network.ping_all()
    site.proxy.watch()
    for what in order:
        site.restart(what)
    # The third host never speaks again.
    first, second = (site.network.mininet[host.name] for host in HOSTS[:2])
    wait_for("a ping", lambda: site.network.mininet.ping([first, second], timeout="1") == 0)
    site.assert_settles()
    faults = site.events("fault")
    assert all("count" in fault for fault in faults)
    assert {int(fault["dpid"], 16) for fault in faults} == {1, 2, 3}
    site.network.ping_all()


def test_repair_brings_traffic_back_where_the_controller_sends_nothing_again(lab):
    network, controller = HostNetwork(lab, LINE, HOSTS), Controller(lab)
    proxy = Proxy(lab, "--repair", config=PATIENT_BARRIERS, steady_links=False)
    network.mininet.staticArp()
    connect(network, proxy)
    towards = {1: [1, 3, 3], 2: [2, 1, 3], 3: [2, 2, 1]}
    for dpid, ports in towards.items():
        rules = [f"dl_dst={host.mac},actions=output:{port}" for host, port in zip(HOSTS, ports, strict=True)]
        controller[dpid].install(*rules)
    network.ping_all()
    before = [set(bridge.flows()) for bridge in network.bridges.values()]
    network.ovs.crash()
    wait_equal("alerts that have cleared", lambda: len(proxy.events("fault_cleared")), 3)
    network.ping_all()
    proxy.watch()
    assert [fault["count"] for fault in proxy.events("fault")] == [3, 3, 3]
    assert [set(bridge.flows()) for bridge in network.bridges.values()] == before
    assert network.foreign_frames() == []


def test_another_user_can_read_the_page_and_cannot_accept_a_switch(lab):
    network, _, proxy = HostNetwork(lab, LINE, HOSTS), Controller(lab), Proxy(lab)
    connect(network, proxy)
    network.bridges[1].ofctl("add-flow", "priority=7,arp,actions=drop")
    wait_for("a fault", lambda: proxy.events("fault"))
    # By its descriptor, since that user may not be able to reach the binary's directory.
    with open(os.environ["FLOWPROOF_BIN"], "rb") as binary:

        def as_user(user, *words):
            argv, kept = [f"/proc/self/fd/{binary.fileno()}", *words], [binary.fileno()]
            return subprocess.run(argv, user=user, pass_fds=kept, capture_output=True, text=True, check=False)

        refused = as_user(65534, "accept", "1")
        assert refused.returncode == 2
        assert "only root and the user that runs flowproof" in refused.stderr
        assert as_user(65534, "status", "--http", "127.0.0.1:8080").returncode == 1
        assert as_user(0, "accept", "1").returncode == 0
    wait_for("the fault to clear", lambda: proxy.events("fault_cleared"))
