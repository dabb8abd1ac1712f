"""What systemd and dpkg do with the service."""

import re

from .. import service
from ..case import GuestTest
from ..configuration import BEARER, Configuration, group_port
from ..nics import VIRTIO
from ..service import UNIT
from ..shell import attempt, sh
from ..waiting import ALLOWANCE, PATIENCE, eventually, expect, expect_text

DRAIN_SECONDS = 15
WATCHDOG_SECONDS = 10
ONE_GROUP = Configuration(VIRTIO)
TWO_GROUPS = Configuration(VIRTIO, groups=2)


class Lifecycle(GuestTest):
    def test_stop_has_time_for_the_drain(self) -> None:
        parts = re.findall(r"(\d+)(min|s)", service.unit_property("TimeoutStopUSec"))
        seconds = sum(int(count) * (60 if unit == "min" else 1) for count, unit in parts)
        self.assertGreater(seconds, DRAIN_SECONDS)

    def test_stop_in_a_call_is_clean(self) -> None:
        self.start_call(ONE_GROUP)
        sh(f"systemctl stop {UNIT}")
        self.assertEqual(service.unit_property("Result"), "success")
        self.assertNotIn("xdp", sh(f"ip link show {VIRTIO.name}"))

    def test_watchdog_restarts_a_stalled_gateway(self) -> None:
        call = self.start_call(ONE_GROUP)
        sh(f"kill -STOP {service.unit_property('MainPID')}")

        def is_restarted() -> None:
            expect(service.unit_property("NRestarts") == "1", "the gateway is not restarted")

        eventually(is_restarted, WATCHDOG_SECONDS + ALLOWANCE + PATIENCE)
        expect_text("Watchdog timeout", service.journal(), "the journal")
        call.await_voice(self.bearer)
        self.expect_fast_path(call)

    def test_reload_applies_a_good_file(self) -> None:
        self.start_call(ONE_GROUP).close()
        process = service.unit_property("MainPID")
        service.write(TWO_GROUPS)
        sh(f"systemctl reload {UNIT}")
        # The first call's frames would be taken for those of the second.
        call = self.talk(TWO_GROUPS, payload_bytes=41)
        call.await_voice(self.bearer)
        self.assertEqual(service.unit_property("MainPID"), process)
        self.expect_fast_path(call)

    def test_reload_refuses_a_bad_file(self) -> None:
        call = self.start_call(ONE_GROUP)
        process = service.unit_property("MainPID")
        service.write(f"{ONE_GROUP}\ncolour = 'red'")
        self.assertNotEqual(attempt(f"systemctl reload {UNIT}")[0], 0)
        eventually(lambda: expect_text("colour", service.journal(), "the journal"))
        call.expect_every_frame(self.bearer)
        self.assertEqual(service.unit_property("MainPID"), process)

    def test_upgrade_keeps_state_and_restarts(self) -> None:
        self.start_with_a_group_in_the_state()
        process = service.unit_property("MainPID")
        service.install("next.deb")
        self.assertNotIn(service.unit_property("MainPID"), (process, "0"))
        self.assertEqual(sh(f"cat {service.FILE}").strip(), str(ONE_GROUP).strip())
        self.expect_both_groups()

    def test_reboot_brings_it_back_when_enabled(self) -> None:
        self.assertEqual(service.unit_property("UnitFileState"), "disabled")
        self.start_with_a_group_in_the_state()
        self.change(f"systemctl enable {UNIT}", undo=f"systemctl disable {UNIT}")
        # The delay lets the answer out first.
        sh("systemd-run --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot")
        self.machine.await_boot()
        eventually(service.expect_ready, 3 * PATIENCE)
        self.expect_both_groups()

    def start_with_a_group_in_the_state(self) -> None:
        service.start(ONE_GROUP)
        sh(
            "mbmsctl group create kept --uri sip:kept@example.org"
            f" --bearers {BEARER} --sender {VIRTIO.host} --port {group_port(1)}"
        )

    def expect_both_groups(self) -> None:
        call = self.talk(TWO_GROUPS)
        call.await_voice(self.bearer)
        self.expect_fast_path(call)
