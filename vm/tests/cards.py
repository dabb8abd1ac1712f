"""Each kind of network card carries voice by AF_XDP."""

from .. import service
from ..case import COPY, GENERIC, ZERO_COPY, GuestTest
from ..configuration import Configuration
from ..nics import E1000E, IGB, MULTIQUEUE, VIRTIO
from ..shell import sh
from ..waiting import eventually


class Cards(GuestTest):
    def test_stock_unit_runs_af_xdp(self) -> None:
        """Without CAP_PERFMON, which root has, the verifier is stricter."""
        call = self.start_call(Configuration(VIRTIO, backend="auto"))
        self.expect_mode(VIRTIO, self.best_mode)
        granted = service.unit_property("CapabilityBoundingSet").split()
        self.assertCountEqual(granted, ["cap_bpf", "cap_ipc_lock", "cap_net_admin", "cap_net_raw"])
        self.expect_fast_path(call)

    def test_driver_without_xdp_is_served(self) -> None:
        call = self.start_call(Configuration(E1000E))
        self.expect_mode(E1000E, GENERIC)
        self.expect_fast_path(call)

    def test_queues_that_virtio_net_adds_are_served(self) -> None:
        # With 16 flows, the chance that none meets an added queue is 1 in 65,536.
        call = self.start_call(Configuration(MULTIQUEUE, groups=16))
        self.expect_fast_path(call)
        self.expect_mode(MULTIQUEUE, f"4 queues, {self.best_mode}")

    def test_igb_in_copy_mode_loses_no_long_frame(self) -> None:
        if self.kernel.has_zero_copy:
            self.skipTest(f"igb uses zero-copy on Linux {self.kernel.release}")
        self.expect_long_frames_to_cross(COPY)

    def test_igb_in_zero_copy_loses_no_long_frame(self) -> None:
        if not self.kernel.has_zero_copy:
            self.skipTest(f"Linux {self.kernel.release} has no zero-copy for igb; set KERNEL")
        self.expect_long_frames_to_cross(ZERO_COPY)

    def expect_long_frames_to_cross(self, mode: str) -> None:
        # In its tunnel, this fills the MTU.
        call = self.start_call(Configuration(IGB), payload_bytes=1432)
        self.expect_mode(IGB, mode)
        self.expect_fast_path(call)
        # The guest's own traffic passes through the same frames.
        eventually(lambda: sh(f"ping -c 3 -i 0.2 -W 5 -M do -s 1472 {IGB.host}"))
