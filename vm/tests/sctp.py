"""Diameter over SCTP through freeDiameter, with two addresses at each end."""

from .. import carrier, service
from ..call import Call
from ..carrier import PATHS, PORT
from ..case import GuestTest
from ..configuration import Configuration
from ..nics import VIRTIO
from ..shell import sh
from ..waiting import ALLOWANCE, eventually

OWN_PORT = 3869


def configuration(peer_port: int, own_port_key: str) -> Configuration:
    peer = ",".join(f"{path.host}:{peer_port}" for path in PATHS)
    keys = f"""
realm = "{carrier.REALM}"
origin_realm = "mcptt.example"
transport = "sctp"
peers = ["{peer}"]
source = {[path.guest for path in PATHS]}
{own_port_key} = {OWN_PORT}
# The timers of SCTP are those of the default, and the guest may stall.
timeout = "{5 + ALLOWANCE:.0f}s"
heartbeat = "1s"
reconnect = "1s"
"""
    return Configuration(VIRTIO, backend="sockets", diameter=keys, origin_host=carrier.GATEWAY)


class Sctp(GuestTest):
    def setUp(self) -> None:
        super().setUp()
        self.addCleanup(sh, carrier.STOP)

    def test_a_lost_path_costs_no_bearer_and_no_frame(self) -> None:
        carrier.start()
        call = self.start_call(configuration(PORT, "source_port"))
        (association,) = carrier.associations()
        self.assertEqual(association.ports, (OWN_PORT, PORT))
        self.assertEqual(association.primary, PATHS[0].host)
        self.lose_each_path(call)

        # The fixed port is free at once for the next run.
        sh(f"systemctl restart {service.UNIT}")
        eventually(lambda: self.create_bearer(9))

    def test_an_agent_that_dials_in_has_both_paths_too(self) -> None:
        carrier.start(dials_port=OWN_PORT)
        # Nothing listens at this port of the agent, so only its own call can connect.
        call = self.start_call(configuration(PORT + 2, "listen_port"))
        self.lose_each_path(call)

    def lose_each_path(self, call: Call) -> None:
        self.addCleanup(carrier.mend)
        (before,) = carrier.associations()
        wanted = {address for path in PATHS for address in (path.guest, path.host)}
        # When freeDiameter dials, it offers its other addresses too.
        self.assertEqual(before.addresses - {carrier.CORE.host}, wanted)
        logged = len(service.journal())
        with call.losing_nothing(self.bearer):
            for number, path in enumerate(PATHS, start=2):
                carrier.cut(path)
                self.create_bearer(number)
                carrier.await_path(path, is_alive=False)
                sh(f"mbmsctl --timeout 60s bearer delete area-{number}")
                carrier.mend()
                carrier.await_path(path, is_alive=True)
        self.assertEqual(
            [it.id for it in carrier.associations()], [before.id], "it has reconnected"
        )
        for sign in ("is lost", "bearer down"):
            self.assertNotIn(sign, service.journal()[logged:])
        self.expect_no_restart()

    def create_bearer(self, number: int) -> None:
        """It returns when the BM-SC has allocated a TMGI and activated the bearer."""
        options = f"--service-areas {number} --multicast 239.1.0.{number} --bitrate 260kbps"
        sh(f"mbmsctl --timeout 60s bearer create area-{number} --bmsc core {options}")
