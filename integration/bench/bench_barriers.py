"""What waiting for the data plane costs."""

import random
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from itertools import pairwise, product

import pytest

from lab.controller import Channel, Controller, Reply
from lab.experiments import route, update_lagging_switch
from lab.fabric import TRIANGLE, End, Link
from lab.ofctl import flow_mods
from lab.openflow import Type, message
from lab.proxy import Proxy
from lab.rig import connect
from lab.sandbox import PATIENCE, Lab
from lab.veth import VethFabric

NO_CACHE_WAIT = "[barriers]\nawait_cache = false"


def spread(seconds: Sequence[float]) -> str:
    high = statistics.quantiles(seconds, n=20, method="inclusive")[-1]
    return f"median {statistics.median(seconds) * 1000:.2f} ms, 95th percentile {high * 1000:.2f} ms"


@pytest.mark.parametrize("reorder", [False, True], ids=["in_order", "reordered"])
@pytest.mark.parametrize("config", ["", NO_CACHE_WAIT], ids=["default", "no_cache_wait"])
def bench_reply_after_the_last_rule_goes_live(lab: Lab, reorder: bool, config: str) -> None:
    """The lagging switch stands for hardware, but says that it is Open vSwitch. So by default its cache is awaited."""
    proxy = Proxy(lab, config=config)
    outcomes = update_lagging_switch(lab, proxy, reorder, turns=6)
    for kind in dict.fromkeys(outcome.kind for outcome in outcomes):
        lab.report(f"{kind}: {spread([outcome.lag for outcome in outcomes if outcome.kind == kind])}")
    lags = [outcome.lag for outcome in outcomes]
    lab.report(f"all {len(lags)}: {spread(lags)} (target: median 10 ms, with no wait for a cache)")
    assert proxy.alerts() == []
    assert min(lags) > 0
    assert config != NO_CACHE_WAIT or statistics.median(lags) < 0.010


@pytest.mark.parametrize("has_cache", [False, True], ids=["cache_off", "default"])
def bench_a_change_and_barrier_on_a_healthy_switch(lab: Lab, has_cache: bool) -> None:
    """Switch 1 is behind flowproof and switch 4 is not. They take turns, in the same Open vSwitch."""
    fabric = VethFabric(lab, TRIANGLE, [(1, 1), (4, 1), (4, 12), (4, 13)])
    controller, proxy = Controller(lab), Proxy(lab, config="" if has_cache else NO_CACHE_WAIT)
    if not has_cache:
        fabric.ovs.vsctl("set", "open_vswitch", ".", "other_config:flow-limit=0")
    fabric.bridges.pop(4).connect(controller.port)
    connect(fabric, proxy)
    numbers = range(300)
    kinds = {
        "add": [str(route(n, "output:12")) for n in numbers],
        "modify": [f"modify_strict {route(n, '').place} actions=output:13" for n in numbers],
        "delete": [f"delete_strict {route(n, '').place}" for n in numbers],
        "add towards a host": [str(route(n, "output:1")) for n in numbers],
    }
    for kind, lines in kinds.items():
        times: dict[int, list[float]] = {1: [], 4: []}
        for change, dpid in product(flow_mods(lines), times):
            time.sleep(0.02 if has_cache else 0.003)  # Until Open vSwitch is idle again.
            reply = controller[dpid].commit([change])
            times[dpid].append(reply.answered - reply.asked)
        extra = statistics.median(times[1]) - statistics.median(times[4])
        lab.report(f"{kind}: {extra * 1000:+.2f} ms (direct: {spread(times[4])}; flowproof: {spread(times[1])})")
    assert proxy.alerts() == []


# A fat tree of 4-port switches. Edge switches have hosts on ports 1 and 2.
CORES, PODS = range(1, 5), range(4)


def aggregation(pod: int, index: int) -> int:
    return 5 + 4 * pod + index


def edge(pod: int, index: int) -> int:
    return 7 + 4 * pod + index


FAT_TREE: list[Link] = [
    link
    for pod, a, b in product(PODS, (0, 1), (0, 1))
    for link in [
        ((aggregation(pod, a), 1 + b), (edge(pod, b), 3 + a)),
        ((CORES[2 * a + b], 1 + pod), (aggregation(pod, a), 3 + b)),
    ]
]
HOSTS: list[End] = [(edge(pod, index), port) for pod, index, port in product(PODS, (0, 1), (1, 2))]

# A path's rules, each with its switch, the ingress first.
Path = list[tuple[int, bytes]]


def random_paths(count: int) -> list[Path]:
    """Each path joins hosts in different pods, by five switches."""
    rng, hops = random.Random(1), []
    port_towards = {(a[0], b[0]): a[1] for link in FAT_TREE for a, b in (link, link[::-1])}
    for number in range(count):
        (here, there), (a, b, first, last) = rng.sample(PODS, 2), (rng.randrange(2) for _ in range(4))
        dpids = [edge(here, first), aggregation(here, a), CORES[2 * a + b], aggregation(there, a), edge(there, last)]
        ports = [*(port_towards[pair] for pair in pairwise(dpids)), rng.choice((1, 2))]
        hops += [(dpid, str(route(number, f"output:{port}"))) for dpid, port in zip(dpids, ports, strict=True)]
    rules = list(zip((dpid for dpid, _ in hops), flow_mods(line for _, line in hops), strict=True))
    return [rules[at : at + 5] for at in range(0, len(rules), 5)]


def after_all(replies: list[Future[Reply]], then: Callable[[], None]) -> None:
    if replies:
        replies[0].add_done_callback(lambda _: after_all(replies[1:], then))
    else:
        then()


def install(channels: dict[int, Channel], paths: list[Path], done: Callable[[], None]) -> None:
    """Two phases: all rules but those at the ingress, and when they are acknowledged, those."""

    def send(rules: Path) -> list[Future[Reply]]:
        dpids = {dpid for dpid, _ in rules}
        return [channels[dpid].barrier(rule for at, rule in rules if at == dpid) for dpid in dpids]

    inner = send([rule for path in paths for rule in path[1:]])
    after_all(inner, lambda: after_all(send([path[0] for path in paths]), done))


def time_update(lab: Lab, config: str | None, batch: int) -> tuple[float, float]:
    """The seconds that it takes, and those that Open vSwitch spends. With no `config` there is no proxy."""
    fabric, controller = VethFabric(lab, FAT_TREE, HOSTS), Controller(lab)
    proxy = None if config is None else Proxy(lab, config=config)
    connect(fabric, proxy)
    channels = {dpid: controller[dpid] for dpid in fabric.bridges}
    paths, finished = random_paths(2000), threading.Semaphore(0)
    batches = [paths[at : at + batch] for at in range(0, len(paths), batch)]
    time.sleep(1)  # Until Open vSwitch and flowproof have finished setting up.
    began, spent = time.monotonic(), fabric.ovs.cpu_seconds()
    for number, some in enumerate(batches):
        if batch > 1:
            time.sleep(max(0, began + number * 0.010 - time.monotonic()))
        install(channels, some, finished.release)
        assert batch > 1 or finished.acquire(timeout=PATIENCE)
    assert batch == 1 or all(finished.acquire(timeout=PATIENCE) for _ in batches)
    took = time.monotonic() - began, fabric.ovs.cpu_seconds() - spent
    assert sum(len(bridge.flows()) for bridge in fabric.bridges.values()) == 5 * len(paths)
    assert controller.unasked() == []
    assert proxy is None or proxy.alerts() == []
    return took


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("config", ["", NO_CACHE_WAIT], ids=["default", "no_cache_wait"])
@pytest.mark.parametrize("batch", [40, 1], ids=["40_every_10_ms", "one_by_one"])
def bench_2000_paths_on_a_fat_tree(lab: Lab, batch: int, config: str) -> None:
    """With --long there are 20 runs, none of which may raise an alarm."""
    for name, setting, runs in [("direct", None, 3), ("flowproof", config, 20 if lab.long else 1)]:
        update = partial(time_update, config=setting, batch=batch)
        times, spent = zip(*(lab.apart(update) for _ in range(runs)), strict=True)
        lab.report(
            f"{name}: median of {runs}, {statistics.median(times):.2f} s (from {min(times):.2f} to {max(times):.2f}), "
            f"{statistics.median(times) / 2:.2f} ms a path; Open vSwitch spent {statistics.median(spent):.2f} s"
        )


@pytest.mark.parametrize(("barriers", "each"), [(1, 5000), (50, 40), (1000, 1)])
def bench_a_pipelined_update(lab: Lab, barriers: int, each: int) -> None:
    """The controller waits for no reply. Each time is the best of five, and the rules are deleted in between."""

    def measure(lab: Lab, proxied: bool) -> str:
        fabric, controller = VethFabric(lab, [((1, port), (1 + port, 1)) for port in (1, 2, 3)]), Controller(lab)
        proxy = Proxy(lab) if proxied else None
        connect(fabric, proxy)
        rules = flow_mods(str(route(number, f"output:{1 + number % 3}")) for number in range(barriers * each))
        batches = [[*rules[at : at + each], message(Type.BARRIER_REQUEST)] for at in range(0, len(rules), each)]
        stream, wipe = [part for batch in batches for part in batch][:-1], flow_mods(["delete ip,nw_dst=10.0.0.0/8"])
        runs = []
        for _ in range(5):
            time.sleep(0.5)  # Until Open vSwitch and flowproof are idle again.
            spent, added = fabric.ovs.cpu_seconds(), controller[1].commit(stream)
            spent, deleted = fabric.ovs.cpu_seconds() - spent, controller[1].commit(wipe)
            runs.append([1000 * it for it in (added.answered - added.asked, spent, deleted.answered - deleted.asked)])
        assert proxy is None or proxy.alerts() == []
        return "{:.0f} ms, in which Open vSwitch spent {:.0f} ms; {:.0f} ms to delete them".format(*min(runs))

    for name, proxied in [("direct", False), ("flowproof", True)]:
        lab.report(f"{name}: {lab.apart(partial(measure, proxied=proxied))}")
