"""Replays on Open vSwitch some of the faults that `cargo bench --bench one_bit` has planted in the embedded switch."""

import os
import re
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import pytest

from lab.controller import Controller
from lab.fabric import Fabric
from lab.ovs import Flow
from lab.proxy import Proxy
from lab.rig import PATIENT_BARRIERS, connect
from lab.sandbox import Lab, wait_equal, wait_for
from lab.shim import Shim
from lab.witness import Pipeline

LIST = Path(__file__).parents[2] / "target/tmp/one-bit-faults.tsv"
# Each ruleset with the least number of faults to replay. yoza_flat has too many neighbours for one Open vSwitch thread.
SAMPLES = {"classbench/acl1_1k": 12, "faucet/at-x210-4": 6, "faucet/ovs-redcables": 6}
PATIENCE = 400
# As in the other benchmark, the main sweep is slowed and covering gets up to 1,000 probes a second.
SETTINGS = "[probes]\nrate = 5000\nmin_sweep_ms = 10000\n"
# Open vSwitch takes a mask on these fields alone.
MASKABLE = re.compile(r"(dl|nw|tp|tcp|udp|ipv6)_(src|dst)|vlan_tci")
LAST_PORT = 0xFEFF


def can_be_held(flow: Flow) -> bool:
    masked, ports = re.findall(r"(\w+)=[^,]*/", flow.match), re.findall(r"in_port=(\d+)", flow.match)
    return all(map(MASKABLE.fullmatch, masked)) and all(int(port) <= LAST_PORT for port in ports)


def batches(name: str) -> Iterator[list[tuple[Flow, Flow]]]:
    """The sound and the corrupt rules of the faults that were planted together."""
    rows = [line.split("\t") for line in LIST.read_text().splitlines() if line.startswith(name)]
    for _, batch in groupby(rows, key=lambda row: row[1]):
        faults = [(Flow.parse(sound), Flow.parse(corrupt)) for _, _, sound, corrupt in batch]
        yield [(sound, corrupt) for sound, corrupt in faults if can_be_held(corrupt)]


def started(lab: Lab, name: str) -> tuple[Fabric, Proxy]:
    pipeline = Pipeline(Path(os.environ["FLOWPROOF_CORPUS"], f"{name}.flows").read_text())
    linked = pipeline.trunks if name.startswith("faucet") else pipeline.ports
    links = [((1, port), (neighbour, 1)) for neighbour, port in enumerate(sorted(linked), 2)]
    fabric = Fabric(lab, links, [(1, port) for port in sorted(pipeline.ports - linked)])
    controller, proxy = Controller(lab), Proxy(lab, config=PATIENT_BARRIERS + SETTINGS)
    connect(fabric, proxy, Shim(lab, [1]))
    controller[1].install(*(str(replace(flow, idle_timeout=0, hard_timeout=0)) for flow in pipeline.flows))
    wait_equal("rules with no evidence", lambda: proxy.switches()[1]["evidence"]["none"], 0)
    proxy.assert_quiet()
    return fabric, proxy


def times_to_name(fabric: Fabric, proxy: Proxy, faults: list[tuple[Flow, Flow]]) -> list[float]:
    bridge, known, began = fabric.bridges[1], len(proxy.events("fault")), time.monotonic()
    places, times = [(sound.table, sound.priority, sound.match) for sound, _ in faults], list[float]()
    healthy = set(bridge.flows())
    bridge.change(*(line for sound, corrupt in faults for line in (f"delete_strict {sound.place}", str(corrupt))))
    while len(times) < len(faults) and time.monotonic() < began + PATIENCE:
        time.sleep(0.2)
        for fault in proxy.events("fault")[known + len(times) :]:
            place = fault["table"], fault["priority"], fault["match"]
            assert place in places, f"{faults} were planted, but: {fault['message']}"
            places.remove(place)
            times.append(time.monotonic() - began)
    assert not places, f"not named: {places}, of {faults}"
    held = set(bridge.flows())
    bridge.change(*(f"delete_strict {flow.place}" for flow in held - healthy), *map(str, healthy - held))
    wait_for("the faults to clear", lambda: not proxy.switches()[1]["faults"])
    return times


@pytest.mark.timeout(3000)
@pytest.mark.skipif(not LIST.exists(), reason="run `cargo bench --bench one_bit` first")
@pytest.mark.parametrize("name", SAMPLES)
def bench_faults_of_one_bit(lab: Lab, name: str) -> None:
    (fabric, proxy), times = started(lab, name), list[float]()
    for faults in batches(name):
        if faults and len(times) < SAMPLES[name]:
            times += times_to_name(fabric, proxy, faults)
    proxy.watch()
    assert len(proxy.events("fault")) == len(times) >= SAMPLES[name]
    lab.report(f"{len(times)} named: median {statistics.median(times):.0f} s, longest {max(times):.0f} s")
