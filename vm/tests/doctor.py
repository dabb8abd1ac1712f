"""`doctor`, run as root, says what the service would meet."""

from .. import service
from ..case import GuestTest
from ..configuration import Configuration
from ..nics import VIRTIO
from ..shell import attempt


class Doctor(GuestTest):
    def test_agrees_with_the_service(self) -> None:
        configuration = Configuration(VIRTIO)
        service.write(configuration)
        status, findings = service.doctor()
        starts = attempt(f"systemctl start {service.UNIT}")[0] == 0
        outcome = "starts" if starts else "does not start"
        self.assertEqual(status, 0 if starts else 1, f"the service {outcome} after:\n{findings}")
        self.assertTrue(starts, findings)

    def test_is_safe_beside_a_call(self) -> None:
        call = self.start_call(Configuration(VIRTIO))
        status, findings = service.doctor()
        self.assertEqual(status, 0, findings)
        self.expect_fast_path(call)

    def test_fails_for_a_next_hop_that_does_not_answer(self) -> None:
        # Nothing has been sent to this address, so only a probe can tell.
        silent = VIRTIO.address(21)
        service.write(Configuration(VIRTIO, bmsc=silent))
        status, findings = service.doctor()
        self.assertEqual(status, 1, findings)
        self.assertRegex(findings, f"FAIL +next hop .*{silent}")
