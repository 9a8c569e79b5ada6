"""Warnings that last, with real Open vSwitch, Faucet and Ryu. Their healthy networks are in their own tests too."""

import struct
import time

import pytest

from lab.browser import Browser
from lab.controller import Controller
from lab.fabric import LINE, Fabric
from lab.faucet import Faucet, config_for, hosts_for
from lab.hosts import Host, HostNetwork
from lab.ofctl import flow_mods
from lab.openflow import Type, message, with_xid, xid_of
from lab.proxy import HTTP_PORT, Proxy
from lab.rig import PATIENT_BARRIERS, connect
from lab.ryu import LEARNING_SWITCH, start_ryu
from lab.sandbox import PATIENCE, wait_equal, wait_for

# The grace time, and a review on either side of it.
LONG_ENOUGH = 8


def concerns(proxy):
    return [(dpid, it["code"]) for dpid, switch in proxy.switches().items() for it in switch["concerns"]]


def logged(proxy):
    return [(event["event"], event["code"]) for event in proxy.events("warning", "warning_cleared")]


def watch(proxy):
    """Gives a false concern its chance."""
    until = time.monotonic() + LONG_ENOUGH
    while time.monotonic() < until:
        proxy.watch()


def expect_one(proxy, dpid, code):
    """Returns the message of the only concern, which has been logged once."""
    wait_equal("the concerns", lambda: concerns(proxy), [(dpid, code)])
    watch(proxy)
    assert (concerns(proxy), logged(proxy)) == ([(dpid, code)], [("warning", code)])
    return proxy.switches()[dpid]["concerns"][0]["message"]


def expect_end(proxy, code):
    wait_equal("the log", lambda: logged(proxy), [("warning", code), ("warning_cleared", code)])
    assert concerns(proxy) == []
    assert proxy.events("fault") == []


def test_ryus_rules_to_a_host_are_a_concern_if_its_port_does_not_forward_but_not_if_it_is_unplugged(lab):
    network = HostNetwork(lab, [], [Host(number, (1, number)) for number in (1, 2, 3)])
    start_ryu(lab, LEARNING_SWITCH)
    proxy = Proxy(lab)
    network.mininet.staticArp()
    connect(network, proxy)
    network.bridges[1].flow(0, "priority=0", "CONTROLLER")
    wait_for("Ryu to learn", lambda: network.mininet.pingAll(timeout="5") == 0 and len(network.bridges[1].flows()) == 7)

    network.set_port((1, 3), "down")
    watch(proxy)
    assert logged(proxy) == []
    network.set_port((1, 3), "up")

    network.bridges[1].ofctl("mod-port", "3", "no-forward")
    assert expect_one(proxy, 1, "dead_output_port").startswith("2 rules output only to port 3, which ")
    network.bridges[1].ofctl("mod-port", "3", "forward")
    expect_end(proxy, "dead_output_port")


@pytest.mark.parametrize("set_up", ["acls-meters-tfm", "groups-routing", "stack"])
def test_faucet_causes_none_as_its_ports_go_down(lab, set_up):
    features = set(set_up.split("-"))
    network = HostNetwork(lab, LINE, hosts_for(features))
    faucet, proxy = Faucet(lab, config_for(features)), Proxy(lab, config=PATIENT_BARRIERS, steady_links=False)
    connect(network, proxy)
    faucet.wait_switches()
    network.ping_all(routed="routing" in features)
    # In the end, switch 3 has no port left and switch 1 only one.
    for ends in [[(3, 1), (1, 4), (2, 1)], [(2, 3), (1, 1), (3, 4)]]:
        for end in ends:
            network.set_port(end, "down")
        watch(proxy)
        assert [event["message"] for event in proxy.events("warning")] == []


def test_the_rule_that_faucet_leaves_of_a_ports_last_acl_is_tied(lab):
    network, config = HostNetwork(lab, LINE, hosts_for(set())), config_for({"acls"})
    faucet, proxy = Faucet(lab, config), Proxy(lab, config=PATIENT_BARRIERS)
    connect(network, proxy)
    faucet.wait_switches()
    denial = network.bridges[1].flow(0, "in_port=1", "tp_dst=23")
    watch(proxy)
    assert logged(proxy) == []

    del config["dps"]["s1"]["interfaces"][1]["acls_in"]
    faucet.reload(config)
    said = expect_one(proxy, 1, "tied_rules")
    lab.report(said)
    assert f"[{denial.place} actions=drop]" in said

    config["dps"]["s1"]["interfaces"][1]["acls_in"] = ["edge"]
    faucet.reload(config)
    expect_end(proxy, "tied_rules")


@pytest.mark.parametrize("options", [[], ["--observe-only"]], ids=["probing", "observing"])
def test_a_rule_that_fails_its_bundle_is_named_on_the_page(lab, options):
    fabric, controller, proxy = Fabric(lab, [], [(1, 1), (1, 2)]), Controller(lab), Proxy(lab, *options)
    connect(fabric, proxy)

    def onf(kind, step, inner=b""):
        return message(Type.EXPERIMENTER, struct.pack("!IIIHH", 0x4F4E4600, kind, 1, step, 1) + inner)

    rules = flow_mods(["priority=6,arp actions=output:1", "priority=7,ip actions=group:9"])
    # A bundled message must have the xid of its wrapper, and the controller counts those up.
    opened = xid_of(controller[1].ask(onf(2300, 0)).result(PATIENCE).parts[0])
    additions = [onf(2301, 0, with_xid(rule, xid)) for xid, rule in enumerate(rules, opened + 1)]
    controller[1].commit([*additions, onf(2300, 4)])
    said = expect_one(proxy, 1, "change_refused")
    assert "[table=0,priority=7,ip actions=group:9] in a bundle: it uses a group that is invalid" in said

    browser = Browser(lab, f"http://127.0.0.1:{HTTP_PORT}/")
    browser.expect("#verdict", "No open faults, 1 concern")
    browser.expect(".concern p span", said)
    browser.expect("#switches .tag", "1 concern")
    controller[1].install("priority=7,ip actions=output:1")
    expect_end(proxy, "change_refused")
    browser.expect("#verdict", "No open faults")
    assert browser.exceptions == []
