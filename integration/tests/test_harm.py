"""flowproof costs a switch no room, no cache and no accuracy in its counters, and its probes stay inside."""

import random
import struct

import pytest

from lab.experiments import route
from lab.fabric import udp_frame
from lab.proxy import PROBED
from lab.rig import triangle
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
