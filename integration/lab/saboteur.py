"""Breaks one rule at a time behind flowproof's back. The work is done by saboteur_server, in a process of its own."""

import json
import socket
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .ofctl import flow_mods
from .paths import Rule
from .sandbox import PATIENCE, Lab

_FIRST_PORT = 7100


@dataclass(frozen=True)
class Manner:
    name: str
    # A hidden rule takes the packets, so the rule's counter stops. Otherwise its own instructions change.
    masked: bool
    misdirects: bool

    def actions(self, healthy: Sequence[str], wrong_port: int) -> str:
        """A rule that misdirects still rewrites its packets."""
        if not self.misdirects:
            return "drop"
        rewrites = [action for action in healthy if not action.startswith(("output:", "goto_table:"))]
        return ",".join([*rewrites, f"output:{wrong_port}"])


MANNERS = {
    manner.name: manner
    for manner in [
        Manner("mask-drop", masked=True, misdirects=False),
        Manner("mask-misdirect", masked=True, misdirects=True),
        Manner("alter-drop", masked=False, misdirects=False),
        Manner("alter-misdirect", masked=False, misdirects=True),
    ]
}


class Refused(Exception):
    """The rule cannot be broken as asked."""


class Saboteur:
    def __init__(self, lab: Lab, dpids: Iterable[int], upstream: int) -> None:
        # The port that each switch is to connect to.
        self.ports = {dpid: _FIRST_PORT + dpid for dpid in dpids}
        self._orders = lab.new_path("saboteur", ".sock")
        argv = [sys.executable, "-m", "lab.saboteur_server", "--upstream", upstream, "--orders", self._orders]
        for dpid, port in self.ports.items():
            argv += ["--switch", dpid, port]
        process = lab.start("saboteur", *argv)
        for port in self.ports.values():
            process.wait_listening(port)

    def _order(self, **order: object) -> int:
        with socket.socket(socket.AF_UNIX) as peer, peer.makefile() as answers:
            peer.settimeout(PATIENCE)
            peer.connect(str(self._orders))
            peer.sendall(json.dumps(order).encode() + b"\n")
            answer = json.loads(answers.readline())
        if "refused" in answer:
            raise Refused(answer["refused"])
        return int(answer["resent"])

    def damage(self, rule: Rule, actions: str, masked: bool) -> None:
        """Returns once the switch applies these actions to the rule's packets."""
        [change] = flow_mods([f"table={rule.table},priority={rule.priority},{rule.match} actions={actions}"])
        self._order(dpid=rule.dpid, change=change.hex(), masked=masked)

    def heal(self, rule: Rule) -> int:
        """Returns how many times the controller sent the rule again while it was broken."""
        return self._order(dpid=rule.dpid)
