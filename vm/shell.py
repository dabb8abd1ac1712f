"""Commands in the guest, as root."""

import shlex
import socket

from .nics import CONTROL
from .waiting import expect

PORT = 7000
_END = "\n--- exit status "


def attempt(script: str, seconds: float = 120) -> tuple[int, str]:
    """The exit status and the output of a script, which stops at its first failure."""
    bounded = f"timeout {seconds} bash -euo pipefail -c {shlex.quote(script)} </dev/null"
    received = ""
    try:
        with socket.create_connection((CONTROL.guest, PORT), timeout=10) as connection:
            connection.settimeout(seconds + 10)
            # The marker ends the answer: socat may keep the connection for a while.
            connection.sendall(f"{bounded}; echo {shlex.quote(_END)}$?; exit\n".encode())
            for line in connection.makefile(errors="replace"):
                if line.startswith(_END[1:]):
                    return int(line.split()[-1]), received.rstrip()
                received += line
    except OSError as error:
        raise AssertionError(f"the guest did not answer `{script}`: {error}") from None
    raise AssertionError(f"the guest broke off `{script}`:\n{received}")


def sh(script: str, seconds: float = 120) -> str:
    """The output of a script that must succeed."""
    status, output = attempt(script, seconds)
    expect(status == 0, f"`{script}` gave {status}:\n{output}")
    return output
