"""Barriers on a switch that acknowledges and lists each rule 50 to 250 ms before it forwards by it."""

import itertools
import queue
import statistics

import pytest

from lab.controller import Controller
from lab.experiments import route, update_lagging_switch
from lab.fabric import TRIANGLE, Fabric, serial_of, udp_frame
from lab.ofctl import flow_mods
from lab.openflow import Type, xid_of
from lab.proxy import Proxy, alert
from lab.rig import PATIENT_BARRIERS, connect
from lab.sandbox import PATIENCE, wait_equal, wait_for
from lab.shim import LAG, Shim
from lab.stale import trials

ORDERS = pytest.mark.parametrize("reorder", [False, True], ids=["in_order", "reordered"])


@ORDERS
def test_no_reply_is_early(lab, reorder):
    proxy = Proxy(lab, config=PATIENT_BARRIERS)
    outcomes = update_lagging_switch(lab, proxy, reorder, turns=20 if lab.long else 3)
    lag = statistics.median(outcome.lag for outcome in outcomes)
    lab.report(f"{len(outcomes)} replies followed the last rule going live by a median of {lag * 1000:.1f} ms")
    assert [outcome for outcome in outcomes if outcome.lag < 0] == []
    proxy.assert_quiet()


def test_replies_are_early_without_flowproof(lab):
    outcomes = update_lagging_switch(lab, None, reorder=False, turns=1)
    early = [outcome for outcome in outcomes if outcome.lag < 0]
    lab.report(f"{len(early)} of {len(outcomes)} replies were early")
    assert early


@ORDERS
def test_no_acknowledgement_of_a_rule_is_early(lab, reorder):
    fabric, controller, shim = Fabric(lab, TRIANGLE), Controller(lab), Shim(lab, [1], LAG, reorder)
    connect(fabric, Proxy(lab, config=PATIENT_BARRIERS + "acknowledge_rules = true"), shim)
    changes = flow_mods(str(route(number, "output:12")) for number in range(50))
    replies = [asked.result(PATIENCE) for asked in [controller[1].ask(change) for change in changes]]
    # flowproof's experimenter id, an acknowledgement, confirmed by a probe: `pipeline` or `wire`.
    probed = {f"00024650 00000001 010{evidence}0000 00000000" for evidence in (3, 4)}
    assert {reply.parts[0][8:].hex(" ", 4) for reply in replies} <= probed
    assert min(reply.answered - live for reply, live in zip(replies, shim.live_times(1, changes), strict=True)) > 0
    assert controller.unasked() == []


@pytest.mark.parametrize("links", [[], TRIANGLE], ids=["lone", "linked"])
def test_no_reply_is_early_for_rules_that_no_probe_may_follow(lab, links):
    """These lead to a host. On a switch that keeps the order of its changes, a later rule vouches for them."""
    fabric, controller, shim = Fabric(lab, links, [(1, 1), (1, 2)]), Controller(lab), Shim(lab, [1], LAG)
    proxy = Proxy(lab, config=PATIENT_BARRIERS)
    connect(fabric, proxy, shim)
    for command, actions in [("add", " actions=1"), ("modify_strict", " actions=2"), ("delete_strict", "")]:
        for first in range(0, 30, 10):
            changes = flow_mods(f"{command} {route(n, '').place}{actions}" for n in range(first, first + 10))
            assert controller[1].commit(changes).answered > max(shim.live_times(1, changes)), command
    proxy.assert_quiet()
    assert fabric.frames_at_hosts() == []


@pytest.mark.parametrize(("policy", "answer"), [("release", Type.BARRIER_REPLY), ("error", Type.ERROR)])
def test_a_rule_that_never_goes_live_cannot_wedge_the_channel(lab, policy, answer):
    fabric, controller = Fabric(lab, TRIANGLE), Controller(lab)
    proxy = Proxy(lab, config=f'[barriers]\ndeadline_ms = 1000\non_deadline = "{policy}"')
    connect(fabric, proxy, Shim(lab, [1]))
    proxy.assert_quiet()
    # The real table is full, while the one that answers has room.
    limit = f"--id=@full create flow_table flow_limit={len(fabric.bridges[1].all_flows())} overflow_policy=refuse"
    fabric.ovs.vsctl("--", *limit.split(), "--", "set", "bridge", "s1", "flow_tables:0=@full")
    rule = route(1, "output:12")
    [reply] = controller[1].barrier(flow_mods([str(rule)])).result(PATIENCE).parts
    assert reply[1] == answer
    [event] = wait_for("the barrier to be logged", lambda: proxy.events("barrier_unconfirmed"))
    assert (int(event["dpid"], 16), event["xid"]) == (1, xid_of(reply))
    wait_equal("faults", lambda: [seen for seen in proxy.alerts() if seen[0] == "fault"], [alert(1, "missing", rule)])
    controller[1].commit([])


FLOWS = range(300)
# These two keep to the old path and the new.
PILOTS = (1000, 1001)
BATCHES = [FLOWS[first : first + 10] for first in FLOWS[::10]]


class Traffic:
    """Bursts of packets from the host on switch 1 to the host on switch 2.

    Each burst ends with a pilot packet on either path, and the next waits for both. So however busy the machine is,
    no queue overflows, and a packet can only be lost for want of a rule.
    """

    def __init__(self, fabric):
        self.source, self.arrivals = fabric.taps[1, 1], queue.SimpleQueue()
        fabric.taps[2, 1].on_frame = self.arrivals.put
        self.batches = itertools.cycle(BATCHES)
        self.sent = self.lost = 0

    def burst(self, flows):
        self.source.send(udp_frame(flow, serial=flow) for flow in [*flows, *PILOTS])
        awaited = {*flows, *PILOTS}
        while awaited & set(PILOTS):
            awaited.remove(serial_of(self.arrivals.get(timeout=PATIENCE)))
        self.sent, self.lost = self.sent + len(flows), self.lost + len(awaited)

    def until(self, reply):
        while not reply.done():
            self.burst(next(self.batches))

    def over_all_flows(self):
        for batch in BATCHES:
            self.burst(batch)


@pytest.mark.parametrize("proxied", [False, True], ids=["direct", "flowproof"])
def test_rerouting_300_flows_loses_packets_only_without_flowproof(lab, proxied):
    fabric, controller, shim = Fabric(lab, TRIANGLE, [(1, 1), (2, 1)]), Controller(lab), Shim(lab, [3], LAG, True)
    proxy = Proxy(lab, config=PATIENT_BARRIERS) if proxied else None
    connect(fabric, proxy, shim)
    controller[2].install(*(str(route(flow, "output:1")) for flow in [*FLOWS, *PILOTS]))
    controller[1].install(*(str(route(flow, "output:12")) for flow in [*FLOWS, PILOTS[0]]), str(route(PILOTS[1], "13")))
    controller[3].install(str(route(PILOTS[1], "output:12")))
    wait_for("the pilot's rule", fabric.bridges[3].flows)
    traffic = Traffic(fabric)
    traffic.over_all_flows()
    assert traffic.lost == 0

    # A flow is turned towards switch 3 as soon as its rule there has been acknowledged.
    detours = flow_mods(str(route(flow, "output:12")) for flow in FLOWS)
    turns = flow_mods(f"modify_strict {route(flow, '').place} actions=output:13" for flow in FLOWS)
    for batch in BATCHES:
        traffic.until(controller[3].barrier(detours[flow] for flow in batch))
        turned = controller[1].barrier(turns[flow] for flow in batch)
        traffic.burst(batch)
        traffic.until(turned)
        traffic.burst(batch)
    traffic.over_all_flows()
    lab.report(f"{traffic.lost} of {traffic.sent} packets were lost")
    assert sum(flow.actions == "output:13" for flow in fabric.bridges[1].flows()) == len(FLOWS) + 1
    if proxy:
        assert traffic.lost == 0
        proxy.assert_quiet()
    else:
        assert traffic.lost > 0


@pytest.mark.parametrize("proxied", [False, True], ids=["direct", "flowproof"])
def test_cached_flows_are_stale_at_the_reply_only_without_flowproof(lab, proxied):
    result = trials(lab, PATIENT_BARRIERS if proxied else None, "after_another_change", 40 if lab.long else 15)
    lab.report(str(result))
    assert bool(result.stale_for) != proxied
