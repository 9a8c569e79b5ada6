"""Gives each test a lab of its own, and reports what was measured and, after a failure, what was logged."""

import os
import re
import shutil
from pathlib import Path

import pytest

from lab.networks import LAYOUTS
from lab.pings import RATE
from lab.saboteur import MANNERS
from lab.sandbox import Lab

# Open vSwitch's progress, Faucet's web server and the shim's records.
NOISE = re.compile(r"\|INFO\||accepted \(|GET /metrics|^\d+ [\d.]+ [0-9a-f]+$")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run every set-up, with more seeds and longer quiet spells")
    parser.addoption("--soak-seconds", type=float, help="how long each soak lasts, in place of 20 s or --long's 600 s")
    sweep = parser.getgroup("the sweep of broken rules")
    sweep.addoption("--network", action="append", choices=list(LAYOUTS), help="only this network; may be repeated")
    sweep.addoption("--manner", action="append", choices=list(MANNERS), help="only this manner; may be repeated")
    sweep.addoption("--rule", default="", help="only rules whose names, as printed, have all of these words")
    sweep.addoption("--rate", type=float, default=RATE, help="pings a second between each pair")
    sweep.addoption("--hold", action="store_true", help="keep a rule broken for all 8 s even once it is named")
    sweep.addoption("--observe-only", action="store_true", help="run flowproof with --observe-only")


def pytest_configure():
    if "FLOWPROOF_BIN" not in os.environ:
        raise pytest.UsageError("start these tests with integration/run")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("long"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


@pytest.fixture
def lab(request, tmp_path_factory):
    # A short name, since Unix socket paths are limited to 107 bytes.
    with Lab(tmp_path_factory.mktemp("lab"), long=request.config.getoption("long")) as lab:
        yield lab
    if keep := os.environ.get("FLOWPROOF_LOGS"):
        Path(keep, request.node.name).mkdir(parents=True, exist_ok=True)
        for log in lab.logs():
            shutil.copy(log, Path(keep, request.node.name))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call" and (lab := item.funcargs.get("lab")):
        report.user_properties += [("figure", line) for line in lab.figures]
        if report.failed:
            for log in lab.logs():
                lines = [line for line in log.read_text(errors="replace").splitlines() if not NOISE.search(line)]
                if lines := lines[-40 if "flowproof" in log.name else -6 :]:
                    report.sections.append((log.name, "\n".join(line[:700] for line in lines)))
    return report


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    for report in sorted(reports, key=lambda report: report.nodeid):
        if figures := [line for name, line in report.user_properties if name == "figure"]:
            terminalreporter.write_line(f"\n{report.head_line}", bold=True)
            for line in figures:
                terminalreporter.write_line(f"  {line}")
