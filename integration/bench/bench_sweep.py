"""The share of forwarding rules whose silent failure is caught, under Faucet and Ryu with pings running."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from lab.cases import Case, summary
from lab.networks import LAYOUTS
from lab.saboteur import MANNERS
from lab.sandbox import INTEGRATION, Lab
from lab.sweep import Sweep


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    metafunc.parametrize("name", metafunc.config.getoption("network") or list(LAYOUTS))


@pytest.mark.timeout(7200)
def bench_broken_rules(lab: Lab, name: str, pytestconfig: pytest.Config, capfd: pytest.CaptureFixture[str]) -> None:
    option = pytestconfig.getoption
    kept = Path(os.environ.get("FLOWPROOF_LOGS") or INTEGRATION.parent / "target", f"sweep-{name}")
    shutil.rmtree(kept, ignore_errors=True)
    kept.mkdir(parents=True)
    sweep = Sweep(lab, LAYOUTS[name], option("rate"), option("observe_only"))
    rules = (rule for rule in sweep.rules() if all(word in str(rule) for word in option("rule").split()))
    cases: list[Case] = []
    try:
        for rule in rules:
            for manner in option("manner") or MANNERS:
                if not sweep.is_on_path(rule):
                    lab.report(f"not tried, since the pings had left it: {rule}: {manner}")
                    continue
                cases.append(case := sweep.run(rule, MANNERS[manner], hold=option("hold")))
                line = f"{name} {len(cases):3} {case}"
                # Standard error reaches the terminal from a parallel run too.
                with capfd.disabled(), (kept / "cases.txt").open("a") as lines:
                    print(line, file=sys.stderr, flush=True)
                    print(line, file=lines)
                if case.verdict != "caught":
                    (kept / f"{len(cases):03}-{case.verdict}.log").write_text(sweep.record)
                (kept / "summary.txt").write_text("".join(f"{figure}\n" for figure in summary(cases)))
    finally:
        for figure in summary(cases):
            lab.report(figure)
        lab.report(f"the cases, and a log of each that was not caught, are in {kept}")
    assert cases, "no such rule among:\n" + "\n".join(map(str, sweep.paths))
    assert all(case.verdict == "caught" for case in cases), "not every case was caught"
