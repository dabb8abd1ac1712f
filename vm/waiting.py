"""Bounds in time. They are loose, because an emulated guest on a busy host can stall."""

import time
from collections.abc import Callable

# For whatever has no promised time. Only a test that fails waits this long.
PATIENCE = 30.0
# Added to each time that the gateway promises.
ALLOWANCE = 10.0


def eventually(check: Callable[[], object], seconds: float = PATIENCE) -> None:
    """Repeats a check until it raises no AssertionError. One try begins after the time is up."""
    deadline = time.monotonic() + seconds
    while True:
        is_last = time.monotonic() >= deadline
        try:
            check()
            return
        except AssertionError as failure:
            if is_last:
                raise AssertionError(f"after {seconds:.0f} s: {failure}") from None
        time.sleep(0.2)


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def expect_text(wanted: str, text: str, where: str) -> None:
    expect(wanted in text, f"{where} lacks `{wanted}`:\n{text}")
