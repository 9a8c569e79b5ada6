"""Ryu's switch tester, started by a signal file, with retries and one line of JSON for each case."""

from __future__ import annotations

import json
import os
import subprocess
from typing import Any

from ryu.lib import hub
from ryu.tests.switch import tester

ATTEMPTS = int(os.environ["TESTER_ATTEMPTS"])
# The cases begin when this file exists, so that a proxy can first find the links.
START = os.environ["TESTER_START"]
# If set, Open vSwitch's cache is emptied once a rule is installed.
PURGES = bool(os.environ["TESTER_PURGES"])

FAILURES = (tester.TestFailure, tester.TestError, tester.TestTimeout, tester.TestReceiveError)


class RetryingTester(tester.OfTester):
    failure: Exception | None

    def _test_sequential_execute(self, test_dir: str) -> None:
        while not os.path.exists(START):
            hub.sleep(0.05)
        super()._test_sequential_execute(test_dir)

    def _test_execute(self, test: Any, description: Any) -> Any:
        results = []
        for _ in range(ATTEMPTS):
            self.failure = None
            verdict = super()._test_execute(test, description)
            results.append(str(self.failure or verdict))
            # A switch that refuses a rule will refuse it again.
            if verdict == tester.TEST_OK or isinstance(self.failure, tester.TestReceiveError):
                break
        self.logger.info("case: %s", json.dumps({"name": test.description, "results": results}))
        return verdict

    def _test(self, state: int, *args: Any) -> Any:
        try:
            result = super()._test(state, *args)
        except FAILURES as failure:
            self.failure = failure
            raise
        if PURGES and state == tester.STATE_FLOW_INSTALL:
            subprocess.run(["ovs-appctl", "revalidator/purge"], check=True)
        return result

    def _test_end(self, msg: Any = None, report: Any = None) -> None:
        """The tester would exit after its report. It stays, so that the switches stay connected."""
        if report is None:
            super()._test_end(msg)
