"""The flowproof binary, seen as an operator sees it: through its log and its HTTP API."""

import json
import os
import time
from collections.abc import Collection, Sequence
from typing import Any

from .fabric import Link
from .ovs import Flow
from .sandbox import CONTROLLER_PORT, Lab, wait_equal, wait_for
from .web import get

PROXY_PORT = 6654
HTTP_PORT = 8080
PROBED = ("wire", "pipeline")

Json = dict[str, Any]
# An event's name, and for a fault its dpid, kind, table, priority and match.
Alert = tuple[object, ...]


def alert(dpid: int, kind: str, flow: Flow, event: str = "fault") -> Alert:
    return event, dpid, kind, flow.table, flow.priority, flow.match


def _as_alert(event: Json) -> Alert:
    if event["event"] in ("fault", "fault_cleared"):
        return event["event"], int(event["dpid"], 16), *(event[key] for key in ("kind", "table", "priority", "match"))
    return (event["event"], json.dumps(event))


class Proxy:
    def __init__(self, lab: Lab, *options: object, config: str = "", steady_links: bool = True) -> None:
        """With `steady_links`, nothing is going to break a link or a connection, so `link_down` is a false alarm."""
        argv = [os.environ["FLOWPROOF_BIN"], "proxy", "--log-format", "json", "--http", f"127.0.0.1:{HTTP_PORT}"]
        argv += ["--listen", f"127.0.0.1:{PROXY_PORT}", "--controller", f"127.0.0.1:{CONTROLLER_PORT}"]
        if config:
            argv += ["--config", str(lab.write("flowproof", ".toml", config))]
        self._lab = lab
        self._steady_links = steady_links
        self.process = lab.start("flowproof", *argv, *options)
        self.process.wait_listening(PROXY_PORT)
        self.process.wait_listening(HTTP_PORT)

    def events(self, *names: str) -> list[Json]:
        lines = self.process.lines()
        assert all(line.startswith("{") for line in lines), "the log has a line that is not JSON"
        return [event for event in map(json.loads, lines) if event.get("event") in names]

    def alerts(self, despite: Collection[str] = ()) -> list[Alert]:
        """Everything logged so far that would trouble an operator, other than warnings with the codes in `despite`."""
        troubling = ("fault", "fault_cleared", "barrier_unconfirmed", "drift", "drift_cleared", "warning")
        events = self.events(*troubling, *["link_down"] * self._steady_links)
        return [_as_alert(event) for event in events if event.get("code") not in despite]

    def wait_alerts(self, expected: list[Alert]) -> None:
        """Waits until there are as many alerts as expected, which must be those."""
        wait_for(f"the alert {expected[-1]}", lambda: len(self.alerts()) >= len(expected), pause=0.02)
        assert (seen := self.alerts()) == expected, f"expected {expected}, saw {seen}"

    def readbacks(self) -> dict[int, int]:
        return {dpid: switch["readbacks"] for dpid, switch in self.switches().items()}

    def has_read_since(self, before: dict[int, int], times: int = 1) -> bool:
        """Whether every switch has been read back so many times since `readbacks` gave `before`."""
        now = self.readbacks()
        return all(now.get(dpid, 0) >= count + times for dpid, count in before.items())

    def status(self) -> Json:
        status: Json = json.loads(get(HTTP_PORT, "/api/status"))
        return status

    def switches(self) -> dict[int, Json]:
        return {int(switch["dpid"], 16): switch for switch in self.status()["switches"]}

    def rules(self, dpid: int) -> list[Json]:
        rules: list[Json] = json.loads(get(HTTP_PORT, f"/api/rules/{dpid:016x}"))["rules"]
        return rules

    def evidence(self, dpid: int) -> dict[tuple[int, int, str], str]:
        """By table, priority and match."""
        return {(rule["table"], rule["priority"], rule["match"]): rule["evidence"] for rule in self.rules(dpid)}

    def evidence_for(self, dpid: int, flow: Flow) -> str | None:
        return self.evidence(dpid).get((flow.table, flow.priority, flow.match))

    def dump(self, dpid: int) -> str:
        return get(HTTP_PORT, f"/api/dump/{dpid:016x}")

    def wait_links(self, links: Sequence[Link]) -> None:
        def up() -> set[Link]:
            state = {}
            for event in self.events("link_up", "link_down"):
                ends = (int(event["dpid"], 16), event["port"]), (int(event["peer_dpid"], 16), event["peer_port"])
                state[ends] = event["event"]
            return {ends for ends, last in state.items() if last == "link_up"}

        wait_equal("the links that are up", up, {(min(link), max(link)) for link in links})

    def watch(self) -> None:
        """Gives a false alarm its chance: waits until every switch has been read back and swept again."""
        began, before = time.monotonic(), self.readbacks()
        assert before, "flowproof has no switches to watch"

        def watched() -> bool:
            return all(
                switch["readbacks"] >= before.get(dpid, 0) + (5 if self._lab.long else 2)
                and (switch["sweep_age"] or 0) < time.monotonic() - began
                for dpid, switch in self.switches().items()
            )

        wait_for("more read-backs and sweeps", watched, limit=120, pause=0.2)

    def assert_quiet(self, expected: Sequence[Alert] = ()) -> None:
        """After watching for a while, there have been no alerts but those expected."""
        self.watch()
        assert (seen := self.alerts()) == list(expected), f"expected {list(expected)}, saw {seen}"
