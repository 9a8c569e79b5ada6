"""The commands of docs/deployment.md, taken from the page and run as written."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from lab.controller import Controller
from lab.faucet import Faucet
from lab.ovs import OpenVSwitch
from lab.sandbox import INTEGRATION, run, wait_equal, wait_for
from lab.web import get

CHECKOUT = INTEGRATION.parent
# The commands that keep running, and so get a terminal each.
SERVERS = ("ryu-manager", "flowproof proxy")
needs_ryu = pytest.mark.skipif(not os.environ.get("FLOWPROOF_RYU"), reason="the page's commands need Ryu itself")


def blocks(heading, language="sh"):
    section = (CHECKOUT / "docs/deployment.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)


class Reader:
    """Someone who has the page, a bridge br0, and a directory with the checkout's config/ in it."""

    def __init__(self, lab):
        self.lab, self.ovs, self.home, self.servers = lab, OpenVSwitch(lab), lab.new_path("home"), {}
        shutil.copytree(CHECKOUT / "config", self.home / "config")
        (self.home / "bin").mkdir()
        (self.home / "bin/flowproof").symlink_to(os.environ["FLOWPROOF_BIN"])
        ryu = Path(os.environ.get("FLOWPROOF_RYU") or sys.executable).parent
        self.env = self.ovs.env | {"PATH": f"{self.home}/bin:{ryu}:{os.environ['PATH']}"}
        bridge = "add-br br0 -- set bridge br0 datapath_type=dummy other_config:datapath-id=0000000000000001"
        self.ovs.vsctl(*f"{bridge} -- add-port br0 p1 -- set interface p1 type=dummy ofport_request=1".split())

    def shell(self, command):
        return run("bash", "-ec", f"cd {self.home}; {command}", env=self.env)

    def follow(self, block):
        output = ""
        for command in block.replace("\\\n", "").splitlines():
            if not command.startswith(SERVERS):
                output += self.shell(command)
                continue
            name = command.split()[0]
            self.stop(name)
            self.servers[name] = self.lab.start(name, "bash", "-c", f"cd {self.home}; exec {command}", env=self.env)
            self.servers[name].wait_listening(9654 if name == "flowproof" else 6653)
        return output

    def stop(self, name):
        if name in self.servers:
            self.servers.pop(name).stop()

    def wait_verified(self, connections=1):
        def verified():
            switches = json.loads(get(9654, "/api/status"))["switches"]
            return [s["connections"] for s in switches if s["rules"] and not s["evidence"]["none"]] == [connections]

        wait_for("the switch to be verified", verified)

    def cookies(self):
        return set(re.findall(r"cookie=(\w+)", self.shell("ovs-ofctl -O OpenFlow13 dump-flows br0")))


@needs_ryu
def test_the_way_from_a_trial_with_ryu_to_taking_it_out(lab):
    reader = Reader(lab)
    assert "_flowproof" in reader.shell(blocks("Install")[1] + "complete -p flowproof")
    start, status = blocks("In front of Ryu")
    reader.follow(start)
    reader.wait_verified()
    assert "0 open faults" in reader.follow(status)
    assert "<title>flowproof</title>" in get(9654, "/")

    reader.follow(*blocks("A first trial in production"))
    reader.wait_verified()
    assert "observing only" in reader.follow(status)

    reader.follow("".join(blocks("Watching for drift")))
    assert (reader.home / "s1.flows").read_text() == "priority=0 actions=CONTROLLER:65535\n"
    reader.wait_verified()
    assert "0 open faults" in reader.follow(status)

    secure, point_back, clean_up = blocks("Stopping, restarting and failures")
    reader.follow(secure)
    reader.stop("flowproof")
    reader.follow(point_back)
    wait_equal("Ryu's rule", reader.cookies, {"0x0"})
    reader.shell("ovs-ofctl -O OpenFlow13 add-flow br0 cookie=0x666c6f7770726f66,dl_type=0xf0c0,actions=controller")
    reader.follow(clean_up)
    assert reader.cookies() == {"0x0"}


@needs_ryu
def test_tls_as_the_page_has_it(lab):
    reader = Reader(lab)
    (reader.home / "tls.toml").write_text(*blocks("TLS", "toml"))
    assert "(TLS, certificate required) go to 127.0.0.1:6653 (TLS)" in reader.follow("".join(blocks("TLS")))
    reader.wait_verified()


def test_faucet_as_the_page_has_it(lab):
    reader = Reader(lab)
    switch = {"dp_id": 1, "hardware": "Open vSwitch", "interfaces": {1: {"native_vlan": "office"}}}
    faucet = Faucet(lab, {"vlans": {"office": {"vid": 100}}, "dps": {"sw1": switch}})
    Controller(lab, 6654)  # In Gauge's place.
    reader.follow(*blocks("In front of Faucet and Gauge"))
    wait_equal("switches up in Faucet", lambda: faucet.total("dp_status"), 1.0)
    reader.wait_verified(connections=2)
    assert "0 open faults" in reader.shell("flowproof status")


def test_the_service_files_install_and_systemd_accepts_the_unit(lab):
    reader = Reader(lab)
    *steps, enable = blocks("As a systemd service")[0].splitlines()
    assert enable == "systemctl enable --now flowproof"
    # Private copies of the directories that the steps write to.
    private = "cp -a /etc etc; mount --bind etc /etc; mount -t tmpfs none /usr/local/bin; mount -t tmpfs none /var/log"
    verify = "systemd-analyze verify --recursive-errors=no /etc/systemd/system/flowproof.service 2>&1"
    unit = (CHECKOUT / "config/flowproof.service").read_text()
    user, command = (re.findall(rf"^{key}=(.*)", unit, re.MULTILINE)[0] for key in ("User", "ExecStart"))
    serve = f"exec setpriv --reuid {user} --regid {user} --clear-groups --no-new-privs {command}"
    state = re.findall(r"^StateDirectory=(.*)", unit, re.MULTILINE)[0]
    as_systemd_would = f"mount -t tmpfs none /var/lib; install -d -o {user} -g {user} /var/lib/{state}"
    script = "\n".join([f"cd {reader.home}", private, *steps, verify, as_systemd_would, serve])
    service = lab.start("flowproof", "unshare", "--mount", "bash", "-ec", script, env=reader.env)
    service.wait_listening(9654)
    assert get(9654, "/healthz") == "ok\n"
    assert service.stop() == 0
    assert [line for line in service.lines() if " INFO " not in line and "open files" not in line] == []
