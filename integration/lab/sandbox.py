"""A network namespace, a directory and the processes in them, all gone when the test ends."""

import ctypes
import os
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

INTEGRATION = Path(__file__).parent.parent
# Every lab has its own loopback, so the ports can be the same in all of them.
CONTROLLER_PORT = 6653
# How long anything may take, in seconds. Only a failing test waits for all of it.
PATIENCE = 60.0

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def join_network_of(pid: int) -> None:
    """Moves the calling thread into a process's network namespace."""
    with open(f"/proc/{pid}/ns/net") as namespace:
        _check(_libc.setns(namespace.fileno(), _CLONE_NEWNET))


def run(*argv: object, stdin: str = "", env: Mapping[str, str] | None = None) -> str:
    words = [str(word) for word in argv]
    done = subprocess.run(
        words, input=stdin, capture_output=True, text=True, env={**os.environ, **(env or {})}, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} exited with {done.returncode}: {done.stderr}")
    return done.stdout


def wait_for(what: str, look: Callable[[], T | None], limit: float = PATIENCE, pause: float = 0.05) -> T:
    """Returns the first true value that `look` gives."""
    deadline = time.monotonic() + limit
    while not (seen := look()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {limit:g} s for {what}")
        time.sleep(pause)
    return seen


def wait_equal(what: str, look: Callable[[], T], expected: T, limit: float = PATIENCE, pause: float = 0.1) -> None:
    deadline = time.monotonic() + limit
    while (seen := look()) != expected:
        if time.monotonic() > deadline:
            raise AssertionError(f"{what} after {limit:g} s: expected {expected}, saw {seen}")
        time.sleep(pause)


def is_listening(port: int) -> bool:
    """Looks without connecting, which a proxy or controller would take for a switch."""
    rows = [line.split() for line in Path("/proc/thread-self/net/tcp").read_text().splitlines()[1:]]
    return any(row[1].endswith(f":{port:04X}") and row[3] == "0A" for row in rows)


class Process:
    """A child whose output goes to a log file."""

    def __init__(self, log: Path, argv: list[str], env: Mapping[str, str]) -> None:
        self.log = log
        with log.open("wb") as output:
            self.child = subprocess.Popen(
                argv, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env={**os.environ, **env}, cwd=INTEGRATION
            )

    def lines(self) -> list[str]:
        """The whole lines written so far."""
        return self.log.read_text().split("\n")[:-1]

    def wait_listening(self, port: int) -> None:
        wait_for(f"{self.log.stem} to listen", lambda: is_listening(port) or self.child.poll() is not None)
        assert self.child.poll() is None, f"{self.log.stem} exited: {self.log.read_text()}"

    def stop(self) -> int:
        self.child.terminate()
        return self.child.wait(PATIENCE)

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()


class Lab(ExitStack):
    """Moves the calling thread, and so all that it starts, into a new network namespace."""

    def __init__(self, directory: Path, long: bool) -> None:
        super().__init__()
        self.directory = directory
        self.long = long
        self.figures: list[str] = []
        outside = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.callback(os.close, outside)
        self.callback(_libc.setns, outside, _CLONE_NEWNET)
        _check(_libc.unshare(_CLONE_NEWNET))
        run("ip", "link", "set", "lo", "up")
        # Or the kernel would send its own IPv6 frames out of the switches' ports.
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")

    def new_path(self, name: str, suffix: str = "") -> Path:
        path, count = self.directory / f"{name}{suffix}", 1
        while path.exists():
            count += 1
            path = self.directory / f"{name}{count}{suffix}"
        return path

    def write(self, name: str, suffix: str, text: str) -> Path:
        path = self.new_path(name, suffix)
        path.write_text(text)
        return path

    def start(self, name: str, *argv: object, env: Mapping[str, str] | None = None) -> Process:
        process = Process(self.new_path(name, ".log"), [str(word) for word in argv], env or {})
        self.callback(process.kill)
        return process

    def apart(self, experiment: Callable[["Lab"], T]) -> T:
        """Runs an experiment in a namespace of its own, and ends its processes before returning."""
        with Lab(self.directory, self.long) as inner:
            return experiment(inner)

    def logs(self) -> list[Path]:
        return sorted(self.directory.glob("*.log"))

    def report(self, figure: str) -> None:
        """Adds a line to the summary that follows the run."""
        self.figures.append(figure)
