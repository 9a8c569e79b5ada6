"""flowproof costs a switch no room, no cache and no accuracy in its counters, and its probes stay inside."""

import random
import struct
from operator import gt

import pytest

from lab.controller import Controller
from lab.counters import read_counters
from lab.experiments import route
from lab.fabric import TRIANGLE, Fabric, udp_frame
from lab.ofctl import flow_mods, group_mods
from lab.openflow import Type, bundle
from lab.proxy import PROBED, Proxy
from lab.rig import connect, triangle
from lab.sandbox import PATIENCE, wait_equal, wait_for

# A dummy port queues no more than 100 frames.
BURST = 50


def wait_probed(proxy, dpid, count):
    wait_equal("rules with a probe", lambda: sum(kind in PROBED for kind in proxy.evidence(dpid).values()), count)


def from_anywhere(rng, version, prefix):
    """A frame with random source addresses, the MAC address under a prefix."""
    ethernet = (bytes.fromhex(f"020000000002 {prefix}") + rng.randbytes(5))[:12]
    if version == 4:
        frame = udp_frame(1)
        return ethernet + frame[12:26] + rng.randrange(1 << 24, 224 << 24).to_bytes(4) + frame[30:]
    addresses = b"\x20\x01" + rng.randbytes(14) + b"\xfc" + bytes(14) + b"\x01"
    return ethernet + struct.pack("!HIHBB", 0x86DD, 6 << 28, 8, 17, 64) + addresses + struct.pack("!4H", 9, 9, 8, 0)


@pytest.mark.parametrize("prefix", ["0a", "525400"], ids=["any_oui", "one_oui"])
@pytest.mark.parametrize("version", [4, 6])
def test_traffic_from_many_sources_needs_few_cached_flows(lab, version, prefix):
    fabric, controller, proxy = triangle(lab, hosts=[(1, 1), (2, 1)])
    controller[1].install("in_port=1 actions=output:12")
    controller[2].install("in_port=11 actions=output:1")
    wait_probed(proxy, 1, 1)
    # Or the first flows would be gone before the last frame is sent.
    fabric.ovs.appctl("revalidator/pause")
    rng, received = random.Random(1), fabric.taps[2, 1].frames
    for sent in range(BURST, 2001, BURST):
        fabric.taps[1, 1].send(from_anywhere(rng, version, prefix) for _ in range(BURST))
        wait_for("the frames", lambda sent=sent: len(received) == sent, pause=0.005)
    cached = fabric.ovs.appctl("dpctl/dump-flows", "--names").splitlines()
    from_host = sum("in_port(s1-eth1)" in flow for flow in cached)
    # The flows of flowproof's own frames on the link end at the controller.
    from_link = sum(flow.endswith("actions:s2-eth1") for flow in cached)
    lab.report(f"2,000 sources took {from_host} cached flows at a host's port, and {from_link} at a link's")
    assert 1 <= from_host <= 50
    # On a link, the catch rules look at the OUI, so each OUI has cached flows of its own.
    if len(bytes.fromhex(prefix)) == 3:
        assert 1 <= from_link <= 50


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


def test_counters_stand_still_when_idle_and_count_real_packets(lab):
    fabric, controller, proxy = triangle(lab, hosts=[(1, 1), (2, 1)])
    controller[1].commit(group_mods(["group_id=1,type=all,bucket=output:12"]))
    controller[1].install("cookie=1,ip actions=goto_table:1", "cookie=2,table=1,ip actions=group:1")
    controller[2].install("cookie=3,ip actions=output:1")
    wait_probed(proxy, 1, 2)
    # Open vSwitch puts discovery frames that came before a catch rule down to that rule. The first reading must have
    # those, and our frames that its cache has yet to count would hide them.
    fabric.ovs.appctl("revalidator/purge")
    idle = {dpid: read_counters(controller[dpid]) for dpid in (1, 2)}
    assert [idle[1][name] for name in ("rule 1", "rule 2", "aggregate", "group 1")] == [(0, 0)] * 4

    latest = dict(idle)

    def changes(dpid):
        before, now = latest[dpid], read_counters(controller[dpid])
        fallen = {name: (before[name], now[name]) for name in now if any(map(gt, before[name], now[name]))}
        assert not fallen, f"counters of switch {dpid} ran backwards: {fallen}"
        latest[dpid] = now
        rises = {name: tuple(b - a for a, b in zip(idle[dpid][name], now[name], strict=True)) for name in now}
        return {name: rise for name, rise in rises.items() if any(rise)}

    def assert_steady(expected):
        """At every look, while flowproof sends another 20 probes."""
        enough = proxy.switches()[1]["probes_sent"] + 20

        def looked():
            assert {dpid: changes(dpid) for dpid in expected} == expected
            return proxy.switches()[1]["probes_sent"] >= enough

        wait_for("more probes", looked, pause=0.1)

    assert_steady({1: {}, 2: {}})

    fabric.taps[1, 1].send(udp_frame(1, serial) for serial in range(BURST))
    wait_equal("frames at the host", lambda: len(fabric.taps[2, 1].frames), BURST)
    once = BURST, BURST * len(udp_frame(1))
    first = dict.fromkeys(["rule 1", "rule 2", "group 1", "group 1 bucket 0", "port 1 in", "port 12 out"], once)
    first |= {"aggregate": (2 * once[0], 2 * once[1]), "table 0": (BURST, BURST), "table 1": (BURST, BURST)}
    second = dict.fromkeys(["rule 3", "aggregate", "port 11 in", "port 1 out"], once) | {"table 0": (BURST, BURST)}
    # A reading is exact only between the cache's count and the next sweep, so the looks must not keep step with sweeps.
    rise = {1: first, 2: second}
    wait_equal("the rise in the counters", lambda: {1: changes(1), 2: changes(2)}, rise, limit=15, pause=0.03)
    assert_steady(rise)
    proxy.assert_quiet()


def test_flow_removed_counts_only_real_packets(lab):
    fabric, controller, proxy = triangle(lab, hosts=[(1, 1), (2, 1)])
    rules = [route(n, "output:12") for n in (1, 2)]
    controller[1].install(*(f"cookie={n},send_flow_rem,{r.place} actions={r.actions}" for n, r in enumerate(rules, 1)))
    controller[2].install("ip actions=output:1")
    wait_probed(proxy, 1, 2)
    fabric.taps[1, 1].send(udp_frame(1, serial) for serial in range(BURST))
    real = BURST, BURST * len(udp_frame(1))
    wait_equal("the busy rule's counter", lambda: read_counters(controller[1])["rule 1"], real, limit=15)
    proxy.assert_quiet()
    assert fabric.bridges[1].packets(rules[1]) > 0, "no probe has hit the idle rule"

    def removed():
        messages = [msg for msg in controller[1].unasked if msg[1] == Type.FLOW_REMOVED]
        return {int.from_bytes(msg[8:16]): struct.unpack_from("!QQ", msg, 32) for msg in messages}

    controller[1].install(*(f"delete_strict {rule.place}" for rule in rules))
    wait_equal("the counts in FlowRemoved", removed, {1: real, 2: (0, 0)}, limit=15)
    proxy.assert_quiet()


def test_a_delete_inside_a_bundle_leaks_no_probe(lab):
    fabric, controller, proxy = triangle(lab, hosts=[(2, 1)])
    controller[1].install(*(str(route(n, "output:12")) for n in range(200)))
    wait_probed(proxy, 1, 200)
    # Whatever switch 2 does not catch goes to its host.
    replace_all = flow_mods(["delete", "priority=1 actions=output:1"])
    for turn in range(10):
        # These changes keep probes on their way to switch 2 while its bundle is committed.
        changes = flow_mods(str(route(1000 + 50 * turn + n, "output:12")) for n in range(50))
        confirmed = controller[1].barrier(changes)
        controller[2].commit(bundle(replace_all))
        confirmed.result(PATIENCE)
    wait_probed(proxy, 1, 700)
    assert fabric.frames_at_hosts() == []
    proxy.assert_quiet()
    assert fabric.bridges[2].catch_rules()
    assert fabric.frames_at_hosts() == []
