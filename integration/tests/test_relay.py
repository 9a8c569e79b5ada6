"""What a controller sees through flowproof, and what flowproof leaves in the switches."""

import re
import signal
import struct
from functools import partial

import pytest

from lab.controller import Controller
from lab.experiments import SilentLoss, route
from lab.fabric import TRIANGLE, Fabric, udp_frame
from lab.ofctl import flow_mods
from lab.openflow import Multipart, Type, bundle, flow_entries, has_more, request_all
from lab.proxy import PROXY_PORT, Proxy, alert
from lab.rig import PATIENT_BARRIERS, connect, triangle
from lab.sandbox import PATIENCE, wait_equal, wait_for


def test_a_rule_that_is_listed_but_no_longer_forwards_is_named(lab):
    experiment = SilentLoss(lab)
    experiment.proxy.assert_quiet()
    took = experiment.time_to_name(617)
    lab.report(f"one silent loss among 1,000 rules was named in {took:.2f} s")
    experiment.proxy.assert_quiet(experiment.alerts)
    assert experiment.proxy.events("fault")[0]["evidence"] == "wire"
    assert experiment.controller.unasked() == []
    assert experiment.fabric.frames_at_hosts() == []


def test_a_controller_that_dumps_1500_flows_sees_exactly_its_own(lab):
    fabric, controller, proxy = triangle(lab)
    controller[1].install(*(f"cookie={n},{route(n, '').place} actions=12" for n in range(1500)))
    assert fabric.bridges[1].catch_rules()

    parts = controller[1].ask(request_all(Multipart.FLOW)).result(PATIENCE).parts
    assert len(parts) > 1
    assert [has_more(part) for part in parts] == [True] * (len(parts) - 1) + [False]
    assert sorted(int.from_bytes(entry[24:32]) for part in parts for entry in flow_entries(part)) == list(range(1500))
    for dpid, count in [(1, 1500), (2, 0)]:
        [aggregate] = controller[dpid].ask(request_all(Multipart.AGGREGATE)).result(PATIENCE).parts
        assert struct.unpack_from("!I", aggregate, 32) == (count,)
    [empty] = controller[2].ask(request_all(Multipart.FLOW)).result(PATIENCE).parts
    assert list(flow_entries(empty)) == []
    proxy.assert_quiet()
    assert controller.unasked() == []


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
def test_catch_rules_outlast_the_controllers_deletes_and_go_at_a_clean_exit(lab, stop):
    fabric, controller, proxy = triangle(lab)
    proxy.watch()  # Until the colours have settled.

    def places(bridge):
        return {flow.place for flow in bridge.catch_rules() if "CONTROLLER" in flow.actions}

    for dpid, bridge in fabric.bridges.items():
        before = wait_for("catch rules", partial(places, bridge))
        controller[dpid].install("modify table=0 actions=drop", "delete", str(route(1, "output:1")))
        wait_equal("the catch rules", partial(places, bridge), before)
    proxy.process.child.send_signal(stop)
    assert proxy.process.child.wait(PATIENCE) == 0
    for bridge in fabric.bridges.values():
        wait_equal("the rules left", bridge.all_flows, [route(1, "output:1")])
    assert proxy.alerts() == []


NICIRA = [
    "priority=200,tcp actions=load:5->NXM_NX_REG0[],resubmit(,1)",
    "priority=190,udp,ct_state=-trk actions=ct(table=2)",
    "priority=180,arp actions=move:NXM_OF_ETH_SRC[]->NXM_OF_ETH_DST[],in_port",
    "priority=170,ipv6,ipv6_src=fc00::1 actions=conjunction(1,1/2)",
    "priority=170,ipv6,ipv6_dst=fc00::2 actions=conjunction(1,2/2)",
    "priority=170,ipv6,conj_id=1 actions=output:13",
    "priority=160,icmp actions=learn(table=3,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[]),output:13",
    "table=1,priority=10,reg0=5 actions=output:13",
    "table=1,priority=9,tun_id=7 actions=note:01.02,output:12",
    "table=2,priority=10,ct_state=+trk+new,ip actions=ct(commit),output:13",
]


def test_nicira_rules_raise_no_false_alarm_and_are_still_watched(lab):
    fabric, controller, proxy = triangle(lab)
    controller[1].install(*NICIRA, str(route(1, "output:12")))
    assert len(fabric.bridges[1].flows()) == len(NICIRA) + 1
    wait_equal("rules with no evidence", lambda: proxy.switches()[1]["evidence"]["none"], 0)
    proxy.assert_quiet()
    assert len(fabric.bridges[1].flows()) == len(NICIRA) + 1, "a probe set off the learn action"

    fabric.bridges[1].change("delete table=1,reg0=5")
    [fault] = wait_for("a fault", lambda: proxy.events("fault"))
    assert (fault["kind"], fault["table"], fault["priority"]) == ("missing", 1, 10)
    assert controller.unasked() == []


def test_rules_that_a_learn_action_makes_raise_no_false_alarm(lab):
    fabric, controller, proxy = triangle(lab)
    controller[1].install("udp actions=learn(table=3,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[])")
    fabric.taps[1, 1].send([udp_frame(1)])
    fabric.bridges[1].flow(3, "output:1")
    proxy.assert_quiet()


def test_bundles_raise_no_false_alarm_and_their_rules_are_watched(lab):
    fabric, controller, proxy = triangle(lab)
    controller[1].install(*(str(route(n, "output:12")) for n in range(20)))
    after = [route(n, "output:13") for n in range(10, 30)]
    controller[1].commit(bundle(flow_mods(["delete", *map(str, after)])))
    assert set(fabric.bridges[1].flows()) == set(after)
    assert [msg[1] for msg in controller.unasked()] == [Type.EXPERIMENTER] * 2
    wait_equal("the evidence", lambda: proxy.evidence(1), {(0, 100, flow.match): "wire" for flow in after})
    proxy.assert_quiet()
    fabric.bridges[1].change(f"delete_strict {after[-1].place}")
    proxy.wait_alerts([alert(1, "missing", after[-1])])


def test_a_switch_drifts_from_its_reference_and_back(lab):
    reference = lab.write("reference", ".flows", "priority=10,ip,nw_dst=10.0.0.0/24 actions=output:12\n")
    fabric, controller = Fabric(lab, TRIANGLE, [(1, 1)]), Controller(lab)
    # The rules are there before flowproof is, so it has never seen the switch differ.
    fabric.bridges[1].connect(PROXY_PORT)
    fabric.bridges[1].change(*(f"priority=7,ip,nw_dst=10.0.0.{half}/25 actions=output:12" for half in (0, 128)))
    proxy = Proxy(lab, "--reference", f"1={reference}", config=PATIENT_BARRIERS)
    connect(fabric, proxy)
    proxy.assert_quiet()

    controller[1].install("priority=20,tcp,nw_dst=10.0.0.77,tp_dst=22 actions=output:13")
    [drift] = wait_for("drift", lambda: proxy.events("drift"))
    assert int(drift["dpid"], 16) == 1
    trace = fabric.ovs.appctl("ofproto/trace", "s1", f"in_port={drift['in_port']}", drift["packet"])
    assert "priority 20" in trace, "the witness does not hit the rule that differs"

    # Equivalent again, in yet another spelling.
    controller[1].install("priority=30,tcp,nw_dst=10.0.0.64/26 actions=goto_table:1", "table=1 actions=output:12")
    wait_for("the drift to clear", lambda: proxy.events("drift_cleared"))
    proxy.watch()
    assert [name for name, *_ in proxy.alerts()] == ["drift", "drift_cleared"]

    reference.write_text("priority=10,ip,nw_dst=10.0.0.0/23 actions=output:12\n")
    proxy.process.child.send_signal(signal.SIGHUP)
    wait_equal("drifts after rereading the reference", lambda: len(proxy.events("drift")), 2)


def test_a_link_that_dies_with_its_ports_up_gives_one_alert(lab):
    fabric, controller, proxy = triangle(lab)
    controller[1].install(*(str(route(n, f"output:{12 + n % 2}")) for n in range(100)))
    proxy.assert_quiet()
    cable = fabric.ovs.vsctl("get", "interface", "s2-eth11", "options:stream").strip()
    fabric.ovs.vsctl("remove", "interface", "s2-eth11", "options", "stream")
    proxy.wait_links(TRIANGLE[1:])
    proxy.watch()
    fabric.ovs.vsctl("set", "interface", "s2-eth11", f"options:stream={cable}")
    proxy.wait_links(TRIANGLE)
    wait_equal("rules proved on the wire", lambda: proxy.switches()[1]["evidence"]["wire"], 100)
    proxy.watch()
    assert [name for name, *_ in proxy.alerts()] == ["link_down"]


def test_observing_only_changes_nothing_and_still_names_a_lost_rule(lab):
    fabric, controller, proxy = Fabric(lab, TRIANGLE), Controller(lab), Proxy(lab, "--observe-only")
    for bridge in fabric.bridges.values():
        # Open vSwitch offers every version unless it is told otherwise.
        fabric.ovs.vsctl("clear", "bridge", f"s{bridge.dpid}", "protocols")
        bridge.connect(PROXY_PORT)
    rule = route(1, "output:12")
    controller[1].install(str(rule))
    wait_equal("the evidence", lambda: proxy.evidence_for(1, rule), "readback")
    proxy.assert_quiet()
    assert fabric.bridges[1].all_flows() == [rule]
    assert set(re.findall(r"tx pkts=(\d+)", fabric.bridges[1].ofctl("dump-ports"))) == {"0"}
    fabric.bridges[1].change("delete")
    proxy.wait_alerts([alert(1, "missing", rule)])
