"""A private Open vSwitch and its bridges."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .ofctl import OFCTL
from .sandbox import Lab, run, wait_for

# The cookie on flowproof's own rules.
OWN_COOKIE = 0x666C6F7770726F66


@dataclass(frozen=True)
class Flow:
    """A rule as ovs-ofctl prints it."""

    table: int
    priority: int
    match: str
    actions: str
    cookie: int = 0
    idle_timeout: int = 0
    hard_timeout: int = 0
    flags: str = ""

    @staticmethod
    def parse(line: str) -> "Flow":
        head, actions = line.strip().split("actions=", 1)
        words = [word for word in re.split(r"[ ,]+", head) if word and not word.startswith(("duration=", "n_"))]
        numbers = {"table": 0, "priority": 0x8000, "cookie": 0, "idle_timeout": 0, "hard_timeout": 0}
        match, flags = [], []
        for word in words:
            name, _, value = word.partition("=")
            if name in numbers:
                numbers[name] = int(value, 0)
            elif name in ("send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts"):
                flags.append(name)
            else:
                match.append(word)
        return Flow(match=",".join(match), actions=actions, flags=" ".join(flags), **numbers)

    @property
    def place(self) -> str:
        """What a strict command needs to name the rule."""
        return f"table={self.table},priority={self.priority},{self.match}"

    def __str__(self) -> str:
        timeouts = f"idle_timeout={self.idle_timeout},hard_timeout={self.hard_timeout}"
        return f"cookie={self.cookie:#x},{timeouts},{self.flags} {self.place} actions={self.actions}"


class OpenVSwitch:
    """With `dummy`, ports are Unix sockets. Without, they are real interfaces on the userspace datapath."""

    def __init__(self, lab: Lab, dummy: bool = True, tunnels: bool = False) -> None:
        """Unless `tunnels` is set, a dummy datapath makes dummy ports of tunnel ports too."""
        self.directory = lab.new_path("ovs")
        self.directory.mkdir()
        self.env = {f"OVS_{name}DIR": str(self.directory) for name in ("RUN", "DB", "LOG", "SYSCONF")}
        database, socket = self.directory / "conf.db", self.directory / "db.sock"
        run("ovsdb-tool", "create", database, env=self.env)
        lab.start("ovsdb", "ovsdb-server", database, f"--remote=punix:{socket}", "-vconsole:err", env=self.env)
        wait_for("ovsdb-server", socket.exists, pause=0.01)
        self.vsctl("--retry", "--no-wait", "init")
        options = [f"--enable-dummy={'system' if tunnels else 'override'}", "--disable-system-route"] if dummy else []
        argv = ["ovs-vswitchd", "--pidfile", "--disable-system", "-vsyslog:off", *options]
        self._start = partial(lab.start, "vswitchd", *argv, env=self.env)
        self._vswitchd = self._start()

    def crash(self) -> None:
        """Kills ovs-vswitchd and starts it again. Its bridges come back with no rules."""
        self._vswitchd.kill()
        self._vswitchd = self._start()
        # This returns only once the new process has taken in the whole configuration.
        self.vsctl("set", "open_vswitch", ".", f"external_ids:log={self._vswitchd.log.name}")

    def cpu_seconds(self) -> float:
        """What all of ovs-vswitchd's threads have used so far."""
        threads = Path(f"/proc/{self._vswitchd.child.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def vsctl(self, *words: object) -> str:
        return run("ovs-vsctl", "--timeout=60", *words, env=self.env)

    def appctl(self, *words: object) -> str:
        return run("ovs-appctl", *words, env=self.env)

    def add_dummy_bridges(self, ports: dict[int, dict[int, str]]) -> dict[int, "Bridge"]:
        """`ports` has, for each dpid and port number, the port's settings."""
        return self.add_bridges(ports, "dummy", "dummy")

    def add_bridges(self, ports: dict[int, dict[int, str]], datapath: str, kind: str) -> dict[int, "Bridge"]:
        script = ""
        for dpid, settings in ports.items():
            script += f" -- add-br s{dpid} -- set bridge s{dpid} datapath_type={datapath} fail_mode=secure"
            script += f" protocols=OpenFlow13 other_config:datapath-id={dpid:016x}"
            for port, setting in settings.items():
                name = f"s{dpid}-eth{port}"
                script += (
                    f" -- add-port s{dpid} {name} -- set interface {name} type={kind} ofport_request={port} {setting}"
                )
        self.vsctl(*script.split())
        return {dpid: Bridge(self, dpid) for dpid in ports}


@dataclass
class Bridge:
    """A switch, reached behind the back of its controller."""

    ovs: OpenVSwitch
    dpid: int

    @property
    def socket(self) -> Path:
        return self.ovs.directory / f"s{self.dpid}.mgmt"

    def connect(self, *ports: int, scheme: str = "tcp") -> None:
        script = ""
        for port in ports:
            script += f' -- --id=@c{port} create controller target="{scheme}:127.0.0.1:{port}"'
            script += " connection_mode=out-of-band max_backoff=1000 inactivity_probe=30000"
        controllers = ",".join(f"@c{port}" for port in ports)
        self.ovs.vsctl(*script.split(), "--", "set", "bridge", f"s{self.dpid}", f"controller={controllers}")

    def limit_table(self, rules: int, policy: str) -> None:
        """Gives table 0 room for so many rules. Past that, the policy is to "refuse" or to "evict"."""
        table = ["--id=@table", "create", "Flow_Table", f"flow_limit={rules}", f"overflow_policy={policy}"]
        self.ovs.vsctl("--", *table, "--", "set", "bridge", f"s{self.dpid}", "flow_tables:0=@table")

    def ofctl(self, command: str, *words: str, stdin: str = "") -> str:
        return run(*OFCTL, command, f"unix:{self.socket}", *words, stdin=stdin)

    def change(self, *lines: str) -> None:
        """Applies all the changes at one instant."""
        self.ofctl("add-flows", "--bundle", "-", stdin="\n".join(lines))

    def all_flows(self) -> list[Flow]:
        return [Flow.parse(line) for line in self.ofctl("dump-flows", "--no-stats").splitlines()]

    def flows(self) -> list[Flow]:
        """The rules, less flowproof's own."""
        return [flow for flow in self.all_flows() if flow.cookie != OWN_COOKIE]

    def packets(self, flow: Flow) -> int:
        """The switch's own count for the rules that match as this one does."""
        listing = self.ofctl("dump-aggregate", f"table={flow.table},{flow.match}")
        return int(re.findall(r"packet_count=(\d+)", listing)[0])

    def catch_rules(self) -> list[Flow]:
        return [flow for flow in self.all_flows() if flow.cookie == OWN_COOKIE]

    def flow(self, table: int, *parts: str) -> Flow:
        """The highest rule of a table whose text has all the parts, once there is one."""

        def find() -> Flow | None:
            found = [flow for flow in self.flows() if flow.table == table and all(part in str(flow) for part in parts)]
            return max(found, key=lambda flow: (flow.priority, flow.match), default=None)

        return wait_for(f"a rule with {parts} in table {table} of switch {self.dpid}", find)
