"""Bursty traffic, hosts that come and go, and reloads raise no alarm."""

from collections import Counter

import pytest

from lab.networks import LAYOUTS
from lab.soak import Soak

NAMES = [name if name == "faucet-trunk" else pytest.param(name, marks=pytest.mark.long) for name in LAYOUTS]


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("name", NAMES)
def test_a_busy_healthy_network_raises_no_alarm(lab, name, pytestconfig):
    soak = Soak(lab, LAYOUTS[name])
    soak.run(pytestconfig.getoption("soak_seconds") or (600 if lab.long else 20))
    soak.proxy.watch()
    events = soak.proxy.events("fault", "barrier_unconfirmed", "warning", "link_down")
    logged = Counter(event.get("code", event["event"]) for event in events)
    lab.report(", ".join(f"{count} {what}" for what, count in sorted(soak.counts.items())))
    lab.report(f"alarms and warnings: {dict(logged) or 'none'}")

    alarms = [e for e in events if e["event"] in ("fault", "barrier_unconfirmed") or e.get("code") == "packets_lost"]
    assert not alarms, "\n".join(f"{alarm['timestamp']} {alarm['message']}" for alarm in alarms)
    assert not (leaked := soak.leaked_frames()), "\n".join(leaked[:20])
    assert soak.counts["ping replies"]
    if LAYOUTS[name].controller == "faucet":
        assert soak.counts["warm reloads"] and soak.counts["cold reloads"]
