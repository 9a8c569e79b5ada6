"""Healthy Open vSwitch, used in ways that a plain lab does not use it, raises no alarm."""

import struct

import pytest

from lab.controller import Controller
from lab.experiments import route
from lab.fabric import LINE, TRIANGLE, udp_frame
from lab.faucet import Faucet, config_for, hosts_for
from lab.hosts import HostNetwork
from lab.ofctl import group_mods
from lab.openflow import Type, message
from lab.proxy import PROBED, Proxy, alert
from lab.rig import PATIENT_BARRIERS, connect, triangle
from lab.sandbox import wait_equal, wait_for
from lab.tunnel import HOST_PORT, TUNNEL_PORT, Tunnel


def test_fast_failover_follows_bfd(lab):
    fabric, controller, proxy = triangle(lab)
    bridge, rule = fabric.bridges[1], route(1, "group:1")

    def set_bfd(interface, state):
        fabric.ovs.vsctl("set", "interface", interface, f"bfd:enable={state}", "bfd:min_tx=300", "bfd:min_rx=300")

    def wait_bucket(port):
        def takes_it():
            return f"output:{port}" in fabric.ovs.appctl("ofproto/trace", "s1", "in_port=1", udp_frame(1).hex())

        wait_for(f"the group to take port {port}", takes_it)
        proxy.watch()
        assert proxy.events("fault", "barrier_unconfirmed") == []
        wait_for("a probe of the rule", lambda: proxy.evidence_for(1, rule) in PROBED)

    for interface in ("s1-eth12", "s2-eth11"):
        set_bfd(interface, "true")
    controller[1].commit(
        group_mods(["group_id=1,type=ff,bucket=watch_port:12,output:12,bucket=watch_port:13,output:13"])
    )
    controller[1].install(str(rule))
    wait_bucket(12)
    # The link still carries frames, and its ports stay up. Only OFPPS_LIVE says that the group has moved.
    set_bfd("s2-eth11", "false")
    wait_bucket(13)
    set_bfd("s2-eth11", "true")
    wait_bucket(12)

    bridge.change(f"delete_strict {rule.place}")
    [fault] = wait_for("a fault", lambda: proxy.events("fault"))
    assert (fault["kind"], fault["match"]) == ("missing", rule.match)


def test_a_keyed_tunnel_raises_no_alarm_and_leaks_no_probe(lab):
    tunnel, controller, proxy = Tunnel(lab, key=5), Controller(lab), Proxy(lab, config=PATIENT_BARRIERS)
    connect(tunnel, proxy)
    for dpid in tunnel.bridges:
        controller[dpid].install(
            f"priority=2,tun_id=5 actions=output:{HOST_PORT}",
            f"priority=1,in_port={HOST_PORT} actions=output:{TUNNEL_PORT}",
            "priority=0 actions=CONTROLLER",
        )
    wait_for("a probe into the tunnel", lambda: proxy.evidence(1)[0, 1, f"in_port={HOST_PORT}"] in PROBED)
    proxy.assert_quiet()
    tunnel.taps[1].send([udp_frame(1)])
    wait_for("a frame through the tunnel", lambda: tunnel.taps[2].frames)
    assert (tunnel.taps[1].frames, tunnel.taps[2].frames) == ([], [udp_frame(1)])
    assert controller.unasked() == []


def nicira(subtype, body):
    return message(Type.EXPERIMENTER, struct.pack("!II", 0x2320, subtype) + body)


SET_PACKET_IN_FORMAT, PACKET_IN, SET_ASYNC_CONFIG, PACKET_IN2 = 16, 17, 19, 30
# What the controller sends, and how the PacketIns that it then gets begin after their header.
SESSIONS = {
    "format_1": (nicira(SET_PACKET_IN_FORMAT, (1).to_bytes(4)), nicira(PACKET_IN, b"")[8:]),
    "format_2": (nicira(SET_PACKET_IN_FORMAT, (2).to_bytes(4)), nicira(PACKET_IN2, b"")[8:]),
    "no_packet_ins": (nicira(SET_ASYNC_CONFIG, struct.pack("!6I", 0, 0, 7, 7, 15, 0)), None),
}


@pytest.mark.parametrize("session", SESSIONS)
def test_a_controller_may_use_niciras_session_messages(lab, session):
    fabric, controller, proxy = triangle(lab, hosts=[(1, 1), (1, 2)])
    request, preamble = SESSIONS[session]
    for dpid in fabric.bridges:
        controller[dpid].commit([request])
    rules = [route(n, f"output:{12 + n % 2}") for n in range(10)]
    controller[1].install(*map(str, rules), "priority=1,in_port=1 actions=CONTROLLER,output:2")
    wait_equal("the evidence", lambda: {proxy.evidence_for(1, rule) for rule in rules}, {"wire"}, limit=20)
    proxy.assert_quiet()
    proxy.wait_links(TRIANGLE)
    assert controller.unasked() == []

    frame = udp_frame(99)
    fabric.taps[1, 1].send([frame])
    wait_equal("the frames at the other host", lambda: fabric.taps[1, 2].frames, [frame])
    fabric.bridges[1].change(f"delete_strict {rules[0].place}")
    proxy.wait_alerts([alert(1, "missing", rules[0])])
    heard = [(msg[8:16], frame in msg) for msg in controller.unasked()]
    assert heard == ([(preamble, True)] if preamble else [])


def test_corners_in_which_open_vswitch_departs_from_the_model(lab):
    fabric, controller, proxy = triangle(lab)
    groups = [
        "group_id=1,type=select,bucket=weight:0,output:12,bucket=weight:0,output:13",
        "group_id=2,type=ff,bucket=watch_port:CONTROLLER,output:12,bucket=watch_port:13,output:13",
    ]
    corners = [
        "ip actions=group:1",
        "ip actions=group:2",
        "ip,nw_proto=0 actions=dec_ttl,output:12",
        "icmp6,icmp_type=136,nd_tll=00:00:00:00:00:00 actions=set_field:02:00:00:00:00:07->nd_tll,output:12",
        "icmp6,icmp_type=129 actions=set_field:136->icmpv6_type,output:12",
        "mpls,mpls_bos=0 actions=push_mpls:0x8847,push_mpls:0x8847,output:12",
        "dl_vlan=5 actions=pop_vlan,goto_table:1",
    ]
    controller[1].commit(group_mods(groups))
    controller[1].install(
        *(f"dl_dst=02:00:00:00:01:{n:02x},{corner}" for n, corner in enumerate(corners)),
        "table=1,priority=2,dl_vlan=7 actions=output:12",
        "table=1,priority=1 actions=output:13",
    )
    wait_equal("rules with no evidence", lambda: proxy.switches()[1]["evidence"]["none"], 0)
    wait_equal("the evidence beside a corner", lambda: proxy.evidence(1)[1, 1, ""], "wire")
    proxy.assert_quiet()
    assert controller.unasked() == []
    assert fabric.frames_at_hosts() == []


def test_a_faucet_reload_that_reconnects_takes_no_link_down(lab):
    network, config = HostNetwork(lab, LINE, hosts_for(set())), config_for(set())
    faucet, proxy = Faucet(lab, config), Proxy(lab, config=PATIENT_BARRIERS)
    connect(network, proxy)
    faucet.wait_switches()
    network.ping_all()
    proxy.assert_quiet()
    connections = faucet.total("of_dp_connections_total")

    config["vlans"]["office"]["vid"] = 101
    for dp in config["dps"].values():
        dp["priority_offset"] = 1
    faucet.reload(config)
    wait_for("a switch to reconnect", lambda: faucet.total("of_dp_connections_total") > connections)
    network.bridges[1].flow(0, "4197->vlan_vid")
    network.ping_all()
    proxy.assert_quiet()
    proxy.wait_links(LINE)


def test_a_stale_flow_that_only_probes_meet_is_no_fault(lab):
    fabric, controller, proxy = triangle(lab)
    rule = route(1, "output:12")
    controller[1].install(f"{rule.place} actions={rule.actions}")

    def probes_flows():
        flows = fabric.ovs.appctl("dpctl/dump-flows", "--names").splitlines()
        return [flow for flow in flows if "in_port(s1-eth13)" in flow and "src=02:46:50:52" in flow and "ipv4" in flow]

    (flow,) = wait_for("the probe's flow", lambda: [flow for flow in probes_flows() if flow.endswith("s1-eth12")])
    # The datapath now disagrees with the tables, as it does when Open vSwitch has revised the wrong flow.
    key = flow.split(", packets:")[0]
    fabric.ovs.appctl("dpctl/mod-flow", key, "drop")
    wait_for("a probe to be dropped", lambda: any(f.startswith(key) and f.endswith("drop") for f in probes_flows()))
    wait_for("that flow to expire", lambda: not any(flow.endswith("drop") for flow in probes_flows()))
    proxy.assert_quiet()
    assert proxy.evidence_for(1, rule) == "wire"
