"""A Linux bridge in the place of a cable, as where two switches and a host share an unmanaged switch."""

from .sandbox import run

_LLDP = 1 << 0xE


class Segment:
    NAME = "segment"

    def __init__(self, switches: list[str], hosts: list[str]) -> None:
        """The arguments name the interfaces that lead to switches and to hosts."""
        self._switches, self._hosts = switches, hosts
        # With snooping, the bridge would send IGMP reports of its own.
        run("ip", "link", "add", self.NAME, "type", "bridge", "mcast_snooping", 0)
        for interface in switches:
            run("ip", "link", "set", interface, "master", self.NAME, "up")
        self.share()
        run("ip", "link", "set", self.NAME, "up")

    def pass_lldp(self) -> None:
        run("ip", "link", "set", self.NAME, "type", "bridge", "group_fwd_mask", _LLDP)

    def act_as_cable(self) -> None:
        """Unplugs the hosts and stops learning, so that what one switch sends the other gets."""
        for interface in self._hosts:
            run("ip", "link", "set", interface, "nomaster")
        for interface in self._switches:
            run("ip", "link", "set", interface, "type", "bridge_slave", "learning", "off", "fdb_flush")

    def share(self) -> None:
        """Learns addresses and plugs the hosts in. No switch's port goes down meanwhile."""
        for interface in self._switches:
            run("ip", "link", "set", interface, "type", "bridge_slave", "learning", "on")
        for interface in self._hosts:
            run("ip", "link", "set", interface, "master", self.NAME, "up")

    def learned(self) -> dict[str, str]:
        """The interface on which each address was last seen."""
        rows = [line.split() for line in run("bridge", "fdb", "show", "br", self.NAME, "dynamic").splitlines()]
        return {row[0]: row[2] for row in rows}
