"""Production Faucet pipelines, each on a switch whose trunks lead to neighbours."""

import os
from collections import Counter
from pathlib import Path

import pytest

from lab.controller import Controller
from lab.fabric import Fabric
from lab.proxy import PROBED, Proxy
from lab.rig import PATIENT_BARRIERS, connect
from lab.sandbox import wait_equal
from lab.witness import Oracle, Pipeline

SWITCHES = ["aruba-2930", "at-x210-4", "at-x510-1", "at-x930-1", "cisco-3850", "ovs-redcables"]


@pytest.mark.skipif(not os.environ.get("FLOWPROOF_CORPUS"), reason="FLOWPROOF_CORPUS is not set")
@pytest.mark.parametrize("name", SWITCHES)
def test_every_rule_has_the_evidence_open_to_it(lab, name):
    pipeline = Pipeline(Path(os.environ["FLOWPROOF_CORPUS"], "faucet", f"{name}.flows").read_text())
    flows = pipeline.flows
    witnesses = lab.apart(lambda lab: list(map(Oracle(lab, pipeline).witnesses, range(len(flows)))))

    trunks = sorted(pipeline.trunks)
    links = [((1, trunk), (neighbour, 1)) for neighbour, trunk in enumerate(trunks, 2)]
    fabric = Fabric(lab, links, [(1, port) for port in sorted(pipeline.ports - pipeline.trunks)])
    controller, proxy = Controller(lab), Proxy(lab, config=PATIENT_BARRIERS)
    connect(fabric, proxy)
    controller[1].install(*map(str, flows))
    assert proxy.switches()[1]["rules"] == len(flows)
    wait_equal("rules with no evidence", lambda: proxy.switches()[1]["evidence"]["none"], 0)
    proxy.assert_quiet()
    proxy.assert_quiet()

    rules = {(rule["table"], rule["priority"], rule["match"]): rule for rule in proxy.rules(1)}
    rules = [rules[flow.table, flow.priority, flow.match] for flow in flows]
    shares = [f"{level} {count} ({count / len(flows):.0%})" for level, count in proxy.switches()[1]["evidence"].items()]
    lab.report(f"{len(flows)} rules: {', '.join(shares)}")
    shown = [rule | found for rule, found in zip(rules, witnesses, strict=True) if "arrival" in found]
    missed = [rule for rule in shown if rule["evidence"] not in PROBED]
    lab.report(f"{len(shown) - len(missed)} probed, of {len(shown)} that a harmless packet's arrival can show")
    drops = Counter(rule["evidence"] for rule, found in zip(rules, witnesses, strict=True) if [*found] == ["absence"])
    lab.report(f"of those that only its absence can show: {dict(drops)}")
    assert len(shown) > 20
    assert len(missed) <= 0.05 * len(shown), "\n".join(map(str, missed[:: len(missed) // 5 + 1]))
    assert [rule for rule in rules if rule["evidence"] == "readback" and not rule["reason"]] == []
    assert controller.unasked() == []
    assert fabric.frames_at_hosts() == []
