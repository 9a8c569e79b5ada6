"""Learned rules that have carried traffic expire behind flowproof about when they do without it."""

import pytest

from lab.expiry import time_expiry
from lab.networks import LAYOUTS

SLOWER = [pytest.param(name, marks=pytest.mark.long) for name in ("ryu-one", "faucet-one", "faucet-trunk")]


@pytest.mark.parametrize("name", ["ryu-two", *SLOWER])
def test_idle_rules_expire_within_3_s_of_when_they_would(lab, name):
    direct = lab.apart(lambda lab: time_expiry(lab, LAYOUTS[name], proxied=False))
    proxied = lab.apart(lambda lab: time_expiry(lab, LAYOUTS[name], proxied=True))
    assert direct.keys() == proxied.keys()
    assert len(direct) >= 4
    for rule, expiry in proxied.items():
        lab.report(f"{rule}: {expiry.overdue:.1f} s past its timeout, and {direct[rule].overdue:.1f} s without")
    assert [rule for rule in direct if abs(proxied[rule].overdue - direct[rule].overdue) > 3] == []
