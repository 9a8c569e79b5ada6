"""A sample of the sweep in bench/bench_sweep.py: a rule that carries pings is broken, and must be named once."""

import pytest

from lab.networks import LAYOUTS
from lab.saboteur import MANNERS
from lab.sweep import Sweep

SAMPLES = {
    # A learned source, which goes on to the next table, and learned destinations, which have idle timeouts.
    "faucet-one": [
        ("dl_src=02:00:00:00:00:01", "alter-drop"),
        ("dl_dst=02:00:00:00:00:02", "mask-drop"),
        ("dl_dst=02:00:00:00:00:03", "alter-misdirect"),
    ],
    # Another rule sends as many packets to the same port.
    "ryu-one": [("dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02", "alter-drop")],
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_broken_rule_that_carries_pings_is_named_once(lab, name):
    sweep = Sweep(lab, LAYOUTS[name])
    for part, manner in SAMPLES[name]:
        [rule] = [rule for rule in sweep.paths if part in rule.match]
        case = sweep.run(rule, MANNERS[manner], window=30)
        lab.report(str(case))
        assert case.verdict in ("caught", "late"), sweep.record
