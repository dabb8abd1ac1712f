"""The gateway in the guest, seen and driven through its unit and its own tools."""

import re
import shlex
from http.client import HTTPConnection, HTTPException

from .configuration import METRICS_PORT
from .nics import CONTROL
from .shell import attempt, sh
from .waiting import PATIENCE, expect, expect_text

UNIT = "mbms-gateway.service"
FILE = "/etc/mbms/gateway.toml"


def install(package: str) -> None:
    sh(f"DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes /mnt/{package}", seconds=300)


def write(configuration: object) -> None:
    sh(f"echo {shlex.quote(str(configuration))} > {FILE}")


def start(configuration: object) -> None:
    write(configuration)
    status, _ = attempt(f"systemctl start {UNIT}")
    expect(status == 0, "the service did not start")


def reset() -> None:
    """Stops the gateway, and forgets its state and its log."""
    sh(f"""
        systemctl stop {UNIT}
        systemctl reset-failed
        rm -rf /var/lib/mbms-gateway
        date +@%s.%6N > /var/tmp/test-began
    """)


def unit_property(name: str) -> str:
    return sh(f"systemctl show --value --property {name} {UNIT}")


def journal() -> str:
    """What the unit has logged during this test."""
    return sh(f'journalctl --quiet --output short-precise -u {UNIT} -S "$(< /var/tmp/test-began)"')


def doctor() -> tuple[int, str]:
    return attempt(f"mbms-gateway doctor --config {FILE}")


def metric(name: str) -> float:
    """The sum over all labels."""
    values = re.findall(rf"(?m)^{name}(?:{{.*}})? (\S+)$", _get("/metrics")[1])
    expect(values, f"/metrics lacks {name}")
    return sum(map(float, values))


def expect_metric(name: str, wanted: float) -> None:
    value = metric(name)
    expect(value == wanted, f"{name} is {value:g}, not {wanted:g}")


def expect_ready() -> None:
    status, cause = _get("/readyz")
    expect(status == 200, f"/readyz gives {status}: {cause}")


def expect_unready(subject: str) -> None:
    status, cause = _get("/readyz")
    expect(status == 503, f"/readyz gives {status}, though {subject} cannot receive")
    expect_text(subject, cause, "/readyz")


def link(name: str) -> str:
    """What `mbmsctl status` says of a link, such as `4 queues, native XDP, copy mode`."""
    status = " ".join(sh("mbmsctl status").split())
    mode = r"generic XDP|native XDP, zero-copy|native XDP, copy mode"
    found = re.search(rf"\b{re.escape(name)}\b[^:;]*: (\d+ queues?, (?:{mode}))", status)
    assert found, f"`mbmsctl status` gives no mode for {name}: {status}"
    return found[1]


def _get(path: str) -> tuple[int, str]:
    connection = HTTPConnection(CONTROL.guest, METRICS_PORT, timeout=PATIENCE)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except (OSError, HTTPException) as error:
        raise AssertionError(f"{path} does not answer: {error}") from None
    finally:
        connection.close()
