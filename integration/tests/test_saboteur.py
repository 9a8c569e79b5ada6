"""The saboteur breaks just the rule that it is told to, shows nothing of it, and leaves no trace."""

import time

import pytest

from lab import openflow as of
from lab.controller import Controller
from lab.fabric import Fabric
from lab.networks import LAYOUTS
from lab.paths import Rule
from lab.saboteur import MANNERS, Refused, Saboteur
from lab.sandbox import CONTROLLER_PORT, PATIENCE, wait_for
from lab.sweep import Sweep

VICTIM = Rule(1, 0, 10, "ip")
SENT = "cookie=7,idle_timeout=300,priority=10,ip actions=goto_table:1"


class Rig:
    def __init__(self, lab):
        fabric, controller = Fabric(lab, [], [(1, port) for port in (1, 2, 3, 4)]), Controller(lab)
        self.saboteur, self.bridge = Saboteur(lab, [1], CONTROLLER_PORT), fabric.bridges[1]
        self.bridge.connect(self.saboteur.ports[1])
        self.switch = controller[1]
        self.switch.install(SENT, "priority=11,tcp actions=output:3", "table=1 priority=0 actions=output:2")

    def listing(self):
        """Less the ages of the rules."""
        parts = self.switch.ask(of.request_all(of.Multipart.FLOW)).result(PATIENCE).parts
        total = self.switch.ask(of.request_all(of.Multipart.AGGREGATE)).result(PATIENCE).parts
        return {entry[:4] + entry[12:] for part in parts for entry in of.flow_entries(part)}, total[0][8:]

    def outputs(self, protocol):
        trace = self.bridge.ovs.appctl("ofproto/trace", "s1", f"in_port=1,{protocol}")
        return [int(word.removeprefix("output:")) for word in trace.split() if word.startswith("output:")]


def test_a_rule_stays_broken_and_listed_until_it_is_healed(lab):
    rig = Rig(lab)
    listed, flows = rig.listing(), set(rig.bridge.flows())
    for manner in MANNERS.values():
        rig.saboteur.damage(VICTIM, manner.actions(["goto_table:1"], 4), manner.masked)
        for change in ([], [SENT], ["delete ip,cookie=7/-1", SENT]):
            if change:
                rig.switch.install(*change)
            assert (rig.outputs("udp"), rig.outputs("tcp")) == ([4] * manner.misdirects, [3])
            assert rig.listing() == listed
        assert rig.saboteur.heal(VICTIM) == 2
        assert (rig.outputs("udp"), rig.listing(), set(rig.bridge.flows())) == ([2], listed, flows)

    rig.switch.install("priority=10,in_port=3 actions=drop")
    with pytest.raises(Refused, match="same priority"):
        rig.saboteur.damage(VICTIM, "drop", masked=True)


def test_an_altered_rule_keeps_its_hard_timeout(lab):
    rig = Rig(lab)
    rig.switch.install(f"hard_timeout=5,{SENT}")
    time.sleep(3)
    rig.saboteur.damage(VICTIM, "drop", masked=False)
    rig.saboteur.heal(VICTIM)
    wait_for("the rule to go sooner than 5 s after it was healed", lambda: not rig.outputs("udp"), limit=4.5)


def test_an_alteration_that_changes_nothing_raises_no_alarm(lab):
    sweep = Sweep(lab, LAYOUTS["faucet-one"])
    began = time.time()
    for rule, passages in sweep.paths.items():
        sweep.saboteur.damage(rule, ",".join(passages[0].actions), masked=False)
        now = time.time()
        wait_for("a reply", lambda now=now, pair=passages[0].pair: sweep.pings[pair].answered(now))
        sweep.saboteur.heal(rule)
    sweep.proxy.assert_quiet()
    assert all(ping.answered(began) for ping in sweep.pings.values())
