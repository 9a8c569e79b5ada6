"""Faucet and Gauge, and the set-ups that they are tested in: three switches in a line."""

import json
import os
import re
import signal
import sys
from pathlib import Path
from typing import Any

from .fabric import LINE, End
from .hosts import Host
from .sandbox import CONTROLLER_PORT, Lab, Process, wait_equal, wait_for
from .web import samples

ROUTER_MAC = "0e:00:00:00:00:fe"
_METRICS_PORT = 9302
_GAUGE_METRICS_PORT = 9303

Config = dict[str, Any]


def hosts_for(features: set[str]) -> list[Host]:
    """Subnet 0 is the office and 1 the guests. Both span the network, unless the middle switch routes between them."""
    subnets = [0, 0, 1, 0, 1] if "routing" in features else [0, 0, 0, 1, 1]
    places = zip([(1, 1), (2, 1), (3, 1), (1, 4), (3, 4)], subnets, strict=True)
    return [Host(number, at, subnet, "routing" in features) for number, (at, subnet) in enumerate(places, 1)]


def deny_tcp(port: int) -> Config:
    return {"rule": {"dl_type": 0x800, "nw_proto": 6, "tcp_dst": port, "actions": {"allow": 0}}}


def _add_router(config: Config) -> None:
    """Faucet would route on every switch of a VLAN that has addresses, so the middle switch gets VLANs of its own."""
    for subnet, name in enumerate(["office-routed", "guest-routed"]):
        vips = [f"10.0.{subnet}.254/24", f"fc00:{subnet}::254/64"]
        config["vlans"][name] = {"vid": 300 + subnet, "faucet_vips": vips, "faucet_mac": ROUTER_MAC}
    config["routers"] = {"core": {"vlans": ["office-routed", "guest-routed"]}}
    for name in ("s1", "s3"):
        config["dps"][name]["drop_spoofed_faucet_mac"] = False
    ports = {name: dp["interfaces"] for name, dp in config["dps"].items()}
    ports["s1"][3], ports["s3"][2] = {"native_vlan": "office"}, {"native_vlan": "guest"}
    ports["s2"][1]["native_vlan"] = "office-routed"
    ports["s2"][2], ports["s2"][3] = {"native_vlan": "office-routed"}, {"native_vlan": "guest-routed"}


def config_for(features: set[str]) -> Config:
    """Two VLANs, with any of: acls, groups, meters, routing, stack, tfm."""
    vlans: Config = {"office": {"vid": 100}, "guest": {"vid": 200}}
    dps: Config = {f"s{n}": {"dp_id": n, "hardware": "Open vSwitch", "interfaces": {}} for n in (1, 2, 3)}
    config: Config = {"vlans": vlans, "dps": dps}
    for host in hosts_for(features):
        port: Config = {"native_vlan": list(vlans)[host.subnet]}
        dps[f"s{host.at[0]}"]["interfaces"][host.at[1]] = port | ({"acls_in": ["edge"]} if "acls" in features else {})
    for near, far in [*LINE, *((b, a) for a, b in LINE)]:
        stack = {"stack": {"dp": f"s{far[0]}", "port": far[1]}}
        dps[f"s{near[0]}"]["interfaces"][near[1]] = stack if "stack" in features else {"tagged_vlans": list(vlans)}
    if "acls" in features:
        config["acls"] = {"edge": [deny_tcp(23), {"rule": {"actions": {"allow": 1}}}]}
    if "stack" in features:
        dps["s1"]["stack"] = {"priority": 1}
    if "routing" in features:
        _add_router(config)
    for dp in dps.values():
        if "groups" in features:
            dp.update(group_table=True, use_idle_timeout=True)
        if "tfm" in features:
            dp.update(hardware="GenericTFM")
        if "meters" in features:
            dp.update(packetin_pps=100, slowpath_pps=100)
    return config


def _yaml(config: Config) -> str:
    """JSON is YAML, but Faucet needs port numbers to be numbers."""
    return re.sub(r'"(\d+)":', r"\1:", json.dumps(config, indent=1))


def _start(lab: Lab, name: str, config: Path, port: int, *options: str) -> Process:
    tools = Path(sys.executable).parent
    env = {
        "PATH": f"{tools}:{os.environ['PATH']}",
        f"{name.upper()}_CONFIG": str(config),
        f"{name.upper()}_LOG": "STDOUT",
        f"{name.upper()}_EXCEPTION_LOG": "STDERR",
        f"{name.upper()}_PROMETHEUS_ADDR": "127.0.0.1",
    }
    listen = ["--ryu-config-file=/dev/null", "--ryu-ofp-listen-host=127.0.0.1", f"--ryu-ofp-tcp-listen-port={port}"]
    process = lab.start(name, tools / name, *listen, *options, env=env)
    process.wait_listening(port)
    return process


class Faucet:
    def __init__(self, lab: Lab, config: Config, *options: str) -> None:
        self.file = lab.write("faucet", ".yaml", _yaml(config))
        self.process = _start(lab, "faucet", self.file, CONTROLLER_PORT, *options)
        self.process.wait_listening(_METRICS_PORT)
        self._wait_loaded()

    def total(self, metric: str) -> float:
        return sum(value for _, value in samples(_METRICS_PORT, metric))

    def _wait_loaded(self) -> None:
        wait_for("Faucet to load its configuration", lambda: samples(_METRICS_PORT, "dp_status"))
        assert not self.total("faucet_config_load_error"), "Faucet refused its configuration"

    def wait_switches(self, count: int = 3) -> None:
        wait_equal("switches up in Faucet", lambda: self.total("dp_status"), float(count))

    def is_up(self, end: End) -> bool:
        wanted = f'dp_name="s{end[0]}"', f'port="{end[1]}"'
        ports = samples(_METRICS_PORT, "port_status")
        return any(up for labels, up in ports if all(label in labels for label in wanted))

    def reload(self, config: Config) -> None:
        before = self.total("faucet_config_reload_requests_total")
        self.file.write_text(_yaml(config))
        self.process.child.send_signal(signal.SIGHUP)
        wait_for("Faucet to reload", lambda: self.total("faucet_config_reload_requests_total") > before)
        self._wait_loaded()

    def learned(self) -> set[str]:
        """Every MAC address that Faucet has ever learned."""
        return set(re.findall(r"L2 learned on .*?((?:[0-9a-f]{2}:){5}[0-9a-f]{2})", self.process.log.read_text()))

    def complaints(self) -> list[str]:
        """Errors from switches, exceptions, and hosts that seemed to move."""
        lines = [line[:300] for line in self.process.lines() if re.search("OFError|Traceback|previously", line)]
        # Open vSwitch refuses GenericTFM's table features, with or without a proxy.
        return [line for line in lines if not re.search(r"OFPBMC_BAD_FIELD.*bytearray\(b.\\x04\\x12", line)]


class Gauge:
    """Polls the port and flow statistics of Faucet's switches every second."""

    def __init__(self, lab: Lab, faucet: Faucet, port: int) -> None:
        watcher = {"all_dps": True, "interval": 1, "db": "metrics"}
        config = {
            "faucet_configs": [str(faucet.file)],
            "watchers": {kind: watcher | {"type": kind} for kind in ("port_stats", "flow_table")},
            "dbs": {
                "metrics": {
                    "type": "prometheus",
                    "prometheus_addr": "127.0.0.1",
                    "prometheus_port": _GAUGE_METRICS_PORT,
                }
            },
        }
        self.process = _start(lab, "gauge", lab.write("gauge", ".yaml", _yaml(config)), port)
        self.process.wait_listening(_GAUGE_METRICS_PORT)

    def labels(self, metric: str) -> list[str]:
        """The labels of each sample whose name matches the pattern."""
        return [labels for labels, _ in samples(_GAUGE_METRICS_PORT, metric)]
