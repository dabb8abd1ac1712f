"""Real speech from ffmpeg crosses the service, frame for frame."""

from pathlib import Path
from tempfile import TemporaryDirectory

from .. import service
from ..case import THROUGH_KERNEL, GuestTest
from ..configuration import Configuration, group_port
from ..host import run
from ..nics import IGB, VIRTIO, Nic
from ..shell import sh
from ..waiting import eventually, expect, expect_text

WORDS = "Engine one to control, we are at the north gate."
FILE_HEADER = b"#!AMR-WB\n"
# At 12.65 kbit/s, with the byte that gives its type.
FRAME_BYTES = 33
PAYLOAD_TYPE = 97
# RTP's header, and the mode request of RFC 4867.
HEADER_BYTES = 13


class Speech(GuestTest):
    def test_crosses_virtio_net(self) -> None:
        self.expect_speech_to_cross(VIRTIO)

    def test_crosses_igb(self) -> None:
        self.expect_speech_to_cross(IGB)

    def expect_speech_to_cross(self, nic: Nic) -> None:
        folder = Path(self.enterContext(TemporaryDirectory(prefix="mbms-speech-")))
        recording = record(folder)
        service.start(Configuration(nic))
        # igb drops its link when XDP attaches, and a ping proves that it is back.
        eventually(lambda: sh(f"ping -c 1 -W 1 {nic.host}"))
        eventually(service.expect_ready)
        eventually(lambda: service.expect_metric("mbms_bearer_up", 1))

        to = f"rtp://{nic.guest}:{group_port(0)}"
        ffmpeg("-re", "-i", recording, "-c", "copy", "-max_delay", "20000", "-f", "rtp", to)

        speech = recording.read_bytes().removeprefix(FILE_HEADER)
        # ffmpeg's RTP muxer never sends the last frame.
        spoken = [speech[at : at + FRAME_BYTES] for at in range(0, len(speech), FRAME_BYTES)][:-1]
        self.assertGreater(len(spoken), 100)

        def all_is_heard() -> None:
            packets = self.bearer.payloads()
            heard = [rtp[HEADER_BYTES:] for rtp in packets if rtp[1] & 0x7F == PAYLOAD_TYPE]
            expect(len(heard) == len(spoken), f"{len(heard)} of {len(spoken)} frames came")
            expect(heard == spoken, "the frames came changed or out of order")

        eventually(all_is_heard)
        self.expect_mode(nic, self.best_mode)
        process = service.unit_property("MainPID")
        self.assertEqual(sh(f"ps -o user:20= -p {process}"), "mbms-gateway")
        expect_text("CapEff:\t0000000000000000", sh(f"cat /proc/{process}/status"), "the process")
        service.expect_metric(THROUGH_KERNEL, 0)
        self.expect_no_restart()


def record(folder: Path) -> Path:
    sound, recording = folder / "speech.wav", folder / "speech.amr"
    run("espeak-ng", "-w", sound, WORDS)
    ffmpeg("-i", sound, "-ar", "16000", "-c:a", "libvo_amrwbenc", "-b:a", "12650", recording)
    return recording


def ffmpeg(*arguments: str | Path) -> None:
    run("ffmpeg", "-v", "error", "-nostdin", *arguments)
