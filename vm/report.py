"""Prints each test's outcome as it comes."""

import textwrap
import time
import traceback
import unittest
from collections import Counter
from types import TracebackType

from . import service

Raised = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]


def name_of(test: unittest.TestCase) -> str:
    *_, module, _, method = test.id().split(".")
    return f"{module}.{method.removeprefix('test_')}"


class Report(unittest.TestResult):
    def __init__(self) -> None:
        super().__init__()
        self._outcomes: dict[str, str] = {}
        self._began = time.monotonic()

    def startTest(self, test: unittest.TestCase) -> None:
        self._began = time.monotonic()

    def addSuccess(self, test: unittest.TestCase) -> None:
        self._record(test, "ok")

    def addSkip(self, test: unittest.TestCase, reason: str) -> None:
        self._record(test, "SKIPPED", reason)

    def addFailure(self, test: unittest.TestCase, err: Raised) -> None:
        _, error, trace = err
        steps = [step for step in traceback.extract_tb(trace) if "/vm/tests/" in step.filename]
        where = "".join(traceback.format_list(steps))
        try:
            # The verifier's log alone can be thousands of lines.
            log = "\n".join(line[:400] for line in service.journal().splitlines()[-40:])
        except AssertionError as failure:
            log = str(failure)
        self._record(test, "FAILED", f"{error}\n{where}The end of the journal:\n{log}")

    def addError(self, test: unittest.TestCase, err: Raised) -> None:
        self._record(test, "FAILED", "".join(traceback.format_exception(*err)))

    def conclude(self, tests: list[unittest.TestCase], otherwise: str) -> bool:
        """Prints the totals, with the given outcome for tests not run. True if none failed."""
        outcomes = Counter(self._outcomes.get(test.id(), otherwise) for test in tests)
        print(
            f"{outcomes['ok']} passed, {outcomes['FAILED']} failed, {outcomes['SKIPPED']} skipped"
        )
        return outcomes["FAILED"] == 0

    def _record(self, test: unittest.TestCase, outcome: str, detail: str = "") -> None:
        # The cleanups of a test that has failed often fail for the same cause.
        if self._outcomes.get(test.id()) == "FAILED":
            return
        self._outcomes[test.id()] = outcome
        print(f"{outcome:8}{name_of(test)} ({time.monotonic() - self._began:.0f} s)")
        if detail:
            print(textwrap.indent(detail.rstrip(), " " * 8))
