"""Breaks the rules on the path of running pings, one at a time, and records what flowproof says."""

import json
import time
from collections.abc import Callable, Iterator
from datetime import datetime

from .cases import Case, Naming
from .hosts import HostNetwork
from .networks import Layout
from .paths import Paths, Rule, trace_paths
from .pings import RATE, Ping
from .priorities import unspread
from .proxy import PROXY_PORT, Json, Proxy
from .saboteur import Manner, Refused, Saboteur
from .sandbox import Lab, wait_for

# How long a rule stays broken if nothing is named, in seconds.
WINDOW = 8.0
# Longer than the 12 s for which flowproof may leave a faulty rule's cached flow to expire.
_CLEARING = 30.0
# Open vSwitch's cached flows outlast a change by some milliseconds, and a reply may be on its way.
_IN_FLIGHT = 0.3
_RECOVERY = 15.0


def _rule_of(dpid: int, record: Json) -> Rule:
    # A fault about a group or a meter names no rule.
    return Rule(dpid, record.get("table", -1), record.get("priority", -1), record.get("match", ""))


def _time_of(event: Json) -> float:
    return datetime.fromisoformat(event["timestamp"]).timestamp()


def _comes_true(look: Callable[[], object], limit: float) -> bool:
    deadline = time.monotonic() + limit
    while not look():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


class Sweep:
    def __init__(self, lab: Lab, layout: Layout, rate: float = RATE, observe_only: bool = False) -> None:
        self._lab, self._layout, self._observe_only = lab, layout, observe_only
        self.network = HostNetwork(lab, layout.links, layout.hosts)
        self.faucet = layout.start_controller(lab)
        self.proxy = self._start_proxy()
        self.saboteur = Saboteur(lab, self.network.bridges, PROXY_PORT)
        for dpid, bridge in self.network.bridges.items():
            bridge.connect(self.saboteur.ports[dpid])
        self.pings = {pair: Ping(lab, self.network, pair, rate) for pair in layout.pairs}
        self.paths = self._wait_started()
        # How many of this proxy's faults belong to earlier cases.
        self._judged = 0
        # What the switch and flowproof held at the end of the last break, and flowproof's log of that case.
        self.record = ""

    def _start_proxy(self) -> Proxy:
        return Proxy(self._lab, *["--observe-only"] * self._observe_only)

    def _wait_started(self) -> Paths:
        wait_for("the switches", lambda: self.proxy.switches().keys() == self.network.bridges.keys())
        if not self._observe_only:
            self.proxy.wait_links(self._layout.links)
        if self._layout.routed:
            # A host learned before the stack was up is unknown to the other switch until it uses the router.
            self.network.ping_all(routed=True)
        began = time.time()
        wait_for("the pings to be answered", lambda: self._answered(began), limit=120, pause=0.2)
        paths = self._wait_paths()
        self._wait_read_back(2)
        known = {_rule_of(dpid, rule) for dpid in self.network.bridges for rule in self.proxy.rules(dpid)}
        assert paths.keys() <= known, f"flowproof does not list {paths.keys() - known}"
        assert not (faults := self.proxy.events("fault")), f"faults in a healthy network: {faults}"
        return paths

    def _wait_paths(self) -> Paths:
        return wait_for("rules for every ping", lambda: trace_paths(self.network, self.pings, unspread), pause=0.2)

    def _wait_read_back(self, times: int) -> None:
        before = self.proxy.readbacks()
        wait_for("read-backs", lambda: self.proxy.has_read_since(before, times), pause=0.1)

    def _answered(self, since: float) -> bool:
        return all(ping.answered(since) for ping in self.pings.values())

    def _faults(self) -> list[Json]:
        return self.proxy.events("fault")[self._judged :]

    def _all_cleared(self) -> bool:
        return len(self.proxy.events("fault_cleared")) >= len(self.proxy.events("fault"))

    def is_on_path(self, rule: Rule) -> bool:
        self.paths = self._wait_paths()
        return rule in self.paths

    def rules(self) -> Iterator[Rule]:
        """Each rule on the pings' path, once. In a stack, Faucet changes that path as it learns and forgets."""
        done: set[Rule] = set()
        while left := self._wait_paths().keys() - done:
            done.add(rule := min(left))
            yield rule

    def wrong_port(self, rule: Rule) -> int:
        """A host's port that none of the rule's packets use. A busy one is preferred, since it hides them best."""
        used = {port for passage in self.paths[rule] for port in (passage.in_port, passage.out_port)}
        busy = {host for pair in self.pings for host in (pair.source, pair.target)}
        hosts = [host for host in self._layout.hosts if host.at[0] == rule.dpid and host.at[1] not in used]
        if not hosts:
            raise Refused("the rule's packets use the port of every host")
        return max(hosts, key=lambda host: host in busy).at[1]

    def damage(self, rule: Rule, manner: Manner) -> None:
        port = self.wrong_port(rule) if manner.misdirects else 0
        self.saboteur.damage(rule, manner.actions(self.paths[rule][0].actions, port), manner.masked)

    def _watch(self, case: Case, began: float, window: float, hold: bool) -> None:
        """Ends with the window, or one read-back after the rule is named, so that a second alarm has its chance."""
        crossing = {passage.pair for passage in self.paths[case.rule]}
        settled = began + _IN_FLIGHT

        def named() -> bool:
            rightly = any(_rule_of(int(fault["dpid"], 16), fault) == case.rule for fault in self._faults())
            return not hold and rightly and all(self.pings[pair].unanswered(settled) for pair in crossing)

        if _comes_true(named, began + window - time.time()):
            before = self.proxy.readbacks()
            _comes_true(lambda: self.proxy.has_read_since(before), began + window - time.time())
        for pair, ping in self.pings.items():
            answered, lost = ping.answered(settled), ping.unanswered(settled)
            if pair in crossing and answered >= lost:
                case.void = f"{pair} had {answered} replies and lost {lost}"
            elif answered if pair in crossing else lost:
                case.notes.append(f"{pair} had {answered} replies and lost {lost}")

    def _recover(self, case: Case, healed: float) -> None:
        if not _comes_true(lambda: self._answered(healed), _RECOVERY):
            # Open vSwitch can keep a cached drop for good.
            case.notes.append(f"pings were still lost {_RECOVERY:g} s after healing, so the flow cache was emptied")
            self.network.ovs.appctl("revalidator/purge")
            wait_for("the pings to recover", lambda: self._answered(healed), pause=0.2)
        self._wait_paths()
        # An alarm that is still being prepared belongs to this case, and not to the next.
        self._wait_read_back(1 if self._faults() else 2)
        if _comes_true(self._all_cleared, _CLEARING) and self._faults():
            case.cleared = _time_of(self.proxy.events("fault_cleared")[-1]) - healed

    def _state(self, dpid: int) -> str:
        bridge = self.network.bridges[dpid]
        rules = "\n".join(map(json.dumps, self.proxy.rules(dpid)))
        return f"The bridge, with priorities doubled:\n{bridge.ofctl('dump-flows')}\nflowproof's rules:\n{rules}\n"

    def run(self, rule: Rule, manner: Manner, window: float = WINDOW, hold: bool = False) -> Case:
        """Leaves the network healthy, and flowproof with no open fault."""
        case, logged = Case(rule, manner.name), len(self.proxy.process.lines())
        try:
            if not self.is_on_path(rule):
                raise Refused("the pings no longer pass the rule")
            self.damage(rule, manner)
        except Refused as reason:
            case.void = self.record = str(reason)
            return case
        began = time.time()
        self._watch(case, began, window, hold)
        state, healed = self._state(rule.dpid), time.time()
        if resent := self.saboteur.heal(rule):
            case.notes.append(f"the controller sent the rule again ({resent})")
        case.lasted = healed - began
        self._recover(case, healed)
        for fault in self._faults():
            # The change is live a little before the saboteur says so.
            after = _time_of(fault) - began
            after = 0.0 if -_IN_FLIGHT < after < 0 else after
            case.namings.append(Naming(_rule_of(int(fault["dpid"], 16), fault), fault["kind"], after))
        self._judged += len(case.namings)
        times = " to ".join(datetime.fromtimestamp(when).astimezone().isoformat() for when in (began, healed))
        log = "\n".join(self.proxy.process.lines()[logged:])
        self.record = f"{case}\nBroken from {times}\n\nflowproof's log:\n{log}\n\n{state}"
        if not self._all_cleared():
            self._restart_proxy()
        return case

    def _restart_proxy(self) -> None:
        """A fault that stays open would spoil the cases after it."""
        self.proxy.process.stop()
        self.proxy, self._judged = self._start_proxy(), 0
        self._wait_started()
