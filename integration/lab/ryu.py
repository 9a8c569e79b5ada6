"""Runs Ryu, or its fork os-ken where there is no Python old enough for Ryu."""

import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path

from .sandbox import CONTROLLER_PORT, INTEGRATION, Lab, Process

_RYU = os.environ.get("FLOWPROOF_RYU")
# os-ken has dropped the sample applications.
LEARNING_SWITCH = "ryu.app.simple_switch_13" if _RYU else INTEGRATION / "apps/learning_switch.py"


def _for_os_ken(lab: Lab, app: Path) -> Path:
    return lab.write(app.stem, ".py", re.sub(r"\bryu\b", "os_ken", app.read_text()).replace("RyuApp", "OSKenApp"))


def start_ryu(lab: Lab, *words: str | Path, env: Mapping[str, str] | None = None) -> Process:
    """Starts the applications and options given, and waits until they listen."""
    if not _RYU:
        lab.report("os-ken stood in for Ryu")
        words = tuple(_for_os_ken(lab, word) if isinstance(word, Path) else word for word in words)
    manager = _RYU or Path(sys.executable).with_name("osken-manager")
    listen = ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", CONTROLLER_PORT]
    process = lab.start("ryu", manager, *listen, *words, env={"PYTHONUNBUFFERED": "1", **(env or {})})
    process.wait_listening(CONTROLLER_PORT)
    return process
