"""flowproof costs a switch no room, no cache and no accuracy in its counters, and its probes stay inside."""

import random
import struct

import pytest

from lab.controller import Controller
from lab.experiments import route
from lab.fabric import TRIANGLE, Fabric, udp_frame
from lab.openflow import Type
from lab.proxy import PROBED, Proxy
from lab.rig import connect, triangle
from lab.sandbox import wait_equal, wait_for

# A dummy port queues no more than 100 frames.
BURST = 50


def wait_probed(proxy, dpid, count):
    wait_equal("rules with a probe", lambda: sum(kind in PROBED for kind in proxy.evidence(dpid).values()), count)


def from_anywhere(rng, version):
    """A frame with random source addresses."""
    ethernet = bytes.fromhex("020000000002 0a") + rng.randbytes(5)
    if version == 4:
        frame = udp_frame(1)
        return ethernet + frame[12:26] + rng.randrange(1 << 24, 224 << 24).to_bytes(4) + frame[30:]
    addresses = b"\x20\x01" + rng.randbytes(14) + b"\xfc" + bytes(14) + b"\x01"
    return ethernet + struct.pack("!HIHBB", 0x86DD, 6 << 28, 8, 17, 64) + addresses + struct.pack("!4H", 9, 9, 8, 0)


@pytest.mark.parametrize("version", [4, 6])
def test_traffic_from_many_sources_needs_few_cached_flows(lab, version):
    fabric, controller, proxy = triangle(lab, hosts=[(1, 1), (1, 2)])
    controller[1].install("priority=1,in_port=1 actions=output:2", str(route(9, "output:12")))
    wait_probed(proxy, 1, 1)
    # Or the first flows would be gone before the last frame is sent.
    fabric.ovs.appctl("revalidator/pause")
    rng, received = random.Random(1), fabric.taps[1, 2].frames
    for sent in range(BURST, 2001, BURST):
        fabric.taps[1, 1].send(from_anywhere(rng, version) for _ in range(BURST))
        wait_for("the frames", lambda sent=sent: len(received) == sent, pause=0.005)
    cached = fabric.ovs.appctl("dpctl/dump-flows", "--names").count("in_port(s1-eth1)")
    lab.report(f"2,000 sources took {cached} cached flows")
    assert 1 <= cached <= 50


def test_a_hosts_own_lldp_follows_the_controllers_rules(lab):
    fabric, controller, proxy = triangle(lab, hosts=[(1, 1), (1, 2)])
    controller[1].install("in_port=1,dl_type=0x88cc actions=output:2,CONTROLLER")
    frame = bytes.fromhex("0180c200000e 020000000001 88cc 020704020000000001 04020731 06020078 0000").ljust(60, b"\0")
    fabric.taps[1, 1].send([frame])
    wait_equal("the frames at the other host", lambda: fabric.taps[1, 2].frames, [frame])
    wait_equal("the PacketIns", lambda: [msg[-len(frame) :] for msg in controller.unasked()], [frame])
    proxy.assert_quiet()


@pytest.mark.parametrize("when", ["before_connecting", "after_connecting"])
@pytest.mark.parametrize("policy", ["refuse", "evict"])
def test_a_small_table_holds_as_many_rules_as_without_flowproof(lab, policy, when):
    room = 20
    fabric, controller, proxy = Fabric(lab, TRIANGLE, [(1, 1)]), Controller(lab), Proxy(lab)
    bridge, twin = fabric.bridges[1], fabric.ovs.add_dummy_bridges({8: {12: ""}})[8]
    twin.limit_table(room, policy)
    twin.connect(controller.port)
    if when == "before_connecting":
        bridge.limit_table(room, policy)
    connect(fabric, proxy)
    if when == "after_connecting":
        wait_for("catch rules", bridge.catch_rules)
        bridge.limit_table(room, policy)

    def errors(dpid):
        return [msg[8:12] for msg in controller[dpid].unasked if msg[1] == Type.ERROR]

    def assert_same_rules():
        """A rule that flowproof has put back has only what was left of its timeout."""
        ours, theirs = ({(flow.place, flow.actions): flow.hard_timeout for flow in b.flows()} for b in (bridge, twin))
        assert ours.keys() == theirs.keys()
        assert all(0 <= theirs[rule] - ours[rule] < 10 for rule in ours), (ours, theirs)

    # Only a rule with a timeout can be evicted, and the one that would expire first goes first.
    rules = [f"hard_timeout={600 + 60 * n},{route(n, '').place} actions=output:12" for n in range(room + 1)]
    for dpid in (1, 8):
        controller[dpid].install(*rules[:room])
    proxy.watch()
    assert (len(bridge.flows()), errors(1)) == (room, [])
    assert_same_rules()

    for dpid in (1, 8):
        controller[dpid].install(rules[room])
    proxy.watch()
    assert len(errors(8)) == (policy == "refuse")
    assert errors(1) == errors(8)
    assert_same_rules()
    assert fabric.frames_at_hosts() == []
    if policy == "refuse":
        assert proxy.events("fault") == []
