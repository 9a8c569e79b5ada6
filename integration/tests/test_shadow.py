"""Seeded random changes go to one bridge through flowproof and to its twin directly. All three must agree."""

import random
from dataclasses import replace

import pytest

from lab.controller import Controller
from lab.fabric import TRIANGLE, Fabric
from lab.ofctl import flow_mods, group_mods
from lab.openflow import Type
from lab.proxy import Proxy
from lab.rig import PATIENT_BARRIERS, connect

TABLES = [0, 0, 0, 1, 1, 2, 100, 253]
PORTS = [1, 12, 13]
GROUPS = [1, 2, 3, 4]
# Few values, so that commands often meet the same rules.
NETWORK = ["", "ip", "tcp", "udp,tp_dst=53", "tcp,tp_dst=0x50/0xfff0", "ip,nw_dst=10.0.0.0/8", "ip,nw_dst=10.1.0.0/16"]
NETWORK += ["tcp,nw_dst=10.1.2.3", "ip,nw_src=10.0.0.1/255.0.0.255", "arp,arp_op=1", "ipv6,ipv6_dst=fc00::/16"]
LINK = ["in_port=1", "in_port=12", "dl_vlan=10", "vlan_tci=0x1000/0x1000", "dl_dst=01:00:00:00:00:00/01:00:00:00:00:00"]
LINK += ["metadata=1/1", *[""] * 6]


def random_instructions(rng, table):
    # Open vSwitch 3.1 aborts when it deletes all groups and some rule uses two.
    groups = [f"group:{rng.choice(GROUPS)}"]

    def output():
        if groups and rng.random() < 0.2:
            return groups.pop()
        return rng.choice([*(f"output:{port}" for port in PORTS), "controller"])

    parts = ["meter:9"] * (rng.random() < 0.03)  # There is no such meter.
    parts += ["set_field:02:00:00:00:00:09->eth_dst"] * (rng.random() < 0.2)
    parts += [output() for _ in range(rng.randrange(3))]
    parts += ["clear_actions"] * (rng.random() < 0.1)
    parts += [f"write_actions({output()})"] * (rng.random() < 0.2)
    parts += ["write_metadata:1/1"] * (rng.random() < 0.1)
    if (later := [other for other in TABLES if other > table]) and rng.random() < 0.3:
        parts.append(f"goto_table:{rng.choice(later)}")
    return ",".join(parts) or "drop"


def random_flow_mod(rng):
    [command] = rng.choices(["add", "modify", "modify_strict", "delete", "delete_strict"], [24, 3, 5, 2, 5])
    table = rng.choice(TABLES)
    words = [rng.choice(NETWORK), rng.choice(LINK)]
    words += [f"priority={rng.choice([0, 10, 20])}"] * (command != "delete")
    if command == "add":
        words.append(f"cookie={rng.randrange(4)}")
        words += [word for word in ("check_overlap", "hard_timeout=3000", "idle_timeout=2000") if rng.random() < 0.12]
    elif rng.random() < 0.4:
        words.append(f"cookie={rng.randrange(4)}/{rng.choice([1, 2, -1])}")
    if command.startswith("delete"):
        words += [f"table={table}"] * (rng.random() < 0.5)
        words += [f"out_port={rng.choice(PORTS)}"] * (rng.random() < 0.4)
        words += [f"out_group={rng.choice(GROUPS)}"] * (rng.random() < 0.2)
    else:
        words += [f"table={table}", f"actions={random_instructions(rng, table)}"]
    return f"{command} {' '.join(words)}"


def random_group_mod(rng):
    [command] = rng.choices(["add", "modify", "delete"], [5, 3, 1])
    if command == "delete":
        return f"delete group_id={rng.choice([*GROUPS * 2, 'all'])}"
    kind = rng.choice(["all", "indirect", "select", "ff"])
    ports = rng.sample(PORTS, 1 if kind == "indirect" else rng.randrange(3))
    option = {"select": "weight:{},", "ff": "watch_port:{},"}.get(kind, "")
    buckets = "".join(f",bucket={option.format(port)}output:{port}" for port in ports)
    return f"{command} group_id={rng.choice(GROUPS)},type={kind}{buckets}"


def contents(bridge):
    groups = bridge.ofctl("dump-groups").splitlines()[1:]
    return {str(replace(flow, flags="")) for flow in bridge.flows()} | set(groups)


def load(bridge, dump):
    """Has Open vSwitch read flowproof's dump, so that both are compared in one spelling."""
    groups = [line for line in dump.splitlines() if line.lstrip().startswith("group_id=")]
    bridge.ofctl("del-groups")
    bridge.ofctl("add-groups", "-", stdin="\n".join(groups))
    bridge.change("delete", *(line.replace("check_overlap", "") for line in dump.splitlines() if line not in groups))


def errors(channel):
    return [msg for msg in channel.unasked if msg[1] == Type.ERROR]


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(3, 20))])
def test_the_shadow_equals_what_open_vswitch_dumps(lab, seed):
    rng = random.Random(seed)
    fabric, controller, proxy = Fabric(lab, TRIANGLE, [(1, 1)]), Controller(lab), Proxy(lab, config=PATIENT_BARRIERS)
    connect(fabric, proxy)
    twin, scratch = fabric.ovs.add_dummy_bridges({8: dict.fromkeys(PORTS, ""), 9: {}}).values()
    twin.connect(controller.port)

    most = 0
    for _ in range(15):
        changes = flow_mods([random_flow_mod(rng) for _ in range(rng.randrange(1, 80))])
        for change in group_mods([random_group_mod(rng) for _ in range(rng.randrange(1, 6))]):
            changes.insert(rng.randrange(len(changes)), change)
        controller[1].commit(changes)
        controller[8].commit(changes)
        load(scratch, proxy.dump(1))
        truth = contents(twin)
        assert not (odd := contents(fabric.bridges[1]) ^ truth), f"the switch differs from its twin in {odd}"
        assert not (odd := contents(scratch) ^ truth), f"the shadow differs from the switch in {odd}"
        # Both channels number their messages alike, so even the quoted requests are the same.
        assert errors(controller[1]) == errors(controller[8])
        most = max(most, len(twin.flows()))

    assert most > 30
    assert len({error[8:12] for error in errors(controller[8])}) >= 4, "too few kinds of error were tried"
    proxy.watch()
    # Random rules are often refused, and tied.
    assert proxy.alerts(despite=["change_refused", "tied_rules"]) == []
    assert any(event["code"] == "change_refused" for event in proxy.events("warning"))
    assert {msg[1] for msg in controller.unasked()} == {Type.ERROR}
    assert fabric.frames_at_hosts() == []
