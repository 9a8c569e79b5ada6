"""Runs the match and action cases of Ryu's switch tester, in which switch 2 sends packets through switch 1."""

import json
import random
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from .fabric import Fabric, Link
from .proxy import Alert, Proxy
from .rig import connect
from .ryu import start_ryu
from .sandbox import INTEGRATION, PATIENCE, Lab, wait_for

LINKS: list[Link] = [((1, port), (2, port)) for port in (1, 2, 3)]
# Open vSwitch answers a barrier before its cache is revised, so without flowproof a case can lose its packet.
DIRECT_ATTEMPTS = 3

Case = dict[str, Any]


def all_cases() -> list[Case]:
    """Ryu's package leaves the cases out, and os-ken's has them. Each is given a name that no other has."""
    root = Path(str(distribution("os-ken").locate_file("os_ken/tests/switch/of13")))
    return [
        case | {"description": f"{path.relative_to(root)} {number}: {case['description']}"}
        for kind in ("action", "match")
        for path in sorted((root / kind).rglob("*.json"))
        for number, case in enumerate(json.loads(path.read_text())[1:], 1)
    ]


def is_table_miss(case: Case) -> bool:
    return any("table-miss" in packet for packet in case["tests"])


def sample(seed: int, table_misses: int, others: int) -> list[Case]:
    rng, cases = random.Random(seed), all_cases()
    chosen = rng.sample([case for case in cases if is_table_miss(case)], table_misses)
    return chosen + rng.sample([case for case in cases if not is_table_miss(case)], others)


@dataclass
class Run:
    # For each case by name, the tester's verdict on each attempt.
    results: dict[str, list[str]]
    alerts: list[Alert]

    def passed(self) -> set[str]:
        return {name for name, results in self.results.items() if results[-1] == "OK"}

    def __str__(self) -> str:
        retried = sum(len(self.results[name]) > 1 for name in self.passed())
        return f"{len(self.passed())} of {len(self.results)} cases passed, {retried} of them on a later attempt"


def run_cases(lab: Lab, cases: list[Case], proxied: bool) -> Run:
    fabric, start = Fabric(lab, LINKS), lab.new_path("start")
    options = ["--test-switch-dir", str(lab.write("cases", ".json", json.dumps(["cases", *cases])))]
    # Directly, a third of the packets would meet a stale cached flow, and those cases would drop out of the comparison.
    attempts, purges = (1, "") if proxied else (DIRECT_ATTEMPTS, "1")
    env = {"TESTER_ATTEMPTS": str(attempts), "TESTER_START": str(start), "TESTER_PURGES": purges, **fabric.ovs.env}
    tester = start_ryu(lab, *options, INTEGRATION / "apps/switch_tester.py", env=env)
    proxy = Proxy(lab) if proxied else None
    connect(fabric, proxy)
    start.touch()

    def finished() -> list[Case]:
        return [json.loads(line.removeprefix("case: ")) for line in tester.lines() if line.startswith("case: ")]

    def has_ended() -> bool:
        return tester.child.poll() is not None or len(finished()) == len(cases)

    wait_for("the tester to end", has_ended, limit=PATIENCE + 10 * len(cases), pause=0.5)
    results = {case["name"]: case["results"] for case in finished()}
    assert len(results) == len(cases), f"the tester ran {len(results)} of {len(cases)} cases"
    if proxy:
        proxy.watch()
        assert any(switch["probes_sent"] for switch in proxy.switches().values()), "flowproof sent no probe"
    # The tester's own rule for its second port has the priority of the rule under test, and overlaps it.
    return Run(results, proxy.alerts(despite=["tied_rules"]) if proxy else [])
