"""Stands in for Ryu's simple_switch_13 under os-ken, which does not ship it. Its rules and log lines are alike.

With LEARNED_IDLE_TIMEOUT set, the rules that it learns have an idle timeout of so many seconds.
"""

import os
from typing import Any

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

IDLE_TIMEOUT = int(os.environ.get("LEARNED_IDLE_TIMEOUT", "0"))


def install(switch: Any, priority: int, action: Any, idle_timeout: int = 0, **match: object) -> None:
    apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [action])
    fields = parser.OFPMatch(**match)
    switch.send_msg(
        parser.OFPFlowMod(switch, priority=priority, idle_timeout=idle_timeout, match=fields, instructions=[apply])
    )


class LearningSwitch(RyuApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.ports: dict[tuple[int, str], int] = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event: Any) -> None:
        install(event.msg.datapath, 0, parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event: Any) -> None:
        switch, frame, in_port = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        destination, source = frame[:6].hex(":"), frame[6:12].hex(":")
        self.logger.info("packet in %016d %s %s %s", switch.id, source, destination, in_port)
        self.ports[switch.id, source] = in_port
        output = parser.OFPActionOutput(self.ports.get((switch.id, destination), ofp.OFPP_FLOOD))
        if output.port != ofp.OFPP_FLOOD:
            install(switch, 1, output, IDLE_TIMEOUT, in_port=in_port, eth_src=source, eth_dst=destination)
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, in_port, [output], frame))
