"""How often Open vSwitch still forwards by the old rule after the barrier's reply."""

from functools import partial

import pytest

from lab.sandbox import Lab
from lab.stale import CONDITIONS, trials

SETTINGS = {
    "direct": partial(trials, config=None),
    "default": partial(trials, config=""),
    "lone": partial(trials, config="", is_lone=True),
    "always": partial(trials, config="[barriers]\nawait_cache = true"),
    "never": partial(trials, config="[barriers]\nawait_cache = false"),
}


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("setting", list(SETTINGS))
def bench_stale_packets(lab: Lab, setting: str, condition: str) -> None:
    lab.report(str(SETTINGS[setting](lab, condition=condition, count=200)))
