"""Two Faucet switches and a host share a Linux bridge. flowproof must not take that for a cable."""

import time

import pytest

from lab.controller import Controller
from lab.fabric import Fabric
from lab.faucet import Faucet
from lab.hosts import ON_SEGMENT, Host, HostNetwork
from lab.proxy import PROXY_PORT, Proxy
from lab.sandbox import wait_equal, wait_for

ENDS = (1, 2), (2, 2)
HOSTS = [Host(1, (1, 1)), Host(2, (2, 1)), Host(3, ON_SEGMENT)]


def start(lab, network, *options, config=""):
    ports = {port: {"native_vlan": "office"} for port in (1, 2)}
    dps = {f"s{n}": {"dp_id": n, "hardware": "Open vSwitch", "interfaces": ports} for n in (1, 2)}
    faucet, proxy = Faucet(lab, {"vlans": {"office": {"vid": 100}}, "dps": dps}), Proxy(lab, *options, config=config)
    for bridge in network.bridges.values():
        bridge.connect(PROXY_PORT)
    faucet.wait_switches(2)
    return faucet, proxy


def assert_unharmed(network, faucet, proxy):
    network.ping_all()
    lost = network.lost_pings(count=100)
    proxy.watch()
    foreign = network.foreign_frames()
    assert not lost and not foreign, f"pings lost: {lost}; {len(foreign)} frames of ours at hosts: {foreign[:3]}"
    # The bridge has each host on the port that leads to it.
    places = {host.mac: f"segment-{name}" for host, name in zip(HOSTS, ["s1", "s2", "h3"], strict=True)}
    assert places.items() <= network.segment.learned().items()
    assert faucet.learned() == places.keys()
    assert faucet.complaints() == []


def assert_warned_once(proxy):
    wait_equal("the warnings", lambda: [warning["code"] for warning in proxy.events("warning")], ["shared_port"])
    assert [name for name, *_ in proxy.alerts()] == ["warning"]


@pytest.mark.parametrize("leak", ["on-fault", pytest.param("never", marks=pytest.mark.long)])
def test_no_ping_is_lost_and_no_probe_reaches_the_host(lab, leak):
    network = HostNetwork(lab, [], HOSTS, segment=ENDS)
    network.segment.pass_lldp()
    faucet, proxy = start(lab, network, config=f'[probes]\nleak = "{leak}"\n')
    assert_unharmed(network, faucet, proxy)
    assert_warned_once(proxy)


def test_a_cable_that_becomes_a_shared_segment_is_given_up(lab):
    network = HostNetwork(lab, [], HOSTS, segment=ENDS)
    network.segment.pass_lldp()
    network.segment.act_as_cable()
    faucet, proxy = start(lab, network)
    proxy.wait_links([ENDS])
    wait_for("a probe over the cable", lambda: "wire" in proxy.evidence(1).values())
    proxy.assert_quiet()

    network.segment.share()
    began = time.monotonic()
    assert_warned_once(proxy)
    # No port went down, so nothing but a trial of the link could tell flowproof. Until then, probes cross it.
    lab.report(f"noticed after {time.monotonic() - began:.1f} s and {len(network.foreign_frames())} probes at the host")
    network.ping_all()
    network.forget_frames()
    assert_unharmed(network, faucet, proxy)
    assert_warned_once(proxy)


@pytest.mark.long
def test_a_bridge_that_begins_to_pass_lldp_is_not_taken_for_a_cable(lab):
    network = HostNetwork(lab, [], HOSTS, segment=ENDS)
    faucet, proxy = start(lab, network)
    network.ping_all()
    proxy.assert_quiet()
    assert proxy.events("link_up") == []
    network.segment.pass_lldp()
    wait_for("a warning", lambda: proxy.events("warning"), limit=120)
    assert_unharmed(network, faucet, proxy)
    assert_warned_once(proxy)


@pytest.mark.long
def test_the_lab_itself_loses_no_ping(lab):
    network = HostNetwork(lab, [], HOSTS, segment=ENDS)
    network.segment.pass_lldp()
    faucet, proxy = start(lab, network, "--observe-only")
    assert_unharmed(network, faucet, proxy)
    assert proxy.alerts() == []


def test_a_bridge_that_caches_its_decisions_is_not_taken_for_a_cable(lab):
    """Open vSwitch's own learning bridge forwards a known flow before it has learned from the frame."""
    fabric, controller = Fabric(lab, [((1, 2), (9, 1)), ((2, 2), (9, 2))], [(9, 3)]), Controller(lab)
    fabric.ovs.vsctl("set", "bridge", "s9", "other_config:forward-bpdu=true")
    fabric.bridges[9].ofctl("add-flow", "actions=NORMAL")
    proxy = Proxy(lab)
    for dpid in (1, 2):
        fabric.bridges[dpid].connect(PROXY_PORT)
        controller[dpid].install("dl_src=0a:00:00:00:00:99 actions=output:2", "priority=9,ip actions=output:2")
    assert_warned_once(proxy)
    proxy.watch()
    assert fabric.frames_at_hosts() == []
    assert [link["medium"] for switch in proxy.switches().values() for link in switch["abilities"]["links"]] == [
        "shared"
    ] * 2
