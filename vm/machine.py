"""The guest, under QEMU."""

import json
import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .host import CACHE, HostError, run, started
from .kernel import Kernel
from .nics import NICS, TRUNK, Nic
from .shell import sh
from .tools import QEMU
from .trunk import trunk
from .waiting import PATIENCE, eventually

CONSOLE = CACHE / "console.log"
BOOT_SECONDS = 300
ACCELERATORS = {
    "kvm": ("-accel", "kvm", "-cpu", "host"),
    "tcg": ("-accel", "tcg,thread=multi", "-cpu", "Nehalem"),
}
# Two processors leave virtio-net queues to spare, which it takes when XDP attaches.
HARDWARE = ("-machine", "q35", "-smp", "2", "-m", "1536", "-nodefaults", "-display", "none")


class Machine:
    def __init__(self, qemu: subprocess.Popen[str], monitor: socket.socket) -> None:
        self._qemu = qemu
        self._monitor = monitor.makefile("rw")
        self._boot_id = ""
        monitor.settimeout(PATIENCE)
        self._command("qmp_capabilities")

    @property
    def is_running(self) -> bool:
        return self._qemu.poll() is None and b"Kernel panic" not in CONSOLE.read_bytes()

    def await_boot(self) -> None:
        """Waits until a boot later than the last one seen is complete."""

        def has_booted() -> None:
            if not self.is_running:
                raise HostError(f"the guest has stopped; see {CONSOLE}")
            boot_id = sh("cat /proc/sys/kernel/random/boot_id", seconds=10)
            assert boot_id != self._boot_id, "the guest has not restarted"
            self._boot_id = boot_id

        eventually(has_booted, BOOT_SECONDS)
        sh("udevadm settle")

    def set_cable(self, nic: Nic, is_in: bool) -> None:
        self._command("set_link", name=f"card-{nic.name}", up=is_in)

    def switch_off(self) -> None:
        self._command("quit")
        self._qemu.wait(PATIENCE)

    def _command(self, verb: str, **arguments: object) -> None:
        print(json.dumps({"execute": verb, "arguments": arguments}), file=self._monitor, flush=True)
        for line in self._monitor:
            answer = json.loads(line)
            if "return" in answer:
                return
            if "error" in answer:
                raise HostError(f"QEMU refused {verb}: {answer['error']}")
        raise HostError("QEMU has ended")


def best_accelerator(kernel: Kernel) -> str:
    """KVM, if the kernel boots under it. Some nested hosts have the device, but cannot."""
    if not os.access("/dev/kvm", os.R_OK | os.W_OK):
        return "tcg"
    # Without a root the kernel panics at the end of its boot, and that ends QEMU.
    trial = ("-kernel", kernel.image, "-append", "console=ttyS0 quiet panic=-1", "-no-reboot")
    try:
        console = run(QEMU, *ACCELERATORS["kvm"], *HARDWARE, *trial, "-serial", "stdio", seconds=8)
    except HostError:
        return "tcg"
    return "kvm" if "Unable to mount root" in console else "tcg"


@contextmanager
def booted(
    kernel: Kernel, initramfs: Path, disks: list[Path], accelerator: str
) -> Iterator[Machine]:
    monitor, qemus_monitor = socket.socketpair()
    with monitor, qemus_monitor, trunk() as tagged:
        command: list[str | Path] = [QEMU, *ACCELERATORS[accelerator], *HARDWARE]
        command += ["-kernel", kernel.image, "-initrd", initramfs, "-serial", f"file:{CONSOLE}"]
        command += ["-append", "console=ttyS0 quiet mitigations=off no_timer_check"]
        command += ["-chardev", f"socket,id=monitor,fd={qemus_monitor.fileno()}"]
        command += ["-mon", "monitor,mode=control"]
        for disk in disks:
            # Writes go to a nameless file, so each run begins with the same root.
            path = str(disk).replace(",", ",,")
            command += ["-drive", f"file={path},format=raw,if=virtio,snapshot=on"]
        for nic in NICS:
            command += _card(nic, tagged)
        with started(*command, pass_fds=(qemus_monitor.fileno(), tagged.fileno())) as qemu:
            qemus_monitor.close()
            machine = Machine(qemu, monitor)
            machine.await_boot()
            yield machine
            machine.switch_off()


def _card(nic: Nic, tagged: socket.socket) -> list[str]:
    cable = f"tap,ifname={nic.name},script=no,downscript=no,vhost=off"
    if nic.queues > 1:
        cable += f",queues={nic.queues}"
    if nic == TRUNK:
        cable = f"socket,fd={tagged.fileno()}"
    card = f"{nic.device},netdev={nic.name},id=card-{nic.name},mac={nic.mac},romfile="
    options = ["-netdev", f"{cable},id={nic.name}"]
    if nic.device == "igb":
        # Its virtual functions take the slots that follow, so it needs a bus of its own.
        options += ["-device", f"pcie-root-port,id=port-{nic.name},chassis={nic.number}"]
        card += f",bus=port-{nic.name}"
    return [*options, "-device", card]
